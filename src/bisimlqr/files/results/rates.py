"""The part of a saved proof that is about moving parameters."""

from __future__ import annotations

from typing import Any

import numpy as np

from bisimlqr.enclosures import boxes
from bisimlqr.files.results.documents import numbers
from bisimlqr.files.results.fields import Fields
from bisimlqr.proofs.family import Family
from bisimlqr.proofs.rate_certificate import Certificate, stepping
from bisimlqr.proofs.rate_check import Polynomial
from bisimlqr.proofs.rates import RateEvidence, checked_rates

_HIGHEST_POWER = 20


def by_name(values: dict[str, Any] | None) -> dict[str, Any] | None:
    """Numbers or arrays by name, as strict JSON."""
    return values and {name: numbers(one) for name, one in values.items()}


def rate_entries(evidence: RateEvidence) -> dict[str, Any]:
    """What `rates_from` reads."""
    asked, certificate, path = evidence
    entries = certificate and {
        "rates": by_name(certificate.rates),
        "powers": certificate.P.powers.tolist(),
        "coefficients": certificate.P.coefficients.tolist(),
        "boxes": certificate.boxes.tolist(),
    }
    return {"asked": by_name(asked), "certificate": entries, "unstable_path": by_name(path)}


def rates_from(saved: Fields, family: Family) -> RateEvidence:
    """The evidence as it stands. Only its shapes are checked here."""
    given = saved.table("asked")
    asked = {
        name: None if rate is None else given.number(name) for name, rate in given.content.items()
    }
    evidence = RateEvidence(checked_rates(family, asked))
    if one := saved.optional("certificate"):
        rates = {name: one.table("rates").number(name) for name in asked}
        checked_rates(family, rates)
        count, p, n = (
            len(one.get("powers", list)),
            len(boxes.varying(family.ranges)),
            family.middle.n_states,
        )
        powers = one.array("powers", count, p)
        if not count or not np.isin(powers, range(_HIGHEST_POWER + 1)).all():
            raise one.refusal("powers", f"must hold whole numbers from 0 to {_HIGHEST_POWER}")
        P = Polynomial(powers.astype(np.intp), one.array("coefficients", count, n, n))
        cover = one.boxes(p + len(stepping(family, rates, P.powers)))
        evidence = evidence._replace(certificate=Certificate(rates, P, cover))
    if one := saved.optional("unstable_path"):
        steps = max(1, len(one.get(next(iter(family.ranges)), list)))
        evidence = evidence._replace(path={name: one.array(name, steps) for name in family.ranges})
    return evidence
