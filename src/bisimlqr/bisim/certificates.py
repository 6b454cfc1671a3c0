"""Bisimulation functions as objects that a user can call and recheck."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any, final, overload

import attrs
import numpy as np
from numpy.typing import ArrayLike

from bisimlqr._support.arrays import Array, Mask, read_only
from bisimlqr._support.batches import take
from bisimlqr._support.cholesky import least_eigenvalue
from bisimlqr._support.tables import format_rounded_up
from bisimlqr.bisim.lmi import Proofs, holds, value
from bisimlqr.bisim.problems import BisimProblems
from bisimlqr.errors import InvalidOptionError


class Certificate(ABC):
    """A bisimulation function V(Σᵢ, Σⱼ), in the sense of the paper's Definition 1.

    V is at least ‖EᵢΣᵢ − EⱼΣⱼ‖_F, and one step of the covariance recursion takes it to at most
    (1 − λ)·V + V(Σ₀ᵢ, Σ₀ⱼ). So the two gradients differ by at most V(Σ₀ᵢ, Σ₀ⱼ)/λ.
    """

    @property
    @abstractmethod
    def rate(self) -> float:
        """λ."""

    @property
    @abstractmethod
    def bound(self) -> float:
        """V(Σ₀ᵢ, Σ₀ⱼ)/λ. It is infinite where nothing could be proved in double precision."""

    @property
    @abstractmethod
    def converged(self) -> bool:
        """False if the search stopped early: the bound is valid, but may not be the least."""

    @abstractmethod
    def __call__(self, *covariances: ArrayLike) -> float:
        """V at a covariance for each task."""

    @abstractmethod
    def verify(self) -> bool:
        """Recheck the conditions and the bound from the data held, without any solver."""

    def __repr__(self) -> str:
        bound = format_rounded_up(self.bound, 6)
        return f"<{type(self).__name__}: bound {bound} at rate {self.rate:.6g}>"


@final
@attrs.frozen(eq=False, repr=False)
class LmiCertificate(Certificate):
    """Theorem 1's V = √2·tr(M·diag(Σᵢ, Σⱼ)) / √λ_min(M), where M ⪰ EᵀE and FᵀMF ⪯ (1 − λ)M.

    Attributes
    ----------
    matrix : ndarray
        M. It is zero where E = 0, so that V = 0, and where the bound is infinite.
    F, E, sigma0 : ndarray
        The problem that it answers; see `BisimProblems`.
    """

    F: Array
    E: Array
    sigma0: Array
    matrix: Array
    rate: float
    bound: float
    converged: bool
    _proved: float | None = None

    def __call__(self, *covariances: ArrayLike) -> float:
        from scipy.linalg import block_diag

        joint = block_diag(*square_matrices(covariances, len(self.F)))
        if not self.matrix.any():
            return self.rate * self.bound
        found = float(value(self.matrix, least_eigenvalue(self.matrix), joint))
        return found + rounding_offset(self, self._proved)

    def verify(self) -> bool:
        problem = BisimProblems([self.F], [self.E], [self.sigma0])
        proved = self.bound if self._proved is None else self._proved
        fields = (self.matrix, self.rate, proved, self.converged)
        holding = holds(problem, Proofs(*(np.array([field]) for field in fields)))[0]
        return bool(holding) and rounding_offset(self, self._proved) >= 0


@final
@attrs.frozen(eq=False, repr=False)
class LmiCertificates(Sequence[LmiCertificate]):
    """One checked `LmiCertificate` per problem of a stack, also readable as arrays."""

    _problems: BisimProblems
    _proofs: Proofs

    @property
    def matrices(self) -> Array:
        """M of each."""
        return read_only(self._proofs.matrices)

    @property
    def rates(self) -> Array:
        """λ of each."""
        return read_only(self._proofs.rates)

    @property
    def bounds(self) -> Array:
        """√2·tr(M·sigma0) / (λ·√λ_min(M)) of each."""
        return read_only(self._proofs.bounds)

    @property
    def converged(self) -> Mask:
        """Whether each is the solver's optimum, and not only valid."""
        return read_only(self._proofs.converged)

    def __len__(self) -> int:
        return len(self._problems)

    @overload
    def __getitem__(self, index: int) -> LmiCertificate: ...
    @overload
    def __getitem__(self, index: slice) -> LmiCertificates: ...
    def __getitem__(self, index: Any) -> LmiCertificate | LmiCertificates:
        problems = self._problems
        if isinstance(index, slice):
            return LmiCertificates(problems[index], take(self._proofs, index))
        return LmiCertificate(
            problems.F[index],
            problems.E[index],
            problems.sigma0[index],
            self.matrices[index],
            float(self.rates[index]),
            float(self.bounds[index]),
            bool(self.converged[index]),
        )


def rounding_offset(certificate: Certificate, proved: float | None) -> float:
    """The constant in V that covers the rounding of E, where the bound was raised for that.

    A bisimulation function plus a constant c is one too, and its bound is c/λ larger.
    """
    return 0.0 if proved is None else certificate.rate * (certificate.bound - proved)


def square_matrices(values: Sequence[ArrayLike], total: int) -> list[Array]:
    """The arguments of a certificate: square matrices of one size, with `total` rows in all."""
    matrices: list[Array] = [np.atleast_2d(np.asarray(value, dtype=np.float64)) for value in values]
    n = total / max(len(matrices), 1)
    if not matrices or any(matrix.shape != (n, n) for matrix in matrices):
        raise InvalidOptionError(
            "A certificate takes one n x n covariance for each of its tasks, "
            f"not shapes {[matrix.shape for matrix in matrices]}."
        )
    return matrices
