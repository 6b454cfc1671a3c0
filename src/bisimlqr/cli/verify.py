"""``bisimlqr verify``."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

from bisimlqr import verification
from bisimlqr.analysis.verification import Verification
from bisimlqr.cli.console import show, show_json
from bisimlqr.errors import InvalidTaskError
from bisimlqr.files.results.analyses import analysis_from
from bisimlqr.files.results.documents import read_document
from bisimlqr.files.results.fields import Fields
from bisimlqr.files.results.partitions import partition_from
from bisimlqr.files.results.proofs import proof_from

_READERS: dict[str, Callable[[Fields], Any]] = {
    "analysis": analysis_from,
    "partition": partition_from,
    "proof": proof_from,
}


def verify(file: Path, /, *, json: bool = False) -> int:
    """Recheck every certificate and bound of a saved result, without any solver.

    Parameters
    ----------
    file
        Written by the --out of analyze, partition or prove.
    json
        Print the findings as JSON.
    """
    try:
        result = verification.verify(read_document(file, _READERS))
    except InvalidTaskError as error:  # the tasks were valid when saved, so a number has changed
        result = Verification((str(error),))
    if json:
        keys = ("failures", "n_certificates", "notes")
        show_json({"verified": bool(result), **{key: getattr(result, key) for key in keys}})
    else:
        show(result)
    return 0 if result else 1
