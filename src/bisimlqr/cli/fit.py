"""``bisimlqr fit``."""

from typing import Literal

from bisimlqr._support.text import quote
from bisimlqr.cli.console import show, show_json
from bisimlqr.cli.outputs import Json, Output, check_outputs, write_page, writing
from bisimlqr.cli.reading import Reading, expand_patterns
from bisimlqr.cli.shaping import Shaping
from bisimlqr.errors import InvalidOptionError
from bisimlqr.files.fleets.logs import read_logs
from bisimlqr.files.fleets.settings import shaped_over_ranges
from bisimlqr.files.formats.delimited import TABLE_EXTENSIONS
from bisimlqr.files.results.fits import save_fit, summarize_fit
from bisimlqr.identification.fit import fit_logs, review_fit


def fit(
    model: str,
    /,
    *logs: str,
    columns: str = "",
    shared: str = "",
    encoding: str | None = None,
    decimal: Literal[".", ","] | None = None,
    json: Json = False,
    out: Output = None,
    html: Output = None,
) -> None:
    """Fit a model's parameters to measured logs, and narrow its ranges to them.

    Parameters
    ----------
    model
        A task file with ranges, in equations or in formulas.
    logs
        Tables with a column for time, and one for each input and sensor.
    columns
        Further names of columns, such as "T1=Temperature 1,time=Clock".
    shared
        The parameters that take one value for all logs, such as mass,drag.
    encoding
        Of logs that are not Unicode.
    decimal
        The decimal mark of logs whose numbers do not show it.
    json
        Print the findings as JSON.
    out
        Write the model as .toml, with the fitted ranges and a task for each log.
    html
        Write a page that lays each fit over its log.
    """
    names: dict[str, list[str]] = {}
    for pair in filter(str.strip, columns.split(",")):
        signal, _, word = pair.partition("=")
        if not word.strip():
            raise InvalidOptionError(f"--columns takes pairs such as T1=Temp, not {quote(pair)}.")
        names.setdefault(signal.strip(), []).append(word)
    if out and (out.suffix.lower() != ".toml" or not model.lower().endswith((".toml", ".json"))):
        raise InvalidOptionError("--out needs a model in a task file, and a name ending in .toml.")
    if model.lower().endswith(TABLE_EXTENSIONS):
        raise InvalidOptionError("The model comes first, as in bisimlqr fit model.toml log.csv.")
    opened = list(paths := expand_patterns(logs))
    read = Reading().read_model(model, Shaping(), opened)
    source = shaped_over_ranges(read.plants, read.shaping)
    check_outputs(opened, out, html)
    measured, notes = read_logs(source, paths, names, encoding, decimal)
    result = fit_logs(source, measured, shared.replace(",", " ").split(), notes)
    with writing(
        {
            out: lambda path: save_fit(result, model, path),
            html: lambda path: write_page(result, path),
        }
    ):
        if json:
            show_json(summarize_fit(result), review_fit(result))
        else:
            show(result)
