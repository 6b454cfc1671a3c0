import json
from pathlib import Path

import pytest

import bisimlqr as bl


def test_help_and_version(run):
    assert "partition" in run("--help").out
    assert run("--version").out.strip() == bl.__version__
    assert run("analyse fleet.toml").status == 2


def test_verify(run):
    run("analyze fleet.toml --out r.json")
    assert run("verify r.json")[:2] == (0, f"{bl.verify(bl.load_analysis('r.json'))}\n")
    assert run("verify opposed.json").status == 2

    document = json.loads(Path("r.json").read_text())
    document["heterogeneity"]["bisimulation"]["certificates"]["rates"][1] *= 1.01
    Path("r.json").write_text(json.dumps(document))
    status, out, _ = run("verify r.json --json")
    assert (status, json.loads(out)["verified"]) == (1, False)
    assert "'task 1' and 'task 3'" in out

    document["tasks"]["tasks"][1]["R"] = -1
    Path("r.json").write_text(json.dumps(document))
    status, out, _ = run("verify r.json")
    assert status == 1
    assert "'task 2'" in out


def test_partition(run):
    status, out, _ = run("partition opposed.json --groups 2 --plot loss.png")
    assert status == 0
    assert "stabilise the fleet with 1 gain" in out
    assert Path("loss.png").read_bytes().startswith(b"\x89PNG")

    document = json.loads(run("partition fleet.toml --max-loss 10 --json").out)
    assert document["labels"] == bl.partition(bl.load("fleet.toml"), max_loss=10).labels.tolist()
    assert document["worst_ratio"] <= 1.1 < document["path"][-2]["worst_ratio"]


@pytest.mark.parametrize(
    ("options", "status"),
    [("--groups 1", 3), ("--groups 3", 2), ("", 2), ("--groups 1 --plot a.b", 2)],
)
def test_partition_refusals(run, options, status):
    assert run(f"partition opposed.json {options}").status == status


def test_validate(run):
    expected = bl.validate("pendulum", [5, 1.5], n_samples=50, rng=3)
    assert run("validate pendulum --gain 5,1.5 --samples 50 --seed 3").out == f"{expected}\n"

    Path("heavy.toml").write_text('model = "pendulum"\n[ranges]\nmass = [40, 50]\n')
    document = json.loads(run("validate heavy.toml --gain 5,1.5 --samples 20 --json").out)
    assert (document["stable_share"], document["quantiles"]["0.5"]) == (0, "inf")
    assert 40 <= document["worst_parameters"]["mass"] <= 50
    assert "must be 2 x 3" in run("validate unicycle --gain 1 --samples 2").err


@pytest.mark.parametrize("name", ["held.mat", "held.json"])
def test_validate_takes_a_held_out_fleet(run, name):
    bl.save([bl.Task(a, 1, 1, 1) for a in (0.5, 1.2, 1.7)], name)
    assert "2 of 3 held-out plants" in run(f"validate {name} --gain 0.6").out
    assert "Every task of a fleet" in run(f"validate {name} --gain 0.6 --samples 2").err


def test_validate_keeps_to_the_sample_time_of_the_design(run):
    run("analyze fleet.toml --dt 0.01 --out fine.json")
    assert "Pass --dt 0.01" in run("validate pendulum --gain fine.json --samples 5").err
    for model in "pendulum", "fleet.toml":
        assert "at dt = 0.01" in run(f"validate {model} --gain fine.json --samples 5 --dt .01").out


def test_a_task_file_sets_the_options_of_its_model(run):
    text = 'model = "pendulum"\nn_tasks = 2\n[options]\ngravity = 1.6\n'
    Path("moon.toml").write_text(text)
    assert bl.load("moon.toml") == bl.sample(bl.Pendulum(gravity=1.6), 2, rng=0)
    Path("moon.toml").write_text(text.replace("gravity", "gravty"))
    assert "Did you mean 'gravity'" in run("analyze moon.toml").err


def test_list(run):
    entries = {entry["name"]: entry for entry in json.loads(run("list --json").out)["Optimizer"]}
    assert entries["policy-gradient"]["options"]["step_size"] == 0.01
    assert entries["newton"]["origin"] == "bisimlqr"
    assert "solver=closed-form-sdp" in run("list").out


@pytest.mark.slow
def test_reproduce(run):
    status, out, _ = run("reproduce --out paper/run --fleets 1 --max-steps 20 --jobs 1")
    assert status == 0
    assert "99.9998%" in out
    folder = Path("paper/run")
    assert len(list(folder.glob("*.png"))) == 3
    assert "| pendulum: baseline | 2.3e6 |" in (folder / "results.md").read_text()
    assert json.loads((folder / "results.json").read_text())["pendulums"]["steps"] == [20]
    assert run("reproduce --out fleet.toml").status == 2


def test_a_partition_gives_the_price_of_its_requirements(run):
    bl.save(tasks := bl.sample("pendulum", 6, rng=0), "six.json")
    out = " ".join(run("partition six.json --groups 1 --min-phase-margin 20").out.split())
    assert f"without them the mean cost of these groups is {bl.analyze(tasks).mean_cost:.5g}" in out
