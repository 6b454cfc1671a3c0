import json
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import scipy.io
from numpy.testing import assert_allclose

import bisimlqr as bl
from cases import PLANTS, ROOT, needs_plants

FLEET = bl.sample("pendulum", 4, rng=0)


def test_the_default_output_is_the_librarys(run):
    analysis = bl.analyze(bl.load("fleet.toml").requiring(min_phase_margin=20))
    assert run("analyze fleet.toml --min-phase-margin 20") == (0, f"{analysis}\n", "")
    # For a fragile gain, only the command adds a price to the warning.
    outputs = run("analyze fleet.toml").out, f"{bl.analyze(bl.load('fleet.toml'))}\n"
    assert len({text.split("\n\n", 1)[1] for text in outputs}) == 1


@pytest.mark.slow
@needs_plants
def test_the_bicycle(run):
    status, out, _ = run("analyze", str(PLANTS / "bicycle.json"))
    assert status == 0
    assert "'6 m/s' pays most: it costs 20.7 times" in out
    assert "continuous time" in out
    warning, result = out.split("\n\n", 1)
    assert (len(warning.splitlines()), "fragile" in warning) == (2, True)
    assert len(result.splitlines()) <= 24


def test_json_alone_is_on_standard_output(run):
    status, out, err = run("analyze fleet.toml --json")
    assert status == 0
    assert_allclose(json.loads(out)["gain"], bl.optimize(FLEET).gain)
    assert "discrete time" in err


def test_options_reach_the_implementations(run):
    document = json.loads(
        run(
            "analyze fleet.toml --json --optimizer policy-gradient --step-size 0.02 --max-steps 5 "
            "--measure bisimulation --measure envelope,baseline --solver direct-socp --backend scs "
            "--margin 0.01 --lyapunov schur --option envelope.max-horizon=64 "
            "--option baseline.as_published=True --option policy-gradient.tolerance=0"
        ).out
    )
    options = {name: entry["options"] for name, entry in document["heterogeneity"].items()}
    solver = {"name": "direct-socp", "backend": "scs", "margin": 0.01, "max_iterations": None}
    assert options == {
        "bisimulation": {"solver": solver},
        "envelope": {"max_horizon": 64},
        "baseline": {"as_published": True},
    }
    assert document["trajectory"]["options"] == {"step_size": 0.02, "tolerance": 0, "max_steps": 5}
    assert document["lyapunov"] == "schur"


@pytest.mark.slow
def test_from_matlab_to_files_and_back(run):
    A, B = np.dstack([[[0, 1], [a, 0]] for a in (1, 2, 3)]), np.array([[0], [1]])
    scipy.io.savemat("plants.mat", {"A": A, "B": B})
    reading = "analyze plants.mat --continuous --dt 0.1 --Q 10,1 --R 0.5 --sigma0 [2,1;1,2]"
    status, out, err = run(f"{reading} --out r.json --html r.html --save-gain K.mat")
    assert status == 0
    assert "zero-order hold at dt = 0.1" in out
    assert err.count("Wrote") == 3

    tasks = [
        bl.Task.from_continuous(A[..., k], B, [10, 1], 0.5, dt=0.1, sigma0=[[2, 1], [1, 2]])
        for k in range(3)
    ]
    assert bl.load_analysis("r.json").tasks == bl.TaskSet(tasks)
    assert_allclose(scipy.io.loadmat("K.mat")["K"], bl.optimize(tasks).gain)
    assert "pays most" in Path("r.html").read_text(encoding="utf-8")
    assert "The given gain" in run(f"{reading} --gain K.mat").out


@pytest.mark.parametrize("text", ["5 1.5", "5,1.5", "[5, 1.5]", "[[5, 1.5]]", "[5 1.5;]"])
def test_a_gain_can_be_typed(run, text):
    assert json.loads(run("analyze fleet.toml --json --gain", text).out)["gain"] == [[5, 1.5]]


@pytest.mark.parametrize(
    ("line", "status", "message"),
    [
        ("opposed.json", 3, "bisimlqr partition"),
        ("missing.toml", 2, "missing.toml"),
        ("fleet.toml --gain -1,0", 2, "does not stabilise 'task"),
        ("fleet.toml --gain 5;2", 2, "transposed"),
        ("fleet.toml --initial-gain 0,0", 2, "does not stabilise"),
        ("fleet.toml --gain 5,2 --optimizer minimax", 2, "--optimizer has no effect"),
        ("fleet.toml --measure envelop", 2, "Did you mean 'envelope'"),
        ("fleet.toml --backend clarabell", 2, "Did you mean 'clarabel'"),
        ("fleet.toml --step-size 0.1", 2, "--optimizer policy-gradient"),
        ("fleet.toml --measure exact --solver joint-sdp", 2, "--measure bisimulation"),
        ("fleet.toml --option newton.tolerence=1", 2, "Did you mean 'tolerance'"),
        ("fleet.toml --option minimax.tolerance=1", 2, "this run uses"),
        ("fleet.toml --option newton.tolerance=tight", 2, "positive number"),
        ("fleet.toml --option tolerance", 2, "NAME.OPTION=VALUE"),
        ("fleet.toml --Q eye(2)", 2, "--Q must be numbers"),
        ("fleet.toml --dt fast", 2, "--dt"),
        ("fleet.toml --jobs 0", 2, "--jobs"),
        ("fleet.toml --jobs 2 --dask here", 2, "not both"),
        ("fleet.toml --out fleet.toml", 2, "is the input"),
        # With a fleet that would end in status 3, status 2 shows that the refusal came first.
        ("opposed.json --html no/such/report.html", 2, "folder does not exist"),
        ("opposed.json --save-gain K.xlsx", 2, ".mat"),
    ],
)
def test_mistakes(run, line, status, message):
    outcome = run(f"analyze {line}")
    assert (outcome.status, outcome.out) == (status, "")
    assert message in outcome.err
    assert outcome.err.count("\n") == 1


def test_continuous_matrices_read_as_discrete_are_pointed_out_on_failure(run):
    np.savez("plants.npz", A=[[[3.0]], [[3.0]]], B=[[[1.0]], [[9.0]]])
    for line in (
        "analyze plants.npz",
        "analyze plants.npz --gain 4",
        "partition plants.npz --groups 1",
    ):
        assert "--continuous" in run(line).err
    assert run("analyze plants.npz --continuous --dt 0.01").status == 0


def test_a_saved_analysis_is_not_a_task_file(run):
    run("analyze fleet.toml --out r.json")
    assert "is a saved analysis" in run("analyze r.json").err


def test_a_destabilising_step_is_a_warning(run, recwarn):
    status, out, err = run("analyze fleet.toml --optimizer policy-gradient --step-size 1000")
    assert status == 0
    assert err.startswith("warning: Step 1")
    assert "would destabilise" in out


@pytest.mark.parametrize(
    ("error", "status"), [(KeyboardInterrupt, 130), (MemoryError, 1), (bl.SolverError("no"), 1)]
)
def test_a_failed_run_leaves_earlier_files_whole(run, monkeypatch, error, status):
    def fail(*_):
        raise error

    Path("r.json").write_text("earlier")
    monkeypatch.setattr("bisimlqr.bisim.backends.native.solve_native", fail)
    assert run("analyze fleet.toml --out r.json").status == status
    assert Path("r.json").read_text() == "earlier"


def test_long_work_draws_a_bar_on_a_terminal_only(run, monkeypatch):
    monkeypatch.setattr("bisimlqr.cli.console._QUIET_SECONDS", 0)
    monkeypatch.delenv("FORCE_COLOR", raising=False)
    assert run("analyze fleet.toml").err.strip() == ""
    monkeypatch.setenv("FORCE_COLOR", "1")
    monkeypatch.setenv("TERM", "xterm")
    assert "%" in run("analyze fleet.toml").err


@pytest.mark.sweep
@pytest.mark.parametrize(
    "example",  # the oven's files are for a fit, which the page on logs runs
    [p for p in sorted((ROOT / "examples").glob("*.[tc][os][mv]*")) if "oven" not in p.name],
    ids=lambda p: p.name,
)
def test_the_examples(run, example):
    model = ["--model", "pendulum"] if example.suffix == ".csv" else []
    assert "pays most" in run("analyze", str(example), *model).out


@pytest.mark.slow
def test_as_a_process_on_a_console_without_unicode(tmp_path):
    bl.save([bl.Task(0.5, 1, 1, 1, name="[/bold]倒立")], tmp_path / "one.json")
    done = subprocess.run(
        [sys.executable, "-m", "bisimlqr", "analyze", tmp_path / "one.json"],
        capture_output=True,
        env=os.environ | {"PYTHONIOENCODING": "ascii"},
    )
    assert (done.returncode, done.stderr) == (0, b"")
    assert b"[/bold]\\u5012" in done.stdout
