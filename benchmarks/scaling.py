"""How time and memory grow, and the time of the whole command."""

import subprocess
import sys
import tracemalloc
from pathlib import Path

from timing import Rows, duration, race

import bisimlqr as bl

EXAMPLE = Path(__file__).parents[1] / "examples" / "pendulums.toml"
_MEASURE = """
import resource, sys, time
import bisimlqr as bl
tasks = bl.sample("pendulum", {n_tasks}, rng=0)
gain, start = bl.optimize(tasks).gain, time.perf_counter()
bl.heterogeneity(tasks, gain, "{measure}")
unit = 1 if sys.platform == "darwin" else 1024
print(time.perf_counter() - start, unit * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss)
"""
# A child inherits its parent's peak, so a small process stands in between.
_RELAY = "import subprocess, sys; subprocess.run([sys.executable, '-c', sys.argv[1]], check=True)"


def rows() -> Rows:
    """Each row has its own unit."""
    yield "work", "measured"
    small, large = (list(bl.sample("pendulum", n, rng=0)) for n in (1000, 10_000))
    one, ten, split = race(
        lambda: bl.optimize(small, starts=1),
        lambda: bl.optimize(large, starts=1),
        lambda: bl.partition(small, 4),
    )
    label = "`optimize`, 10,000 against 1,000 pendulums"
    yield f"{label}: time", f"{duration(ten)} / {duration(one)} = {ten / one:.1f}×"
    less, more = _allocated(small), _allocated(large)
    yield (f"{label}: peak allocation", f"{more:.1f} MB / {less:.1f} MB = {more / less:.1f}×")
    label = "`partition` of 1,000 pendulums into 4, against one `optimize`"
    yield label, f"{duration(split)} / {duration(one)} = {split / one:.1f}×"

    for measure, n_tasks in ("envelope", 1000), ("bisimulation", 300):
        output = _python("-c", _RELAY, _MEASURE.format(measure=measure, n_tasks=n_tasks))
        seconds, peak = map(float, output.split())
        label = f"`{measure}` on {n_tasks:,} pendulums: peak of the process"
        yield label, f"{peak / 1e6:.0f} MB, in {duration(seconds)}"

    command, scipy = race(
        lambda: _python("-m", "bisimlqr", "analyze", str(EXAMPLE)),
        lambda: _python("-c", "import scipy.optimize"),
        rounds=10,
    )
    label = "`bisimlqr analyze` on six pendulums, against `import scipy.optimize`"
    yield label, f"{duration(command)} / {duration(scipy)} = {command / scipy:.2f}×"


def _allocated(tasks: list[bl.Task]) -> float:
    tracemalloc.start()
    bl.optimize(tasks, starts=1)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / 1e6


def _python(*arguments: str) -> bytes:
    return subprocess.check_output([sys.executable, *arguments])
