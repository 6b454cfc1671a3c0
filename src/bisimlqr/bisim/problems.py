"""What a `BisimSolver` is asked, and what it answers."""

from __future__ import annotations

from typing import Self, final

import attrs
import numpy as np
from numpy.typing import ArrayLike

from bisimlqr._support.arrays import Array, Index, Mask, spectral_radius
from bisimlqr.errors import InvalidOptionError, UnstableGainError


def _floats(value: ArrayLike) -> Array:
    return np.asarray(value, dtype=np.float64)


def _flags(value: ArrayLike) -> Mask:
    return np.asarray(value, dtype=bool)


@final
@attrs.frozen(eq=False)
class BisimProblems:
    """A stack of problems: find M ≻ 0 and λ ∈ (0, 1) with M ⪰ EᵀE and FᵀMF ⪯ (1 − λ)M.

    The aim is a small √2·tr(M·sigma0) / (λ·√λ_min(M)). For a pair of tasks F = diag(Fᵢ, Fⱼ),
    E = [Eᵢ, −Eⱼ] and sigma0 = diag(Σ₀ᵢ, Σ₀ⱼ), but any stable F will do: one task's, say.

    Parameters
    ----------
    F : array_like
        k × d × d.
    E : array_like
        k × m × d.
    sigma0 : array_like
        k × d × d, positive definite.
    radii : array_like, optional
        ρ(F), where it is known already.
    """

    F: Array = attrs.field(converter=_floats)
    E: Array = attrs.field(converter=_floats)
    sigma0: Array = attrs.field(converter=_floats)
    radii: Array = attrs.field(converter=_floats)

    @radii.default
    def _radii(self) -> Array:
        square = self.F.ndim == 3 and self.F.shape[1] == self.F.shape[2]
        return spectral_radius(self.F) if square else np.empty(0)

    def __attrs_post_init__(self) -> None:
        F, E = self.F, self.E
        if not (
            F.ndim == E.ndim == 3
            and F.shape == self.sigma0.shape == (len(E), E.shape[2], E.shape[2])
            and self.radii.shape == (len(F),)
        ):
            raise InvalidOptionError(
                "F, E and sigma0 must be stacks of shape (k, d, d), (k, m, d) and (k, d, d), "
                f"not {F.shape}, {E.shape} and {self.sigma0.shape}."
            )
        if not (self.radii < 1).all():
            worst = np.argmax(self.radii)
            raise UnstableGainError(
                f"F must be stable, but F[{worst}] has spectral radius {self.radii[worst]:.6g}."
            )

    @property
    def max_rates(self) -> Array:
        """1 − ρ(F)², which no λ can exceed."""
        return (1 - self.radii) * (1 + self.radii)

    def __len__(self) -> int:
        return len(self.F)

    def __getitem__(self, index: Index | Mask | slice) -> Self:
        return type(self)(self.F[index], self.E[index], self.sigma0[index], self.radii[index])


@final
@attrs.frozen(eq=False)
class Candidates:
    """A solver's answers, unchecked: they may be infeasible, or hold NaN.

    Parameters
    ----------
    matrices : array_like
        M, as k × d × d. Its scale does not matter.
    rates : array_like
        λ for each.
    converged : array_like of bool, optional
        False where the solver stopped short of its optimum.
    """

    matrices: Array = attrs.field(converter=_floats)
    rates: Array = attrs.field(converter=_floats)
    converged: Mask = attrs.field(converter=_flags)

    @converged.default
    def _all(self) -> Mask:
        return np.ones(self.rates.shape, dtype=bool)
