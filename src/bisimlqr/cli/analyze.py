"""``bisimlqr analyze``."""

import math
import warnings
from dataclasses import replace

from bisimlqr._support.tables import as_text
from bisimlqr.analysis import analyze as library
from bisimlqr.analysis.cautions import failure_line, review_loops
from bisimlqr.analysis.margin_price import price_if_fragile
from bisimlqr.analysis.result import analysis_blocks
from bisimlqr.cli.console import progress_bar, say, show, show_json
from bisimlqr.cli.gains import OptionalGain, fleet_and_gain, one_gain
from bisimlqr.cli.methods import Methods
from bisimlqr.cli.outputs import Float, Json, Output, check_outputs, gain_dtype, write_page, writing
from bisimlqr.cli.reading import Reading, stating_time_base
from bisimlqr.cli.shaping import Shaping
from bisimlqr.cli.workers import Workers
from bisimlqr.errors import InvalidOptionError
from bisimlqr.files.fleets.settings import flag
from bisimlqr.files.results import exports
from bisimlqr.files.results.analyses import analysis_to_document, save_analysis
from bisimlqr.lqr.evaluation import evaluate_unchecked
from bisimlqr.responses.behaviour import behaviour

_BUDGET = 3.0  # seconds for the measures, of which a printed result shows only one line


def analyze(
    file: str,
    /,
    *more: str,
    gain: OptionalGain = None,
    initial_gain: OptionalGain = None,
    json: Json = False,
    out: Output = None,
    html: Output = None,
    save_gain: Output = None,
    single: Float = False,
    reading: Reading = Reading(),
    shaping: Shaping = Shaping(),
    methods: Methods = Methods(),
    workers: Workers = Workers(),
) -> int:
    """Find one gain for a fleet, and show what each task loses by sharing it.

    Parameters
    ----------
    file
        The tasks: .toml, .json, .mat, .npz, .csv, .tsv, or FILE.py:NAME.
    more
        Further files of the same fleet. Each task is then named after its file.
    gain
        Analyse this K (for u = -Kx) instead of finding one: a .mat, .npy, .csv or .json file, or
        numbers such as "5.1 2.2".
    initial_gain
        Start the optimiser from this K, in the same forms.
    json
        Print the whole analysis as JSON.
    out
        Save the analysis as JSON, for bisimlqr verify.
    html
        Write a report: one page that works offline.
    save_gain
        Save K as .mat, .json, .npy or .csv, or as a C header (.h).
    """
    dtype = gain_dtype(save_gain, single)
    for key in ("optimizer", "step_size", "max_steps", "starts") if gain is not None else ():
        if getattr(methods, key) is not None:
            raise InvalidOptionError(f"--gain is analysed as it is, so {flag(key)} has no effect.")
    shaping, methods = _with_options_routed(shaping, methods)
    optimizer, measures, lyapunov = methods.create()
    opened: list[str] = []
    option, text = ("--gain", gain) if initial_gain is None else ("--initial-gain", initial_gain)
    if gain is not None and initial_gain is not None:
        raise InvalidOptionError("Give either --gain or --initial-gain, not both.")
    if text is None:
        tasks, K = reading.load([file, *more], shaping, opened), None
    else:
        tasks, saved = fleet_and_gain(reading, [file, *more], shaping, option, text, opened)
        K = one_gain(option, saved)
    check_outputs(opened, out, html, save_gain)

    with stating_time_base(tasks.notes), workers.executor() as executor, progress_bar() as progress:
        # The result opens with this warning.
        warnings.filterwarnings("ignore", "No gain was found that meets")
        analysis = library.analyze(
            tasks,
            gain=None if gain is None else K,
            initial_gain=K if gain is None else None,
            starts=methods.starts,
            optimizer=optimizer,
            measures=measures,
            patience=None if methods.measure else library.PATIENCE,
            budget=math.inf if json or out or html or methods.concern_measures else _BUDGET,
            lyapunov=lyapunov,
            executor=executor,
            progress=progress,
        )
        loops = evaluate_unchecked(tasks, analysis.gain)
        price = price_if_fragile(loops, optimizer, progress)
    failure = failure_line(loops, searched=gain is None)
    if failure and save_gain:
        say(f"The gain does not meet the requirements, so {save_gain} is not written.")
        save_gain = None
    analysis = methods.with_notes_on_unused(analysis)

    with writing(
        {
            save_gain: lambda path: exports.save_gain(analysis.controller, path, dtype=dtype),
            out: lambda path: save_analysis(analysis, path),
            html: lambda path: write_page(analysis, path),
        }
    ):
        if json:
            margins = behaviour(loops).disk_margins
            review = review_loops(
                loops,
                margins,
                analysis.controller,
                analysis.notes,
                searched=gain is None,
                price=price,
            )
            show_json(analysis_to_document(analysis, lifted=True), review)
        else:
            show(as_text(analysis_blocks(analysis, price)))
    if failure:
        return 3 if gain is None else 1
    return 0


def _with_options_routed(shaping: Shaping, methods: Methods) -> tuple[Shaping, Methods]:
    """Hand each --option that names a requirement over to its --require."""
    options, required = methods.option or [], []
    for text in shaping.require or []:
        prefix = text.partition(":")[0] + "."
        own = [option for option in options if option.startswith(prefix)]
        required.append(":".join([text, *(option.removeprefix(prefix) for option in own)]))
        options = [option for option in options if option not in own]
    return replace(shaping, require=required or None), replace(methods, option=options)
