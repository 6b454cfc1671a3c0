"""A proof over a range as strict JSON. It holds its own model, so rechecking it needs no plugin."""

from __future__ import annotations

import json
import math
import re
from typing import Any

import attrs
import numpy as np

from bisimlqr._support.arrays import Array, Index
from bisimlqr._support.checks import check_kind
from bisimlqr.controller.gains import checked_gain
from bisimlqr.enclosures import boxes
from bisimlqr.enclosures.boxes import Ranges
from bisimlqr.errors import BisimLQRError, FileFormatError
from bisimlqr.files.fleets.records import delays_in, fleet_record, structure_from, version_of
from bisimlqr.files.formats.atomic import PathLike
from bisimlqr.files.results.documents import (
    fleet_entries,
    fleet_from,
    numbers,
    read_document,
    write_document,
)
from bisimlqr.files.results.exports import described
from bisimlqr.files.results.fields import Fields
from bisimlqr.files.results.gains import controller_in
from bisimlqr.files.results.rates import by_name, rate_entries, rates_from
from bisimlqr.models.base import TaskModel, shaped_model
from bisimlqr.models.between import Between, between
from bisimlqr.models.equation_model import EquationModel
from bisimlqr.models.formula_model import FormulaModel
from bisimlqr.models.sampling import as_model
from bisimlqr.plants.stacks import SIGNALS
from bisimlqr.proofs.claims import COMPLEMENTARY, DECAY, MARGIN, RATIO, SENSITIVITY, Claim, Peak
from bisimlqr.proofs.family import family_of
from bisimlqr.proofs.proof import Cover, Evidence, RangeProof
from bisimlqr.structure.structure import Integrators, Structure
from bisimlqr.tasks.requiring import is_requirement
from bisimlqr.tasks.task_set import TaskSet

_FIGURES = ("phase_margin_bound", "worst_phase_margin", "ratio_bound", "worst_ratio")
_RATES = ("rates_proved", "rates_refuted")
_NUMBERS = ("cost_bound", "worst_cost", "tolerance")


def save_proof(proof: RangeProof, path: PathLike) -> None:
    """Write a proof as JSON, with its model and its boxes, for `load_proof` and `verify`.

    A box is one whole number for each parameter that varies: 1 is its range, and the halves of k
    are 2k and 2k + 1. The ``certificate`` under ``rates`` has boxes too, and the ``powers`` and
    ``coefficients`` of its polynomial, in parameters scaled to ±1.

    Examples
    --------
    >>> model = bl.FormulaModel("a", 1, 1, 1, ranges={"a": (0.8, 1.2)})
    >>> bl.save_proof(bl.prove(model), "proof.json")
    >>> bool(bl.verify(bl.load_proof("proof.json")))
    True
    """
    family, order, cover, bounds = check_kind("proof", proof, RangeProof)._cover
    source = family.source
    model: dict[str, Any] = {"formulas": source.as_formulas()}
    if isinstance(source, EquationModel):
        model = {"equations": source._keywords()}
    if isinstance(source, Between):
        model = {"between": {source.name: source.values.tolist()}, **fleet_entries(source.tasks)}
    findings = summarize_proof(proof)
    model["shaped"] = findings["shaped"]  # where readers of format 2 look for it
    evidence = {"model": model, "order": order, "boxes": cover.tolist(), "bounds": numbers(bounds)}
    evidence["claims"] = {
        claim.name: {
            "worst": numbers(one.worst),
            "worst_parameters": one.parameters,
            "order": one.order,
            "boxes": one.boxes.tolist(),
            "bounds": numbers(one.bounds),
        }
        | ({} if one.scales is None else {"scales": numbers(one.scales)})
        for claim, one in proof._evidence.items()
    }
    if proof._rates:
        evidence["rates"] = {"verdict_if_constant": proof._verdict, **rate_entries(proof._rates)}
    write_document(findings | evidence, path, family.middle)


def summarize_proof(proof: RangeProof) -> dict[str, Any]:
    """The short part of a saved proof, which serves as a gain file too."""
    one = proof._cover.family.middle
    needs_plants = one._structure.tracked or one._structure.saturation or one._operating_points
    figures = ("gain", *_NUMBERS, "proved_share", "n_boxes", *_FIGURES)
    has_scales = any(evidence.scales is not None for evidence in proof._evidence.values())
    # Readers of format 3 would give the plants as long a delay as the controller remembers.
    is_new = proof._rates is not None or has_scales or one._delays is not None
    is_new |= bool(one._operating_points)
    return {
        "format_version": max(4 if is_new else 2, version_of(fleet_record(one, finished=True))),
        "kind": "proof",
        "verdict": proof.verdict,
        **{key: numbers(getattr(proof, key)) for key in figures},
        **{key: by_name(getattr(proof, key)) for key in _RATES if proof._rates},
        "obstacle": proof._obstacle or None,
        **{key: getattr(proof, key) for key in ("worst_parameters", "unproved_ranges", "notes")},
        "ranges": dict(proof.model.ranges),
        **described(proof.controller if needs_plants else one.controller(proof.gain)),
        **{key: getattr(one, key) for key in SIGNALS},
    }


def load_proof(path: PathLike) -> RangeProof:
    """Read what `save_proof` wrote. The figures are taken as they stand: `verify` checks them."""
    return read_document(path, {"proof": proof_from})


def proof_from(saved: Fields) -> RangeProof:
    """The proof in a document."""
    try:
        family = family_of(_model(saved))
        gain = checked_gain(family.middle, saved.get("gain", list))
    except BisimLQRError:
        raise
    except (TypeError, ValueError, KeyError) as error:
        raise saved.refusal("model", "is not one that save_proof writes") from error
    rates = saved.optional("rates")
    holder, key = (rates, "verdict_if_constant") if rates else (saved, "verdict")
    verdict: Any = holder.get(key, str)
    if verdict not in ("proved", "refuted", "undecided"):
        raise holder.refusal(key, "must be proved, refuted or undecided")
    parameters, order, cover, bounds = _evidence(saved, family.ranges)
    claims, evidence = saved.optional("claims") or Fields({}), dict[Claim, Evidence]()
    for claim in MARGIN, RATIO, DECAY, SENSITIVITY, COMPLEMENTARY:
        if one := claims.optional(claim.name):
            evidence[claim] = Evidence(one.number("worst"), *_evidence(one, family.ranges))
            if isinstance(claim, Peak) and "scales" in one.content:
                evidence[claim] = _with_scales(
                    evidence[claim], one, family.middle._layout.n_actuators
                )
    proof = RangeProof(
        verdict=verdict,
        gain=gain,
        cost_bound=saved.number("cost_bound"),
        worst_cost=saved.number("worst_cost"),
        tolerance=saved.number("tolerance"),
        worst_parameters=parameters,
        notes=saved.texts("notes"),
        cover=Cover(family, order, cover, bounds),
        evidence=evidence,
        rates=rates_from(rates, family) if rates else None,
        obstacle=str(saved.content.get("obstacle") or ""),
    )
    required = (one["name"] for one in saved.get("shaped", list) if one["method"] == "requiring")
    missing = tuple(str(name) for name in required if not is_requirement(str(name)))
    return attrs.evolve(
        proof, misstated=_find_misstated_keys(saved, proof), missing_requirements=missing
    )


def _find_misstated_keys(saved: Fields, proof: RangeProof) -> tuple[str, ...]:
    """The keys that differ from those of the proof, were it saved again."""
    ours, theirs = json.loads(json.dumps(summarize_proof(proof))), dict(saved.content)
    # The proof is built from this record, which earlier formats wrote in other ways.
    del ours["format_version"], ours["shaped"]
    if "details" not in theirs:  # earlier releases wrote them for fewer controllers
        ours.pop("details", None)
    released = _released_names(proof._cover.family.middle)
    if released and all(theirs[key] == released[key] for key in SIGNALS):
        theirs |= {key: ours[key] for key in SIGNALS}
    try:
        loaded = controller_in(theirs, proof.gain)
    except FileFormatError:
        return ("controller",)
    if loaded and "details" in ours:
        theirs["details"] = described(loaded).get("details")
    # The tables come from searches, which another processor repeats less exactly.
    keys = [
        key
        for key, value in ours.items()
        if not _same(value, theirs.get(key), 1e-6 if key == "details" else 1e-9)
    ]
    keys += [key for key in _RATES if key not in ours and theirs.get(key)]
    if saved.table("model").content.get("shaped", theirs["shaped"]) != theirs["shaped"]:
        keys.append("model.shaped")
    return tuple(keys)


def _released_names(middle: TaskSet) -> dict[str, list[str]] | None:
    """Formats 2 and 3 call the sensors by the states' names if C = I at the middle of the range."""
    plant = middle._plants
    if not np.array_equal(plant.C[0], np.eye(plant.n_states)):
        return None
    states = dict(zip(plant.output_names, plant.state_names, strict=True))

    def rename(name: str) -> str:
        # A sensor's name is also part of those of its integrator and of a schedule's terms.
        return re.sub(r"\w+", lambda word: states.get(word[0], word[0]), name)

    return {key: [rename(name) for name in getattr(middle, key)] for key in SIGNALS}


def _evidence(saved: Fields, ranges: Ranges) -> tuple[dict[str, float], int, Index, Array]:
    """One claim's worst plant, the order of its polynomials, its boxes and their bounds."""
    highest = 5 if len(boxes.varying(ranges)) <= 4 else 3
    if (order := saved.number("order")) not in range(1, highest + 1):
        raise saved.refusal("order", f"must be a whole number from 1 to {highest}")
    cover = saved.boxes(len(boxes.varying(ranges)))
    # A box without a bound, or a bound without a box, is for `verify` to find.
    bounds = np.resize(saved.array("bounds", len(saved.get("bounds", list))), len(cover))
    worst = saved.table("worst_parameters")
    return {name: worst.number(name) for name in ranges}, int(order), cover, bounds


def _with_scales(evidence: Evidence, saved: Fields, n_inputs: int) -> Evidence:
    """The evidence for a margin, with the D of each box."""
    return evidence._replace(scales=saved.array("scales", len(evidence.boxes), n_inputs))


def _same(ours: Any, theirs: Any, tolerance: float) -> bool:
    """Whether two JSON values are equal, with numbers that agree to this share."""
    if isinstance(ours, dict) and isinstance(theirs, dict) and ours.keys() == theirs.keys():
        return all(_same(ours[key], theirs[key], tolerance) for key in ours)
    if isinstance(ours, list) and isinstance(theirs, list) and len(ours) == len(theirs):
        return all(_same(x, y, tolerance) for x, y in zip(ours, theirs, strict=True))
    if type(ours) is type(theirs) is float:
        return math.isclose(ours, theirs, rel_tol=tolerance, abs_tol=1e-12)
    return bool(ours == theirs)


def _model(saved: Fields) -> TaskModel:
    given, ranges = saved.table("model"), saved.get("ranges", dict)
    sizes = (len(saved.get(key, list)) for key in SIGNALS)
    structure = structure_from(saved.get("shaped", list), *sizes)
    if "between" in given.content:
        model = as_model(between(fleet_from(given), given.get("between", dict)), ranges)
    elif "equations" in given.content:
        model = EquationModel(**given.get("equations", dict), ranges=ranges)
    else:
        formulas = given.get("formulas", dict)
        model = FormulaModel(**formulas, ranges=ranges)
        # Limits on the states replace an integral cost by one per step.
        integral = formulas.get("cost") == "integral" and not structure.state_limits
        if integral and saved.content["format_version"] < 3:
            structure = _convert_integrator_weights(structure, formulas["dt"])
    return shaped_model(model, structure, delays_in(saved.get("shaped", list)))


def _convert_integrator_weights(structure: Structure, dt: float) -> Structure:
    """In format 2 the weight of an integrator is per step, even beside an integral cost."""
    memory = (
        attrs.evolve(block, Q=tuple(tuple(x / dt for x in row) for row in block.Q))
        if isinstance(block, Integrators)
        else block
        for block in structure.memory
    )
    return attrs.evolve(structure, memory=tuple(memory))
