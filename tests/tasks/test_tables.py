"""Gain tables: their terms, their breakpoints, designs with them, and their printed form."""

import itertools

import attrs
import numpy as np
import pytest
from scipy.interpolate import RegularGridInterpolator
from structures import VALUES, random_plants

import bisimlqr as bl
from cases import PLANTS, cars

BICYCLE = PLANTS / "bicycle.json"
AXES = {"speed": [5.0, 15, 45], "mass": [1300.0, 1900]}


def ramp(values, slopes, units=(1.0, 1.0, 1.0)):
    """Plants with two states whose input's effect is `slopes`, in these units of x and u."""
    T, u = np.diag(units[:2]), units[2]
    inverse = np.linalg.inv(T)
    A = T @ [[1.1, 0.2], [0, 0.9]] @ inverse
    tasks = [bl.Task(A, T @ [[0.1], [b]] / u, inverse**2, u**-2, sigma0=T**2) for b in slopes]
    return bl.TaskSet(tasks), {"v": values}


def test_a_table_interpolates_and_holds():
    schedule, rng = (
        cars().scheduled("speed,mass", breakpoints=AXES).schedule,
        np.random.default_rng(0),
    )
    blocks, points = rng.standard_normal((3, 2, 2, 5)), rng.uniform([0, 1000], [50, 2000], (200, 2))
    expected = RegularGridInterpolator(tuple(AXES.values()), blocks)(
        points.clip([5, 1300], [45, 1900])
    )
    gain = np.hstack(blocks.reshape(6, 2, 5))
    np.testing.assert_allclose(schedule.gain_at(gain, points), expected, rtol=0, atol=1e-14)
    assert schedule.terms[:2] == ["[speed=5 mass=1300]", "[speed=5 mass=1900]"]


def test_distant_rows_count_for_exactly_nothing():
    tasks, values = ramp(points := [0.1, 0.3, 0.7, 1.9], [1, 2, 3, 4])
    assert (tasks.scheduled(values, breakpoints=points).schedule.factors(points) == np.eye(4)).all()


@pytest.mark.sweep
@pytest.mark.skipif(not BICYCLE.exists(), reason="the bicycle's plants are not here")
@pytest.mark.parametrize(
    ("options", "mean", "worst"),
    [
        ({"degree": 2}, 27937.987, 2.43),
        ({"degree": 3}, 26599.286, 1.24),
        ({"breakpoints": [1, 4, 10]}, 27458.101, 1.77),
        ({"breakpoints": [1, 2, 4, 10]}, 26209.612, 1.20),
        ({"breakpoints": 3}, 27458.101, 1.77),
        ({"breakpoints": 4}, 26209.612, 1.20),
    ],
)
def test_the_bicycle(options, mean, worst):
    analysis = bl.analyze(bl.load(BICYCLE).scheduled(range(1, 11), **options))
    assert analysis.costs.mean() == pytest.approx(mean, rel=1e-7)
    assert analysis.ratios.max() == pytest.approx(worst, abs=0.005)


@pytest.mark.parametrize("optimizer", ["newton", "policy-gradient", "minimax"])
def test_a_row_for_each_plant_is_its_own_best_gain(optimizer):
    tasks, values = ramp([1, 2, 7], [0.2, -1, 3])
    table = tasks.scheduled(values, breakpoints=3)
    own = [bl.optimize(tasks[k : k + 1]).gain for k in range(3)]
    found = bl.optimize(table, optimizer=optimizer).gain
    np.testing.assert_allclose(table.schedule.split(found), own, rtol=1e-4)


def test_two_breakpoints_are_a_line_under_any_structure():
    plants = cars().measuring("offset,heading,yaw").with_integrators("offset").with_delay(1)
    plants = plants.masked([1, 1, 1, 1, 0]).with_noise(0.01)
    # A search under requirements stops once a step promises under 1e-8, and Newton's much later.
    for fleet, precision in (plants, 1e-12), (plants.requiring(min_phase_margin=40), 2e-8):
        line, table = (bl.optimize(fleet.scheduled("speed", breakpoints=n)) for n in (None, 2))
        assert table.costs[-1].mean() == pytest.approx(line.costs[-1].mean(), rel=precision)


def test_a_table_of_controllers_with_a_state():
    tasks, values = ramp([1, 2], [0.5, 2])
    tasks = tasks.measuring("x1").with_noise(0.3).with_order(1)
    own = [bl.analyze(tasks[k : k + 1]).costs[0] for k in range(2)]
    assert bl.analyze(tasks.scheduled(values, breakpoints=2)).costs == pytest.approx(own, rel=1e-5)


@pytest.mark.parametrize("units", [(1, 1, 1), (1e4, 1e-3, 50)])
@pytest.mark.parametrize(("origin", "size"), [(0, 1), (-273, 1e-3), (5, -3.6)])
def test_a_count_goes_where_the_plants_change_in_any_units(units, origin, size):
    steps = np.arange(21.0)
    tasks, values = ramp(origin + size * steps, np.interp(steps, [14, 17], [1, 1.3]), units)
    (found,) = tasks.scheduled(values, breakpoints=4).schedule.breakpoints
    assert found == tuple(sorted(values["v"][[0, 14, 17, 20]]))


def test_plants_that_do_not_change_get_even_breakpoints():
    tasks, values = ramp(np.arange(13.0), np.ones(13))
    assert tasks.scheduled(values, breakpoints=4).schedule.breakpoints == ((0, 4, 8, 12),)


@pytest.mark.parametrize(
    ("values", "options", "message"),
    [
        ("speed", {"breakpoints": [5, 8, 12, 45]}, "at 'speed=8', since none lies"),
        ("speed", {"breakpoints": [5, 45, 60]}, "at 'speed=60', since none lies"),
        ("speed", {"breakpoints": [5, 10, 20, 30, 45]}, "'speed=10' and 'speed=20', since too few"),
        ("speed", {"breakpoints": 5}, "4 distinct values of 'speed'"),
        ("speed", {"breakpoints": 1}, "number of breakpoints"),
        ("speed", {"breakpoints": True}, "number of breakpoints"),
        ("speed", {"breakpoints": 2.5}, "two or more numbers"),
        ("speed", {"breakpoints": [5, 5, 45]}, "each above the one before"),
        ("speed", {"breakpoints": [5, np.nan]}, "breakpoints of 'speed'"),
        ("speed", {"breakpoints": np.arange(999)}, "A table of 999 rows"),
        ("speed", {"breakpoints": 3, "degree": 2}, "breakpoints or a degree"),
        ("speed", {"breakpoints": {"sped": 3}}, "names 'speed' and no other"),
        ("speed,mass", {"breakpoints": [5, 45]}, "under each of the names"),
    ],
)
def test_bad_breakpoints(values, options, message):
    with pytest.raises(bl.BisimLQRError, match=message):
        cars().scheduled(values, **options)


@pytest.mark.parametrize("options", [{"degree": 1}, {"breakpoints": 2}])
def test_a_gain_is_taken_with_its_blocks_below_each_other(options):
    rng = np.random.default_rng(0)
    tasks = random_plants(rng).with_delay(1).scheduled(VALUES, **options)
    gain = rng.standard_normal(tasks.mask.shape)
    rows = np.vstack(tasks.schedule.split(gain))
    assert np.array_equal(tasks.controller(rows).gain, gain)
    assert np.array_equal(
        tasks.controller(rows[:, :5]).gain, gain * np.resize([1] * 5 + [0] * 2, gain.shape)
    )
    with pytest.raises(bl.InvalidTaskError, match=f"must be {len(rows)} x 7, but is"):
        tasks.controller(rows[:, :3])
    if tasks.schedule.breakpoints:
        nodes = np.repeat(list(itertools.product([1, 7], [1, 5])), 2, axis=0)
        assert np.array_equal(tasks.controller(np.hstack((nodes, rows))).gain, gain)
        with pytest.raises(bl.InvalidTaskError, match="other values than the schedule's"):
            tasks.controller(np.hstack((nodes[::-1], rows)))


@pytest.mark.sweep
@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("suffix", [".json", ".mat"])
def test_a_saved_table_serves_other_plants(tmp_path, suffix):
    plants = bl.TaskSet(
        attrs.evolve(one, C=np.eye(4)[[0, 2, 3]], output_names=["a", "b", "c"]) for one in cars()
    )
    values = {"mass": [1300, 1900] * 4, "speed": np.repeat([5, 15, 30, 45], 2)}
    tasks = plants.with_integrators("a").scheduled(values, breakpoints=AXES)
    tasks = tasks.tracking("a").with_saturation(0.1, anti_windup="reset")
    controller = tasks.controller(bl.optimize(tasks, starts=1).gain)
    bl.save_gain(controller, path := tmp_path / f"gain{suffix}")
    bl.save(tasks, tmp_path / "fleet.json")
    assert '"format_version": 4' in (tmp_path / "fleet.json").read_text()
    assert bl.load(tmp_path / "fleet.json").schedule == tasks.schedule
    loaded = bl.load_controller(path)
    assert loaded == controller
    assert loaded.sensor_names == ("a", "b", "c")
    few = {name: values[name][2:4] for name in AXES}
    same = plants[2:4].scheduled(few, breakpoints=AXES, ranges=[(5, 45), (1300, 1900)])
    assert bl.assess(same, loaded).radii == pytest.approx(bl.assess(tasks, controller).radii[2:4])
    other = plants.with_integrators("a").scheduled(
        values, breakpoints=AXES | {"speed": [5, 30, 45]}
    )
    with pytest.raises(bl.InvalidTaskError, match=r"made for .* a table at 'mass=1300 speed=5'"):
        bl.assess(other, loaded)
    with pytest.raises(bl.InvalidTaskError, match=r"made for .* a table at"):
        bl.load_gain(path, tasks=other)
