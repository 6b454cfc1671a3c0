"""Requirements in files and commands, and the warning about a fragile gain."""

import json
import shutil

import attrs
import numpy as np
import pytest
import scipy.io

import bisimlqr as bl
from bisimlqr.analysis.margin_price import cost_against_margin
from bisimlqr.cli import main
from cases import ROOT

PENDULUMS = bl.load(ROOT / "examples" / "pendulums.toml")


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    shutil.copy(ROOT / "examples" / "pendulums.toml", "p.toml")

    def run(line):
        status = main(line.split())
        return status, *(" ".join(text.split()) for text in capsys.readouterr())

    return run


def test_a_fragile_gain_comes_with_a_warning_and_a_price(run):
    status, out, _ = run("analyze p.toml --measure exact --save-gain K.json")
    assert status == 0
    assert out.startswith("Warning: The gain is fragile: the phase margin of 'task 6' is only 10.4")
    assert "--min-phase-margin 20 costs 18% more." in out
    assert run("assess p.toml --gain K.json")[1].startswith("Warning: The gain is fragile")
    assert run("partition p.toml --groups 1")[1].startswith("Warning: The gain is fragile")
    for command in "analyze p.toml --measure exact", "partition p.toml --groups 1":
        assert "fragile" in run(f"{command} --json")[2]
    assert "fragile" not in run("partition p.toml --groups 3")[1]


def test_a_design_says_what_binds_and_what_it_costs(run):
    status, out, _ = run("analyze p.toml --min-phase-margin 20 --min-damping 0.1 --out a.json")
    assert (status, "fragile" in out) == (0, False)
    assert "at least 20 degrees. It binds on 'task 2' and 'task 6'." in out
    assert "at least 0.1. It binds on no task." in out
    assert "Meeting the requirements costs 18% more" in out
    saved = bl.load_analysis("a.json")
    assert " ".join(str(saved).split()) == out
    np.testing.assert_allclose(
        saved.optimal_costs, bl.evaluate(PENDULUMS, saved.gain).optimal_costs
    )
    assert bl.verify(saved)
    stricter = attrs.evolve(saved, tasks=saved.tasks.requiring(min_phase_margin=20.01))
    assert "20.01 degrees fails on" in bl.verify(stricter).failures[0]


@pytest.mark.slow
def test_unmet_requirements_exit_with_3_and_save_no_gain(run, tmp_path):
    status, out, err = run("analyze p.toml --min-phase-margin 30 --save-gain K.mat --out a.json")
    assert status == 3
    assert out.startswith("No gain was found that meets the requirements.")
    assert "K.mat is not written" in err
    assert run("verify a.json")[0] == 0
    assert run("partition p.toml --groups 1 --min-phase-margin 30 --save-gain K.mat")[0] == 3
    assert not (tmp_path / "K.mat").exists()


@pytest.mark.parametrize("suffix", ["json", "mat"])
def test_a_saved_gain_keeps_its_requirements(run, suffix):
    run(f"analyze p.toml --measure exact --min-phase-margin 20 --save-gain K.{suffix}")
    status, out, _ = run(f"assess p.toml --gain K.{suffix} --min-damping 0.1")
    assert (status, out.count("Required and met")) == (0, 2)
    status, out, _ = run(f"assess p.toml --gain K.{suffix} --min-phase-margin 30 --json")
    assert status == 1
    found = json.loads(out)
    assert found["meets_requirements"] == [margin >= 30 for margin in found["phase_margins"]]
    assert run(f"analyze p.toml --measure exact --gain K.{suffix} --min-phase-margin 30")[0] == 1


def test_validate_counts_the_plants_that_meet_them():
    design = bl.analyze(PENDULUMS.requiring(min_phase_margin=20), measures=[])
    found = bl.validate("pendulum", design.controller, n_samples=100, rng=0)
    model = bl.create(bl.TaskModel, "pendulum")
    draws = zip(*found.parameters.values(), strict=True)
    plants = [model.task(dict(zip(found.parameters, draw, strict=True))) for draw in draws]
    count = (bl.assess(plants, design.gain).phase_margins >= 20).sum()
    assert 50 < found.n_meeting_requirements == count < 100
    assert f"{count} of the 100 plants meet" in str(found)
    assert bl.validate("pendulum", design.gain, n_samples=5).n_meeting_requirements is None


def test_keys_flags_and_names_give_the_same_fleet(run, tmp_path):
    wanted = PENDULUMS.requiring(min_damping=0.3)
    for key in "min_damping = 0.3", "require = {min-damping = {limit = 0.3}}":
        (tmp_path / "q.toml").write_text(f"{key}\n{(tmp_path / 'p.toml').read_text()}")
        assert bl.load("q.toml") == wanted
    for flags in (
        "--min-damping 0.3",
        "--require min-damping:limit=0.3",
        "--require min-damping --option min-damping.limit=0.3",
    ):
        run(f"analyze p.toml --measure exact {flags} --out a.json")
        assert bl.load_analysis("a.json").tasks.requirements == wanted.requirements
    for name in "f.json", "f.toml", "f.mat", "f.npz":
        bl.save(wanted.with_delay(1), name)
        assert bl.load(name).requirements == wanted.requirements
    assert run("analyze p.toml --require nothing")[0] == 2


def test_a_file_opens_without_its_plugin(run, tmp_path):
    bl.save_gain([6, 1.2], "K.json", tasks=PENDULUMS.requiring(min_damping=0.3))
    path = tmp_path / "K.json"
    path.write_text(path.read_text().replace("min-damping", "theirs"))
    with pytest.warns(bl.BisimLQRWarning, match="'theirs' is not installed"):
        assert bl.load_controller(path).gain.tolist() == [[6, 1.2]]


def test_the_pinned_file_opens_and_verifies():
    saved = bl.load_analysis(ROOT / "tests" / "data" / "requirements-v3.json")
    assert saved.tasks.requirements == PENDULUMS.requiring(min_phase_margin=20).requirements
    assert "costs 18% more" in str(saved)
    assert bl.verify(saved)


def test_the_curve_of_cost_against_margin():
    point = bl.evaluate(PENDULUMS, bl.optimize(PENDULUMS).gain)
    margins, costs = cost_against_margin(point, bl.Newton())
    np.testing.assert_allclose(margins, [10.42, 15, 20, 22.68], atol=0.06)
    assert costs[2] / costs[0] == pytest.approx(1.182, abs=1e-3)


def test_an_exported_gain_carries_the_warning(run, tmp_path):
    fragile, safe = (PENDULUMS.controller(K) for K in ([5.2, 1.43], [7, 1.24]))
    for name in "K.json", "K.mat", "K.h":
        for controller in fragile, safe:
            bl.save_gain(controller, name)
            text = (tmp_path / name).read_bytes()
            if name == "K.mat":
                text = str(scipy.io.loadmat(name).get("gain_warning")).encode()
            assert (b"fragile" in text) == (controller is fragile)
    bl.save_gain(fragile, "K.mat")
    assert bl.load_gain("K.mat").tolist() == [[5.2, 1.43]]
    with pytest.warns(bl.BisimLQRWarning, match="fragile"):
        bl.save_gain(fragile, "K.csv")
