"""A model that can give its matrices over whole boxes."""

from abc import abstractmethod
from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np

from bisimlqr._support.arrays import Array
from bisimlqr.enclosures.boxes import Ranges
from bisimlqr.enclosures.taylor import Taylor
from bisimlqr.models.base import TaskModel

Limits: TypeAlias = Sequence[tuple[float, float]] | None  # each input's low and high


class Plants(NamedTuple):
    """The matrices of `Task`, in discrete time."""

    A: Taylor
    B: Taylor
    Q: Taylor
    R: Taylor
    sigma0: Taylor
    C: Taylor
    N: Taylor


def within_limits(A: Taylor, inputs: Iterable[Taylor], limits: Limits) -> Taylor:
    """A, with no enclosure on a box where an operating input may reach a limit."""
    for one, (low, high) in zip(inputs, limits or (), strict=False):
        A = A.widened(np.where((low < one.lower) & (one.upper < high), 0, np.nan))
    return A


class Source(TaskModel):
    """A model that can enclose its matrices over boxes of parameters, before any shaping."""

    @property
    def _undefined_region(self) -> str | None:
        """Words for a part of the range that has no valid plant, if one is found."""
        return None

    def _warnings(self) -> list[str]:
        """What a user should read before any result on this model."""
        return []

    @abstractmethod
    def _enclose(self, parameters: Mapping[str, Taylor], limits: Limits = None) -> Plants:
        """The matrices over boxes. A has none where an operating input may reach a limit."""

    def _operating_inputs(self, parameters: Mapping[str, Array]) -> Array:
        """Rows × inputs, for rows of each parameter, if the plants have operating points."""
        raise NotImplementedError

    def _landmarks(self, ranges: Ranges) -> Array:
        """Points that a search must not miss, as shares of these ranges."""
        return np.empty(0)
