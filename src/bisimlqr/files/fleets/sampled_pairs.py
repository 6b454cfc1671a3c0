"""Recognising a matrix's sampled copy, which proves the time base of both."""

import re
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from bisimlqr._support.arrays import Array
from bisimlqr.files.fleets.scopes import Field, Scope, arrays_in
from bisimlqr.files.formats import limits

_STEP_NAMES = ("ts", "dt")
_MOST_STEPS = 1000
_SPOKEN_FOR = re.compile(r"[CDEKNQRqr]|[sS]igma0")  # neither a copy nor a step


class Proof(NamedTuple):
    """That `sampled` is `continuous` sampled at `step`, which is the variable `source`."""

    continuous: str
    sampled: str
    step: float
    source: str


class SampledPairs:
    """Compares variables with one another, at every number of the file that could be a step."""

    def __init__(self, scopes: Iterable[Scope], dt: float | None) -> None:
        """`dt` is the user's step, which need not be in the file."""
        fields = (Field(scope, key) for scope in scopes for key in scope.table)
        self.fields = [field for field in fields if not _SPOKEN_FOR.fullmatch(field.key)]
        steps: dict[float, str] = {}
        for field in sorted(self.fields, key=lambda field: field.key.lower() not in _STEP_NAMES):
            for array in arrays_in(field.value)[:1]:
                if array.size == 1 and array.dtype.kind in "iuf" and 0 < array.item() < np.inf:
                    steps.setdefault(float(array.item()), field.path)
        self.steps = dict(list(steps.items())[:_MOST_STEPS])
        if dt:
            self.steps.setdefault(dt, "--dt")

    def about(self, A: Field) -> Proof | None:
        """A proof in which `A` is either side."""
        others = (other for other in self.fields if other.path != A.path)
        ends = _ends(A.value)
        for other in others if ends else ():
            theirs = _ends(other.value)
            if proof := self._between(A, ends, other, theirs) or self._between(
                other, theirs, A, ends
            ):
                return proof
        return None

    def between(self, continuous: Field, sampled: Field) -> Proof | None:
        """A proof that the second is the first, sampled."""
        return self._between(continuous, _ends(continuous.value), sampled, _ends(sampled.value))

    @np.errstate(all="ignore")
    def _between(
        self, continuous: Field, originals: list[Array], sampled: Field, copies: list[Array]
    ) -> Proof | None:
        from scipy.linalg import expm

        steps = np.array(list(self.steps))
        for A, copy in ((A, copy) for A in originals for copy in copies if A.shape == copy.shape):
            # The trace of a copy, exact or by Euler's rule, leaves few steps to try.
            poles = np.linalg.eigvals(A) * steps[:, None]
            terms = np.stack((np.exp(poles), 1 + poles))
            near = abs(terms.sum(axis=2) - copy.trace()) <= 1e-4 * abs(terms).sum(axis=2)
            for step in steps[near.any(axis=0)].tolist():
                source = self.steps[step]
                # One number equals the exponential of some other too easily.
                named = source.rpartition(".")[2].lower().lstrip("-") in _STEP_NAMES
                made = [expm(A * step)]
                if named and step < 1 and _is_coupled(A):  # a sum is too easily met by chance
                    made.append(np.eye(len(A)) + A * step)
                if (named or _is_coupled(A) or len(set(A.diagonal())) > 1) and any(
                    _is_copy(copy, one) for one in made
                ):
                    return Proof(continuous.path, sampled.path, step, source)
        return None


def _ends(value: Any) -> list[Array]:
    """The first and the last square matrix: a loop leaves only the last one's copy behind."""
    arrays, ends = arrays_in(value), []
    for array in arrays[:1] + arrays[1:][-1:]:
        shape = array.shape
        if (
            array.dtype.kind in "iuf"
            and array.ndim > 1
            and max(shape[1], shape[-2]) <= limits.STATES
        ):
            for axes in {(0, 1), (array.ndim - 2, array.ndim - 1)}:
                if shape[axes[0]] == shape[axes[1]]:
                    pages = np.moveaxis(array, axes, (-2, -1))
                    ends += [
                        pages[(k,) * (array.ndim - 2)] for k in ((0, -1) if shape[2:] else (0,))
                    ]
    return [matrix.astype(np.float64) for matrix in ends if np.isfinite(matrix).all()]


def _is_coupled(A: Array) -> bool:
    return bool(np.count_nonzero(A) > np.count_nonzero(A.diagonal()))


def _is_copy(copy: Array, made: Array) -> bool:
    """Equal entry by entry, in single precision at least, and not merely because both are I."""
    from scipy.linalg import matrix_balance

    if not np.isfinite(made).all():
        return False
    balanced, (units, _) = matrix_balance(made, permute=False, separate=True)
    slack = 1e-6 * abs(made) + 1e-14 * abs(balanced).max() * np.outer(units, 1 / units)
    unlike_identity = (abs(made - np.eye(len(made))) > 10 * slack).any()
    return bool((abs(copy - made) <= slack).all() and unlike_identity and copy.any())
