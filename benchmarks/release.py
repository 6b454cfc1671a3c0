"""Whole jobs, side by side with a release that is installed for another Python.

Each job runs in a process of its own, with this file as the script.
"""

import json
import runpy
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
from timing import Rows, duration

import bisimlqr as bl

ROOT = Path(__file__).parents[1]
DATA = ROOT / "tests" / "data"
# A child inherits the peak memory of its parent, so a small process stands in between.
_METER = """import resource, subprocess, sys
subprocess.run(sys.argv[1:], check=True)
used = resource.getrusage(resource.RUSAGE_CHILDREN)
print(used.ru_utime + used.ru_stime, used.ru_maxrss, file=sys.stderr)"""


def rows(release: Path, published: Path) -> Rows:
    """Processor time and peak memory of each process, imports included."""
    yield "work", "release", "ours", "faster", "peak memory", "largest rise of a cost"
    robot, jets = ROOT / "examples" / "robot.toml", DATA / "cases" / "fragile_jet.py"
    command, limits = ["-m", "bisimlqr"], ["--min-phase-margin", "25", "--max-time-constant", "2"]
    saved = ["--gain", "proof.json", "--html", "page.html"]
    jobs = {
        "`prove` on the balancing robot": [
            *command,
            "prove",
            robot,
            *limits,
            "--out",
            "proof.json",
        ],
        "`assess --html` on its result": [*command, "assess", robot, *saved],
        "`analyze fragile_jet.py:fleet`": [*command, "analyze", f"{jets}:fleet"],
        "the designs of `dynamic.json` and `requirements.json`": [__file__, "designs", published],
        "the proof with 8 parameters at ±30%": [__file__, "chain"],
    }
    with tempfile.TemporaryDirectory() as theirs, tempfile.TemporaryDirectory() as ours:
        for name, arguments in jobs.items():
            before, old_peak, old = _measured(release, arguments, theirs)
            after, new_peak, new = _measured(Path(sys.executable), arguments, ours)
            rise = ""
            if arguments[0] == __file__:
                pairs = zip(json.loads(old), json.loads(new), strict=True)
                rise = f"{max(b / a - 1 for a, b in pairs):.0e}"
            peaks = f"{old_peak:.0f} MB, {new_peak:.0f} MB"
            yield name, duration(before), duration(after), f"{before / after:.1f}×", peaks, rise


def _measured(python: Path, arguments: list, folder: str) -> tuple[float, float, bytes]:
    """Seconds, megabytes and the output."""
    command = [sys.executable, "-c", _METER, python, *arguments]
    done = subprocess.run(command, cwd=folder, capture_output=True, check=True)
    seconds, kilobytes = map(float, done.stderr.split()[-2:])
    return seconds, kilobytes / 1024, done.stdout


def designs() -> list[float]:
    """The mean cost of each design, all of which must meet their requirements."""
    fleets, published = [], Path(sys.argv[2])
    for case in json.loads((DATA / "dynamic.json").read_text()):
        plants = bl.TaskSet(bl.Task(**task) for task in case["tasks"])
        for one in case["designs"]:
            fleets.append(plants.with_order(one["order"]).requiring(**one.get("requiring", {})))
    for case in json.loads((DATA / "requirements.json").read_text()):
        if "tasks" in case:
            tasks = bl.TaskSet(bl.Task(**task) for task in case["tasks"])
        elif case["name"] == "jets":
            tasks = bl.TaskSet(runpy.run_path(str(DATA / "cases" / "fragile_jet.py"))["fleet"])
        elif (published / case["fleet"]).exists():
            tasks = bl.load(published / case["fleet"])
            tasks = tasks.measuring(case["measuring"]) if "measuring" in case else tasks
        else:
            continue
        fleets.append(tasks.requiring(**case["requiring"]))
    runs = [bl.optimize(tasks) for tasks in fleets]
    assert all(run.status == "converged" for run in runs)
    return [run.costs[-1].mean() for run in runs]


def chain() -> list[float]:
    """The bounds of the proof on a chain of two masses, each the lower the better."""
    model = chain_model(2, 8, 0.3)
    K = bl.optimize([model.task(dict.fromkeys(model.ranges, 1))]).gain
    proof = bl.prove(model, K, max_boxes=5000)
    assert proof.verdict == "proved"
    return [proof.cost_bound, proof.ratio_bound, 1 / proof.phase_margin_bound]


def chain_model(n_masses: int, n_parameters: int, spread: float) -> bl.TaskModel:
    """Masses on springs, driven at one end."""
    names = [f"{kind}{k}" for k in range(n_masses) for kind in "mkc"] + ["drive", "friction"]
    A = np.full((2 * n_masses, 2 * n_masses), "0", dtype=object)
    for k in range(n_masses):
        A[2 * k, 2 * k + 1] = "1"
        A[2 * k + 1, 2 * k + 1] += f" - 0.1*friction/m{k}"
        for link, other in (k, k - 1), (k + 1, k + 1):
            for rate, force in enumerate(
                (f"k{link}/m{k}", f"0.2*c{link}/m{k}") * (link < n_masses)
            ):
                A[2 * k + 1, 2 * k + rate] += f" - {force}"
                if other >= 0:
                    A[2 * k + 1, 2 * other + rate] += f" + {force}"
    B = ["0"] * (2 * n_masses - 1) + [f"drive/m{n_masses - 1}"]
    ranges = dict.fromkeys(names[:n_parameters], (1 - spread, 1 + spread))
    constants = dict.fromkeys(names[n_parameters:], 1)
    return bl.FormulaModel(A, B, 1, 1, ranges=ranges, constants=constants, dt=0.1, continuous=True)


if __name__ == "__main__":
    print(json.dumps({"designs": designs, "chain": chain}[sys.argv[1]]()))
