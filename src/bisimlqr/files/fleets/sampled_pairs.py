"""Recognising a matrix's sampled copy, which proves the time base of both."""

import re
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from bisimlqr._support.arrays import Array
from bisimlqr.files.fleets.scopes import Field, Scope, arrays_in, first_array
from bisimlqr.files.formats import limits
from bisimlqr.plants.discretization import exponential

_STEP_NAMES = ("ts", "dt")
_MOST_STEPS = 1000
_RESERVED_NAMES = re.compile(r"[CDEKNQRqr]|[sS]igma0")  # neither a copy nor a step


class SampledPair(NamedTuple):
    """The paths of a continuous A and of its copy, sampled at the `step` in variable `source`."""

    continuous: str
    sampled: str
    step: float
    source: str


class SampledPairs:
    """Finds a `SampledPair` in a workspace, trying each of its numbers as the sample time."""

    def __init__(self, scopes: Iterable[Scope], dt: float | None) -> None:
        """`dt` is the user's step, which need not be in the file."""
        fields = (Field(scope, key) for scope in scopes for key in scope.table)
        self.fields = [field for field in fields if not _RESERVED_NAMES.fullmatch(field.key)]
        steps: dict[float, str] = {}
        for field in sorted(self.fields, key=lambda field: field.key.lower() not in _STEP_NAMES):
            X = first_array(field.value)
            if X is not None and X.size == 1 and X.dtype.kind in "iuf" and 0 < X.item() < np.inf:
                steps.setdefault(float(X.item()), field.path)
        self.steps = dict(list(steps.items())[:_MOST_STEPS])
        if dt:
            self.steps.setdefault(dt, "--dt")

    def involving(self, A: Field) -> SampledPair | None:
        """The first pair in which `A` is either the original or the copy."""
        ours = _first_and_last_matrices(A.value)
        for other in self.fields:
            if ours and other.path != A.path:
                theirs = _first_and_last_matrices(other.value)
                if found := self._step(ours, theirs):
                    return SampledPair(A.path, other.path, found, self.steps[found])
                if found := self._step(theirs, ours):
                    return SampledPair(other.path, A.path, found, self.steps[found])
        return None

    def is_sampled(self, original: Field, copy: Field) -> bool:
        """Whether `copy` holds `original`, sampled at one of the steps."""
        return bool(
            self._step(
                _first_and_last_matrices(original.value), _first_and_last_matrices(copy.value)
            )
        )

    @np.errstate(all="ignore")
    def _step(self, originals: list[Array], copies: list[Array]) -> float | None:
        """The step at which one of the originals becomes one of the copies."""
        steps = np.array(list(self.steps))
        for A, copy in ((A, copy) for A in originals for copy in copies if A.shape == copy.shape):
            # The trace of a copy, exact or by Euler's rule, leaves few steps to try.
            poles = np.linalg.eigvals(A) * steps[:, None]
            terms = np.stack((np.exp(poles), 1 + poles))
            near = abs(terms.sum(axis=2) - copy.trace()) <= 1e-4 * abs(terms).sum(axis=2)
            for step in map(float, steps[near.any(axis=0)]):
                named = self.steps[step].rpartition(".")[2].lower().lstrip("-") in _STEP_NAMES
                # One number equals the exponential of some other too easily, and a sum more so.
                conclusive = named or _is_coupled(A) or len(set(A.diagonal())) > 1
                if conclusive and _is_exponential(copy, A, step):
                    return step
                euler = np.eye(len(A)) + A * step
                if named and step < 1 and _is_coupled(A) and _is_copy(copy, euler):
                    return step
        return None


def _first_and_last_matrices(value: Any) -> list[Array]:
    """The first and the last square matrix: a loop leaves only the last one's copy behind."""
    arrays, matrices = arrays_in(value), []
    for X in arrays[:1] + arrays[1:][-1:]:
        if X.dtype.kind not in "iuf" or X.ndim < 2 or max(X.shape[1], X.shape[-2]) > limits.STATES:
            continue
        for rows, columns in {(0, 1), (X.ndim - 2, X.ndim - 1)}:
            if X.shape[rows] == X.shape[columns]:
                pages = np.moveaxis(X, (rows, columns), (-2, -1))
                matrices += [pages[(k,) * (X.ndim - 2)] for k in ([0, -1] if X.ndim > 2 else [0])]
    return [matrix.astype(np.float64) for matrix in matrices if np.isfinite(matrix).all()]


def _is_coupled(A: Array) -> bool:
    return bool(np.count_nonzero(A) > np.count_nonzero(A.diagonal()))


def _is_exponential(copy: Array, A: Array, step: float) -> bool:
    """Whether `copy` is exp(A·step), accurately or with the rounding of an unbalanced `expm`."""
    from scipy.linalg import expm

    return _is_copy(copy, exponential(A, step)) or _is_copy(copy, expm(A * step))


def _is_copy(copy: Array, made: Array) -> bool:
    """Equal entry by entry, in single precision at least, and not merely because both are I."""
    from scipy.linalg import matrix_balance

    if not np.isfinite(made).all():
        return False
    balanced, (units, _) = matrix_balance(made, permute=False, separate=True)
    slack = 1e-6 * abs(made) + 1e-14 * abs(balanced).max() * np.outer(units, 1 / units)
    unlike_identity = (abs(made - np.eye(len(made))) > 10 * slack).any()
    return bool((abs(copy - made) <= slack).all() and unlike_identity and copy.any())
