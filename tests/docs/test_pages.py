"""Every example of the manual and the README, run in order in a folder of its own.

Blocks of Python and of shell commands are executed. A comment on the line before a block changes
that: ``file: NAME`` saves the block, ``output`` compares it with what the last one printed, and
``run by`` names what else runs it. ``output, but for its numbers`` is for a result whose digits
depend on the processor's rounding; the page's own test then checks the figures that do not.
"""

import contextlib
import io
import os
import re
import runpy
import shlex
import shutil
import subprocess
import sys
import types
import warnings
from pathlib import Path

import matplotlib.pyplot as plt
import nonlinear
import pytest
from headers import compiled

import bisimlqr as bl
from bisimlqr.cli import main
from cases import ROOT

BLOCK = re.compile(r"^(?:<!-- ([^\n]*) -->\n)?```(\S*)[^\n]*\n(.*?)^```$", re.MULTILINE | re.DOTALL)
PLAIN_COMMAND = re.compile(r"bisimlqr ([^#|&;<>$*`]*)(?:> (\S+))? *(?:#.*)?")
NUMBER = re.compile(r"-?\d[\d.,]*")
STEP_COUNT = re.compile(r"\d+ steps?(?= of ')")  # rounding decides whether a last step is taken
PLUGIN_PAGE = ROOT / "docs" / "plugins.md"
TUTORIAL = ROOT / "docs" / "tutorial.md"
MANUAL = sorted((ROOT / "docs").glob("*.md"))
PAGES = [ROOT / "README.md", *(page for page in MANUAL if page not in (PLUGIN_PAGE, TUTORIAL))]

pytestmark = pytest.mark.skipif(os.name != "posix", reason="the examples are for a POSIX shell")


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PATH", str(Path(sys.executable).parent), prepend=os.pathsep)
    monkeypatch.syspath_prepend(ROOT / "plugins" / "bisimlqr-learning" / "src")
    monkeypatch.setitem(sys.modules, "page", types.ModuleType("page"))
    yield tmp_path
    plt.close("all")


def shell(script):
    done = subprocess.run(["sh", "-ec", script], capture_output=True, text=True)
    assert done.returncode == 0, f"{script}\n{done.stdout}\n{done.stderr}"
    return done.stdout


def in_this_process(script):
    """As `shell`, but plain ``bisimlqr`` commands do not each start a new Python."""
    lines = script.replace("\\\n", " ").splitlines()
    commands = [PLAIN_COMMAND.fullmatch(line) for line in lines]
    if not all(commands):
        return shell(script)
    printed = ""
    for command in commands:
        with (
            contextlib.redirect_stdout(io.StringIO()) as output,
            warnings.catch_warnings(action="default"),
        ):
            assert main(shlex.split(command[1])) == 0, command[0]
        if command[2]:
            Path(command[2]).write_text(output.getvalue(), encoding="utf-8")
        else:
            printed += output.getvalue()
    return printed


def follow(page, run=in_this_process):
    """Run a page, and return all that it printed."""
    printed = []
    for comment, language, text in BLOCK.findall(page.read_text(encoding="utf-8")):
        if comment.startswith("file: "):
            Path(comment.removeprefix("file: ")).write_text(text, encoding="utf-8")
        elif comment == "output":
            assert STEP_COUNT.sub("#", printed[-1]) == STEP_COUNT.sub("#", text)
        elif comment == "output, but for its numbers":
            # A column is as wide as its numbers, so the words are compared without their spacing.
            assert NUMBER.sub("#", printed[-1]).split() == NUMBER.sub("#", text).split()
        elif comment.startswith("run by"):
            continue
        elif language == "sh":
            printed.append(run(text))
        elif language == "python":
            with contextlib.redirect_stdout(io.StringIO()) as output:
                exec(compile(text, page.name, "exec"), vars(sys.modules["page"]))
            printed.append(output.getvalue())
    return "".join(printed)


def slow_but_for_the_first(page):
    marks = [] if page.name in ("README.md", "start.md") else pytest.mark.slow
    return pytest.param(page, marks=marks, id=page.name)


@pytest.mark.parametrize("page", [slow_but_for_the_first(page) for page in PAGES])
def test_page(page):
    shutil.copytree(ROOT / "examples", "examples")
    assert "Traceback" not in follow(page)


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("cc"), reason="needs a C compiler")
def test_the_tutorial():
    shutil.copytree(ROOT / "examples", "examples")
    printed, shown = follow(TUTORIAL), TUTORIAL.read_text(encoding="utf-8")
    printed, shown = (" ".join(text.split()) for text in (printed, shown))
    # Under four BLAS kernels, the bound spread by 0.5%, and the other figures by 0.11% at most.
    for figure, spread in {
        r"phase margin of at least (\S+) degrees, and": 0,
        r"least phase margin +25 +(\S+)": 0.001,
        r"highest cost +(\d\S+)": 0.01,
        r"highest cost +\d\S+ +(\S+)": 0.003,
        r"by itself \(spectral radius (\S+)\)": 0.001,
    }.items():
        ours, theirs = (float(re.search(figure, text)[1]) for text in (printed, shown))
        assert ours == pytest.approx(theirs, rel=spread), figure

    drawn = {path.name for path in Path().glob("*.png")}
    assert drawn == {path.name for path in (ROOT / "docs" / "images").glob("robot-*.png")}

    assert "up to 10 that it can hold, and one fails at a step of 14.1" in printed

    # The header drives the lightest robot as the page says, and cannot hold it at 14 rad/s.
    controller = bl.load("examples/robot_equations.toml").tracking("wheel_rate", rate=10)
    step, reset = compiled(Path.cwd(), controller.controller(bl.load_gain("proof.json")), "float32")

    def drive(speed):
        def law(_, x):
            return step([x[0] - x[1], x[2] - x[3], x[3]], speed)

        reset()
        return nonlinear.run(nonlinear.robot, [{"m": 0.5, "l": 0.06}] * 300, law, [0] * 4, 0.01)[0]

    overshoot = float(re.search(r"light, low +(\S+)%", printed)[1])
    assert drive(10)[:, 2].max() == pytest.approx(10 + overshoot / 10, abs=0.01)
    assert abs(drive(14.1)[:, 1]).max() > 1.5


def test_the_tutorial_shows_the_model_that_it_runs():
    model = (ROOT / "examples" / "robot_equations.toml").read_text(encoding="utf-8")
    assert f"```toml\n{model}```" in TUTORIAL.read_text(encoding="utf-8")


def test_the_readme_lists_every_page():
    readme = (ROOT / "README.md").read_text(encoding="utf-8")
    listed = re.findall(r"^\| \[.*\]\(docs/(.*)\) \|", readme, re.MULTILINE)
    assert sorted([*listed, "index.md"]) == [page.name for page in MANUAL]


@pytest.mark.parametrize("interface", bl.registry.Component.__subclasses__())
def test_the_manual_names_every_built_in(interface):
    text = "".join(page.read_text(encoding="utf-8") for page in MANUAL).replace("_", "-")
    for entry in (bl.registry.describe(interface, name) for name in bl.available(interface)):
        assert entry["origin"] != "bisimlqr" or re.search(rf'[`"-]{entry["name"]}[`" =]', text)


@pytest.mark.slow
def test_the_quadrotor_example(capsys):
    runpy.run_path(str(ROOT / "examples" / "quadrotor.py"), run_name="__main__")
    assert "stabilises all 6 tasks" in capsys.readouterr().out
    assert {path.name for path in Path().iterdir()} == {"quadrotor.html", "quadrotor.png"}


@pytest.mark.installs
def test_the_plugin_page(tmp_path_factory, monkeypatch):
    site = str(tmp_path_factory.mktemp("site"))  # keeps the plugin out of this environment
    monkeypatch.setenv("PIP_TARGET", site)
    monkeypatch.setenv("PYTHONPATH", site)
    printed = follow(PLUGIN_PAGE, run=shell)
    assert "1 passed" in printed
    assert "via-mean (via-mean 0.1)" in printed
    assert re.search(r"by measure: exact [\d.]+, via-mean [\d.]+, envelope", printed)
    assert "Success" in shell("mypy --strict via_mean.py test_via_mean.py")
