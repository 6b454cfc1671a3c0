"""What is known of moving parameters, in words."""

from __future__ import annotations

import math
from collections.abc import Mapping

import numpy as np

from bisimlqr._support.tables import format_rounded_up, number
from bisimlqr._support.text import shorten
from bisimlqr.enclosures import boxes
from bisimlqr.models.equation_model import EquationModel
from bisimlqr.models.formula_model import SymbolicModel
from bisimlqr.proofs import paths
from bisimlqr.proofs.checker import Checker
from bisimlqr.proofs.rate_certificate import candidate_powers
from bisimlqr.proofs.rates import RateEvidence

LAG = "Nothing is proved of how far the plant lags behind an operating point that moves."


def rate_text(rates: Mapping[str, float], dt: float | None) -> str:
    """The rest of a sentence that starts with "while"."""
    per = "unit of time" if dt else "step"
    return " and ".join(
        f"{shorten(name, 80)} changes "
        + ("at any rate" if rate == math.inf else f"by up to {rate:.15g} per {per}")
        for name, rate in rates.items()
    )


def rate_lines(checker: Checker, evidence: RateEvidence | None) -> list[str]:
    """The sentences for a verdict, with the one that decides it first."""
    family, dt = checker.family, checker.family.middle[0].dt
    varying, schedule = boxes.varying(family.ranges), family.structure.schedule
    if evidence is None:
        line = "The parameters are taken as constant."
        if names := ",".join(name for name in varying if schedule and name in schedule.names):
            line += f" To find how fast they may change, add --max-rate {shorten(names, 80)}."
        return [line] if varying else []
    (asked, certificate, path), verdict, lines = evidence, evidence.verdict(family), []
    given = {name: rate for name, rate in asked.items() if rate is not None}
    loop = "linearised loop" if isinstance(family.source, EquationModel) else "loop"
    if certificate:
        others = ", and the other parameters are constant" * (len(varying) > len(asked))
        lines.append(
            f"The {loop} is proved stable while {rate_text(certificate.rates, dt)}{others}."
        )
        if isinstance(family.source, SymbolicModel) and family.source._continuous:
            lines.append("Each parameter is taken as held from one sample to the next.")
        if family.middle._operating_points:
            lines.append(LAG)
    elif verdict == "undecided":
        what = f"neither proved nor refuted while {rate_text(given, dt)}"
        advice = " Leave out the number to find a rate that can be proved."
        if given != asked:
            what, advice = "not proved for any rate of change", ""
        if not candidate_powers(family, given):
            advice = f" No certificate is sought for as many as {family.middle.n_states} states."
        lines.append(f"Undecided: stability is {what}.{advice}")
    if path:
        rates = paths.rates_of(family, path)
        rates = {name: float(format_rounded_up(rates[name], 3)) for name in rates if rates[name]}
        where = ", ".join(
            f"{shorten(name, 80)} {f'between {low:.4g} and' if low < high else 'at'} {high:.4g}"
            for name, low, high in ((one, path[one].min(), path[one].max()) for one in varying)
        )
        factor = np.exp(min(paths.growth_along(checker, path), 700))
        lines.append(
            f"{'REFUTED: the' if verdict == 'refuted' else 'The'} {loop} can be unstable while "
            f"{rate_text(rates, dt)}. With {where}, it grows by {number(100 * (factor - 1), 3)}% "
            f"in each period of {len(path[varying[0]]):,} steps."
        )
    return lines
