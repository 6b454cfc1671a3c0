"""The check that encloses the solution of g(z, δ) = 0 on a box, by Krawczyk's test.

Take any polynomial ẑ(δ), matrix Y and radii r > 0. For all δ and all z with |z − ẑ(δ)| ≤ r, let

    |Y·g(ẑ(δ), δ)| ≤ e        |I − Y·g_z(z, δ)| ≤ C        and e + C·r < r,

entry by entry. Then for each δ exactly one such z solves g = 0, it lies within e + C·r of ẑ(δ), and
g_z is invertible there. Only `checked_root` has to be right: the rest chooses ẑ, Y and r.
"""

from collections.abc import Callable
from typing import TypeAlias

import numpy as np

from bisimlqr._support.arrays import Array, finite, inverses
from bisimlqr.enclosures.taylor import Taylor, up

Function: TypeAlias = Callable[[Taylor], Taylor]


def checked_root(g: Function, g_z: Function, terms: Taylor, Y: Array, r: Array) -> Taylor:
    """The enclosure about the polynomial of `terms`, with NaN on each box that fails the test.

    g must have no enclosure unless it is continuously differentiable on all that it is given.
    """
    z = _polynomial(terms)
    reach = up((Y @ g(z)).magnitude + _contraction(g_z, z.widened(r), Y) @ r)
    holds = ((r > 0) & (reach < r) & (r < np.inf)).all(axis=(1, 2), keepdims=True)
    holds &= finite(g(z.widened(r)).magnitude)[:, None, None]
    return z.widened(np.where(holds, reach, np.nan))


def enclosed_root(g: Function, g_z: Function, centre: Array) -> Taylor:
    """The solution near `centre`, which solves g = 0 at δ = 0. Each column is its own problem."""
    z = Taylor.of(centre)
    Y = inverses(g_z(z).terms[0])
    step = Y @ g(z)
    for _ in range(step.basis.order):  # each step makes one more degree of ẑ right
        z = _polynomial(z - step)
        step = Y @ g(z)
    # Aim above the least r with e + C·r ≤ r, since C grows with r.
    r = least = 2 * step.magnitude
    C = _contraction(g_z, z.widened(r), Y)
    for _ in range(Y.shape[-1] + 8):
        r = least + 1.25 * C @ r
    return checked_root(g, g_z, z, Y, r)


def enclosed_solution(M: Taylor, right: Taylor) -> Taylor:
    """M⁻¹·right."""
    centre = inverses(M.terms[0]) @ right.terms[0]
    return enclosed_root(lambda X: M @ X - right, lambda _: M, centre)


def _polynomial(x: Taylor) -> Taylor:
    return Taylor(x.terms, np.zeros(x.terms.shape[1:]), x.basis)


def _contraction(g_z: Function, z: Taylor, Y: Array) -> Array:
    return (np.eye(Y.shape[-1]) - Y @ g_z(z)).magnitude
