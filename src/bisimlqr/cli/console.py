"""Results go to standard output; progress, notes and errors to standard error."""

import contextlib
import sys
import time
from collections.abc import Iterable, Iterator
from typing import TYPE_CHECKING, Any

from bisimlqr._support.parallel import Progress, reporting_to
from bisimlqr._support.text import printable
from bisimlqr.analysis.cautions import Review
from bisimlqr.files.results.documents import strict_json

if TYPE_CHECKING:
    import rich.progress

_QUIET_SECONDS = 0.5  # quick work shows no bar, and does not pay for importing one


def say(message: str) -> None:
    """One line on standard error."""
    with contextlib.suppress(OSError):  # there is nowhere left to complain
        sys.stderr.write(printable(message) + "\n")


def warn_above(warnings: Iterable[str]) -> None:
    """Say now, before any long work or error, what will also head the result."""
    for warning in warnings:
        say(f"warning: {warning}")


def show(result: object) -> None:
    """A result for people."""
    sys.stdout.write(f"{result}\n")


def show_json(document: dict[str, Any], review: Review | None = None) -> None:
    """A result for programs, with nothing else on standard output."""
    if review:  # its misreadings were said as the files were read
        warn_above(filter(None, [review.failure, *review.cautions]))
    sys.stdout.write(strict_json(document))
    for line in review.foot if review else ():
        say(line)


@contextlib.contextmanager
def progress_bar() -> Iterator[Progress]:
    """A `progress` argument that draws a bar on a terminal, and clears it at the end."""
    bar: rich.progress.Progress | None = None
    due = time.monotonic() + _QUIET_SECONDS

    def report(stage: str, done: int, total: int) -> None:
        nonlocal bar, due
        if (now := time.monotonic()) >= due:
            due = now + 0.05
            bar = bar or stack.enter_context(_new_bar())
            bar.update(bar.task_ids[0], description=printable(stage), completed=done, total=total)

    # What a solver or a plugin prints meanwhile is no part of the result.
    with contextlib.redirect_stdout(sys.stderr), contextlib.ExitStack() as stack:
        stack.enter_context(reporting_to(report))
        yield report


def _new_bar() -> "rich.progress.Progress":
    from rich import progress
    from rich.console import Console

    console = Console(stderr=True)
    bar = progress.Progress(
        progress.TextColumn("{task.description}", markup=False),
        progress.BarColumn(),
        progress.TaskProgressColumn(),
        console=console,
        transient=True,
        disable=not console.is_terminal,
    )
    bar.add_task("")
    return bar
