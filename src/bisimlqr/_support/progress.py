"""A line of progress for a long call from Python, where a person is there to see it."""

import contextlib
import functools
import sys
import threading
import time
from collections.abc import Callable, Iterator
from typing import ParamSpec, TypeVar

from bisimlqr._support.parallel import AMBIENT, Progress, reporting_to
from bisimlqr._support.text import printable

_P = ParamSpec("_P")
_R = TypeVar("_R")

_QUIET_SECONDS, _REFRESH_SECONDS, _WIDTH = 2.0, 0.25, 79


def shows_progress(function: Callable[_P, _R]) -> Callable[_P, _R]:
    """On a terminal or in a notebook, let a long call that is given no `progress` show its own."""

    @functools.wraps(function)
    def watched(*args: _P.args, **kwargs: _P.kwargs) -> _R:
        if AMBIENT.get() or not _is_watched():
            return function(*args, **kwargs)
        unseen = contextlib.nullcontext(lambda stage, done, total: None)
        line = unseen if kwargs.get("progress") else _line(function.__name__)
        with line as report, reporting_to(report):
            return function(*args, **kwargs)

    return watched


def _is_watched() -> bool:
    with contextlib.suppress(AttributeError, ValueError):  # there is no stream, or it is closed
        return sys.stderr.isatty() or type(sys.stderr).__module__.startswith("ipykernel")
    return False


@contextlib.contextmanager
def _line(name: str) -> Iterator[Progress]:
    """A thread draws it, so that the clock runs also through a stage that makes no reports."""
    start, ended, latest = time.monotonic(), threading.Event(), ""

    def report(stage: str, done: int, total: int) -> None:
        nonlocal latest
        latest = f": {stage} ({done:,} of at most {total:,})"

    def write(text: str) -> None:
        with contextlib.suppress(OSError, ValueError):
            sys.stderr.write(f"\r{printable(text)[:_WIDTH]:{_WIDTH}}\r")
            sys.stderr.flush()

    def draw() -> None:
        if not ended.wait(_QUIET_SECONDS):
            while not ended.wait(_REFRESH_SECONDS):
                write(f"{name}, {time.monotonic() - start:.0f} s{latest}")
            write("")

    (thread := threading.Thread(target=draw, daemon=True)).start()
    try:
        yield report
    finally:
        ended.set()
        thread.join()
