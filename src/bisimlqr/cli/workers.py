"""The options that spread work over processes or over a Dask cluster."""

import contextlib
import dataclasses
import signal
import warnings
from collections.abc import Iterator
from concurrent.futures import Executor
from typing import Any

from cyclopts import Group, Parameter

from bisimlqr._support.checks import check_count
from bisimlqr._support.parallel import dask_executor, holding_ctrl_c
from bisimlqr._support.text import install_hint, listing, quote
from bisimlqr.cli.console import say
from bisimlqr.cli.parsing import OptionalWhole
from bisimlqr.errors import InvalidOptionError, MissingExtraError, SolverError

_CONNECT_SECONDS = 10


@Parameter(name="*", group=Group("Workers", sort_key=5))
@dataclasses.dataclass(frozen=True, kw_only=True)
class Workers:
    """Where the work runs.

    Parameters
    ----------
    jobs
        Use this many processes.
    dask
        Use the Dask scheduler at this address. It and its workers need bisimlqr and any plugins.
    """

    jobs: OptionalWhole = None
    dask: str | None = None

    def executor(self, default_jobs: int = 1) -> contextlib.AbstractContextManager[Executor | None]:
        """An executor for the length of a block, or None to work in this process."""
        if self.dask is not None:
            if self.jobs is not None:
                raise InvalidOptionError("Give either --jobs or --dask, not both.")
            return _connect_to_cluster(self.dask)
        jobs = default_jobs if self.jobs is None else check_count("--jobs", self.jobs)
        return _start_processes(jobs) if jobs > 1 else contextlib.nullcontext()


@contextlib.contextmanager
def _start_processes(jobs: int) -> Iterator[Executor]:
    # The standard library's pool can hang for ever if its workers are stopped with work queued.
    from multiprocessing import resource_tracker

    from loky import ProcessPoolExecutor
    from loky.backend.context import LokyContext
    from loky.backend.process import LokyProcess

    # Without psutil and pgrep, loky warns and falls back on `kill`, which its processes lack.
    class Worker(LokyProcess):  # type: ignore[misc]
        kill = LokyProcess.terminate

    context = LokyContext()
    context.Process = Worker
    warnings.filterwarnings("ignore", "Failed to kill subprocesses")

    class Pool(ProcessPoolExecutor):  # type: ignore[misc]  # loky has no types
        max_in_flight = 2 * jobs

        def submit(self, *call: Any) -> Any:
            if hasattr(signal, "pthread_sigmask"):
                resource_tracker.ensure_running()  # started in the block, it would lift the mask
            with holding_ctrl_c():  # which workers started here inherit: it is ours to handle
                future = super().submit(*call)
                future.cancel = lambda: False  # a cancelled one would break the shutdown below
            return future

    # BLAS threads on top of processes would only fight over the cores.
    threads = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")
    pool = Pool(jobs, context=context, env=threads)
    try:
        yield pool
    finally:
        pool.shutdown(kill_workers=True)  # without waiting for chunks that nobody wants now


@contextlib.contextmanager
def _connect_to_cluster(address: str) -> Iterator[Executor]:
    try:
        from distributed import Client
    except ImportError as error:
        raise MissingExtraError(f"--dask needs Dask. {install_hint('dask')}") from error
    try:
        client = Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InvalidOptionError(
            f"No Dask scheduler answers at {quote(address)}: {error}"
        ) from error

    def installed() -> bool:  # local, so it is pickled by value and runs without this package
        import importlib.util

        return importlib.util.find_spec("bisimlqr") is not None

    with client:
        try:
            nodes = {"the scheduler": client.run_on_scheduler(installed), **client.run(installed)}
        except Exception as error:
            raise SolverError(f"The Dask cluster cannot run our work: {error!r}") from error
        if lacking := [node for node, present in nodes.items() if not present]:
            raise InvalidOptionError(
                f"Install bisimlqr on the Dask cluster: it is missing on {listing(lacking)}."
            )
        if not client.nthreads():
            say("The Dask cluster has no workers yet. The work will wait for one; Ctrl-C stops it.")
        yield dask_executor(client)
