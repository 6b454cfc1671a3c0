"""Matrix products that keep their digits where large terms cancel."""

import numpy as np

from bisimlqr._support.arrays import Array


def sum_of_products(*factors: tuple[Array, Array]) -> Array:
    """The sum of X @ Y over the pairs (X, Y), as if in twice the precision and then rounded.

    This is Dot2 of Ogita, Rump and Oishi. NumPy's `longdouble` is a plain double on some machines.
    """
    total, error = np.zeros(()), np.zeros(())
    for X, Y in factors:
        for k in range(X.shape[-1]):
            a, b = X[..., :, k, None], Y[..., None, k, :]
            (a_high, a_low), (b_high, b_low), term = _split(a), _split(b), a * b
            of_product = a_high * b_high - term + a_low * b_high + a_high * b_low + a_low * b_low
            before, total = total, total + term
            added = total - before
            error = error + of_product + ((before - (total - added)) + (term - added))
    return total + error


def _split(x: Array) -> tuple[Array, Array]:
    """Two parts of 26 bits each, whose products are exact."""
    scaled = (2.0**27 + 1) * x
    high = scaled - (scaled - x)
    return high, x - high
