"""Answers without double precision's rounding: 100 decimal digits, or exact fractions."""

import decimal
import functools
from fractions import Fraction

import numpy as np
from hypothesis import settings

decimals = np.vectorize(decimal.Decimal, otypes=[object])
fractions = np.vectorize(Fraction, otypes=[object])


def share(part):
    """Settings for a slow test: a share of the profile's examples."""
    return settings(max_examples=round(part * settings().max_examples))


def precisely(function):
    @functools.wraps(function)
    def wrapped(*arguments):
        with decimal.localcontext(prec=100):
            return function(*arguments)

    return wrapped


def solve(A, B):
    """Gauss–Jordan elimination with partial pivoting."""
    rows = np.hstack((A, B))
    for k in range(len(A)):
        pivot = k + np.argmax(abs(rows[k:, k]))
        rows[[k, pivot]] = rows[[pivot, k]]
        row = rows[k, k:] / rows[k, k]
        rows[:, k:] -= np.outer(rows[:, k], row)
        rows[k, k:] = row
    return rows[:, len(A) :]


def cost_to_go(task, K):
    A, B, Q, R = map(decimals, (task.A, task.B, task.Q, task.R))
    F = A - B @ K
    system = np.eye(F.size, dtype=object) - np.kron(F.T, F.T)
    return solve(system, (Q + K.T @ R @ K).reshape(-1, 1)).reshape(F.shape)


@precisely
def cost(task, K):
    return (cost_to_go(task, decimals(K)) * decimals(task.sigma0)).sum()


@precisely
def finite_differences(task, K):
    """Forward and backward differences of the cost. The gradient lies between them."""
    K, step = decimals(K), decimal.Decimal("1e-40")
    here, units = cost(task, K), np.eye(K.size, dtype=object).reshape(-1, *K.shape)
    slopes = [[(cost(task, K + h * unit) - here) / h for unit in units] for h in (step, -step)]
    return np.array(slopes, dtype=float).reshape(2, *K.shape)


@precisely
def least_cost(task, K):
    """J*, by Hewer's iteration from a stabilising gain."""
    A, B, R, sigma0, K = map(decimals, (task.A, task.B, task.R, task.sigma0, K))
    before = decimal.Decimal("inf")
    while True:
        P = cost_to_go(task, K)
        now = (P * sigma0).sum()
        if before - now <= now.scaleb(-40):
            return now
        before, K = now, solve(R + B.T @ P @ B, B.T @ P @ A)


def semidefinite(X):
    """Whether a symmetric matrix of fractions is X ⪰ 0, by its LDLᵀ factorisation."""
    while len(X):
        pivot, column, X = X[0, 0], X[1:, 0], X[1:, 1:]
        if pivot < 0 or (pivot == 0 and column.any()):
            return False
        if pivot:
            X = X - np.outer(column, column / pivot)
    return True
