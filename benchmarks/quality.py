"""How tight the measures are, and how the native solver fares on published plants."""

import json
import time
from pathlib import Path

import numpy as np
import peers
from timing import Rows, duration

import bisimlqr as bl

_MEASURES = ("exact", "envelope", "joint-sdp", "closed-form-sdp", "direct-socp", "baseline")


def tightness() -> Rows:
    """Medians over 100 fleets of six at the shared optimum."""
    yield (
        "model",
        "measure",
        "b_ij / true gap",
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
                for kind in ("sharp", "optimum")
            ]
            change = np.abs(values[name] / values["closed-form-sdp"] - 1).max()
            agreement = f"all within {change:.0e}" if name == "direct-socp" else ""
            yield model, f"`{name}`", *(f"{np.median(r):.3g}" for r in ratios), agreement


def plants(path: Path) -> Rows:
    """Fleets from each plant, with every entry of A and B changed by about 2%, at dt = 0.02."""
    yield "plant", "states", "pairs", "verified", "native / Clarabel", "native", "Clarabel"
    for plant in json.loads(path.read_text()):
        A, B = np.array(plant["A"]), np.array(plant["B"])
        n_fleets, n_tasks = (5, 3) if len(A) < 20 else (1, 2)
        found: dict[str, list[bl.LmiCertificate]] = {"native": [], "clarabel": []}
        seconds = dict.fromkeys(found, 0.0)
        for seed in range(n_fleets):
            noise = np.random.default_rng(seed).standard_normal
            tasks = bl.TaskSet(
                bl.Task.from_continuous(
                    *(X * (1 + 0.02 * noise(X.shape)) for X in (A, B)), 1, 1, dt=0.02
                )
                for _ in range(n_tasks)
            )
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
            *map(str, (len(A), len(ours), verified)),
            f"{(ours / theirs).min():.5f} to {(ours / theirs).max():.5f}",
            *(duration(total / len(ours)) for total in seconds.values()),
        )
