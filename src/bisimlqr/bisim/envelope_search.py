"""The choice of horizon and rate for an envelope. Any choice is valid; this one is tight."""

import numpy as np

from bisimlqr._support.arrays import Array, Index, Mask
from bisimlqr._support.batches import keep_freed_memory, put, take
from bisimlqr.bisim.envelope import (
    MOST_DECAY,
    Envelopes,
    Tailed,
    Weights,
    envelope_terms,
    longest_horizon,
)
from bisimlqr.bisim.responses import Distances

# Horizons are measured in time constants of the slower task.
_SHORTEST, _LONGEST = 6, 100
_CUTS = 12


def usual_horizons(radii: Array, n_states: int, max_horizon: int) -> Array:
    """About where the search ends, for a pair whose slower task has this radius."""
    return np.asarray(np.minimum(25 / (1 - radii**2), min(max_horizon, longest_horizon(n_states))))


@np.errstate(all="ignore")
def search_envelopes(
    tasks: Tailed, i: Index, j: Index, max_horizon: int, weights: Weights | None = None
) -> Envelopes:
    """Double each pair's horizon while the tail term is the one that sets the bound."""
    keep_freed_memory()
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
        for rows, terms in envelope_terms(tasks, i[group], j[group], horizon, weights):
            pairs = group[rows]
            rates, bounds, tail_binds = _best_rates(terms, caps[pairs], horizon)
            settled = ~tail_binds | (horizon >= _LONGEST / caps[pairs] + 4 * n)
            better = bounds <= best.bounds[pairs]
            found = Envelopes(horizons[pairs], rates, bounds, settled)
            put(best, pairs[better], take(found, better))
            best.converged[pairs] = settled
            going[pairs] = ~settled & (horizon < limit)
        horizons[group] = min(2 * horizon, limit)
    return best


@np.errstate(all="ignore")
def _best_rates(distances: Distances, caps: Array, horizon: int) -> tuple[Array, Array, Mask]:
    """Minimise maxₜ(log termₜ + t·s) − log(1 − e⁻ˢ) over s = −log(1 − λ), by cutting planes.

    Term t alone is least at s = log(1 + 1/t). So the optimum lies where an early term that still
    falls meets a late one that already rises, and each pass over the terms replaces one of the two.
    """
    most = np.minimum(-np.log1p(-caps), MOST_DECAY / horizon)
    times, terms = distances.sampled_terms(most)
    terms, left, tail = np.log(terms, out=terms), np.arange(len(terms)), terms.shape[1] - 1

    def term(columns: Index | int) -> Array:
        """The time, the logarithm, and the slope at which this term alone is least."""
        rows = np.arange(len(terms))
        t = times[rows % len(times), columns]  # short horizons share their times
        return np.array([t, terms[rows, columns], np.log1p(1 / t)])

    early, late = term(0), term(tail)
    least, slopes, tail_binds = np.full(len(left), np.inf), most.copy(), np.zeros(len(left), bool)
    for _ in range(_CUTS):
        crossing = (early[1] - late[1]) / (late[0] - early[0])
        s = np.minimum(np.fmin(np.fmax(crossing, late[2]), early[2]), most[left])
        tail_binds[left] = (late[0] == horizon) & (crossing < np.minimum(early[2], most[left]))
        top = term((s[:, None] * times + terms).argmax(axis=1))
        peak = top[1] + s * top[0]
        value = peak - np.log(-np.expm1(-s))
        better = value < least[left]
        slopes[left[better]], least[left[better]] = s[better], value[better]
        missed = peak - np.maximum(early[1] + s * early[0], late[1] + s * late[0]) > 1e-3
        if not missed.any():
            break
        falls = top[2] > s
        early, late = np.where(falls, top, early)[:, missed], np.where(falls, late, top)[:, missed]
        left, terms, times = left[missed], terms[missed], times[missed] if len(times) > 1 else times
    rates = np.minimum(-np.expm1(-slopes), caps)
    # A sample of a long horizon chooses the rate, but only all terms give the value.
    return rates, np.exp(least) if tail == horizon else distances.peaks(slopes) / rates, tail_binds
