"""The closed loops that certificates are about."""

from typing import NamedTuple

import numpy as np

from bisimlqr._support.arrays import Array, Index, block_diagonal
from bisimlqr.bisim.problems import BisimProblems


class Loops(NamedTuple):
    """F, E, Σ₀ and ρ(F) of a stack of stable tasks."""

    F: Array
    E: Array
    sigma0: Array
    radii: Array

    def pairs(self, i: Index, j: Index) -> BisimProblems:
        """Lemma 2's problem for each pair of rows."""
        return BisimProblems(
            block_diagonal(self.F[i], self.F[j]),
            np.concatenate((self.E[i], -self.E[j]), axis=-1),
            block_diagonal(self.sigma0[i], self.sigma0[j]),
            np.maximum(self.radii[i], self.radii[j]),
        )
