"""Cutting, selecting and joining the rows of stacks, alone or in named tuples."""

from collections.abc import Sequence
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

from bisimlqr._support.arrays import Index, Mask

_Stacks = TypeVar("_Stacks", bound=tuple[NDArray[Any], ...])


def chunks(length: int, size: int) -> list[slice]:
    """Cut ``range(length)`` into near-equal slices of at most `size` (and at least 1)."""
    number = -(-length // max(size, 1))
    return [slice(k * length // number, (k + 1) * length // number) for k in range(number)]


def take(stacks: _Stacks, index: Index | Mask | slice | int) -> _Stacks:
    """The same rows of every array in a named tuple of stacks."""
    return type(stacks)(*(stack[index] for stack in stacks))


def put(stacks: _Stacks, index: Index | Mask, rows: _Stacks) -> None:
    """Overwrite the rows that `take` would give."""
    for stack, new in zip(stacks, rows, strict=True):
        stack[index] = new


def join(parts: Sequence[_Stacks]) -> _Stacks:
    """Concatenate named tuples of stacks, field by field."""
    return type(parts[0])(*map(np.concatenate, zip(*parts, strict=True)))


def renumbered(i: Index, j: Index) -> tuple[Index, Index]:
    """The rows that occur in some pairs, and the pairs as positions among those rows."""
    members, indices = np.unique(np.concatenate((i, j)), return_inverse=True)
    return members, indices.reshape(2, -1)


def keep_freed_memory() -> None:
    """Stop glibc from returning freed memory at once. Call it before making many temporaries.

    Until glibc has seen one large block freed, it hands each temporary back to the kernel, and a
    third of the time goes to page faults. This block is never touched, so it costs nothing.
    """
    np.empty(30_000_000, dtype=np.uint8)
