"""Several files, Python files, and the promise that nothing is lost."""

import json
import os
import py_compile
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from files.springs import GAIN
from numpy.testing import assert_allclose

import bisimlqr as bl
from cases import DATA

SPRINGS = "--continuous --dt 0.02 --Q 100,1 --R 0.01"
SCRIPT = """
import numpy as np
import bisimlqr as bl, my_helper

print("chatter")
ranges = {"a": (0.5, 1.2)}
tasks = [bl.Task(a, 1, 1, 1) for a in np.loadtxt("poles.txt")]
model = bl.Pendulum(gravity=1.6)
def lag(a): return bl.Task(a, 1, 1, 1)
def make(n=2): return tasks[:n]
def broken(): return 1 / 0
if __name__ == "__main__": raise SystemExit
"""
posix = pytest.mark.skipif(os.name != "posix", reason="links and streams as on POSIX")


@pytest.fixture
def script(run, monkeypatch):
    monkeypatch.setattr(sys, "path", list(sys.path))
    Path("mine.py").write_text(SCRIPT)
    Path("my_helper.py").write_text("")
    py_compile.compile("my_helper.py")  # so that importing it does not open it
    monkeypatch.delitem(sys.modules, "my_helper", raising=False)
    Path("poles.txt").write_text("0.5 1.1")


def shell(line):
    return subprocess.run(
        f"{sys.executable} -m bisimlqr {line}", shell=True, capture_output=True, text=True
    )


def test_several_files_or_a_pattern(run):
    for k, name in enumerate(["p1", "p2", "p10"]):
        shutil.copy(DATA / f"point{k + 1}.mat", f"{name}.mat")
    for files in "p1.mat p2.mat p10.mat", "p*.mat":
        document = json.loads(run(f"analyze {files} {SPRINGS} --json").out)
        assert document["names"] == ["p1", "p2", "p10"]
        assert_allclose(document["gain"], GAIN, rtol=1e-5)
    assert "'p10'" in run(f"partition p*.mat {SPRINGS} --groups 2").out
    assert "No file matches" in run("analyze q*.mat").err
    assert "is the input" in run(f"analyze p*.mat {SPRINGS} --save-gain p2.mat").err


@pytest.mark.slow
def test_a_warning_stands_above_every_result(run):
    shutil.copy(DATA / "mass_matrix.mat", "m.mat")
    status, out, err = run(f"analyze m.mat {SPRINGS} --out r.json --html r.html")
    assert (status, out[:8], err[:8]) == (0, "Warning:", "warning:")
    assert str(bl.load_analysis("r.json")) + "\n" == out
    assert "--E E" in Path("r.html").read_text(encoding="utf-8").split('class="answer"')[0]
    assert run(f"partition m.mat {SPRINGS} --groups 1").out.startswith("Warning:")
    assert "arning" not in run(f"analyze m.mat {SPRINGS} --E E").out


@pytest.mark.usefixtures("script")
def test_a_python_file_in_every_command(run):
    for name in "tasks", "make":
        status, out, err = run(f"analyze mine.py:{name} --json --Q 3")
        assert (status, err.split()[0], json.loads(out)["tasks"]["Q"]) == (0, "chatter", 3)
    assert "2 gains for 2 tasks" in run("partition mine.py:tasks --groups 2").out
    assert "all 3 tasks" in run("analyze mine.py:model --n-tasks 3").out
    assert json.loads(run("analyze mine.py:lag --R 3 --json").out)["tasks"]["R"] == 3
    assert "5 of 5" in run("validate mine.py:lag --gain 0.8 --samples 5").out
    Path("table.csv").write_text("a\n0.7\n0.9\n")
    assert "both tasks" in run("analyze table.csv --model mine.py:lag").out


@pytest.mark.usefixtures("script")
@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("analyze mine.py", "Known: tasks, model"),
        ("analyze mine.py:task", "Did you mean 'tasks'"),
        ("analyze mine.py:ranges", "must be tasks or a model, not a dict"),
        ("analyze mine.py:broken", "Line 11 raised ZeroDivisionError"),
        ("analyze yours.py:tasks", "No such file"),
        ("analyze mine.py:tasks --variable x", "no effect on a Python file"),
        ("analyze mine.py:tasks --n-tasks 3", "no effect"),
        ("analyze mine.py:tasks --out mine.py", "is the input"),
        ("analyze mine.py:tasks --out my_helper.py", "is the input"),
        ("analyze mine.py:tasks --out poles.txt", "is the input"),
        ("prove mine.py:tasks --gain 1", "a model is needed"),
    ],
)
def test_a_python_files_mistakes(run, line, words):
    status, _, err = run(line)
    assert status == 2
    assert words in err


@pytest.mark.usefixtures("script")
def test_only_a_typed_path_is_run(run):
    Path("sly.toml").write_text('model = "mine.py:model"\nn_tasks = 2')
    status, _, err = run("analyze sly.toml")
    assert (status, "chatter" in err) == (2, False)
    with pytest.raises(bl.FileFormatError, match="extension"):
        bl.load("mine.py:tasks")


@pytest.mark.sweep
@pytest.mark.parametrize("name", ["K.mat", "r.json"])
def test_a_gain_from_another_sample_time(run, name):
    run("analyze fleet.toml --save-gain K.mat --out r.json")
    assert "found at dt" not in run(f"analyze fleet.toml --gain {name}").out
    for flag in "--gain", "--initial-gain":
        out = run(f"analyze fleet.toml --dt 0.01 {flag} {name}").out
        assert out.startswith(f"Warning: The gain in '{name}' was found at dt = 0.05, but is")
    assert "dt = 0.05" in run(f"validate pendulum --dt 0.01 --samples 2 --gain {name}").err


@pytest.mark.parametrize(
    "line",
    [
        "analyze fleet.toml --max-steps",
        "partition fleet.toml --groups",
        "analyze fleet.toml --jobs",
        "validate pendulum --gain 5,1 --samples",
    ],
)
def test_a_count_is_whole(run, line):
    assert "must be a whole number, not '2.7'" in run(line, "2.7").err
    assert run(line, "nan").status == 2
    assert run(line, "1.0e0").status == 0


@posix
@pytest.mark.parametrize("spelt", ["k.csv", "./sub/../k.csv", "soft.csv", "hard.csv"])
@pytest.mark.parametrize("flags", ["--gain k.csv --out", "--initial-gain k.csv --save-gain"])
def test_no_output_replaces_an_input(run, flags, spelt):
    Path("k.csv").write_text("5,1.5")
    Path("sub").mkdir()
    Path("soft.csv").symlink_to("k.csv")
    Path("hard.csv").hardlink_to("k.csv")
    assert "is the input" in run(f"analyze fleet.toml {flags} {spelt}").err
    assert Path("k.csv").read_text() == "5,1.5"


@posix
def test_a_loop_of_links(run):
    Path("loop.json").symlink_to("loop.json")
    for line in "analyze loop.json", "analyze fleet.toml --out loop.json", "verify loop.json":
        status, _, err = run(line)
        assert (status, "symbolic links" in err) == (2, True)


@pytest.mark.sweep
@posix
@pytest.mark.parametrize("tail", ["/dev/stdout >> log", "log 2>> log", "/dev/fd/5 5>> log"])
def test_a_log_behind_a_stream_is_kept(run, tail):
    Path("log").write_text("earlier\n")
    assert shell(f"analyze fleet.toml --out {tail}").returncode == 2
    assert Path("log").read_text().startswith("earlier\n")


@pytest.mark.slow
@posix
def test_closed_streams(run):
    done = shell("analyze fleet.toml --save-gain K.npy >&-")
    assert (done.returncode, "Traceback" in done.stderr) == (1, False)
    assert "Standard output is closed" in done.stderr
    assert np.load("K.npy").shape == (1, 2)
    assert shell("analyze fleet.toml --save-gain K.npy 2>&-").returncode == 0
