"""``bisimlqr verify``."""

from pathlib import Path

import attrs

from bisimlqr.analysis import verification
from bisimlqr.cli.console import show, show_json
from bisimlqr.errors import InvalidTaskError
from bisimlqr.files.results.analyses import load_analysis


def verify(file: Path, /, *, json: bool = False) -> int:
    """Recheck every certificate and bound of a saved analysis, without any solver.

    Parameters
    ----------
    file
        Written by bisimlqr analyze --out.
    json
        Print the findings as JSON.
    """
    try:
        result = verification.verify(load_analysis(file))
    except InvalidTaskError as error:  # the tasks were valid when saved, so a number has changed
        result = verification.Verification((str(error),))
    if json:
        show_json({"verified": bool(result), **attrs.asdict(result)})
    else:
        show(result)
    return 0 if result else 1
