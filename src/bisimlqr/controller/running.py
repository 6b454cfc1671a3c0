"""A controller with its state, stepped one sample at a time."""

from __future__ import annotations

import functools
import warnings
from collections.abc import Callable
from typing import Any, final

import numpy as np
from numpy.typing import ArrayLike

from bisimlqr._support.arrays import Array
from bisimlqr._support.checks import check_count
from bisimlqr._support.text import listing
from bisimlqr.controller.law import Law, Tables
from bisimlqr.errors import BisimLQRWarning, InvalidOptionError
from bisimlqr.structure.signals import Names
from bisimlqr.structure.structure import Structure
from bisimlqr.structure.wiring import SignalNames


@final
class RunningController:
    """A controller with its state. `Controller.start` makes one.

    Attributes
    ----------
    state : ndarray
        The integrators, delayed inputs and own states, in the order of `Controller.state_space`.
    """

    def __init__(
        self,
        law_at: Callable[[int, ArrayLike], Law],
        structure: Structure,
        names: SignalNames,
        tables: Tables,
    ) -> None:
        self._structure, self._names, self._steady = structure, names, tables.steady
        self._law = functools.lru_cache(1)(lambda group, *values: law_at(group, values))
        grid, schedule = tables.steady.grid, structure.schedule
        middle = grid.middle if grid else np.mean(schedule.ranges, axis=1) if schedule else ()
        self._n_extras = self._law(0, *middle).n_extras
        self.reset()

    def reset(self) -> None:
        """Put the state back to zero."""
        self.state: Array = np.zeros(self._structure.n_memory)
        self._extras: Array = np.zeros(self._n_extras)

    def step(
        self,
        y: ArrayLike,
        set_points: ArrayLike | None = None,
        values: ArrayLike | None = None,
        group: int = 0,
    ) -> Array:
        """Take one sample of the sensors, and return the actuators' inputs u.

        If a number that is given is not finite, u goes to the operating input, or else to 0, within
        its limits, and the state waits for the next sample. So it does if the arithmetic overflows,
        but the state is then reset.

        Parameters
        ----------
        y : array_like
            In the order of `Controller.sensor_names`.
        set_points : array_like, optional
            One for each tracked signal. The default is 0, unless there is an operating point.
        values : array_like, optional
            One for each variable of the schedule, and then for each measured parameter. One that is
            a tracked signal's operating value is left out.
        group : int
        """
        law, y, r, valid = self._checked(y, set_points, values, group)
        before = np.append(self.state, self._extras)[None]
        u, after = (law.step if valid else law.idle)(before, y, r)
        if valid and not (np.isfinite(u).all() and np.isfinite(after).all()):
            u, after = law.idle(before, y, r)[0], np.zeros_like(before)
        self.state, self._extras = np.split(after[0], [len(self.state)])
        return np.asarray(u[0])

    def _take_over(self, y: Any, u: Any, set_points: Any, values: Any, group: int) -> None:
        names = self._names.input
        (law, y, r, valid), u = self._checked(y, set_points, values, group), _sample("u", u, names)
        if not (valid and np.isfinite(u).all()):
            raise InvalidOptionError("To take over, every number that is given must be finite.")
        state = law.take_over(y, r, u[None])
        self.state, self._extras = np.split(state[0], [len(self.state)])
        first, unaided = (law.step(X, y, r)[0][0] for X in (state, 0 * state))
        bumps = np.abs(first - u.clip(*law.limits[:, 0])) > 1e-6 * (np.abs(u) + np.abs(unaided))
        if bumps.any() and not self._structure.input_rates:
            warnings.warn(
                f"{listing([names[i] for i in np.flatnonzero(bumps)])} will jump. To take over "
                "without a bump, each input needs an integrator, an own state or a limited rate.",
                BisimLQRWarning,
                stacklevel=3,
            )

    def _checked(self, y: Any, r: Any, values: Any, group: int) -> tuple[Law, Array, Array, bool]:
        """The law at these values, y and r as stacks of one row, and whether all is finite."""
        structure, (*_, points, grid) = self._structure, self._steady
        tracked = self._names.of(list(structure.tracked))
        y = _sample("y", y, self._names.of(structure.sensors))
        r = _sample(
            "set_points", [0] * len(tracked) if r is None and points is None else r, tracked
        )
        names = structure.schedule.names if structure.schedule else ()
        if grid:
            given = [k for k, j in enumerate(grid.set_points) if j is None]
            at = grid.middle
            at[given] = _sample("values", values, tuple(grid.names[k] for k in given))
        else:
            at = _sample(
                "values", values, names if structure.n_terms > 1 or values is not None else ()
            )
        valid = bool(np.isfinite([*y, *r, *at]).all())
        law = self._law(check_count("group", group, 0), *np.where(np.isfinite(at), at, 0))
        return law if valid else law._replace(values=at[None]), y[None], r[None], valid


def _sample(name: str, given: ArrayLike | None, signals: Names) -> Array:
    """One number for each signal. Unlike elsewhere, it need not be finite."""
    wanted = f"one number for each of {listing(signals)}" if signals else "nothing here"
    try:
        numbers = np.ravel([] if given is None else given).astype(float, casting="same_kind")
    except (TypeError, ValueError):
        raise InvalidOptionError(f"{name} must hold {wanted}.") from None
    if len(numbers) != len(signals):
        raise InvalidOptionError(f"{name} must hold {wanted}, but has {len(numbers)}.")
    return numbers
