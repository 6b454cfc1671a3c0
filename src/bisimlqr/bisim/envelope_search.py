"""The choice of horizon and rate for an envelope. Any choice is valid; this one is tight."""

import numpy as np

from bisimlqr._support.arrays import Array, Index, Mask
from bisimlqr._support.stacks import put, take
from bisimlqr.bisim.envelope import MOST_DECAY, Envelopes, Tailed, envelope_terms, longest_horizon

# Horizons are measured in time constants of the slower task.
_SHORTEST, _LONGEST = 6, 100
_CUTS = 12


def search_envelopes(tasks: Tailed, i: Index, j: Index, max_horizon: int) -> Envelopes:
    """Double each pair's horizon for as long as its tail is what sets the bound."""
    n = tasks.F.shape[-1]
    caps = np.minimum(tasks.rates[i], tasks.rates[j])
    limit = min(max_horizon, longest_horizon(n))
    horizons = np.minimum(2 ** np.ceil(np.log2(_SHORTEST / caps)), limit).astype(np.intp)
    best = Envelopes(horizons.copy(), caps / 2, np.full(len(i), np.inf), np.zeros(len(i), bool))
    best.rates[:] = np.minimum(best.rates, 1 / (1 + horizons))
    going = np.isfinite(tasks.bounds[i] + tasks.bounds[j])
    while going.any():
        horizon = int(horizons[going].min())
        group = np.flatnonzero(going & (horizons == horizon))
        for rows, terms in envelope_terms(tasks, i[group], j[group], horizon):
            pairs = group[rows]
            rates, bounds, tail_binds = _best_rates(terms, caps[pairs])
            settled = ~tail_binds | (horizon >= _LONGEST / caps[pairs] + 4 * n)
            better = bounds <= best.bounds[pairs]
            found = Envelopes(horizons[pairs], rates, bounds, settled)
            put(best, pairs[better], take(found, better))
            best.converged[pairs] = settled
            going[pairs] = ~settled & (horizon < limit)
        horizons[group] = min(2 * horizon, limit)
    return best


@np.errstate(all="ignore")
def _best_rates(terms: Array, caps: Array) -> tuple[Array, Array, Mask]:
    """Minimise maxₜ(log termₜ + t·s) − log(1 − e⁻ˢ) over s = −log(1 − λ), by cutting planes.

    Term t alone is least at s = log(1 + 1/t). So the optimum lies where an early term that still
    falls meets a late one that already rises, and each pass over the terms replaces one of the two.
    """
    terms = np.log(terms)
    rows, times = np.arange(len(terms)), np.arange(terms.shape[1], dtype=np.float64)
    tail = terms.shape[1] - 1
    most = np.minimum(-np.log1p(-caps), MOST_DECAY / tail)
    own_best = np.log1p(1 / times)
    early, late = np.zeros_like(rows), np.full_like(rows, tail)
    least, slopes = np.full(len(rows), np.inf), most.copy()
    scratch = np.empty_like(terms)
    for _ in range(_CUTS):
        crossing = (terms[rows, early] - terms[rows, late]) / (late - early)
        wanted = np.fmin(np.fmax(crossing, own_best[late]), own_best[early])
        s = np.minimum(wanted, most)
        np.multiply(s[:, None], times, out=scratch)
        scratch += terms
        top = scratch.argmax(axis=1)
        peak = scratch[rows, top]
        value = peak - np.log(-np.expm1(-s))
        slopes, least = np.where(value < least, s, slopes), np.minimum(value, least)
        missed = peak - np.maximum(scratch[rows, early], scratch[rows, late]) > 1e-3
        if not missed.any():
            break
        falls = own_best[top] > s
        early, late = np.where(missed & falls, top, early), np.where(missed & ~falls, top, late)
    tail_binds = (late == tail) & (crossing < np.minimum(own_best[early], most))
    return np.minimum(-np.expm1(-slopes), caps), np.exp(least), tail_binds
