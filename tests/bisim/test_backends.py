"""Backends as an interface, and their manners."""

import signal
import subprocess
import sys
import time
import warnings
from concurrent.futures import ThreadPoolExecutor

import attrs
import numpy as np
import pytest

import bisimlqr as bl
from bisimlqr.testing import check_backend

TASKS = bl.sample("pendulum", 3, rng=0)
GAIN = bl.optimize(TASKS).gain


@attrs.frozen
class Fixed(bl.Backend):
    diagonal: float = 1.0
    claim: bool = False

    def solve_stack(self, sdps, max_iterations):
        return 0 * sdps.C + self.diagonal * np.eye(sdps.C.shape[-1]), np.full(
            len(sdps.C), self.claim
        )


def on(backend, tasks=TASKS, **more):
    measure = bl.Bisimulation(solver=bl.ClosedFormSdp(backend=backend))
    return bl.heterogeneity(tasks, GAIN, measure, **more)


@pytest.mark.parametrize("backend", [Fixed(), Fixed(-1, True), Fixed(np.nan, True)])
def test_no_backend_is_trusted(backend):
    found = on(backend)
    assert (found.pairwise >= on("native").pairwise).all()
    assert found.certificate(0, 1).verify()
    assert found.options["solver"]["backend"]["name"] == "Fixed"


@pytest.mark.parametrize(
    ("backend", "duty"),
    [
        (Fixed(), "solve most"),
        (Fixed(1, True), "only the best"),
        (Fixed(-1, True), "only a feasible"),
    ],
)
def test_the_check_rejects(backend, duty):
    with pytest.raises(AssertionError, match=duty):
        check_backend(backend)


def test_an_answer_of_the_wrong_shape_is_named():
    class Short(Fixed):
        def solve_stack(self, sdps, max_iterations):
            return sdps.C[:1], [True]

    with pytest.raises(bl.SolverError, match="Short must return X of shape"):
        on(Short())


def test_the_socp_needs_a_backend_of_cvxpy():
    with pytest.raises(bl.InvalidOptionError, match="clarabel"):
        bl.DirectSocp(backend=Fixed())


def test_threads_leave_the_warning_filters_alone():
    on("clarabel")  # cvxpy's import may add filters of its own
    before, changed = list(warnings.filters), set()
    with ThreadPoolExecutor(3) as pool:
        runs = [pool.submit(on, "clarabel") for _ in range(9)]
        while not all(run.done() for run in runs):
            changed.add(warnings.filters != before)
            time.sleep(0.001)
    assert changed == {False}
    assert all(np.isfinite(run.result().pairwise).all() for run in runs)


INTERRUPTED = """
import sys, numpy as np, scs, bisimlqr as bl
from bisimlqr.cli import main
rng, n = np.random.default_rng(0), int(sys.argv[1])
bl.save([bl.Task(rng.standard_normal((n, n)) / n, np.ones(n), 1, 1) for _ in range(40)], "f.json")
solve = scs.solve
scs.solve = lambda *a, **k: print("solving", file=sys.stderr, flush=True) or solve(*a, **k)
sys.exit(main("analyze f.json --measure bisimulation --backend scs --json".split()))
"""


@pytest.mark.slow
@pytest.mark.sweep
@pytest.mark.skipif(sys.platform == "win32", reason="it needs POSIX signals")
@pytest.mark.parametrize("n_states", [3, 8])
def test_scs_does_not_swallow_ctrl_c(tmp_path, n_states):
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True, "cwd": tmp_path}
    reset = {"preexec_fn": lambda: signal.signal(signal.SIGINT, signal.default_int_handler)}
    with subprocess.Popen(
        [sys.executable, "-c", INTERRUPTED, str(n_states)], **pipes, **reset
    ) as command:
        assert command.stderr.readline() == "solving\n"
        time.sleep(0.003 * n_states)
        command.send_signal(signal.SIGINT)
        out, _ = command.communicate()
    assert (command.returncode, out) == (130, "")


FORGETFUL = """
import ctypes, os, signal, sys, threading, time, numpy as np, scs, bisimlqr as bl
from bisimlqr.cli import main
n = int(sys.argv[1])
bl.save([bl.Task(a * np.eye(n), np.ones(n), 1, 1) for a in (0.4, 0.5)], "f.json")
threading.Thread(target=time.sleep, args=[600], daemon=True).start()  # as BLAS starts some
libc, solve, handler = ctypes.CDLL(None), scs.solve, ctypes.create_string_buffer(512)

def setting_up(*args, **settings):  # as SCS does: take the signal, and then forget it
    scs.solve = solve
    libc.sigaction(signal.SIGINT, None, handler)
    libc.signal(signal.SIGINT, libc.getpid)
    time.sleep(0.25)
    os.kill(os.getpid(), signal.SIGINT)
    time.sleep(0.05)
    libc.sigaction(signal.SIGINT, handler, None)
    return solve(*args, **settings)

scs.solve = setting_up
signal.signal(signal.SIGINT, signal.default_int_handler)
sys.exit(main("analyze f.json --measure bisimulation --backend scs --json".split()))
"""


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="it needs sigtimedwait")
@pytest.mark.parametrize("n_states", [2, pytest.param(7, marks=pytest.mark.slow)])
def test_ctrl_c_is_not_lost_while_scs_sets_up(tmp_path, n_states):
    command = [sys.executable, "-c", FORGETFUL, str(n_states)]
    ended = subprocess.run(command, capture_output=True, text=True, cwd=tmp_path, check=False)
    assert (ended.returncode, ended.stdout) == (130, "")
