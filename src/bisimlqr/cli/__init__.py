"""The ``bisimlqr`` command."""

import gc
import io
import itertools
import os
import sys
import traceback
import warnings
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

from cyclopts import App, CycloptsError, Parameter

from bisimlqr._support.version import __version__
from bisimlqr.cli.analyze import analyze
from bisimlqr.cli.assess import assess
from bisimlqr.cli.console import say, show
from bisimlqr.cli.fit import fit
from bisimlqr.cli.help import PAGES, short_help
from bisimlqr.cli.listing import list_implementations
from bisimlqr.cli.partition import partition
from bisimlqr.cli.prove import prove
from bisimlqr.cli.reproduce import reproduce
from bisimlqr.cli.validate import validate
from bisimlqr.cli.verify import verify
from bisimlqr.errors import BisimLQRError, SolverError, StabilizationError

_HELP = """One controller for a fleet of linear plants, with proved bounds on what each plant loses.

bisimlqr COMMAND --help shows a command's main options, and --help-all the rest.

Exit status: 0 done, 1 a check, a gain or a solver failed, 2 bad input, 3 no gain was found that
stabilises every task and meets the requirements, 70 a bug in bisimlqr or in a plugin,
130 interrupted.
"""


def _dispatch(app: App, arguments: list[str]) -> Any:
    """Show a command's short help, or else leave the arguments to Cyclopts."""
    options = list(itertools.takewhile(lambda word: word != "--", arguments))
    if options and options[0] in PAGES and {"--help", "-h"} & set(options):
        show(short_help(options[0]))
        return 0
    options = ["--help" if word == "--help-all" else word for word in options]
    return app(options + arguments[len(options) :], exit_on_error=False, print_error=False)


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command and return its exit status. A user's mistake never shows a traceback."""
    if arguments is None:  # the process is ours, and what it has imported is never garbage
        gc.freeze()
    closed = sys.stdout is None
    for stream in "stdout", "stderr":
        if getattr(sys, stream) is None:  # or the first file that we open would take its place
            setattr(sys, stream, Path(os.devnull).open("w"))  # noqa: SIM115
    # A task's name may not fit the console's code page.
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    app = App(
        name="bisimlqr",
        help=_HELP,
        version=__version__,
        default_parameter=Parameter(negative=()),
        suppress_keyboard_interrupt=False,
        result_action="return_value",
    )
    commands: list[Callable[..., object]] = [
        analyze,
        assess,
        verify,
        partition,
        validate,
        prove,
        fit,
        reproduce,
    ]
    for index, command in enumerate(commands):
        app.command(command, sort_key=index)
    app.command(list_implementations, name="list")
    try:
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_: say(f"warning: {message}")
            status = _dispatch(app, sys.argv[1:] if arguments is None else list(arguments))
        sys.stdout.flush()
        if closed:
            raise OSError("Standard output is closed, so the result could not be shown.")
    except CycloptsError as error:
        say(f"error: {' '.join(str(error).split())} See bisimlqr --help.")
        return 2
    except BisimLQRError as error:
        say(f"error: {error}")
        return {SolverError: 1, StabilizationError: 3}.get(type(error), 2)
    except MemoryError:
        say("error: Out of memory. Use a smaller fleet, or fewer measures.")
        return 1
    except KeyboardInterrupt:
        say("Interrupted.")
        return 130
    except OSError as error:  # standard output is full, or closed as by `| head`
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())  # or the exit fails too
        if not isinstance(error, BrokenPipeError):
            say(f"error: {error}")
        return 1
    except Exception:  # Python's own status for this is 1, which would pass for a verdict
        for line in traceback.format_exc().splitlines():
            say(line)
        say("error: This is a bug in bisimlqr or in a plugin. Please report it with the above.")
        return 70
    return int(status or 0)
