"""Operating points and equations in task files, saved fleets and saved results."""

import json

import pytest

import bisimlqr as bl
from bisimlqr.cli import main
from cases import DATA

TRIMS = """
time = "discrete"
dt = 1
state_names = ["level"]
input_names = ["flow"]
B = 0.1
saturate = [5, 30]
tasks = [
    { A = 0.9, h = 1, wind = 0, operating_point = { level = 1, flow = 11 } },
    { A = 0.8, h = 2, wind = 3, operating_point = { level = 2, flow = 14 } },
]
"""


def levitators():
    model = bl.load_model(DATA.parent / "equations" / "levitator.toml")
    tasks = bl.sample(model, 4, rng=0).with_integrators("gap", 1e8).scheduled("height")
    return tasks.tracking("gap", rate=0.03)


def test_a_task_file_gives_trims_which_a_header_and_a_proof_follow(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "trims.toml").write_text(
        'feedforward = "wind"' + TRIMS.replace(" h = 1,", "").replace(" h = 2,", "")
    )
    running = bl.load("trims.toml").controller(2).start()
    assert running.step([1.5], values=[1.5]) == pytest.approx([12.5])
    (tmp_path / "line.toml").write_text(TRIMS.replace(" wind = 0,", "").replace(" wind = 3,", ""))
    assert main(["prove", "line.toml", "--between", "h", "--schedule", "h", "--out", "p.json"]) == 0
    assert main(["verify", "p.json"]) == 0
    assert bl.load_controller("p.json").start().step([1.5], values=[1.5]) == pytest.approx([12.5])
    assert main(["prove", "line.toml", "--between", "h", "--saturate", "5:13"]) == 1


@pytest.mark.parametrize("suffix", ["toml", "json", "mat", "npz"])
@pytest.mark.parametrize("nonlinear", [False, True])
def test_a_saved_fleet_gives_the_same_controller(tmp_path, suffix, nonlinear):
    (tmp_path / "trims.toml").write_text(TRIMS.replace(" wind = 0,", "").replace(" wind = 3,", ""))
    tasks = levitators() if nonlinear else bl.load(tmp_path / "trims.toml", schedule="h")
    bl.save(tasks, path := tmp_path / f"fleet.{suffix}")
    K = 0.1 * tasks.mask
    assert bl.load(path) == tasks
    assert bl.load(path).controller(K) == tasks.controller(K)
    assert bool(bl.load(path)._dynamics) == nonlinear


def test_a_saved_analysis_keeps_its_equations_and_they_must_give_its_plants(tmp_path):
    analysis = bl.analyze(levitators(), starts=1, measures=[])
    bl.save_analysis(analysis, path := tmp_path / "analysis.json")
    assert bl.verify(bl.load_analysis(path))
    assert bl.load_controller(path) == analysis.controller
    content = json.loads(path.read_text())
    content["tasks"]["shaped"][-1]["model"]["constants"]["g"] = 9
    path.write_text(json.dumps(content))
    with pytest.raises(bl.FileFormatError, match="not those of its equations"):
        bl.load_analysis(path)
