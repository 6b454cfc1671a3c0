"""Timing two things against each other."""

import time
from collections.abc import Callable, Iterator, Sequence

Rows = Iterator[Sequence[str]]  # a header, then the rows of a table


def race(
    *runs: Callable[[], object], rounds: int = 5, clock: Callable[[], float] = time.perf_counter
) -> list[float]:
    """The least time of each run. They take turns, so that a busy spell hits all alike."""
    best = [float("inf")] * len(runs)
    for _ in range(rounds):
        for k, run in enumerate(runs):
            start = clock()
            run()
            best[k] = min(best[k], clock() - start)
    return best


def duration(seconds: float) -> str:
    """Three digits, in a unit that suits."""
    if seconds >= 0.9995:
        return f"{seconds:.3g} s"
    return f"{seconds * 1e3:.3g} ms" if seconds >= 0.9995e-3 else f"{seconds * 1e6:.3g} µs"


def faster(ours: float, peer: float) -> list[str]:
    """Both times, and their ratio."""
    return [duration(ours), duration(peer), f"{peer / ours:.1f}×"]
