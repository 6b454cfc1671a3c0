import numpy as np
import pytest
from files.samples import refusal, write

import bisimlqr as bl
from bisimlqr import registry
from bisimlqr.files.fleets.task_files import load, load_model

HEAD = 'model = "pendulum"\n'
TASK = "[[tasks]]\nlength = 0.5\nMass = 0.25\n"


class Cart(bl.TaskModel):
    """Two parameters that differ only in case, and no options."""

    @property
    def ranges(self):
        return {"M": (1, 2), "m": (3, 4)}

    def build(self, parameters):
        return bl.Task(parameters["M"], parameters["m"], 1, 1)


@pytest.fixture
def toml(tmp_path):
    return lambda text: write(tmp_path / "fleet.toml", text)


def test_listed_parameters(toml):
    tasks = load(toml(f'Model = "Pendulum"\n{TASK}name = "short"\nq = 2\nR = 3'))
    expected = bl.Task([[1, 0.05], [1, 1]], [0, 0.8], 2, 3, sigma0=0.01, name="short", dt=0.05)
    assert tasks == bl.TaskSet([expected])
    assert tasks.notes == (
        "The model 'pendulum' gives discrete time at dt = 0.05.",
        "The model's own sigma0 = 0.01 I is used.",
    )


def test_settings_reach_parameters_and_options(toml):
    expected = bl.TaskSet([bl.Task([[1, 0.1], [2, 1]], [0, 1.6], 2, 3, sigma0=4, dt=0.1)])
    in_file = load(toml(f"{HEAD}Q = 2\nR = 3\nsigma0 = 4\ndt = 0.1\n{TASK}"))
    assert in_file == expected
    assert len(in_file.notes) == 1
    assert load(toml(TASK), model="pendulum", Q=2, R=3, sigma0=4, dt=0.1) == expected
    assert load(toml(HEAD + TASK), model=bl.Pendulum(dt=0.1, sigma0=4), Q=2, R=3) == expected


def test_drawn_tasks_are_those_of_sample(toml):
    assert load(toml(f"{HEAD}n_tasks = 4\nseed = 7")) == bl.sample("pendulum", 4, rng=7)
    tasks = load(toml(f"{HEAD}n_tasks = 4.0\nQ = 9\n[ranges]\nMASS = [5, 6]"), R=8)
    assert tasks == bl.sample("pendulum", 4, rng=0, ranges={"mass": (5, 6), "q": 9, "r": 8})
    assert tasks.notes[-1] == "Drawn at random with seed 0."


def test_load_model(toml):
    model = load_model(toml(f"{HEAD}dt = 0.01\nR = 2\n[ranges]\nmass = [0.1, 0.2]"))
    assert model.ranges == {"length": (0.5, 1), "mass": (0.1, 0.2), "q": (0.1, 0.5), "r": (2, 2)}
    assert bl.sample(model, 1)[0].dt == 0.01
    assert load_model(toml(HEAD + TASK)) == bl.Pendulum()
    assert "names no model" in refusal(toml("A = 1\nB = 1"), reader=load_model)


def test_a_plugin(toml, monkeypatch):
    monkeypatch.setitem(registry._classes, (bl.TaskModel.entry_point_group, "Cart"), Cart)
    path = toml('model = "Cart"\n[ranges]\nm = 9\n[[tasks]]\nM = 5\nm = 6')
    assert np.hstack([load(path).A, load(path).B]).ravel().tolist() == [5, 6]
    assert load_model(path).ranges == {"M": (1, 2), "m": (9, 9)}
    assert load(path, Q=2).Q.item() == 2
    assert bl.sample(load_model(toml('model = "Cart"\nR = 7')), 1).R.item() == 7


@pytest.mark.parametrize(
    ("text", "options", "words"),
    [
        (HEAD + TASK, {"Q": 1}, "No 'r' is given in task 1. Add it, or pass --R."),
        (HEAD + TASK + "lenght = 1", {}, "Did you mean 'length'?"),
        (HEAD + TASK, {"model": "unicycle"}, "names the model 'pendulum', not 'unicycle'"),
        (HEAD + TASK, {"continuous": True}, "A model makes discrete-time tasks"),
        (HEAD + TASK, {"model": bl.Pendulum(), "dt": 1}, "no parameter or free option for dt"),
        (HEAD + "dt = 1\n" + TASK, {"dt": 2}, "--dt differs"),
        (HEAD + "A = 1", {}, "Give the model or the matrices"),
        (HEAD + "seed = 1\n" + TASK, {}, "not both"),
        (HEAD + TASK + "[ranges]\nmas = [1, 2]", {}, "Did you mean 'mass'?"),
        (HEAD + "n_tasks = 2\nQ = [1, 2]", {}, "Q must be one number"),
        (HEAD + "n_tasks = 2\nQ = 1\nranges.q = 2", {}, "Both Q and ranges give 'q'"),
        (HEAD + "n_tasks = 2\nranges.mass = -1", {}, "Task 'task 1': The model fails at"),
        (HEAD + "n_tasks = 1_000_000_000", {}, "the limit for a file is 100,000"),
        (HEAD + "n_tasks = 2\nseed = -1", {}, "seed must be a whole number of at least 0"),
        (HEAD, {}, "List them, or give n_tasks and seed"),
        ('model = "pendulm"', {}, "Did you mean 'pendulum'?"),
    ],
)
def test_refusals(toml, text, options, words):
    assert words in refusal(toml(text), bl.BisimLQRError, **options)


@pytest.mark.parametrize(
    "text", [TASK + "q = 1", "n_tasks = 1\nranges.q = [1, 2]", "Q = 1\n" + TASK]
)
def test_a_weight_overrules_a_parameter(toml, text):
    assert load(toml(HEAD + text), Q=3, R=1).Q[0, 0, 0] == 3
