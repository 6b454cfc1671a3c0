"""A compiled SDP backend, Lyapunov solver and policy gradient for bisimlqr."""

from bisimlqr_numba.backend import NumbaBackend
from bisimlqr_numba.lyapunov import NumbaLyapunov
from bisimlqr_numba.policy_gradient import NumbaPolicyGradient

__all__ = ["NumbaBackend", "NumbaLyapunov", "NumbaPolicyGradient"]
