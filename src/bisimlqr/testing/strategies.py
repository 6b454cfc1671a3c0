"""Hypothesis strategies for tasks, fleets and covariances."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
from hypothesis import strategies as st

from bisimlqr._support.arrays import Array
from bisimlqr._support.checks import check_count
from bisimlqr.plants.task import Task
from bisimlqr.tasks.task_set import TaskSet
from bisimlqr.testing.examples import Source, covariance, fleet, restricted_fleet


def fleets(
    *,
    n_tasks: int | None = None,
    n_states: int | None = None,
    n_inputs: int | None = None,
    mild: bool = False,
    restricted: bool = False,
) -> st.SearchStrategy[tuple[TaskSet, Array]]:
    """Pairs ``(tasks, gain)`` in which the gain stabilises every task by construction.

    The tasks run from unrelated to identical. Their weights and covariances are dense and unequal,
    and Q may have rank one. The closed loops may be far from normal, have repeated poles, be
    deadbeat, or have a pole about 10⁻⁶ from the unit circle. Costs and covariances span 16 decades,
    and the units of the states and of the inputs 6.

    Parameters
    ----------
    n_tasks, n_states, n_inputs : int, optional
        By default 2 to 4 tasks, 1 to 4 states and 1 to 3 inputs.
    mild : bool
        Keep to data of about unit size, Q ≻ 0, poles within 0.94 and little transient growth.
    restricted : bool
        Let the gain act on outputs, which may differ between tasks or repeat one another; and draw
        masks, cross terms and importances too.
    """
    sizes = {"n_tasks": n_tasks, "n_states": n_states, "n_inputs": n_inputs}
    given = {name: check_count(name, size) for name, size in sizes.items() if size is not None}
    build = restricted_fleet if restricted else fleet
    return _drawn(lambda source: build(source, **given), mild)


def tasks(
    *, n_states: int | None = None, n_inputs: int | None = None, mild: bool = False
) -> st.SearchStrategy[Task]:
    """Single tasks that can be stabilised.

    Parameters
    ----------
    n_states, n_inputs : int, optional
    mild : bool
        All as for `fleets`.
    """
    alone = fleets(n_tasks=1, n_states=n_states, n_inputs=n_inputs, mild=mild)
    return alone.map(lambda drawn: drawn[0][0])


def covariances(n: int, *, singular: bool = False) -> st.SearchStrategy[Array]:
    """Dense positive definite matrices, of widely varying size and units.

    Parameters
    ----------
    n : int
        The number of rows.
    singular : bool
        Also draw every lower rank, down to the zero matrix.
    """
    check_count("n", n)
    return _drawn(lambda source: covariance(source, n, singular=singular), mild=False)


@st.composite
def _drawn(draw: st.DrawFn, build: Callable[[Source], Any], mild: bool) -> Any:
    # Entries come from a seed: drawn one by one they are slow, and mostly zeros and extremes.
    rng = np.random.default_rng(draw(st.integers(0, 2**32 - 1)))
    return build(Source(lambda length: draw(st.integers(0, length - 1)), rng, mild))
