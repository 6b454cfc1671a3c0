"""The interface of what solves a stack of centred SDPs."""

from __future__ import annotations

from abc import abstractmethod
from typing import ClassVar, final

import numpy as np

from bisimlqr._support.arrays import Array, Mask
from bisimlqr.bisim.centring import CentredSdps
from bisimlqr.errors import SolverError
from bisimlqr.lyapunov.auto import AUTO
from bisimlqr.lyapunov.base import LyapunovSolver
from bisimlqr.registry import Component, name_of


class Backend(Component):
    """Solves the SDPs that `ClosedFormSdp` and `JointSdp` pose.

    An implementation supplies `solve_stack`. Nothing that it returns is trusted: a separate check
    makes each answer into a certificate, so a fault can only loosen a bound.
    """

    entry_point_group: ClassVar[str] = "bisimlqr.backends"

    @abstractmethod
    def solve_stack(self, sdps: CentredSdps, max_iterations: int | None) -> tuple[Array, Mask]:
        """Return X as k × d × d, and k booleans that say which are optimal, for the k SDPs given.

        To give up on one, return I and False for it. `max_iterations` caps each solve, unless None.
        """

    def lyapunov_solver(self) -> LyapunovSolver:
        """The solver of the two Lyapunov equations that centre each SDP; by default ``auto``."""
        return AUTO

    def chunk_size(self) -> int:
        """The most problems to take at a time. Progress is reported between chunks."""
        return 512

    def estimate_seconds(self, size: int) -> float:
        """A rough time for one problem with X of `size` rows. The default is that of ``native``."""
        return 1e-4 + 2e-7 * size**4 + 2e-11 * size**6

    @final
    def solve(self, sdps: CentredSdps, max_iterations: int | None = None) -> tuple[Array, Mask]:
        """`solve_stack`, with the shapes of its answer checked."""
        answer = self.solve_stack(sdps, max_iterations)
        shapes = sdps.C.shape, (len(sdps.C),)
        if not isinstance(answer, tuple) or tuple(map(np.shape, answer)) != shapes:
            raise SolverError(
                f"The backend {name_of(self)} must return X of shape {shapes[0]}, and one flag for "
                "each problem."
            )
        return np.asarray(answer[0], np.float64), np.asarray(answer[1], bool)
