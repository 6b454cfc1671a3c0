"""A compiled SDP backend and Lyapunov solver for bisimlqr."""

from bisimlqr_numba.backend import NumbaBackend
from bisimlqr_numba.lyapunov import NumbaLyapunov

__all__ = ["NumbaBackend", "NumbaLyapunov"]
