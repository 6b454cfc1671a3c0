"""How fast the parameters may change: deciding a given rate, or finding the limits."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Mapping
from typing import Literal, NamedTuple, TypeAlias

import numpy as np

from bisimlqr._support.checks import check_number
from bisimlqr._support.parallel import reporter
from bisimlqr._support.tables import format_rounded_down
from bisimlqr._support.text import quote, suggestion
from bisimlqr.enclosures import boxes
from bisimlqr.errors import InvalidOptionError
from bisimlqr.proofs import paths, rate_check
from bisimlqr.proofs.checker import Checker
from bisimlqr.proofs.family import Family
from bisimlqr.proofs.paths import Path, PathSearch
from bisimlqr.proofs.rate_certificate import (
    Certificate,
    Search,
    candidate_powers,
    check_boxes,
    reaches,
    time_step,
)

Rates: TypeAlias = Mapping[str, float | None]
Verdict: TypeAlias = Literal["proved", "refuted", "undecided"]

_SLOWEST = 1e-8  # the least share of its range in a step at which a rate is sought
_BRIEF = 4000  # boxes, for a certificate that has a fallback


class RateEvidence(NamedTuple):
    """The rates that were asked for, with None for those to be found, and what is known of them."""

    asked: dict[str, float | None]
    certificate: Certificate | None = None
    path: Path | None = None

    def verdict(self, family: Family) -> Verdict:
        """A rate that was to be found counts as proved if any is, and cannot be refuted."""
        given = {name: rate or 0.0 for name, rate in self.asked.items()}
        if self.path and all(
            rate <= given.get(name, 0) for name, rate in paths.rates_of(family, self.path).items()
        ):
            return "refuted"
        proved = self.certificate and self.certificate.rates
        return (
            "proved"
            if proved and all(proved[name] >= given[name] for name in given)
            else "undecided"
        )


def checked_rates(family: Family, rates: Rates) -> dict[str, float | None]:
    """The user's rates, each for a parameter that varies."""
    if not isinstance(rates, Mapping):
        raise InvalidOptionError(f'rates must be a mapping such as {{"v": 2}}, not {rates!r}.')
    names = boxes.varying(family.ranges)
    for name in rates:
        if name not in names:
            raise InvalidOptionError(
                f"A rate is given for {quote(str(name))}, which is no parameter with a range. "
                f"{suggestion(str(name), names)}"
            )
    return {
        name: rate
        if rate is None or (isinstance(rate, float) and rate == math.inf)
        else check_number(f"The rate of {quote(name)}", rate, zero=True)
        for name, rate in rates.items()
    }


def prove_rates(checker: Checker, asked: dict[str, float | None], max_boxes: int) -> RateEvidence:
    """Decide the given rates. Any others rise together, each in proportion to its range."""
    family = checker.family

    def rates_at(reach: float) -> dict[str, float]:
        """Each rate that is to be found crosses this share of its range in a step."""
        return {
            name: reach * float(np.ptp(family.ranges[name])) / time_step(family)
            if rate is None
            else rate
            for name, rate in asked.items()
        }

    fastest = rates_at(math.inf)
    if certificate := _certify(checker, fastest, max_boxes):
        return RateEvidence(asked, certificate)
    if None not in asked.values():
        return RateEvidence(asked, path=_refute(checker, fastest))
    certificate = _highest_proved(checker, rates_at, max_boxes)
    if not certificate and (path := _refute(checker, rates_at(0))):
        return RateEvidence(asked, path=path)
    return RateEvidence(asked, certificate, _lowest_refuted(checker, asked, rates_at, certificate))


def _certify(checker: Checker, rates: dict[str, float], max_boxes: int) -> Certificate | None:
    """With the simplest P that serves. A thin margin is left to a larger P, not to more boxes."""
    each = candidate_powers(checker.family, rates)
    for done, powers in enumerate(each):
        reporter(checker.progress)("prove the rates", done, len(each))
        most = max_boxes if powers is each[-1] else min(max_boxes, _BRIEF)
        if certificate := Search(checker, rates, powers).certify(rates, most):
            return certificate
    return None


def _refute(checker: Checker, rates: dict[str, float]) -> Path | None:
    return PathSearch(checker, rates).find(rates, tries=4) if any(rates.values()) else None


def _highest_proved(
    checker: Checker, rates_at: Callable[[float], dict[str, float]], max_boxes: int
) -> Certificate | None:
    """Bisect on the SDP for the largest P, and then back off until the boxes pass too."""
    each = candidate_powers(checker.family, rates_at(_SLOWEST))
    if not each:
        return None
    search, low, high = Search(checker, rates_at(_SLOWEST), each[-1]), _SLOWEST, 1.0
    # A thin margin costs the more boxes, the more sides they have.
    room = 0.01 if search.pool.points.shape[1] <= 3 else 0.15
    while high > (1 + room / 3) * low:
        reporter(checker.progress)("find the highest rate", 0, 1)
        middle = math.sqrt(low * high)
        low, high = (middle, high) if search.propose(rates_at(middle)) else (low, middle)
    for share, most in (1 - room, _BRIEF), (0.9 - 2 * room, _BRIEF), (0.3, max_boxes):
        rates, given = rates_at(share * low), rates_at(0)
        rates = {name: given[name] or float(format_rounded_down(rates[name], 3)) for name in rates}
        if certificate := _certify(checker, rates, min(most, max_boxes)):
            return certificate
    return None


def _lowest_refuted(
    checker: Checker,
    asked: Rates,
    rates_at: Callable[[float], dict[str, float]],
    certificate: Certificate | None,
) -> Path | None:
    """Bisect between the rate that is proved and the slowest path so far."""
    family, free = checker.family, [name for name, rate in asked.items() if rate is None]

    def reach_of(rates: Mapping[str, float]) -> float:
        return float(reaches(family, {name: rates[name] for name in free}).max())

    low = reach_of(certificate.rates) if certificate else _SLOWEST
    search = PathSearch(checker, rates_at(low))
    path = search.find(rates_at(2), tries=4)
    while path and (high := reach_of(paths.rates_of(family, path))) > 1.01 * low:
        reporter(checker.progress)("find the slowest path that grows", 0, 1)
        # A short step keeps the population near paths that grow.
        middle = max(math.sqrt(low * high), high / 4)
        if any(asked.values()):  # beside a given rate, each new one gives the lines a new slope
            search = PathSearch(checker, rates_at(middle))
        slower = search.find(rates_at(middle), tries=2)
        path, low = (slower, low) if slower else (path, middle)
    return path


def recheck_rates(checker: Checker, evidence: RateEvidence) -> Iterator[str]:
    """The faults of a certificate and of a path."""
    family, (asked, certificate, path) = checker.family, evidence
    if certificate:
        if not rate_check.is_definite_at_middle(certificate.P):
            yield "The Lyapunov function for the rates is not positive."
        if not boxes.covers(certificate.boxes):
            yield "The boxes for the rates do not cover the range."
        else:
            for k in np.flatnonzero(~(check_boxes(checker, certificate)[0] < 1))[:5]:
                yield f"Box {k} for the rates does not prove them."
    if path:
        if not all(
            a <= path[name].min() <= path[name].max() <= b for name, (a, b) in family.ranges.items()
        ):
            yield "The unstable path leaves the range."
        elif any(np.ptp(path[name]) for name in path.keys() - asked.keys()):
            yield "The unstable path moves a parameter that is taken as constant."
        elif not paths.grows_along(checker, path):
            yield "The loop does not grow along the unstable path."
