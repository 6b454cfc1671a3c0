"""Operating points and equations in task files, saved fleets and saved results."""

import json

import numpy as np
import pytest
from scipy.io import savemat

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


@pytest.mark.slow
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


@pytest.mark.parametrize("form", ["columns", "signals", "structs"])
def test_a_matlab_file_gives_trims(tmp_path, form):
    A, B = np.dstack([a * np.eye(2) for a in (0.5, 0.6, 0.7)]), np.array([[1.0], [2]])
    x, u = np.array([[1.0, 2, 3], [4, 5, 6]]), np.array([[7.0, 8, 9]])
    variables = {"A": A, "B": B, "Ts": 1.0, "state_names": np.array(["p", "q"], object)}
    if form == "structs":
        points = [(x[:, k], u[:, k]) for k in range(3)]
        variables["operating_point"] = np.array(points, [("x", object), ("u", object)])
    else:
        named = {"p": x[0], "q": x[1], "u1": u}
        variables["operating_point"] = {"x": x, "u": u} if form == "columns" else named
    savemat(path := tmp_path / "trims.mat", variables)
    assert dict(bl.load(path)[1].operating_point) == {"p": 2, "q": 5, "u1": 8}
    assert dict(bl.load(path, states="q")[2].operating_point) == {"q": 6, "u1": 9}
    assert "operating_point" not in " ".join(bl.load(path).notes)


@pytest.mark.parametrize(
    ("trims", "text"),
    [
        ({"x": np.ones((2, 4))}, "2 numbers for each of the 3"),
        ({"x": np.ones((2, 3))}, "also needs 'u1'"),
    ],
)
def test_bad_trims_in_a_matlab_file_are_named(tmp_path, trims, text):
    variables = {
        "A": np.full((2, 2, 3), 0.4) + 0.1 * np.eye(2)[..., None],
        "B": np.ones((2, 1)),
        "Ts": 1.0,
    }
    savemat(tmp_path / "other.mat", variables | {"operating_point": {"altitude": 3.0}})
    assert "Ignored variables: 'operating_point'." in bl.load(tmp_path / "other.mat").notes
    savemat(tmp_path / "trims.mat", variables | {"operating_point": trims})
    with pytest.raises(bl.BisimLQRError, match=text):
        bl.load(tmp_path / "trims.mat")


FORMULAS = """
time = "continuous"
dt = 1
state_names = ["level"]
input_names = ["flow"]
A = "-outlet/(2*sqrt(h))"
B = 1
operating_point = { level = "h", flow = "outlet*sqrt(h)" }
[ranges]
h = [1, 4]
outlet = [0.4, 0.6]
"""


@pytest.mark.slow
def test_formulas_give_an_operating_point_which_a_proof_keeps_within_limits(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "tank.toml").write_text(FORMULAS)
    command = ["prove", "tank.toml", "--track", "level", "--out", "p.json", "--saturate"]
    assert main([*command, "0.1:1.19"]) == 1
    assert main([*command, "0.1:1.21"]) == 0
    assert main(["verify", "p.json"]) == 0
    running = bl.load_controller("p.json").start()
    assert running.step([2.25], [2.25]) == pytest.approx([0.75], rel=0.05)


@pytest.mark.slow
def test_formulas_with_an_operating_point_are_fitted_to_an_absolute_log(tmp_path):
    (tmp_path / "tank.toml").write_text(FORMULAS.replace("h = [1, 4]", "h = 4"))
    model = bl.load_model(tmp_path / "tank.toml")
    task, x, lines = model.task({"h": 4, "outlet": 0.45}), 4.2, ["time,flow,level"]
    for t, u in enumerate(np.repeat([0.8, 1, 0.9], 20)):
        lines.append(f"{t},{u},{x}")
        x = 4 + task.A.item() * (x - 4) + task.B.item() * (u - 0.9)
    (tmp_path / "log.csv").write_text("\n".join(lines))
    found = bl.fit(model, [tmp_path / "log.csv"])
    assert found.parameters["outlet"] == pytest.approx([0.45], rel=1e-4)
