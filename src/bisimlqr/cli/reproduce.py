"""``bisimlqr reproduce``."""

import os
from pathlib import Path

from bisimlqr._support.checks import check_count
from bisimlqr._support.tables import as_text
from bisimlqr.cli.console import progress_bar, say, show
from bisimlqr.cli.parsing import OptionalWhole, Whole
from bisimlqr.cli.workers import Workers


def reproduce(
    *,
    out: Path,
    seed: Whole = 0,
    fleets: OptionalWhole = None,
    max_steps: Whole = 100_000,
    backend: str = "native",
    lyapunov: str = "auto",
    optimizer: str = "policy-gradient",
    workers: Workers = Workers(),
) -> None:
    """Make every figure and number of the paper, beside the paper's own.

    It uses up to 8 cores unless --jobs says otherwise.

    Parameters
    ----------
    out
        The folder for the pictures and the tables.
    seed
        From which all fleets are drawn.
    fleets
        At most this many fleets in each study, for a quick look.
    max_steps
        The most steps of policy gradient for one fleet.
    backend
        For the SDPs.
    lyapunov
        The Lyapunov solver.
    optimizer
        What takes the steps of policy gradient: the built-in one, or a plugin's such as numba.
    """
    from bisimlqr.reproduction import writing
    from bisimlqr.reproduction.studies import run_studies

    check_count("--seed", seed, 0)
    check_count("--max-steps", max_steps)
    most_fleets = None if fleets is None else check_count("--fleets", fleets)
    writing.prepare(out)
    with workers.executor(min(os.cpu_count() or 1, 8)) as executor, progress_bar() as progress:
        results = run_studies(
            seed=seed,
            max_steps=max_steps,
            most_fleets=most_fleets,
            backend=backend,
            lyapunov=lyapunov,
            optimizer=optimizer,
            executor=executor,
            progress=progress,
        )
    writing.write(out, results, seed)
    show(as_text(writing.summary(results, seed)))
    say(f"Wrote {', '.join(writing.FILES)} to {out}")
