"""Fleets in companion and observer form with poles near 1, against arithmetic in 600 bits."""

import warnings
from collections import Counter

import numpy as np
from properties.hard import companion_fleet
from properties.oracles import cost, gap

import bisimlqr as bl

COUNTS = (
    "analysed",
    "with a false bound",
    "called unstable",
    "with a cost off by over 1% and no note",
    "with a cost off by over 1%",
    "with a note on the rounding of a cost",
    "with no finite bound",
    "refused",
    "that fail `verify`",
)


def outcomes(seed):
    """Which of `COUNTS` one fleet adds to. Half get the gain 0, and half a designed one."""
    tasks, K = companion_fleet(np.random.default_rng(seed))
    yield "analysed"
    if not bl.assess(tasks, K).stable.all():
        yield "called unstable"
        return
    try:
        analysis = bl.analyze(tasks, gain=K if seed % 2 else None)
    except (bl.UnstableGainError, bl.StabilizationError):
        yield "called unstable"
        return
    except bl.BisimLQRError:
        yield "refused"
        return
    costs, gaps = (np.array([f(task, analysis.gain) for task in tasks]) for f in (cost, gap))
    bounds = [one.weighted for one in analysis.bounds.values()]  # the least of the four
    errors = np.maximum(
        abs(analysis.costs / costs - 1), abs(analysis.optimal_costs / (costs - gaps) - 1)
    )
    off, noted = not (errors <= 0.01).all(), any("moves the cost" in n for n in analysis.notes)
    found = {
        "with a false bound": any((bound < gaps).any() for bound in bounds),
        "with a cost off by over 1% and no note": off and not noted,
        "with a cost off by over 1%": off,
        "with a note on the rounding of a cost": noted,
        "with no finite bound": not any(np.isfinite(bound).all() for bound in bounds),
        "that fail `verify`": not bl.verify(analysis),
    }
    yield from (name for name, holds in found.items() if holds)


def rows():
    """How many of 200 fleets end in each way."""
    yield "outcome", "fleets"
    with warnings.catch_warnings(action="ignore", category=bl.BisimLQRWarning):
        counts = Counter(name for seed in range(200) for name in outcomes(seed))
    for name in COUNTS:
        yield name, str(counts[name])
