"""Decoding MAT files in a child process, whose crash or hang is only an error here.

Its imports take most of a second, so one child serves every file until it fails or we end.
"""

import atexit
import contextlib
import math
import os
import pickle
import subprocess
import sys
import threading
from pathlib import Path

from bisimlqr.errors import FileFormatError
from bisimlqr.files.formats import limits
from bisimlqr.files.formats.source import damaged_file_error
from bisimlqr.files.formats.variables import Variables

_START = f"from {__name__} import serve; serve()"
_GREETING = b"bisimlqr decoder:"  # marks its first line, after any that a sitecustomize prints
_children: dict[int, "subprocess.Popen[bytes]"] = {}  # by our own id, which a fork changes
_lock = threading.Lock()


def decode_isolated(path: Path) -> Variables:
    """`mat_decoding.decode`, within limits of time and memory."""
    # A log of zeros shrinks a thousandfold, so even a megabyte may take a while.
    seconds = limits.MAT_SECONDS * (1 + 3 * math.sqrt(path.stat().st_size / limits.MB))
    with _lock:
        child = _child()
        assert child.stdin
        assert child.stdout
        alarm = threading.Timer(seconds, child.kill)
        alarm.start()
        try:
            pickle.dump(str(path.absolute()), child.stdin)
            child.stdin.flush()
            answer: Variables | str = pickle.load(child.stdout)  # our own objects, not the file's
        except BaseException as error:
            _stop()
            if not isinstance(error, EOFError | OSError | pickle.UnpicklingError):
                raise
            alarm.join(0.1)
            if alarm.is_alive():
                raise damaged_file_error("MAT") from None
            raise FileFormatError(
                f"Reading took more than the limit of {seconds:.0f} s, so the file may be damaged. "
                "Save the fleet again, in a file of its own."
            ) from None
        finally:
            alarm.cancel()
        if isinstance(answer, str):
            raise FileFormatError(answer)
    return answer


def _child() -> "subprocess.Popen[bytes]":
    if (child := _children.get(os.getpid())) and child.poll() is None:
        return child
    _stop()
    # With -P, and without the current folder on the path, nothing is imported from beside the file.
    folders = [folder for folder in sys.path if isinstance(folder, str)]  # as import reads it
    folders = [folder for folder in folders if folder not in ("", str(Path.cwd()))]
    package = str(Path(__file__).parents[3])
    child = _children[os.getpid()] = subprocess.Popen(
        [sys.executable, "-P", "-Wignore", "-c", _START],
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        stderr=subprocess.DEVNULL,
        env=os.environ
        | {"PYTHONPATH": os.pathsep.join([*folders, package]), "OPENBLAS_NUM_THREADS": "1"},
    )
    assert child.stdout
    greetings = (line.partition(_GREETING)[2] for line in child.stdout if _GREETING in line)
    if cause := next(greetings, b"Python ended at once").decode().strip():
        _stop()
        raise FileFormatError(f"The reader of MAT files cannot start: {cause}. Reinstall mat-io.")
    return child


@atexit.register
def _stop() -> None:
    if child := _children.pop(os.getpid(), None):
        with contextlib.suppress(OSError), child:
            child.kill()


def serve() -> None:  # pragma: no cover (runs in the child)
    """Greet the parent, with any cause of failure; then answer each path that it sends."""
    answers = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)  # whatever a library prints must not reach the parent
    try:
        from bisimlqr.files.formats.mat_decoding import decode
    except Exception as error:
        answers.write(_GREETING + ascii(error).encode() + b"\n")
        answers.close()
        return
    answers.write(_GREETING + b"\n")
    with contextlib.suppress(ImportError, OSError, ValueError):  # not every system has this limit
        import resource

        resource.setrlimit(resource.RLIMIT_DATA, (limits.DECODER_BYTES, limits.DECODER_BYTES))
    while True:
        answers.flush()
        path = pickle.load(sys.stdin.buffer)  # fails, and ends this process, when the parent ends
        try:
            pickle.dump(decode(path), answers, protocol=5)
        except FileFormatError as error:
            pickle.dump(str(error), answers)
