"""``bisimlqr prove``."""

import dataclasses
from typing import Any

from bisimlqr._support.text import quote
from bisimlqr.cli.console import progress_bar, say, show, show_json
from bisimlqr.cli.gains import OptionalGain, model_and_gain, one_gain
from bisimlqr.cli.methods import flag
from bisimlqr.cli.outputs import Json, Output, check_outputs, write_page, writing
from bisimlqr.cli.parsing import Whole
from bisimlqr.cli.reading import Reading, read_model, stating_time_base
from bisimlqr.cli.shaping import Shaping, values_of
from bisimlqr.cli.workers import Workers
from bisimlqr.errors import InvalidOptionError, StabilizationError
from bisimlqr.files.fleets.document import shaped_over_ranges
from bisimlqr.files.results import exports
from bisimlqr.files.results.proofs import findings_of, save_proof
from bisimlqr.ranges import between as lines
from bisimlqr.ranges import prove as library
from bisimlqr.ranges.family import family_of
from bisimlqr.ranges.wording import about, reading_notes
from bisimlqr.tasks.base import TaskModel


def prove(
    model: str,
    /,
    *more: str,
    gain: OptionalGain = None,
    between: OptionalGain = None,
    tolerance: float = 0.1,
    optimizer: str | None = None,
    max_boxes: Whole = 100_000,
    json: Json = False,
    out: Output = None,
    html: Output = None,
    save_gain: Output = None,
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
        By what share the bound may exceed the cost of the worst plant.
    optimizer
        For the design: newton (least mean cost, the default) or minimax (least worst loss).
    max_boxes
        The limit on the work, at which the verdict is undecided.
    json
        Print the findings as JSON.
    out
        Save the proof as JSON, for bisimlqr verify.
    html
        Write a page with the cost over the range.
    save_gain
        Save K as .mat, .json, .npy or .csv, or as a C header (.h).
    """
    if save_gain:
        exports.check_gain_path(save_gain)
    if gain is not None and optimizer is not None:
        raise InvalidOptionError("--gain is proved as it is, so --optimizer has no effect.")
    opened: list[str] = []

    def read(shaping: dict[str, Any] | None) -> TaskModel:
        if between is None:
            return read_model(model, reading.dt, shaping, opened)
        values = values_of("--between", between)
        wanted = [values] if isinstance(values, str) else []
        tasks = reading.load([model, *more], Shaping(), opened, wanted)
        return shaped_over_ranges(lines.between(tasks, values), shaping or {})

    if between is None:
        given = [
            key for key, value in dataclasses.asdict(reading).items() if value not in (None, False)
        ]
        for extra in [*(flag(key) for key in given if key != "dt"), *more]:
            raise InvalidOptionError(f"{quote(extra)} is for a fleet, so it needs --between.")
    elif reading.importance is not None:
        raise InvalidOptionError("--importance has no effect on the plants between. Leave it out.")
    if gain is None:
        source, K = read(shaping.settings()), None
    else:
        source, saved = model_and_gain(read, reading, shaping, gain, opened)
        K = one_gain("--gain", saved)
    check_outputs(opened, out, html, save_gain)
    family = family_of(source)
    stating = stating_time_base(reading_notes(family), StabilizationError)
    with stating, workers.executor() as executor, progress_bar() as progress:
        proof = library.prove(
            family.model,
            K,
            tolerance=tolerance,
            optimizer=optimizer or "newton",
            max_boxes=max_boxes,
            executor=executor,
            progress=progress,
        )
    if save_gain and proof.verdict == "refuted":
        say(f"The gain is refuted, so {save_gain} is not written.")
        save_gain = None
    with writing(
        {
            save_gain: lambda path: exports.save_gain(proof.gain, path, tasks=family.middle),
            out: lambda path: save_proof(proof, path),
            html: lambda path: write_page(proof, path),
        }
    ):
        if json:
            show_json(findings_of(proof), about(proof)[2])
        else:
            show(proof)
    return 0 if proof else 1
