"""``bisimlqr prove``."""

import functools
from typing import Annotated

import attrs
from cyclopts import Parameter

from bisimlqr._support.text import quote
from bisimlqr.cli.console import progress_bar, say, show, show_json
from bisimlqr.cli.gains import OptionalGain, given_gain, model_and_gain, one_gain
from bisimlqr.cli.outputs import Float, Json, Output, check_outputs, gain_dtype, write_page, writing
from bisimlqr.cli.parsing import OptionalWhole, Whole, parse_rates
from bisimlqr.cli.reading import Reading, limits_in, stating_time_base
from bisimlqr.cli.shaping import Shaping, values_of
from bisimlqr.cli.workers import Workers
from bisimlqr.errors import InvalidOptionError, StabilizationError
from bisimlqr.files.fleets.joining import Read
from bisimlqr.files.fleets.settings import shaped_over_ranges
from bisimlqr.files.results import exports
from bisimlqr.files.results.proofs import save_proof, summarize_proof
from bisimlqr.models import between as lines
from bisimlqr.models.survey import survey_controller
from bisimlqr.proofs import prove as library
from bisimlqr.proofs.family import family_of
from bisimlqr.proofs.proof import reading_notes, review_proof
from bisimlqr.proofs.required import hold_weights


def prove(
    model: str,
    /,
    *more: str,
    gain: OptionalGain = None,
    between: OptionalGain = None,
    tolerance: float = 0.1,
    optimizer: str | None = None,
    initial_gain: OptionalGain = None,
    starts: OptionalWhole = None,
    max_rate: Annotated[list[str] | None, Parameter(consume_multiple=False)] = None,
    max_boxes: Whole = 100_000,
    json: Json = False,
    out: Output = None,
    html: Output = None,
    save_gain: Output = None,
    single: Float = False,
    reading: Reading = Reading(),
    shaping: Shaping = Shaping(),
    workers: Workers = Workers(),
) -> int:
    """Prove a gain for every plant in a range, or design one. Exits with 1 unless it is proved.

    Parameters
    ----------
    model
        A task file with formulas and ranges, the name of a model, or FILE.py:NAME. With --between,
        a fleet as for analyze.
    more
        Further files of that fleet.
    gain
        K, as for analyze. The default is to design one for the range.
    between
        Take the plants on straight lines between the tasks, which lie at these values of one axis:
        numbers such as 5,15,30 or 1:10, or the name of a key or variable. The axis is called value
        unless it is named so.
    tolerance
        By what share each bound may be off the figure of the worst plant.
    optimizer
        For the design: newton (least mean cost, the default) or minimax (least worst loss).
    initial_gain
        Start the design from this K, in the same forms as --gain.
    starts
        Keep the best design of so many starts.
    max_rate
        Prove stability while parameters change by at most so much per unit of time, as v=2 or
        v=2,load=inf. For a name alone, find how fast it may change.
    max_boxes
        The limit on the work for each figure.
    json
        Print the findings as JSON.
    out
        Save the proof as JSON, for bisimlqr verify.
    html
        Write a page with the margin, the loss and the cost over the range.
    save_gain
        Save K as .mat, .json, .npy or .csv, or as a C header (.h).
    """
    dtype, rates = gain_dtype(save_gain, single), parse_rates(max_rate or [])
    design = {"--optimizer": optimizer, "--initial-gain": initial_gain, "--starts": starts}
    for option, value in design.items():
        if gain is not None and value is not None:
            raise InvalidOptionError(f"--gain is proved as it is, so {option} has no effect.")
    opened: list[str] = []
    option, text = ("--gain", gain) if initial_gain is None else ("--initial-gain", initial_gain)
    given = None if text is None else given_gain(option, text, reading, opened)
    saved = given.saved if given else None

    if between is None:
        if more:
            raise InvalidOptionError(f"{quote(more[0])} is for a fleet, so it needs --between.")
        read = reading.read_model(model, shaping, opened, saved)
    else:
        if reading.importance is not None:
            raise InvalidOptionError(
                "--importance has no effect on the plants between. Leave it out."
            )
        values = values_of("--between", between)
        wanted = [values] if isinstance(values, str) else []
        fleet = reading.plants(
            [model, *more], shaping, opened, wanted=wanted, recorded_limits=limits_in(saved)
        )
        read = Read(lines.between(fleet.plants, values), fleet.shaping)
    if given is None:
        source, K = shaped_over_ranges(read.plants, read.settings(shaping.settings())), None
    else:
        source, found = model_and_gain(read, shaping, given)
        K = one_gain(option, found)
    check_outputs(opened, out, html, save_gain)
    family = family_of(source)
    if gain is not None and K is not None and given and given.saved:
        made = given.saved.controller
        family = hold_weights(family, functools.partial(survey_controller, source, K, made))
    stating = stating_time_base(reading_notes(family), StabilizationError)
    with stating, workers.executor() as executor, progress_bar() as progress:
        proof = library.prove(
            family.model,
            None if gain is None else K,
            initial_gain=K if gain is None else None,
            starts=starts,
            tolerance=tolerance,
            optimizer=optimizer or "newton",
            rates=rates,
            max_boxes=max_boxes,
            executor=executor,
            progress=progress,
        )
    proof = attrs.evolve(proof, notes=(*read.notes, *proof.notes))
    if save_gain and proof.verdict == "refuted":
        say(f"The gain is refuted, so {save_gain} is not written.")
        save_gain = None
    with writing(
        {
            save_gain: lambda path: exports.save_gain(proof.controller, path, dtype=dtype),
            out: lambda path: save_proof(proof, path),
            html: lambda path: write_page(proof, path),
        }
    ):
        if json:
            show_json(summarize_proof(proof), review_proof(proof))
        else:
            show(proof)
    return 0 if proof else 1
