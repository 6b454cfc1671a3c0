"""Pieces of work, run here or on an executor, and reports of their progress."""

import os
from collections.abc import Callable, Iterable
from concurrent.futures import FIRST_COMPLETED, BrokenExecutor, Executor, Future, wait
from typing import TypeAlias, TypeVar

from bisimlqr.errors import InvalidOptionError, SolverError

Progress: TypeAlias = Callable[[str, int, int], None]
"""Called as ``progress(stage, done, total)``. A stage may end before it reaches its total."""

_Piece = TypeVar("_Piece")
_Result = TypeVar("_Result")


def reporter(progress: Progress | None) -> Progress:
    """Something to call, whether or not the user wants reports."""
    if progress is not None and not callable(progress):
        raise InvalidOptionError(
            f"progress must be a function of (stage, done, total), such as print, not {progress!r}."
        )
    return progress or (lambda stage, done, total: None)


def map_pieces(
    function: Callable[[_Piece], _Result],
    pieces: Iterable[_Piece],
    *,
    total: int,
    stage: str,
    executor: Executor | None = None,
    progress: Progress | None = None,
) -> list[_Result]:
    """``[function(piece) for piece in pieces]``, in order, wherever it runs.

    Pieces are drawn only as places come free, so memory stays bounded however many there are.
    """
    if executor is not None and not hasattr(executor, "submit"):
        raise InvalidOptionError(
            f"executor must be a concurrent.futures.Executor, not {executor!r}."
        )
    results: dict[int, _Result] = {}
    running: dict[Future[_Result], int] = {}

    def report() -> None:
        reporter(progress)(stage, len(results), total)

    def collect() -> None:
        for future in wait(running, return_when=FIRST_COMPLETED).done:
            results[running.pop(future)] = future.result()
            report()

    places = getattr(executor, "max_in_flight", max(8, 2 * (os.cpu_count() or 1)))
    report()
    try:
        for index, piece in enumerate(pieces):
            if executor is None:
                results[index] = function(piece)
                report()
                continue
            running[executor.submit(function, piece)] = index
            if len(running) >= places:
                collect()
        while running:
            collect()
    except BrokenExecutor as error:
        raise SolverError(
            f"A worker died during '{stage}', perhaps for lack of memory. Use fewer workers."
        ) from error
    finally:
        for future in running:
            future.cancel()
    return [results[index] for index in range(len(results))]
