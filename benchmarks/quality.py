"""How tight the measures are, and how the native solver fares on published plants."""

import json
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import peers
from properties.hard import in_units
from timing import Rows, duration

import bisimlqr as bl

_MEASURES = ("exact", "envelope", "joint-sdp", "closed-form-sdp", "direct-socp", "baseline")


def tightness() -> Rows:
    """Medians over 100 fleets of six at the shared optimum."""
    yield (
        "model",
        "measure",
        "b_ij / true gap",
        "`weighted` / gap",
        "`sharp` / gap",
        "`optimum` / gap",
        "b_ij against native",
    )
    measures = [bl.Bisimulation(solver=name) if "-" in name else name for name in _MEASURES]
    upper = np.triu_indices(6, 1)
    for model in "pendulum", "unicycle":
        analyses = [bl.analyze(bl.sample(model, 6, rng=k), measures=measures) for k in range(100)]
        if not all(map(bl.verify, analyses)):
            raise SystemExit(f"An analysis of {model}s did not verify.")
        keys = dict(zip(_MEASURES, analyses[0].heterogeneity, strict=True))
        values = {
            name: np.array([a.heterogeneity[key].pairwise[upper] for a in analyses])
            for name, key in keys.items()
        }
        for name, key in keys.items():
            ratios = [values[name] / values["exact"]]
            ratios += [
                [getattr(a.bounds[key], kind) / a.gaps for a in analyses]
                for kind in ("weighted", "sharp", "optimum")
            ]
            change = np.abs(values[name] / values["closed-form-sdp"] - 1).max()
            agreement = f"all within {change:.0e}" if name == "direct-socp" else ""
            yield model, f"`{name}`", *(f"{np.median(r):.3g}" for r in ratios), agreement


def tightness_on(path: Path) -> Rows:
    """The fleets of `plants`, at the shared optimum and again in other units."""
    yield (
        "plant",
        "`exact`: `weighted` / gap",
        "least",
        "`sharp` / gap",
        "`envelope`: `weighted` / gap",
        "moved by units",
    )
    every = []
    for plant in json.loads(path.read_text()):
        ratios, moved = [], 0.0
        for tasks in _fleets(plant):
            a = bl.analyze(tasks, measures=["exact", "envelope"])
            exact, envelope = a.bounds.values()
            ratios += list(
                np.transpose([exact.weighted, exact.sharp, envelope.weighted]) / a.gaps[:, None]
            )
            other, gain = in_units(tasks, a.gain, np.random.default_rng(len(ratios)))
            again = bl.analyze(other, gain=gain, measures="exact").bounds["exact"].weighted
            moved = max(moved, np.abs(again / exact.weighted - 1).max())
        every += ratios
        yield plant["name"].removeprefix("CTDSX "), *_medians(ratios), f"{moved:.0e}"
    yield "all", *_medians(every), ""


def _medians(ratios: list[bl.Array]) -> list[str]:
    weighted, sharp, envelope = np.median(ratios, axis=0)
    return [f"{value:.3g}" for value in (weighted, np.min(ratios, axis=0)[0], sharp, envelope)]


def _fleets(plant: dict[str, Any]) -> Iterator[bl.TaskSet]:
    """Every entry of A and B is changed by about 2%, and the plants are sampled at dt = 0.02."""
    A, B = np.array(plant["A"]), np.array(plant["B"])
    n_fleets, n_tasks = (5, 3) if len(A) < 20 else (1, 2)
    for seed in range(n_fleets):
        noise = np.random.default_rng(seed).standard_normal
        yield bl.TaskSet(
            bl.Task.from_continuous(
                *(X * (1 + 0.02 * noise(X.shape)) for X in (A, B)), 1, 1, dt=0.02
            )
            for _ in range(n_tasks)
        )


def plants(path: Path) -> Rows:
    """The native solver against Clarabel, on fleets from each plant."""
    yield "plant", "states", "pairs", "verified", "native / Clarabel", "native", "Clarabel"
    for plant in json.loads(path.read_text()):
        found: dict[str, list[bl.LmiCertificate]] = {"native": [], "clarabel": []}
        seconds = dict.fromkeys(found, 0.0)
        for tasks in _fleets(plant):
            problems = peers.pair_problems(tasks, bl.optimize(tasks).gain)
            for backend, certificates in found.items():
                start = time.perf_counter()
                certificates += bl.ClosedFormSdp(backend=backend).solve(problems)
                seconds[backend] += time.perf_counter() - start
        ours, theirs = (
            np.array([c.bound for c in certificates]) for certificates in found.values()
        )
        verified = sum(c.verify() and np.isfinite(c.bound) for c in found["native"])
        yield (
            plant["name"].removeprefix("CTDSX "),
            *map(str, (len(plant["A"]), len(ours), verified)),
            f"{(ours / theirs).min():.5f} to {(ours / theirs).max():.5f}",
            *(duration(total / len(ours)) for total in seconds.values()),
        )
