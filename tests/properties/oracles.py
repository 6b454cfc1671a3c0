"""Answers without double precision's rounding: in 600 bits, or in exact fractions."""

from fractions import Fraction
from typing import NamedTuple

import flint
import numpy as np
from hypothesis import settings

flint.ctx.prec = 600
fractions = np.vectorize(Fraction, otypes=[object])
EPS = np.finfo(float).eps


def share(part):
    """Settings for a slow test: a share of the profile's examples."""
    return settings(max_examples=round(part * settings().max_examples))


def precise(X):
    return X if isinstance(X, flint.arb_mat) else flint.arb_mat(np.atleast_2d(X).tolist())


def rounded(X):
    return np.array(X.tolist(), dtype=float)


def lyapunov(F, W):
    """X = W + FXFᵀ, as one linear system."""
    n, f = F.nrows(), F.tolist()
    pairs = [(i, j) for i in range(n) for j in range(n)]
    system = [[int(row == (k, m)) - f[row[0]][k] * f[row[1]][m] for k, m in pairs] for row in pairs]
    x = flint.arb_mat(system).solve(flint.arb_mat(n * n, 1, W.entries()), algorithm="approx")
    return flint.arb_mat(n, n, x.entries())


class Plant(NamedTuple):
    """A task in 600 bits."""

    A: flint.arb_mat
    B: flint.arb_mat
    Q: flint.arb_mat
    R: flint.arb_mat
    sigma0: flint.arb_mat

    @classmethod
    def of(cls, task):
        return cls(*(precise(getattr(task, key)) for key in cls._fields))

    def cost_to_go(self, K):
        return lyapunov((self.A - self.B * K).transpose(), self.Q + K.transpose() * self.R * K)

    def cost(self, K):
        return (self.cost_to_go(precise(K)) * self.sigma0).trace()

    def gradient(self, K):
        """By central differences, so that it shares no formula with the package."""
        K, step = precise(K), flint.arb(2) ** -200
        units = np.eye(K.nrows() * K.ncols()).reshape(-1, K.nrows(), K.ncols())
        moves = [step * precise(unit) for unit in units]
        slopes = [(self.cost(K + move) - self.cost(K - move)) / (2 * step) for move in moves]
        return flint.arb_mat(K.nrows(), K.ncols(), slopes)

    def least_cost(self, K):
        """J*, by Hewer's iteration from a stabilising gain."""
        K, before, Bt = precise(K), None, self.B.transpose()
        while True:
            P = self.cost_to_go(K)
            now = (P * self.sigma0).trace().mid()
            if before is not None and (before - now).mid() <= (now * 2.0**-140).mid():
                return now
            before = now
            K = (self.R + Bt * P * self.B).solve(Bt * P * self.A, algorithm="approx").mid()


def cost(task, K):
    return float(Plant.of(task).cost(K))


def gap(task, K):
    plant = Plant.of(task)
    return float(plant.cost(K) - plant.least_cost(K))


def with_allowance(figure, task, K, floor=1e-9):
    """A figure's true value, and the error that its own condition excuses.

    That is a thousand times what it moves when the data move in their last bit, and the share
    `floor` of its size. It owes nothing to any algorithm in double precision.
    """
    rng = np.random.default_rng(0)

    def value(*data):
        found = figure(Plant(*data[:-1]), data[-1])
        return rounded(found) if isinstance(found, flint.arb_mat) else float(found)

    def moved(X, symmetric):
        change = X * EPS * rng.choice([-1, 1], X.shape) * rng.uniform(0.5, 1, X.shape)
        return precise(X) + precise((change + change.T) / 2 if symmetric else change)

    data = {key: getattr(task, key) for key in Plant._fields} | {"K": K}
    truth = value(*map(precise, data.values()))
    trials = (
        value(*(moved(X, key in ("Q", "R", "sigma0")) for key, X in data.items())) for _ in range(3)
    )
    return truth, 1e3 * max(np.linalg.norm(one - truth) for one in trials) + floor * np.linalg.norm(
        truth
    )


def semidefinite(X):
    """Whether a symmetric matrix of fractions is X ⪰ 0, by its LDLᵀ factorisation."""
    while len(X):
        pivot, column, X = X[0, 0], X[1:, 0], X[1:, 1:]
        if pivot < 0 or (pivot == 0 and column.any()):
            return False
        if pivot:
            X = X - np.outer(column, column / pivot)
    return True


def radius(F):
    """ρ(F), from the roots of the exact characteristic polynomial."""
    exact = flint.fmpq_mat([[flint.fmpq(*x.as_integer_ratio()) for x in row] for row in F.tolist()])
    return max(float(abs(root)) for root, _ in exact.charpoly().complex_roots())


def is_stable(F):
    return radius(F) < 1 - 1e-9
