"""Proofs from the command."""

import json
from pathlib import Path

import numpy as np
import pytest
import scipy.io
from files.samples import pages

import bisimlqr as bl
from cases import ROOT, cars

MODELS = ROOT / "tests" / "data" / "models"


@pytest.mark.slow
def test_a_design_is_saved_verified_drawn_and_used_again(run):
    line = "prove --schedule v --delay 1 --out proof.json --html page.html --save-gain K.mat"
    outcome = run(line, bicycle := str(ROOT / "examples" / "bicycle.toml"))
    assert (outcome.status, outcome.out[:7]) == (0, "Proved:")
    assert "cover the range" in run("verify proof.json").out
    assert Path("page.html").read_text("utf-8").count("<img") == 6
    for saved in "proof.json", "K.mat":
        assert run(f"prove --gain {saved}", bicycle).out.splitlines()[0] in outcome.out
    assert "stabilises 20 of 20" in run("validate --gain proof.json --samples 20", bicycle).out


@pytest.mark.sweep
@pytest.mark.parametrize(
    ("flags", "verdict"), [("--gain 1,1", "refuted"), ("--max-boxes 3", "undecided")]
)
def test_anything_but_a_proof_has_status_1(run, flags, verdict):
    outcome = run(
        f"prove {flags} --json --out proof.json --html page.html", str(MODELS / "pendulum.toml")
    )
    assert (outcome.status, json.loads(outcome.out)["verdict"]) == (1, verdict)
    assert run("verify proof.json").status == 0


@pytest.mark.slow
def test_a_page_shows_a_controller_with_states_as_the_terminal_does(run):
    Path("lag.toml").write_text('A = "a"\nB = 1\nnoise = 1\n[ranges]\na = [0.5, 0.6]')
    outcome = run("prove lag.toml --order 1 --integrate x1 --html page.html")
    page = Path("page.html").read_text("utf-8")
    assert "y includes 'int(x1)'." in outcome.out
    assert all(f"<h4>{key}</h4>" in page for key in "ABCD")
    assert ("Here y includes" in page, "frequency response" in page) == (True, True)


def test_between_the_plants_of_a_matlab_file(run):
    tasks = cars(masses=[1500])
    scipy.io.savemat(
        "cars.mat", {"A": pages(tasks.A), "B": pages(tasks.B), "V": [5, 15, 30, 45], "Ts": 0.02}
    )
    outcome = run("prove cars.mat --between V --schedule V --integrate x1 --out proof.json")
    assert "every interpolated plant between the 4 tasks is stable" in outcome.out
    assert np.shape(json.loads(Path("proof.json").read_text())["gain"]) == (1, 10)
    assert run("verify proof.json").status == 0


@pytest.mark.slow
def test_workers_give_the_same_proof(run):
    line, car = "prove --gain 0.32,0.06,1.2,0.13 --json", str(MODELS / "car.toml")
    assert run(line + " --jobs 2", car).out == run(line, car).out


@pytest.mark.slow
def test_a_design_starts_from_a_saved_gain_with_its_wiring(run):
    model = str(MODELS / "pendulum.toml")
    first = json.loads(run("prove --delay 1 --starts 1 --json --save-gain K.json", model).out)
    again = json.loads(run("prove --initial-gain K.json --json", model).out)
    np.testing.assert_allclose(again["gain"], first["gain"], rtol=1e-6)
    assert first["phase_margin_bound"] <= first["worst_phase_margin"]
    assert first["ratio_bound"] >= first["worst_ratio"]


@pytest.mark.parametrize(
    ("line", "key"),
    [("Q = [1, 2, 3]", "Q"), ("Delay = 10", "Delay"), ('[constants]\ntime = "discrete"', "time")],
)
def test_a_key_that_toml_put_into_the_last_table_is_refused(run, line, key):
    Path("model.toml").write_text(f"{(MODELS / 'pendulum.toml').read_text()}\n{line}\n")
    outcome = run("prove model.toml")
    assert outcome.status == 2
    assert f"'{key}' stands under [" in outcome.err
    assert "move it up" in outcome.err


def test_another_unused_name_gets_a_warning(run):
    Path("model.toml").write_text('dt = "1/10"\nA = "R/2"\nB = 1\n[ranges]\nR = [0, 1]\nq = 2\n')
    assert run("prove model.toml --gain 0").out.startswith("Warning: No formula uses 'q'.")
    assert "No formula uses 'q'." in run("prove model.toml --gain 0 --json").err


def test_assess_judges_the_corners_and_a_spread_of_a_models_range(run):
    model, gain = str(MODELS / "pendulum.toml"), [5.666301, 0.953816]
    found = json.loads(run("assess --gain 5.666301,0.953816 --json", model).out)
    assert len(set(found["names"])) == 4 + 32
    assert found["names"][np.argmin(found["phase_margins"])] == "length=1, mass=0.5"
    assert min(found["phase_margins"]) == pytest.approx(7.149, abs=1e-3)
    assert bl.assess(bl.load_model(model), gain).phase_margins.tolist() == found["phase_margins"]
    assert run("assess --gain 5.666301,0.953816 --min-phase-margin 10", model).status == 1
    car = run("assess --gain 0.32,0.06,1.2,0.13", str(MODELS / "car.toml")).out
    assert "(1) speed=35, mass=1900, front=1.5e+05, rear=1e+05" in car
    assert "FAILS" in run("assess pendulum --gain 1,1").out
    assert "no tasks" in run("assess --gain 1,1", model, str(MODELS / "car.toml")).err


def test_a_table_takes_its_model_from_a_file(run):
    Path("rig.csv").write_text("length,mass\n0.5,0.2\n1,0.4\n")
    assert "both tasks" in run("analyze rig.csv --model", str(MODELS / "pendulum.toml")).out


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("prove opposed.json", "--between"),
        ("prove pendulum --states x1", "needs --between"),
        ("prove pendulum --gain 5,1 --optimizer minimax", "no effect"),
        ("prove pendulum --gain 5,1 --starts 2", "--starts has no effect"),
        ("prove pendulum --gain 5,1 --initial-gain 5,1", "--initial-gain has no effect"),
        ("prove pendulum --tolerance 0", "positive"),
    ],
)
def test_bad_input(run, line, words):
    outcome = run(line)
    assert outcome.status == 2
    assert words in outcome.err


def test_a_delay_of_zero_leaves_an_earlier_delay_alone(run):
    bl.save(bl.TaskSet(bl.Task(0.5, b, 1, 1) for b in (0.8, 4)).with_delay(1), "f.json")
    assert (
        run("prove f.json --between 1,2 --delay 0 --gain 0.6,1 --save-gain K.h").out[:7]
        == "REFUTED"
    )
    assert not Path("K.h").exists()


@pytest.mark.slow
def test_options_beside_a_saved_gain_are_heeded_or_refused(run):
    model = str(MODELS / "pendulum.toml")
    run("prove --input-limits 5 --save-gain limits.json", model)
    assert "u1[-2]" in run("prove --gain limits.json --delay 2", model).out
    run("prove --delay 1 --save-gain delay.json", model)
    assert (
        "and 'u1[-1]', but is to serve" in run("prove --gain delay.json --integrate x1", model).err
    )


def test_a_schedule_on_listed_values_gets_its_name_from_the_options(run):
    model = str(MODELS / "pendulum.toml")
    lengths = [0.4, 0.7, 1.1]
    bl.save([bl.load_model(model).task({"length": x, "mass": 0.3}) for x in lengths], "f.json")
    run("analyze f.json --schedule 0.4,0.7,1.1 --save-gain K.json")
    assert "--schedule NAME" in run("prove --gain K.json", model).err
    assert "z = (length - 0.75) / 0.35" in run("prove --gain K.json --schedule length", model).out


def test_a_grid_of_plants_is_told_what_a_proof_needs(run):
    plants = {"A": [[[0.5, 0.6, 0.7]]], "B": 1, "V": [2, 1, 2], "Ts": 0.1}
    scipy.io.savemat("grid.mat", plants)
    assert "pass --between" in run("prove grid.mat").err
    assert "'task 1' and 'task 3' are both at 2" in run("prove grid.mat --between V").err


SEESAW = 'A = [[0, "1.6*(1 - p)"], ["1.6*p", 0]]\nB = [0, 1]\nQ = 1\nR = 1\n[ranges]\np = [0, 1]\n'


@pytest.mark.parametrize(("rate", "verdict"), [("p=0.2", "proved"), ("p=inf", "refuted")])
def test_a_rate_decides_the_status_and_the_header(run, rate, verdict):
    Path("seesaw.toml").write_text(SEESAW)
    outcome = run(
        f"prove seesaw.toml --gain 0,0 --max-rate {rate} --json --out a.json --save-gain K.h"
    )
    found, proved = json.loads(outcome.out), verdict == "proved"
    assert (outcome.status, found["verdict"]) == (int(not proved), verdict)
    assert found["rates_proved"] == ({"p": 0.2} if proved else None)
    assert (found["rates_refuted"] is None) == Path("K.h").exists() == proved
    assert run("verify a.json").status == 0


@pytest.mark.parametrize(
    ("rate", "message"), [("p=fast", "must be like"), ("p,p=1", "twice"), ("2", "no parameter")]
)
def test_a_bad_rate_is_refused(run, rate, message):
    Path("seesaw.toml").write_text(SEESAW)
    outcome = run(f"prove seesaw.toml --max-rate {rate}")
    assert outcome.status == 2
    assert message in outcome.err
