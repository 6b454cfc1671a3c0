"""The Lyapunov solver ``numba``."""

import attrs
import numpy as np
from numpy.typing import NDArray

import bisimlqr as bl
from bisimlqr_numba.lanes import LANES, above, across, compiled, get, put, root
from bisimlqr_numba.matrices import combine, inner, multiply, transpose

_MOST_STATES = 16  # beyond, the time is in BLAS anyway
_EPS = float(np.finfo(np.float64).eps)
_USUAL = bl.AutoLyapunov()


@attrs.frozen
class NumbaLyapunov(bl.LyapunovSolver):
    """Smith's doubling, compiled. An equation that it cannot solve to rounding goes to ``auto``."""

    def solve_stack(self, F: bl.Array, W: bl.Array) -> bl.Array:
        if F.shape[-1] > _MOST_STATES:
            return _USUAL.solve_stack(F, W)
        X, rough = _solve_all(
            np.array(F, np.float64, order="C"), np.array(W, np.float64, order="C")
        )
        if np.count_nonzero(rough):
            X[rough] = _USUAL.solve_stack(F[rough], W[rough])
        return X


@compiled
def _solve_all(F: bl.Array, W: bl.Array) -> tuple[bl.Array, NDArray[np.bool_]]:
    count, n, _ = F.shape
    X, rough = np.empty_like(F), np.empty(count, np.bool_)
    f, ft, w, x, power, mirror, one, two = np.empty((8, n, n, LANES))
    flags, roots = np.empty((1, 1, LANES)), np.empty((2, n, LANES))
    for start in range(0, count, LANES):
        for lane in range(LANES):
            k = min(start + lane, count - 1)
            for i in range(n):
                for j in range(n):
                    f[i, j, lane] = power[i, j, lane] = ft[j, i, lane] = F[k, i, j]
                    w[i, j, lane] = x[i, j, lane] = W[k, i, j]
        _sum(x, power, mirror, one, two)
        multiply(one, f, x)
        multiply(two, one, ft)
        _judge(flags, f, w, x, two, roots)
        for lane in range(min(LANES, count - start)):
            rough[start + lane] = flags[0, 0, lane] > 0
            for i in range(n):
                for j in range(n):
                    X[start + lane, i, j] = (x[i, j, lane] + x[j, i, lane]) / 2
    return X, rough


@compiled
def _sum(X: bl.Array, F: bl.Array, Ft: bl.Array, one: bl.Array, two: bl.Array) -> None:
    for _ in range(40):
        transpose(Ft, F)
        multiply(one, F, X)
        multiply(two, one, Ft)
        combine(X, 1.0, X, 1.0, two)
        multiply(one, F, F)
        # A lane that is done gets F = 0, which spares it subnormal numbers.
        active = above(inner(one, one), _EPS**2, 1.0, 0.0)
        combine(F, active, one, 0.0 * active, one)
        if not across(active):
            break


@compiled
def _judge(
    rough: bl.Array, F: bl.Array, W: bl.Array, X: bl.Array, moved: bl.Array, roots: bl.Array
) -> None:
    """1 where the residual exceeds rounding, or FXFᵀ cancels; each state in its own units."""
    n, bad = F.shape[0], 0.0 * get(rough, 0, 0)
    for i in range(n):
        put(roots, 0, i, root(above(get(X, i, i), 0.0, get(X, i, i), -1.0 * get(X, i, i))))
    for i in range(n):
        terms = get(roots, 0, i)
        for j in range(n):
            terms += above(get(F, i, j), 0.0, 1.0, -1.0) * get(F, i, j) * get(roots, 0, j)
        put(roots, 1, i, terms)
        bad = above(30.0 * get(roots, 0, i), terms, bad, 1.0)
    for i in range(n):
        for j in range(n):
            residual = get(W, i, j) + get(moved, i, j) - get(X, i, j)
            size = above(residual, 0.0, residual, -1.0 * residual)
            bad = above(8 * _EPS * get(roots, 1, i) * get(roots, 1, j), size, bad, 1.0)
    put(rough, 0, 0, bad)
