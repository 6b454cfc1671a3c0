"""The line search that the optimisers share."""

from collections.abc import Callable
from typing import TypeVar

import numpy as np

_T = TypeVar("_T")


def line_search(
    trial_at: Callable[[float], _T],
    descends: Callable[[_T, float], bool],
    too_short: Callable[[_T], bool] | None = None,
    tries: int = 40,
) -> tuple[_T, float] | None:
    """The first trial that descends enough for its length and is not too short, and that length.

    From 1 the length is halved (Armijo's rule), or with `too_short` bisected (Wolfe's). An
    unstable gain costs infinity, so it never descends.
    """
    length, short, long = 1.0, 0.0, np.inf
    for _ in range(tries):
        if not descends(trial := trial_at(length), length):
            long = length
        elif too_short and too_short(trial):
            short = length
        else:
            return trial, length
        length = min(2 * length, (short + long) / 2)
    return None
