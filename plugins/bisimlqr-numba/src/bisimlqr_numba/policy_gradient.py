"""The optimiser ``numba``."""

import attrs
import numpy as np

import bisimlqr as bl
from bisimlqr_numba.lanes import LANES, above, across, compiled, get, in_lanes, put
from bisimlqr_numba.matrices import combine, multiply, symmetrise, transpose

_VANISHED = float(np.finfo(np.float64).eps) ** 2


@attrs.frozen(kw_only=True)
class NumbaPolicyGradient(bl.Optimizer):
    """The steps of ``policy-gradient``, compiled, with only every `stride`-th one recorded.

    Parameters
    ----------
    step_size : float
    stride : int
        What the trajectory and `max_steps` count as one step. An unstable gain ends it early.
    tolerance : float
        Stop when a stride changes the mean cost by less than this share.
    max_steps : int
    """

    step_size: float = 0.01
    stride: int = 100
    tolerance: float = 1e-13
    max_steps: int = 1000

    def __attrs_post_init__(self) -> None:
        bl.PolicyGradient(  # which checks the options that it shares
            step_size=self.step_size, tolerance=self.tolerance, max_steps=self.max_steps
        )
        if not isinstance(self.stride, int) or self.stride < 1:
            raise bl.InvalidOptionError(
                f"stride must be a whole number of at least 1, not {self.stride!r}."
            )

    def steps(self, start: bl.Evaluation) -> bl.Steps:
        tasks, point = start.tasks, start
        importance = tasks.importance if tasks.importance.any() else np.ones(len(tasks))
        shares = np.zeros((-(-len(tasks) // LANES), 1, LANES))
        shares.flat[: len(tasks)] = importance / importance.sum()
        B, C, N = tasks.B, tasks.C, tasks.N
        stacks = tuple(
            map(in_lanes, (tasks.A, B, B.mT, C, C.mT, N.mT, tasks.Q, tasks.R, tasks.sigma0))
        )
        lengths = float(self.step_size) * tasks.mask
        while True:
            before, gain = point.mean_cost, point.gain.copy()
            left = self.stride
            if not tasks.noise.any():  # which the compiled step does not know
                left = _descend(gain, stacks, shares, lengths, self.stride)
            point = point.at(gain)
            while left and point.stable:  # a loop that doubling cannot sum may still be stable
                point, left = point.at(point.gain - self.step_size * point.mean_gradient), left - 1
            yield point
            if abs(point.mean_cost - before) < self.tolerance * before:
                return None


@compiled
def _descend(
    K: bl.Array, stacks: tuple[bl.Array, ...], shares: bl.Array, lengths: bl.Array, count: int
) -> int:
    """Step K in place while every loop is plainly stable. Returns the number of steps left."""
    (m, p), n = K.shape, stacks[0].shape[1]
    F, P, sigma, power, one, two, three = np.empty((7, n, n, LANES))
    G, RG, E, wide = np.empty((4, m, n, LANES))
    gain, slope = np.empty((2, m, p, LANES))
    Gt, mean = np.empty((n, m, LANES)), np.empty((m, p))
    As, Bs, Bts, Cs, Cts, Nts, Qs, Rs, starts = stacks
    for left in range(count, 0, -1):
        for i in range(m):
            for j in range(p):
                put(gain, i, j, K[i, j])
                mean[i, j] = 0.0
        for k in range(len(shares)):
            multiply(G, gain, Cs[k])
            multiply(F, Bs[k], G)
            combine(F, 1.0, As[k], -1.0, F)
            # The weight is Q + sym(Gᵀ(RG − 2Nᵀ)), and E is 2(RG − Nᵀ − BᵀPF).
            multiply(RG, Rs[k], G)
            combine(wide, 1.0, RG, -2.0, Nts[k])
            combine(RG, 1.0, RG, -1.0, Nts[k])
            transpose(Gt, G)
            multiply(P, Gt, wide)
            symmetrise(P)
            combine(P, 1.0, P, 1.0, Qs[k])
            transpose(sigma, starts[k])  # a copy
            combine(power, 1.0, F, 0.0, F)
            if not _sum_both(P, sigma, power, one, two, three):
                return left
            multiply(one, P, F)
            multiply(E, Bts[k], one)
            combine(E, 2.0, RG, -2.0, E)
            multiply(wide, E, sigma)
            multiply(slope, wide, Cts[k])
            for i in range(m):
                for j in range(p):
                    mean[i, j] += across(get(shares, k, 0) * get(slope, i, j))
        for i in range(m):
            for j in range(p):
                K[i, j] -= lengths[i, j] * mean[i, j]
    return 0


@compiled
def _sum_both(
    P: bl.Array, sigma: bl.Array, F: bl.Array, PF: bl.Array, FS: bl.Array, FF: bl.Array
) -> bool:
    """Smith's doubling for P and Σ on the same powers of F. Returns whether those vanished."""
    n, zero = F.shape[0], 0.0 * get(F, 0, 0)
    for _ in range(40):
        size = zero
        for i in range(n):
            for j in range(n):
                pf = fs = ff = zero
                for k in range(n):
                    pf += get(P, i, k) * get(F, k, j)
                    fs += get(F, i, k) * get(sigma, k, j)
                    ff += get(F, i, k) * get(F, k, j)
                put(PF, i, j, pf)
                put(FS, i, j, fs)
                put(FF, i, j, ff)
                size += ff * ff
        for i in range(n):
            for j in range(i + 1):
                cost, spread = get(P, i, j), get(sigma, i, j)
                for k in range(n):
                    cost += get(F, k, i) * get(PF, k, j)
                    spread += get(FS, i, k) * get(F, j, k)
                put(P, i, j, cost)
                put(P, j, i, cost)
                put(sigma, i, j, spread)
                put(sigma, j, i, spread)
        active = above(_VANISHED, size, 0.0, 1.0)  # which NaN is too
        if not across(active):
            return True
        for k in range(n * n):
            put(F, 0, k, active * get(FF, 0, k))
    return False
