"""Pieces of work, run here or on an executor, and reports of their progress."""

import contextlib
import os
import signal
import threading
import traceback
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import (
    FIRST_COMPLETED,
    BrokenExecutor,
    CancelledError,
    Executor,
    Future,
    ThreadPoolExecutor,
    wait,
)
from contextvars import ContextVar
from typing import Any, TypeAlias, TypeVar

from bisimlqr._support.text import printable
from bisimlqr.errors import InvalidOptionError, SolverError

Progress: TypeAlias = Callable[[str, int, int], None]
"""Called as ``progress(stage, done, total)``. A stage may end before it reaches its total."""

AMBIENT: ContextVar[Progress | None] = ContextVar("progress", default=None)
"""Where the work that is given no `progress` reports."""

_POLL_SECONDS = 1.0  # between two questions to a silent cluster about its workers

_Piece = TypeVar("_Piece")
_Result = TypeVar("_Result")


def reporter(progress: Progress | None) -> Progress:
    """Something to call, whether or not the user wants reports."""
    if progress is not None and not callable(progress):
        raise InvalidOptionError(
            f"progress must be a function of (stage, done, total), such as print, not {progress!r}."
        )
    return progress or AMBIENT.get() or (lambda stage, done, total: None)


@contextlib.contextmanager
def reporting_to(progress: Progress) -> Iterator[None]:
    """Within the block, all work that is given no `progress` reports to this one."""
    token = AMBIENT.set(progress)
    try:
        yield
    finally:
        AMBIENT.reset(token)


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
    if hasattr(executor, "get_executor"):  # a Dask client, whose own futures are of another kind
        executor = dask_executor(executor)
    results: dict[int, _Result] = {}
    running: dict[Future[_Result], int] = {}

    def report() -> None:
        reporter(progress)(stage, len(results), total)

    def collect() -> None:
        while not (done := wait(running, _POLL_SECONDS, FIRST_COMPLETED).done):
            if executor and hasattr(executor, "has_workers") and not executor.has_workers():
                reporter(progress)("waiting for a Dask worker", len(results), total)
        for future in done:
            results[running.pop(future)] = future.result()
            report()

    usual_in_flight = max(8, 2 * (os.cpu_count() or 1))
    report()
    try:
        for index, piece in enumerate(pieces):
            if executor is None:
                results[index] = function(piece)
                report()
                continue
            running[executor.submit(function, piece)] = index
            while len(running) >= getattr(executor, "max_in_flight", usual_in_flight):
                collect()
        while running:
            collect()
    except BrokenExecutor as error:
        raise SolverError(
            f"A worker died during '{stage}', perhaps for lack of memory. Use fewer workers."
        ) from error
    except Exception as error:
        if not isinstance(error, CancelledError) and not _is_of_dask(error):
            raise
        raise SolverError(
            f"The workers were lost during '{stage}': {printable(repr(error))[:300]}. Check that "
            "the scheduler runs, and that it and its workers have bisimlqr and any plugins."
        ) from error
    finally:
        for future in running:
            with contextlib.suppress(Exception):  # as when the scheduler has gone
                future.cancel()
    return [results[index] for index in range(len(results))]


def dask_executor(client: Any) -> Executor:
    """The executor of a Dask client, whose `max_in_flight` follows the size of the cluster.

    Having no workers is no error, since an adaptive cluster starts them only once work waits.
    """

    def has_workers() -> bool:
        try:
            threads = sum(client.nthreads().values())
        except Exception as error:
            raise SolverError("The Dask scheduler no longer answers.") from error
        executor.max_in_flight = max(8, 2 * threads)
        return bool(threads)

    executor = client.get_executor(pure=False)
    executor.has_workers = has_workers
    has_workers()
    return executor  # type: ignore[no-any-return]  # Dask has no types here


def _is_of_dask(error: BaseException) -> bool:
    """Whether Dask raised it, and not the work."""
    frames = [frame for frame, _ in traceback.walk_tb(error.__traceback__)]
    modules = type(error).__module__, frames[-1].f_globals.get("__name__", "")
    return any(module.partition(".")[0] in ("distributed", "tornado") for module in modules)


@contextlib.contextmanager
def holding_ctrl_c(*others: int) -> Iterator[None]:
    """Keep Ctrl-C, and these other signals, from this thread until after the block, if possible."""
    with contextlib.ExitStack() as stack:
        if hasattr(signal, "pthread_sigmask"):
            before = signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGINT, *others])
            stack.callback(signal.pthread_sigmask, signal.SIG_SETMASK, before)
        yield


def call_interruptibly(call: Callable[[], _Result]) -> _Result:
    """``call()``, for C code that puts its own handler on Ctrl-C and may then forget the signal.

    Blocking the signal is not enough, since any other thread, such as one of BLAS, then gets it.
    Linux prefers the main thread, so that waits for the signal while another makes the call.
    """
    main = threading.get_ident()
    if not hasattr(signal, "sigtimedwait") or main != threading.main_thread().ident:
        return call()
    done, pressed = signal.SIGURG, False  # a signal that does nothing by default
    with holding_ctrl_c(done), ThreadPoolExecutor(1) as pool:
        future = pool.submit(call)
        future.add_done_callback(lambda _: signal.pthread_kill(main, done))
        while not future.done():
            got = signal.sigtimedwait([signal.SIGINT, done], 0.1)
            pressed |= got is not None and got.si_signo == signal.SIGINT
            if pressed and not future.done():
                _pass_on_ctrl_c()  # each time, until the C code heeds it
    if pressed:
        signal.raise_signal(signal.SIGINT)
    return future.result()


def _pass_on_ctrl_c() -> None:
    """Run whichever handler has Ctrl-C, on a thread that holds it back."""
    with contextlib.suppress(KeyboardInterrupt):
        signal.raise_signal(signal.SIGINT)
        signal.pthread_sigmask(signal.SIG_UNBLOCK, [signal.SIGINT])
    signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGINT])
