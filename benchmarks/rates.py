"""Moving parameters: the rates found, the SDP's speed, and a search for false proofs."""

import time
from unittest import mock

import clarabel
import numpy as np
from scipy import sparse
from timing import Rows, duration, faster, race

import bisimlqr as bl
from bisimlqr.proofs import rate_certificate
from bisimlqr.proofs.rate_sdp import most_definite
from cases import ROOT

MODELS = ROOT / "tests" / "data" / "models"
SCHEDULES = {
    "bicycle, degree 2": (ROOT / "examples" / "bicycle.toml", "v", {"degree": 2}, 3.3),
    "car, degree 2": (MODELS / "car.toml", "speed", {"degree": 2}, np.inf),
    "swing, degree 1": (MODELS / "swing.toml", "length", {}, 0.415),
    "lane, 5 breakpoints, 30°": (MODELS / "lane.toml", "v", {"breakpoints": 5}, 5),
}


def _design(title: str) -> tuple[bl.TaskModel, bl.Array]:
    path, name, options, _ = SCHEDULES[title]
    model = bl.load_model(path)
    fleet = bl.sample(model, 30, rng=0).scheduled(name, ranges=[model.ranges[name]], **options)
    model = model.shaped_like(fleet.requiring(min_phase_margin=30) if "30°" in title else fleet)
    return model, bl.prove(model).gain


def rows() -> Rows:
    """Each time includes the proof for constant parameters, but not the design."""
    yield "model and schedule", "proved", "boxes", "refuted", "time", "given rate", "time"
    for title, (_, name, _, given) in SCHEDULES.items():
        model, K = _design(title)
        start = time.process_time()
        found = bl.prove(model, K, rates={name: None})
        middle = time.process_time()
        verdict = bl.prove(model, K, rates={name: given}).verdict
        yield (
            title,
            f"{found.rates_proved[name]:g}",
            str(len(found._rates.certificate.boxes)),
            f"{found.rates_refuted[name]:.3g}" if found.rates_refuted else "",
            duration(middle - start),
            f"{given:g}: {verdict}",
            duration(time.process_time() - middle),
        )


def against_clarabel() -> Rows:
    """The last SDP for the given rate. Clarabel has its own API, and a tolerance of 1e-3."""
    yield "model and schedule", "unknowns", "points", "ours", "Clarabel", "faster"
    for title, (_, name, _, given) in SCHEDULES.items():
        with mock.patch.object(rate_certificate, "most_definite", wraps=most_definite) as spy:
            bl.prove(*_design(title), rates={name: given})
        posed = spy.call_args.args
        runs = (
            lambda solve=solve, posed=posed: solve(*posed) for solve in (most_definite, _clarabel)
        )
        times = race(*runs, rounds=2, clock=time.process_time)
        yield title, str(posed[0].shape[2]), str(len(posed[0])), *faster(*times)


def _clarabel(A: bl.Array, basis: bl.Array) -> None:
    """Maximise t subject to Mₖ ⪰ t·I and a mean eigenvalue of 1."""
    n, traces = basis.shape[-1], np.trace(basis, axis1=1, axis2=2)
    by_columns = np.lexsort(np.triu_indices(n))
    cones = np.dstack((-A, np.broadcast_to(traces, A.shape[:2])))[:, by_columns]
    rows = np.vstack((np.append(traces @ A.mean(axis=0) / n, 0), *cones))
    settings, size = clarabel.DefaultSettings(), rows.shape[1]
    settings.verbose, settings.tol_gap_rel, settings.tol_feas = False, 1e-3, 1e-3
    kinds = [clarabel.ZeroConeT(1), *[clarabel.PSDTriangleConeT(n)] * len(A)]
    data = sparse.csc_array((size, size)), -np.eye(size)[-1], sparse.csc_array(rows)
    clarabel.DefaultSolver(*data, np.eye(1, len(rows))[0], kinds, settings).solve()


def random_models(count: int = 200) -> Rows:
    """Lightly damped loops with 2 or 3 states, against a search that shares no code with ours."""
    yield (
        "models",
        "any rate",
        "a finite rate",
        "of those refuted",
        "median refuted / proved",
        "growth found at the proved rate",
        "at 1.2 times the refuted",
    )
    rng, proved, gaps, false, seen = np.random.default_rng(0), [], [], 0, 0
    while len(proved) < count:
        model, F = _random_loop(rng)
        # Most such loops bear any rate, which would show little. So few of those are taken.
        jumps = F(np.linspace(-1, 1, 9))
        if np.abs(np.linalg.eigvals(jumps[:, None] @ jumps)).max() < 1 and rng.random() > 0.03:
            continue
        proof = bl.prove(model, np.zeros((1, len(F(0.0)))), rates={"p": None}, tolerance=1)
        proved.append(rate := (proof.rates_proved or {"p": 0})["p"])
        false += rate > 0 and _grows(F, min(rate, 2), rng)
        if proof.rates_refuted and rate:
            gaps.append(proof.rates_refuted["p"] / rate)
            false += gaps[-1] <= 1
            seen += _grows(F, min(1.2 * proof.rates_refuted["p"], 2), rng)
    jumps, finite = np.isinf(proved).sum(), np.count_nonzero(proved) - np.isinf(proved).sum()
    yield (
        *map(str, (count, jumps, finite, len(gaps))),
        f"{np.median(gaps):.2f}",
        str(false),
        str(seen),
    )


def _random_loop(rng: np.random.Generator):
    """F = A₀ + p·A₁ + p²·A₂ on [−1, 1], scaled to a largest spectral radius from 0.9 to 0.99."""
    n = rng.integers(2, 4)
    A = rng.standard_normal((3, n, n)) * np.array([1, 1, 0.5])[:, None, None]
    A *= rng.choice([0.15, 1])
    A[0] += rng.choice([0, 1]) * np.linalg.qr(rng.standard_normal((n, n)))[0]

    def F(p):
        return np.tensordot(np.asarray(p)[..., None] ** np.arange(3), A, 1)

    A *= rng.uniform(0.9, 0.99) / np.abs(np.linalg.eigvals(F(np.linspace(-1, 1, 401)))).max()
    entries = [
        [f"{a} + {b}*p + {c}*p*p" for a, b, c in row] for row in A.transpose(1, 2, 0).tolist()
    ]
    return bl.FormulaModel(entries, np.ones(n), 1, 1, ranges={"p": (-1, 1)}), F


def _grows(F, rate: float, rng: np.random.Generator, steps: int = 400) -> bool:
    """Dynamic programming over paths: the longest state is kept for each p and each direction."""
    p, n = np.linspace(-1, 1, 41), len(F(0.0))
    x, directions, logs = rng.standard_normal((len(p), n)), rng.standard_normal((n, 24)), []
    directions /= np.linalg.norm(directions, axis=0)
    for _ in range(steps):
        x = np.matvec(F(p), x).repeat(4, axis=0)
        moves = np.column_stack((np.tile([-1, 0, 1], (len(p), 1)), rng.uniform(-1, 1, len(p))))
        p, sizes = (p[:, None] + rate * moves).clip(-1, 1).ravel(), np.linalg.norm(x, axis=1)
        cells = 24 * np.round((p + 1) / np.clip(rate / 2, 0.01, 0.05)) + np.abs(
            x @ directions
        ).argmax(axis=1)
        order = np.argsort(-sizes)
        kept = order[np.unique(cells[order], return_index=True)[1]]
        p, x = p[kept], x[kept] / sizes.max()
        logs.append(np.log(sizes.max()))
    # The first half is left to transients, and the peak's ripple must not count as growth.
    peaks = np.cumsum(logs)
    return bool(peaks[3 * steps // 4 :].max() > peaks[steps // 4 : steps // 2].max())
