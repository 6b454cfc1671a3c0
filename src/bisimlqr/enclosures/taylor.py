"""Arithmetic on stacks of matrices that depend on δ ∈ [−1, 1]ᵖ, with every error accounted for.

A value is a polynomial in δ and a radius: for each δ, each true entry lies within the radius of
the polynomial. Every operation keeps that so, in spite of rounding. NaN stands for no enclosure.
"""

import functools
import itertools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from bisimlqr._support.arrays import EPS, Array, Index, Mask

_UP = 1 + 2.0**-36  # covers the rounding of a sum of 10⁵ positive terms
_TINY = 2.0**-500  # covers underflow, and is still a normal number when squared
_GATHERED = 2**15  # numbers at a time, which stay in the processor's cache

Operand: TypeAlias = "Taylor | Array | float"
Product: TypeAlias = Callable[[Array, Array], Array]


def up(sizes: Any) -> Array:
    """An upper bound on the exact value of sums and products of numbers ≥ 0, from the computed."""
    return np.asarray(sizes * _UP + _TINY)


class Factorings(NamedTuple):
    """Monomials that are a product of two in equally many ways."""

    products: Index
    left: Index  # products × ways
    right: Index


class Basis(NamedTuple):
    """The monomials up to an order, by rising degree."""

    order: int
    powers: Index  # monomials × variables
    starts: Index  # where each degree begins
    even: Mask
    factorings: list[list[Factorings]]  # by degree


@functools.cache
def monomials(n_variables: int, order: int) -> Basis:
    """The basis for polynomials of this order."""
    variables = range(n_variables)
    order *= n_variables > 0
    degrees = [
        list(itertools.combinations_with_replacement(variables, k)) for k in range(order + 1)
    ]
    indices = {term: k for k, term in enumerate(itertools.chain(*degrees))}
    powers = np.array([[term.count(k) for k in variables] for term in indices], dtype=np.intp)
    ways: list[list[tuple[int, int]]] = [[] for _ in indices]
    for a in indices:
        for b in itertools.chain(*degrees[: order + 1 - len(a)]):
            ways[indices[tuple(sorted(a + b))]].append((indices[a], indices[b]))
    starts, factorings = np.cumsum([0, *map(len, degrees)]), []
    for degree in itertools.starmap(range, itertools.pairwise(starts)):
        counts = sorted({len(ways[k]) for k in degree})
        groups = ([k for k in degree if len(ways[k]) == count] for count in counts)
        factorings.append(
            [
                Factorings(np.array(some), *np.array([ways[k] for k in some]).transpose(2, 0, 1))
                for some in groups
            ]
        )
    return Basis(order, powers, starts, (powers % 2 == 0).all(axis=1), factorings)


CONSTANT = monomials(0, 0)


def truncated(product: Product, basis: Basis, x: Array, y: Array, lowest: int = 0) -> Array:
    """A product's coefficients from the lowest degree to the order, in plain floating point."""
    first, (rows, inner), columns = basis.starts[lowest], x.shape[2:], y.shape[3]
    result = np.empty((len(basis.powers) - first, *product(x[0], y[0]).shape))
    if product is np.matmul:
        x, y = np.ascontiguousarray(x.transpose(0, 3, 1, 2)), np.ascontiguousarray(y.swapaxes(1, 2))
    longest = 2 * inner + 3 * 2**basis.order // 2  # of a sum, so that `_multiplied` covers it
    for products, left, right in itertools.chain(*basis.factorings[lowest:]):
        step = 1 + _GATHERED // (left.shape[1] * max(x[0].size, y[0].size, 1))
        for some in (slice(k, k + step) for k in range(0, len(products), step)):
            a, b = x.take(left[some], axis=0), y.take(right[some], axis=0)
            if product is not np.matmul:
                result[products[some] - first] = product(a, b).sum(axis=1)
                continue
            # Side by side, a coefficient's factors make one product in place of many small ones.
            length = left.shape[1] * inner
            a = a.reshape(len(a), length, x.shape[2], rows).transpose(0, 2, 3, 1)
            b = b.reshape(len(b), length, y.shape[2], columns).swapaxes(1, 2)
            total = a[..., :longest] @ b[:, :, :longest]
            for k in range(longest, length, longest):
                total += a[..., k : k + longest] @ b[:, :, k : k + longest]
            result[products[some] - first] = total
    return result


class Taylor:
    """A Taylor model: coefficients as monomials × boxes × rows × columns, and radii."""

    __array_ufunc__ = None  # so that an array on the left leaves the work to us

    def __init__(self, terms: Array, radius: Array, basis: Basis = CONSTANT) -> None:
        self.terms, self.radius, self.basis = terms, radius, basis

    @classmethod
    def of(cls, value: "Taylor | ArrayLike", radius: ArrayLike = 0.0) -> "Taylor":
        """A number, a matrix or a stack that does not depend on δ."""
        if isinstance(value, Taylor):
            return value
        centre = np.array(value, np.float64, ndmin=3)
        spread = np.zeros(centre.shape) + np.asarray(radius, np.float64)
        if spread.shape != centre.shape:
            centre = np.broadcast_to(centre, spread.shape)
        return cls(centre[None], spread)

    @functools.cached_property
    def _by_degree(self) -> Array:
        sizes = np.abs(self.terms)
        if not self.basis.order:
            return np.asarray(sizes)
        return np.array([sizes[a:b].sum(axis=0) for a, b in itertools.pairwise(self.basis.starts)])

    @functools.cached_property
    def _size(self) -> Array:
        return np.asarray(self._by_degree.sum(axis=0) if self.basis.order else self._by_degree[0])

    @property
    def magnitude(self) -> Array:
        """A bound on each entry's absolute value."""
        return up(self._size + self.radius)

    @property
    def upper(self) -> Array:
        """A bound on each entry from above."""
        rest, even = self.terms[1:], self.basis.even[1:, None, None, None]
        reach = np.where(even, rest.clip(min=0), np.abs(rest)).sum(axis=0) + self.radius
        return np.asarray(np.nextafter(self.terms[0] + up(reach), np.inf))

    @property
    def lower(self) -> Array:
        """A bound on each entry from below."""
        return -(-self).upper

    @property
    def T(self) -> "Taylor":
        """The transposes."""
        return Taylor(np.ascontiguousarray(self.terms.mT), self.radius.mT, self.basis)

    def at(self, points: Array) -> Array:
        """The polynomial at each of these δ, in plain floating point."""
        powers = self.basis.powers
        return np.tensordot((points[:, None, : powers.shape[1]] ** powers).prod(2), self.terms, 1)

    def widened(self, by: Any) -> "Taylor":
        """The same polynomial with a larger radius."""
        return Taylor(self.terms, up(self.radius + by), self.basis)

    def __getitem__(self, index: tuple[slice, slice]) -> "Taylor":
        return Taylor(self.terms[:, :, *index], self.radius[:, *index], self.basis)

    def __neg__(self) -> "Taylor":
        return Taylor(-self.terms, self.radius, self.basis)

    def __add__(self, other: Operand) -> "Taylor":
        short, long = sorted((self, Taylor.of(other)), key=lambda x: len(x.terms))
        terms = long.terms + (
            short.terms if short.basis is long.basis else _padded(short, long.basis)
        )
        return Taylor(
            terms, up(long.radius + short.radius + EPS * np.abs(terms).sum(axis=0)), long.basis
        )

    __radd__ = __add__

    def __sub__(self, other: Operand) -> "Taylor":
        return self + -other

    def __rsub__(self, other: Operand) -> "Taylor":
        return -self + other

    def __mul__(self, other: Operand) -> "Taylor":
        return _multiplied(np.multiply, self, Taylor.of(other), 1)

    __rmul__ = __mul__

    def __matmul__(self, other: Operand) -> "Taylor":
        return _multiplied(np.matmul, self, Taylor.of(other), self.terms.shape[-1])

    def __rmatmul__(self, other: Operand) -> "Taylor":
        return Taylor.of(other) @ self


def _multiplied(product: Product, x: Taylor, y: Taylor, inner: int) -> Taylor:
    basis = max(x.basis, y.basis, key=lambda one: one.order)
    # Each coefficient is a sum of at most 2^order products, each of `inner` terms. As `truncated`
    # adds them, none is rounded 2·(inner + 2^order) times, and each rounding is within EPS/2.
    rounding = (inner + 2**basis.order) * EPS
    radius = product(x._size, y.radius + rounding * y._size) + product(x.radius, y._size + y.radius)
    if not (x.basis.order and y.basis.order):
        return Taylor(product(x.terms, y.terms), up(radius), basis)
    # What lies beyond the order goes into the radius.
    beyond = product(x._by_degree[1:], y._by_degree[:0:-1].cumsum(axis=0)).sum(axis=0)
    return Taylor(truncated(product, basis, x.terms, y.terms), up(radius + beyond), basis)


def _padded(x: Taylor, basis: Basis) -> Array:
    if len(x.terms) == len(basis.powers):
        return x.terms
    terms = np.zeros((len(basis.powers), *x.terms.shape[1:]))
    terms[: len(x.terms)] = x.terms
    return terms


def chosen(condition: Mask, x: Taylor, y: Taylor) -> Taylor:
    """Entries of `x` where the condition holds, and of `y` elsewhere."""
    basis = max(x.basis, y.basis, key=lambda one: one.order)
    terms = np.where(condition, _padded(x, basis), _padded(y, basis))
    return Taylor(terms, np.where(condition, x.radius, y.radius), basis)


def assemble_fleet(background: Array, blocks: Sequence[tuple[int, int, Taylor]]) -> Taylor:
    """A constant matrix, with each block written over it from its row and column on."""
    basis = max([CONSTANT, *(block.basis for *_, block in blocks)], key=lambda one: one.order)
    n_boxes = max((len(block.radius) for *_, block in blocks), default=1)
    terms = np.zeros((len(basis.powers), n_boxes, *background.shape))
    terms[0], radius = background, np.zeros(terms.shape[1:])
    for row, column, block in blocks:
        height, width = block.terms.shape[2:]
        index = slice(row, row + height), slice(column, column + width)
        terms[:, :, *index], radius[:, *index] = _padded(block, basis), block.radius
    return Taylor(terms, radius, basis)
