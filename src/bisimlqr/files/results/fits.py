"""A fit as the user's own model file, and as JSON."""

from pathlib import Path
from typing import Any

import numpy as np

from bisimlqr.files.formats.atomic import PathLike, atomic_write
from bisimlqr.files.formats.keys import spelling
from bisimlqr.files.formats.text import parse_json, read_text
from bisimlqr.identification.fit import Fit, review_fit


def save_fit(fit: Fit, model_file: PathLike, path: PathLike, encoding: str | None = None) -> None:
    """Write the model's file again, comments and all, with the fitted ranges and tasks."""
    import tomlkit

    text = read_text(model_file, encoding)[0]
    if Path(model_file).suffix.lower() == ".json":
        text = tomlkit.dumps({key: x for key, x in parse_json(text).items() if x is not None})
    document: Any = tomlkit.parse(text.rstrip("\n") + "\n")
    for word in [word for word in document if spelling(word, ("tasks", "n_tasks", "seed"))]:
        del document[word]
    document[spelling("description", document) or "description"] = fit.tasks.description
    for name, ends in fit.model.ranges.items():
        if ends != fit._given.ranges[name]:
            document[spelling("ranges", document)][name] = list(ends)
    tasks = [{"name": name, **values} for name, values in fit._task_values.items()]
    with atomic_write(path) as file:
        file.write(f"{document.as_string().rstrip()}\n\n{tomlkit.dumps({'tasks': tasks})}".encode())


def summarize_fit(fit: Fit) -> dict[str, Any]:
    """What ``--json`` prints. A value that its log does not fix is null."""
    review = review_fit(fit)
    return {
        "logs": [log.name for log in fit._logs],
        **{
            key: {name: np.where(np.isnan(x), None, x).tolist() for name, x in table.items()}  # type: ignore[call-overload]
            for key, table in (
                ("parameters", fit.parameters),
                ("uncertainties", fit._uncertainties),
            )
        },
        "rms_errors": fit.rms_errors.tolist(),
        "ranges": dict(fit.model.ranges),
        "warnings": review.warnings,
        "notes": list(review.notes),
    }
