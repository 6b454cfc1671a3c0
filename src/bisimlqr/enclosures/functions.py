"""Elementary functions and the matrix exponential, in the arithmetic of `taylor`.

NumPy's exp, log, sin, cos, arctan, tanh and pow are taken to be right to 16 units in the last
place; they are tested to 4 or better.
"""

import functools
import math
import operator
from collections.abc import Callable

import numpy as np

from bisimlqr._support.arrays import EPS, Array, finite
from bisimlqr.enclosures.taylor import Taylor, assemble_fleet, chosen, up

_LIBRARY = 48 * EPS  # the error of two functions and of the few operations that make a coefficient
_MOST_SQUARINGS = 60


def _series(
    x: Taylor, coefficient: Callable[[Array, int], Array], rest: Callable[[Array, int], Array]
) -> Taylor:
    """f(x) by Taylor's series about the centre c of x.

    `coefficient(c, k)` is f⁽ᵏ⁾(c)/k!, and `rest(r, k)` bounds the terms from k on for |x − c| ≤ r.
    """
    centre, terms, order = x.terms[0], x.terms.copy(), x.basis.order
    terms[0] = 0
    offset = Taylor(terms, x.radius, x.basis)
    factors = (_rounded(coefficient(centre, k)) for k in range(order, -1, -1))
    total = functools.reduce(lambda total, factor: total * offset + factor, factors)
    return total.widened(rest(offset.magnitude, order + 1))


def reciprocal(x: Taylor) -> Taylor:
    """1/x."""
    least = np.maximum(x.lower, -x.upper)
    least, size = np.where(least > 0, least, np.nan), np.abs(x.terms[0])
    return _series(x, lambda c, k: (-1 / c) ** k / c, lambda r, k: up((r / size) ** k) / least)


def clipped(x: Taylor, low: float, high: float) -> Taylor:
    """The value itself where it is between two numbers, and elsewhere the nearer of them."""
    beyond = np.maximum(low - x.lower, x.upper - high).clip(min=0)  # the most that x is moved
    return _or_interval(x.widened(up(beyond)), x.lower.clip(low, high), x.upper.clip(low, high))


def exp(x: Taylor) -> Taylor:
    """eˣ, entry by entry."""
    most = up(np.exp(x.upper))
    return _series(
        x,
        lambda c, k: np.exp(c) / math.factorial(k),
        lambda r, k: most * up(r**k / math.factorial(k)),
    )


def log(x: Taylor) -> Taylor:
    """The natural logarithm."""
    least = np.where(x.lower > 0, x.lower, np.nan)
    return _series(
        x, lambda c, k: -((-1 / c) ** k) / k if k else np.log(c), lambda r, k: (r / least) ** k / k
    )


def sin(x: Taylor, quarters: int = 0) -> Taylor:
    """sin(x + quarters·π/2)."""

    def coefficient(c: Array, k: int) -> Array:
        sign, function = (-1) ** ((k + quarters) // 2), np.cos if (k + quarters) % 2 else np.sin
        return np.asarray(sign * function(c) / math.factorial(k))

    return _series(x, coefficient, lambda r, k: r**k / math.factorial(k))


def cos(x: Taylor) -> Taylor:
    """The cosine."""
    return sin(x, 1)


def tan(x: Taylor) -> Taylor:
    """The tangent."""
    return sin(x) * reciprocal(cos(x))


def atan(x: Taylor) -> Taylor:
    """The arctangent, as atan c + atan((x − c)/(1 + cx)) about the centre c."""
    centre = x.terms[0]
    step = _odd_series((x - centre) * reciprocal(1 + x * centre))
    return _or_interval(step + _rounded(np.arctan(centre)), np.arctan(x.lower), np.arctan(x.upper))


def tanh(x: Taylor) -> Taylor:
    """The hyperbolic tangent, by its addition theorem about the centre."""
    start, step = _rounded(np.tanh(x.terms[0])), _odd_series(x - x.terms[0])
    series = (start + step) * reciprocal(1 + start * step)
    return _or_interval(series, np.tanh(x.lower), np.tanh(x.upper))


def _odd_series(x: Taylor) -> Taylor:
    """Both atan x and tanh x, which are within |x|⁵/5 of x − x³/3 for every real x."""
    return (x - x * x * x * _rounded(np.array(1 / 3))).widened(x.magnitude**5 / 5)


def _rounded(value: Array) -> Taylor:
    """An enclosure of a function's true value, from the one that NumPy computed."""
    return Taylor.of(value, up(_LIBRARY * np.abs(value)))


def _or_interval(series: Taylor, low: Array, high: Array) -> Taylor:
    """The series, or the interval between two computed values of a function if that is tighter."""
    half = up(np.abs(high - low) / 2 + _LIBRARY * (np.abs(low) + np.abs(high)))
    return chosen(series.radius < half, series, Taylor.of((low + high) / 2, half))


def sqrt(x: Taylor) -> Taylor:
    """The square root, wherever x ≥ 0."""
    return _real_power(x, 0.5)


def power(x: Taylor, y: Taylor) -> Taylor:
    """xʸ. A negative x needs an exponent that is exactly one whole number."""
    if y.terms.size > 1 or y.radius.any():
        series = exp(y * log(x))
        # The logarithm has no enclosure at 0, where a positive power is still small.
        # A negative x has a power too if y may be a whole number, as n + 1 may.
        ends = np.where(np.floor(y.upper) >= y.lower, -x.lower, 0).clip(min=0), x.upper
        below, most = (np.maximum(end**y.lower, end**y.upper) for end in ends)
        near_zero = _or_interval(series, -below, most)
        return chosen((x.upper > 0) & (y.lower > 0) & (most < np.inf), near_zero, series)
    exponent = float(y.terms.item())
    if exponent % 1 or abs(exponent) > 64:
        return _real_power(x, exponent)
    base = x if exponent > 0 else reciprocal(x)
    return functools.reduce(operator.mul, [base] * int(abs(exponent))) if exponent else Taylor.of(1)


def smooth_power(x: Taylor, y: Taylor) -> Taylor:
    """xʸ, with no enclosure unless x > 0 or y is a whole number. `power` allows for x = 0."""
    is_whole = y.terms.size == 1 and not y.radius.any() and y.terms.item() % 1 == 0
    return power(x, y) if is_whole else power(x, y).widened(np.where(x.lower > 0, 0, np.nan))


def _real_power(x: Taylor, a: float) -> Taylor:
    def binomial(k: int) -> float:
        return math.prod((a - j) / (j + 1) for j in range(k))

    # No factor of a coefficient may leave the range of normal numbers.
    usable = (x.lower > 0) & (max(abs(a), x.basis.order + 1) * np.abs(np.log(x.terms[0])) < 650)
    ends = np.array([np.where(usable, x.lower, np.nan), x.upper])
    series = _series(
        x,
        lambda c, k: binomial(k) * c**a / c**k,
        lambda r, k: abs(binomial(k)) * (up(ends**a) * up((r / ends) ** k)).max(axis=0),
    )
    if not 0 < a <= 64:
        return series
    # The slope of a root is unbounded at 0, so near there its plain range is tighter.
    half = up(x.upper**a) / 2
    return chosen(series.radius < half, series, Taylor.of(half, half))


def exponential(M: Taylor, W: Taylor | None = None) -> tuple[Taylor, Taylor | None]:
    """exp(M), by scaling and squaring; and with a weight, ∫₀¹ exp(Mᵀt)·W·exp(Mt) dt."""
    sizes, n = M.magnitude, M.terms.shape[-1]
    # This radius has no units. It only guides the scaling: the remainder is checked below.
    radii = np.abs(np.linalg.eigvals(np.where(finite(sizes)[:, None, None], sizes, 0))).max(axis=1)
    squarings = np.ceil(np.log2(4 * radii.clip(min=0.25))).clip(max=_MOST_SQUARINGS)[:, None, None]
    step = np.ldexp(1.0, -squarings.astype(int))
    if W is None:
        E = _small_exponential(M * step)
    else:  # by Van Loan's formula
        blocks = [(0, 0, -M.T), (0, n, W), (n, n, M)]
        both = _small_exponential(assemble_fleet(np.zeros((2 * n, 2 * n)), blocks) * step)
        E = both[n:, n:]
        W = E.T @ both[:n, n:]
    for done in range(int(squarings.max())):
        W = None if W is None else chosen(squarings > done, W + E.T @ W @ E, W)
        E = chosen(squarings > done, E @ E, E)
    return E, W


def _small_exponential(M: Taylor) -> Taylor:
    """exp(M) for a small M: its series up to M⁹, with a bound on the remainder."""
    identity, square = np.eye(M.terms.shape[-1]), M @ M
    cube = square @ M
    weights = [Taylor.of(1 / math.factorial(k), EPS / math.factorial(k)) for k in range(10)]
    total = cube * weights[9]
    for k in (6, 3, 0):
        total = total + (M * weights[k + 1] + weights[k] * identity) + square * weights[k + 2]
        total = total @ cube if k else total
    # With Z ≥ |M|, the rest is at most Z¹⁰/10!·Σⱼ (Z/11)ʲ. Any Y ≥ I + ZY/11 bounds that sum.
    Z = M.magnitude
    Y: Array = 2 * identity
    doubled: Array = Z / 5
    for _ in range(len(identity).bit_length() + 2):
        Y, doubled = up(Y + Y @ doubled), up(doubled @ doubled)
    holds = (Y >= up(identity + Z @ Y / 11)).all(axis=(1, 2), keepdims=True)
    second = up(Z @ Z)
    fourth = up(second @ second)
    rest = up(up(fourth @ fourth) @ second) @ Y / math.factorial(10)
    return total.widened(np.where(holds, rest, np.nan))
