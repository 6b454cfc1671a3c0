"""A shaped fleet is saved as its plants and its structure, and older files give the same fleet."""

import json

import attrs
import numpy as np
import pytest
from structures import running_design

import bisimlqr as bl
from cases import DATA

PINNED = DATA.parent


def tanks():
    return bl.load(DATA / "tanks.toml")


def pinned_fleet():
    tasks = tanks().with_limits(inputs=[1, 2]).measuring("h2,temp").with_integrators("h2", 5)
    tasks = tasks.with_delay([2, 0, 1]).scheduled([1, 2, 4]).with_noise([0.1, 0.2]).with_order(1)
    return tasks.tracking("h2").with_saturation(["0:5", 3]).requiring(min_damping=0.1)


def edited(path, change):
    content = json.loads(path.read_text())
    change(content)
    path.write_text(json.dumps(content))
    return path


def test_the_pinned_files_hold_the_whole_fleet_and_controller():
    tasks, built = bl.load(PINNED / "tasks-v4.toml"), pinned_fleet()
    for key in "A", "B", "Q", "R", "sigma0", "C", "N", "noise":
        np.testing.assert_allclose(getattr(tasks, key), getattr(built, key), rtol=1e-12, atol=1e-16)
    assert tasks._structure == built._structure
    analysis = bl.load_analysis(PINNED / "analysis-v4.json")
    assert bl.verify(analysis)
    laws = built.controller(analysis.gain), bl.load_controller(PINNED / "gain-v4.json")
    inputs = [bl.simulate(built, law, [1, -1, 2], 50, set_points=0.1)[1] for law in laws]
    np.testing.assert_allclose(*inputs, atol=1e-8)


@pytest.mark.parametrize("seed", range(6))
def test_a_file_holds_the_plants(tmp_path, seed):
    plants, _, tasks, _ = running_design(seed)
    bl.save(tasks, path := tmp_path / "fleet.json")
    assert json.loads(path.read_text())["tasks"][1]["A"] == plants.A[1].tolist()
    assert bl.load(path) == tasks == bl.TaskSet(list(tasks))
    assert tasks[[2, 0]].with_order(1) == bl.TaskSet([tasks[2], tasks[0]]).with_order(1)


def lifted_file(tasks, path):
    """The fleet as the releases with the formats 2 and 3 saved it."""
    from bisimlqr.files.fleets.writers import tasks_to_document

    path.write_text(json.dumps(tasks_to_document(tasks, lifted=True)))
    assert json.loads(path.read_text())["format_version"] < 4
    return path


@pytest.mark.parametrize("name", ["fleet.toml", "fleet.mat", "fleet.npz", "lifted.json"])
def test_a_weight_that_is_given_later_is_that_of_the_plants(tmp_path, name):
    (lifted_file if "lifted" in name else bl.save)(tanks().with_delay(2), path := tmp_path / name)
    tasks = bl.load(path, Q=2, sigma0=1)
    assert tasks == bl.load(DATA / "tanks.toml", Q=2, sigma0=1, delay=2)
    assert bl.analyze(tasks, measures=[]).mean_cost == pytest.approx(84.98, abs=0.005)


def test_a_weight_as_large_as_the_lifted_state_is_kept_through_files_and_orders(tmp_path):
    bl.save(tanks().with_delay(1), path := tmp_path / "fleet.json")
    tasks = bl.load(path, Q=[1, 2, 3, 4, 5])
    bl.save(tasks, path)
    assert bl.load(path) == tasks
    assert bl.load(path).with_order(1).Q[0].diagonal().tolist() == [1, 2, 3, 4, 5, 0]


def test_a_weight_overrules_the_limits_that_it_replaces(tmp_path):
    bl.save(tanks().with_limits(2, [1, 4]).with_delay(1), path := tmp_path / "fleet.json")
    assert not {"Q", "R", "sigma0"} & json.loads(path.read_text()).keys()
    tasks = bl.load(path, R=3).with_integrators("h1")
    assert (tasks.R[0].diagonal().tolist(), tasks.Q[0, 0, 0]) == ([3, 3], 0.25)
    assert not any("Defaults" in note for note in tasks.notes)


def test_an_edit_of_the_controller_s_rows_is_refused():
    with pytest.raises(bl.InvalidTaskError, match="entries of A that belong to the controller"):
        bl.load(DATA / "leaky.toml")


@pytest.mark.parametrize(
    ("entry", "key", "value", "built"),
    [
        (0, "inputs", [3, 2], lambda t: t.with_limits(inputs=[3, 2]).with_integrators("h2")),
        (1, "Q", [[50]], lambda t: t.with_limits(inputs=[1, 2]).with_integrators("h2", 50)),
        (1, "states", [2], lambda t: t.with_limits(inputs=[1, 2]).with_integrators("temp")),
    ],
)
def test_an_edit_of_the_record_is_honoured_or_refused(tmp_path, entry, key, value, built):
    tasks = tanks().with_limits(inputs=[1, 2]).with_integrators("h2")
    bl.save(tasks, new := tmp_path / "new.json")
    old = lifted_file(tasks, tmp_path / "old.json")
    assert bl.load(old) == tasks
    for path in new, old:
        edited(path, lambda content: content["shaped"][entry].update({key: value}))
    assert bl.load(new) == built(tanks())
    with pytest.raises(bl.BisimLQRError, match=r"make them agree|belong to the controller"):
        bl.load(old)


def test_fleets_that_differ_only_in_the_kind_of_cost_are_unequal():
    task = bl.Task.from_continuous(-1, 1, 1, 1, dt=0.1, cost="integral")
    same = bl.Task(task.A, task.B, task.Q, task.R, N=task.N, dt=0.1)
    assert task != same
    assert bl.TaskSet([task]) != bl.TaskSet([same])


def test_measuring_warns_where_it_drops_an_integrator():
    with pytest.warns(bl.BisimLQRWarning, match=r"not to see 'int\(h2\)'"):
        tanks().with_integrators("h2").measuring("h2")


def test_tasks_whose_weights_were_changed_lose_their_limits():
    tasks = bl.TaskSet(attrs.evolve(t, Q=7) for t in tanks().with_limits(2, 3))
    assert tasks.with_delay(1).Q[0].diagonal().tolist() == [7, 7, 7, 0, 0]
