"""A grid on which the feedforward and the operating point are interpolated."""

import itertools
import math

import attrs
import numpy as np

from bisimlqr._support.arrays import Array, Index


@attrs.frozen
class Grid:
    """Rising nodes on each variable's axis. Beyond its ends, a variable counts as the nearest end.

    The variables are the schedule's, then the measured parameters, then any that a set point gives.
    `set_points` gives each the index of the tracked signal whose operating value it is, or None.
    """

    names: tuple[str, ...]
    axes: tuple[tuple[float, ...], ...]
    set_points: tuple[int | None, ...]

    @property
    def size(self) -> int:
        """The number of nodes."""
        return math.prod(map(len, self.axes))

    @property
    def nodes(self) -> Array:
        """Nodes × variables. The last variable changes fastest."""
        return np.array(list(itertools.product(*self.axes))).reshape(self.size, len(self.names))

    @property
    def middle(self) -> Array:
        """The middle of each axis."""
        return np.array([(axis[0] + axis[-1]) / 2 for axis in self.axes])

    def corners(self, values: Array) -> tuple[Index, Array]:
        """For each row of values, the nodes around it and their shares, as rows × corners."""
        nodes, shares = np.zeros((len(values), 1), np.intp), np.ones((len(values), 1))
        for x, axis in zip(values.T, map(np.array, self.axes), strict=True):
            cell = np.searchsorted(axis[1:-1], x)
            width = axis[cell + 1] - axis[cell]
            share = ((x - axis[cell]) / np.where(width > 0, width, np.inf)).clip(0, 1)[:, None]
            first = nodes * len(axis) + cell[:, None]
            nodes, shares = (
                np.hstack((first, first + 1)),
                np.hstack((shares * (1 - share), shares * share)),
            )
        return nodes, shares
