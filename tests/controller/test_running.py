"""Set points, limits and anti-windup, in the law that `start` and `simulate` run."""

import itertools
import json

import attrs
import numpy as np
import pytest
from scipy import linalg
from structures import arguments_for, random_plants, running_design, sensor_rows

import bisimlqr as bl
from bisimlqr.enclosures.boxes import enclosed
from bisimlqr.enclosures.functions import clipped
from cases import DATA, cars


def overshoots(tasks, gain, r, steps):
    y = bl.simulate(tasks, gain, np.zeros(tasks.n_states), steps, set_points=r)[0][..., 0] / r
    assert y[:, -1] == pytest.approx(1, abs=1e-3)
    return y.max(axis=1) - 1


@pytest.mark.parametrize("seed", range(12))
def test_unclipped_and_about_its_steady_state_the_law_is_the_designed_one(seed):
    _, _, tasks, gain = running_design(seed, limits=1e9)
    controller, rng = tasks.controller(gain), np.random.default_rng(seed)
    values, group = arguments_for(controller, 2)
    A, B, C, D = controller.state_space(values, group)
    running, xi = controller.start(), np.zeros(len(A))
    for y in rng.standard_normal((12, B.shape[1])):
        assert running.step(y, None, values, group) == pytest.approx(C @ xi + D @ y, abs=1e-12)
        xi = A @ xi + B @ y


@pytest.mark.parametrize("seed", range(12))
def test_simulate_runs_the_law_of_start(seed):
    plants, delays, tasks, gain = running_design(seed)
    controller, r = tasks.controller(gain), np.outer(np.linspace(3, 0, 25), [1, -2])
    states, inputs = bl.simulate(tasks, controller, np.arange(5), 25, set_points=r)
    assert abs(inputs[..., 1]).max() == 0.2
    for k, plant in enumerate(plants):
        running, x, waiting = controller.start(), np.arange(5.0), [np.zeros(2)] * delays[k]
        rows = sensor_rows(plant, controller.sensor_names)
        for t in range(25):
            assert states[k, t] == pytest.approx([*x, *running.state], rel=1e-9, abs=1e-9)
            waiting.append(running.step(rows @ x, r[t], *arguments_for(controller, k)))
            assert inputs[k, t] == pytest.approx(waiting[-1], abs=1e-9)
            x = plant.A @ x + plant.B @ waiting.pop(0)


@pytest.mark.sweep
@pytest.mark.parametrize("seed", range(24))
def test_under_a_limit_that_never_lets_go_the_state_stays_bounded(seed):
    _, _, tasks, gain = running_design(seed)
    controller = tasks.controller(gain)
    values, group = arguments_for(controller, seed % 4)
    A, B, _, _ = controller.state_space(values, group)
    assert not seed % 3 or abs(np.linalg.eigvals(A)).max() > 1.05
    running, sizes = controller.start(), []
    for _ in range(400):
        running.step(np.full(B.shape[1], 50.0), [1, 2], values, group)
        sizes.append(abs(running.state).max(initial=0))
    assert max(sizes[200:]) <= 1.01 * max(sizes[:200])
    assert min(sizes[200:]) > 0 or not len(A)  # it was not reset by an overflow


def test_with_inputs_to_spare_the_cheapest_steady_state_is_held_in_any_units():
    rng = np.random.default_rng(0)
    plant = attrs.evolve(random_plants(rng)[0], Q=[1, 2, 3, 4, 5], R=[2, 7], N=np.full((5, 2), 0.3))
    M = np.block([[plant.A - np.eye(5), plant.B], [np.eye(1, 7, 1)]])
    W = np.block([[plant.Q, plant.N], [plant.N.T, plant.R]])
    cheapest = linalg.solve(np.block([[W, M.T], [M, np.zeros((6, 6))]]), np.eye(13)[-1])[:7]
    for units in np.ones(7), 10.0 ** np.array([-9, 6, 0, 8, -4, 7, -8]):
        s, t = units[:5, None], units[5:, None]
        weights = plant.Q / s / s.T, plant.R / t / t.T
        scaled = bl.Task(s * plant.A / s.T, s * plant.B / t.T, *weights, N=plant.N / s / t.T)
        tasks = bl.TaskSet([scaled]).with_delay(2).tracking("x2")
        x, u = bl.simulate(tasks, bl.optimize(tasks).gain, [0] * 5, 200, set_points=units[1])
        assert np.append(x[0, -1, :5], u[0, -1]) / units == pytest.approx(cheapest, rel=1e-8)


def tanks(inflows):
    return bl.TaskSet(bl.Task(0.9, b, 1, 1, dt=1, state_names=["level"]) for b in inflows)


def test_the_feedforward_is_the_mean_of_a_group_and_the_fit_of_a_schedule():
    tasks = tanks([0.1, 0.05, 0.025, 0.02])  # which need the inputs 1, 2, 4 and 5

    def feedforward(controller, *more):
        return controller.start().step([1], [1], *more).item()

    assert feedforward(tasks.tracking("level").controller(3)) == pytest.approx(3)
    scheduled = tasks.scheduled([1, 2, 4, 5], hold=True).tracking("level")
    assert [feedforward(scheduled.controller([3, 1]), v) for v in (3.5, 9)] == pytest.approx(
        [3.5, 5]
    )
    each = scheduled.controller(np.ones((4, 1, 2)))
    assert [feedforward(each, 1.5, k) for k in range(4)] == pytest.approx([1, 2, 4, 5])


def test_a_controller_keeps_its_feedforward_on_other_plants(tmp_path):
    controller = tanks([0.1]).tracking("level").controller(2)
    bl.save_gain(controller, tmp_path / "gain.json")
    for gain in controller, bl.load_controller(tmp_path / "gain.json"):
        level = bl.simulate(tanks([0.05]), gain, [0], 200, set_points=1)[0][0, -1, 0]
        assert level == pytest.approx(0.75)  # from 0.1x = 0.05(1 − 2(x − 1))
        [response] = bl.assess(tanks([0.05]), gain).step_responses
        assert response.steady_errors == pytest.approx([-0.25])


def test_an_integrator_without_a_set_point_stays_at_zero_if_an_input_is_left():
    tasks = random_plants(np.random.default_rng(1)).with_integrators("a,b").tracking("b")
    states = bl.simulate(tasks, bl.optimize(tasks).gain, [0] * 5, 2500, set_points=2)[0]
    assert states[:, -1, :2] == pytest.approx(np.tile([0, 2], (4, 1)), abs=1e-6)


def test_the_flywheel_does_not_wind_up_behind_a_delay():
    tasks = bl.load(DATA / "windup.toml").with_limits(1, 6).with_integrators("speed", 10)
    tasks = tasks.with_delay(2).tracking("speed").with_saturation(6)
    assert overshoots(tasks, bl.optimize(tasks).gain, 10, 2000).max() < 0.005


def test_an_integrator_among_the_controller_s_own_states_does_not_wind_up():
    tasks = tanks([0.1, 0.08]).with_order(1).tracking("level").with_saturation(2)
    assert overshoots(tasks, [[4, 1], [-0.8, -1]], 1.5, 200).max() < 0.02


def test_far_from_its_set_point_an_oven_with_an_observer_stays_at_full_power():
    # Two zones, each with a heating element that no sensor reads.
    flows = np.array([[-10, 10, 0, 0], [10, -15.85, 0, 2], [0, 0, -10, 10], [0, 2, 10, -15.85]])
    masses = np.array([[300], [1500], [300], [2500]])
    A, B = flows / masses, np.eye(4)[:, [0, 2]] / masses
    oven = bl.Task.from_continuous(A, B, 1, 1e-4, dt=1, state_names=["H1", "T1", "H2", "T2"])
    zones = ["T1", "T2"]
    tasks = bl.TaskSet([oven]).measuring(zones).with_integrators(zones).with_order(2)
    tasks = tasks.tracking(zones).with_saturation((-500, 1000))
    gain = [
        [59.11, -13.03, 0.2178, 0.924, -18.6, -22.22],
        [-13.26, 70, -0.2076, 1.109, -12.12, -14.5],
        [0.08736, -0.002645, 0.001263, -0.00254, -0.9464, -0.01581],
        [0.848, 0.557, 0.01469, -0.03473, 0.7196, -0.5792],
    ]
    x, u = (one[0] for one in bl.simulate(tasks, gain, [0] * 4, 3000, set_points=[100, 100]))
    assert u[x[:, 1] < 40, 0].min() == 1000
    assert x[:, [1, 3]].max() < 101
    assert x[-1, [1, 3]] == pytest.approx([100, 100], abs=0.1)


def test_two_numbers_that_cannot_be_two_limits_are_the_ends_for_all_inputs():
    tasks = random_plants(np.random.default_rng(3))
    assert tasks.with_saturation([-5, 10])._structure.saturation == ((-5, 10), (-5, 10))
    assert tasks.with_saturation([5, 10])._structure.saturation == ((-5, 5), (-10, 10))


def test_anti_windup_follows_a_gain_that_a_schedule_changes_fortyfold():
    tasks = tanks([0.1] * 3).with_integrators("level").scheduled([1, 20, 40]).tracking("level")
    gain = [3, 0.41, 0, 0.39]
    assert overshoots(tasks.with_saturation(2), gain, 1.8, 2000).max() < 0.02


def test_anti_windup_does_not_depend_on_units_or_on_the_controller_s_coordinates():
    tasks = random_plants(np.random.default_rng(3))
    K = 0.1 * np.random.default_rng(4).standard_normal((4, 8))
    K[2:, 6:] = -np.array([[1.1, 0.3], [-0.3, 1.0]])

    def inputs(units, T):
        plants = bl.TaskSet(attrs.evolve(t, B=t.B / units, R=units**-2.0) for t in tasks)
        shaped = plants.with_integrators("a").with_order(2).with_saturation(0.1 * units)
        gain = (
            linalg.block_diag(np.diag(units), T) @ K @ linalg.block_diag(np.eye(6), linalg.inv(T))
        )
        return bl.simulate(shaped, gain, np.arange(5), 40)[1] / units

    other = inputs(np.array([1e-5, 1e4]), np.array([[1e4, 2e4], [-3e-3, 1e-3]]))
    assert other == pytest.approx(inputs(np.ones(2), np.eye(2)), abs=1e-7)


def test_a_state_that_no_input_shows_is_warned_of():
    tasks = tanks([0.1]).with_integrators("level").with_saturation(1, anti_windup="reset")
    with pytest.warns(bl.BisimLQRWarning, match="can wind up"):
        tasks.controller([1, 0]).start()


@pytest.mark.parametrize("bad", [np.nan, np.inf])
def test_a_reading_that_is_not_finite_gives_zero_and_is_then_forgotten(bad):
    running = tanks([0.1]).with_integrators("level").with_delay(2).controller([1, 1, 0, 0]).start()
    assert [running.step([y]).item() for y in (1, bad, 1)] == [-1, 0, -2]
    assert running.state.tolist() == [2, 0, -2]


def test_noise_gives_the_cost_that_was_computed():
    plant = bl.Task.from_continuous([[0, 1], [-1, -1]], [0, 1], [3, 1], 1, dt=0.2, cost="integral")
    tasks = bl.TaskSet([plant] * 300).measuring("x1").with_noise(2).with_order(1)
    gain = [[0.8, 0.3], [-0.4, -0.5]]
    x, u = (X[:, 100:] for X in bl.simulate(tasks, gain, [0, 0], 700, rng=0))
    both = np.concatenate((x[..., :2], u), axis=2)
    W = np.block([[plant.Q, plant.N], [plant.N.T, plant.R]])
    per_time = ((both @ W) * both).sum(axis=2).mean() / 0.2
    assert per_time == pytest.approx(bl.evaluate(tasks[:1], gain).costs[0], rel=0.03)


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (lambda t: t.tracking("offset,heading"), "at most one signal for each input"),
        (lambda t: t.tracking("yaw"), "cannot hold 'yaw'"),
        (lambda t: t.with_delay(1).tracking("steer[-1]"), "Only the plant's signals"),
        (lambda t: t.with_saturation("1:5"), "exclude the operating point"),
        (lambda t: t.with_saturation({"steer": (-3, -1)}), "exclude the operating point"),
        (lambda t: t.with_saturation({"stear": 1}), "There is no input"),
        *(
            (lambda t, x=x: t.with_saturation(x), "The saturation must be")
            for x in (0, -1, np.nan, np.inf, True, "a", "5:0", "1:2:3", [1, 2, 3], [], None, 1j)
        ),
        (lambda t: t.scheduled("speed", hold="no"), "true or false"),
        (lambda t: bl.simulate(t, [0] * 4, [0] * 4, 3, set_points=1), "No signal has a set point"),
        (lambda t: bl.assess(t.tracking("offset"), [0] * 4, set_points=[1, 2]), "one number"),
        (lambda t: t.controller([0] * 4).start().step([1, 2]), "y must hold one number for each"),
        (lambda t: t.scheduled("speed").controller([0] * 8).start().step([0] * 4), "values must"),
    ],
)
def test_what_cannot_be_run_is_refused(change, words):
    with pytest.raises(bl.BisimLQRError, match=words):
        change(cars())


@pytest.mark.parametrize("dt", [0.001, 0.01, 0.1, 1])
@pytest.mark.parametrize("unit", [1e-4, 1, 1e4])
def test_the_speed_of_an_actuator_is_no_set_point_though_a_spare_input_is_free(dt, unit):
    # An actuator with the position x2 and the speed x3 drives x1, which does not act back.
    A = np.array([[-2, 9000, 0], [0, 0, 1], [0, -500, -60]])
    B = np.array([[0, 3], [0, 0], [500, 0]])
    T = np.diag([unit, 1, 1 / unit])
    task = bl.Task.from_continuous(T @ A @ np.linalg.inv(T), T @ B, 1, 1, dt=dt)
    assert not task.A[1:, 0].any()
    assert not task.B[1:, 1].any()
    with pytest.raises(bl.InvalidTaskError, match="cannot hold 'x3'"):
        bl.TaskSet([task]).tracking("x3")


def test_a_set_point_beyond_the_limits_is_warned_of():
    tasks = tanks([0.1, 0.05]).tracking("level").with_saturation("0:3")
    with pytest.warns(bl.BisimLQRWarning, match="'task 2' cannot hold .* needs 'u1' = 4"):
        bl.simulate(tasks, 1, [0], 5, set_points=2)


@pytest.mark.sweep
@pytest.mark.parametrize(("seed", "suffix"), [*itertools.product(range(4), ["json", "mat"])])
def test_files_carry_all_that_a_controller_needs_to_run(tmp_path, seed, suffix):
    _, _, tasks, gain = running_design(seed)
    bl.save_gain(controller := tasks.controller(gain), tmp_path / f"gain.{suffix}")
    assert bl.load_controller(tmp_path / f"gain.{suffix}") == controller
    bl.save(tasks, tmp_path / f"tasks.{suffix}")
    assert bl.load(tmp_path / f"tasks.{suffix}").controller(gain) == controller


def test_a_gain_file_without_its_feedforward_is_refused(tmp_path):
    bl.save_gain(tanks([0.1]).tracking("level").controller(2), path := tmp_path / "gain.json")
    content = json.loads(path.read_text())
    assert content["format_version"] == 3
    content["details"]["feedforward"] = [1]
    path.write_text(json.dumps(content))
    with pytest.raises(bl.FileFormatError, match="lacks the feedforward"):
        bl.load_controller(path)


@pytest.mark.parametrize("limit", [6, 1e3])
def test_the_figures_of_a_step_are_those_of_a_plain_simulation(limit):
    tasks = bl.load(DATA / "windup.toml").with_integrators("speed").with_delay(3)
    tasks, gain = tasks.tracking("speed").with_saturation(limit), [2, 9, 0, 0, 0]
    [response] = bl.assess(tasks, gain, set_points=-4).step_responses
    x, u = bl.simulate(tasks, gain, [0], 4000, set_points=-4)
    y = x[..., 0] / -4
    assert response.overshoots == pytest.approx(y.max(axis=1) - 1, abs=1e-9)
    late = [0.01 * (np.flatnonzero(abs(one - 1) > 0.02)[-1] + 1) for one in y]
    assert response.settling_times == pytest.approx(late)
    assert response.peak_inputs == pytest.approx(abs(u).max(axis=1))
    assert response.clipped_times == pytest.approx(0.01 * (abs(u) == limit).sum(axis=(1, 2)))
    assert not response.steady_errors.any()


def coupled_zones(inputs=("left", "right", "spare")):
    A = [[0.9, 0.05, 0], [0.02, 0.8, 0.1], [0, 0.03, 0.85]]
    names = {"state_names": ["a", "b", "c"], "input_names": inputs}
    plants = [bl.Task(A, np.diag([b, 0.2, 0.1]), 1, [1, 2, 3], **names) for b in (0.1, 0.3)]
    tasks = bl.TaskSet(plants).with_integrators(["c", "a"]).tracking(["c", "a"])
    return tasks.with_saturation([2, 3, 4]), bl.optimize(tasks).gain


def test_a_step_shows_how_far_it_moves_the_other_tracked_signals():
    tasks, gain = coupled_zones()
    found = bl.assess(tasks, gain, set_points=[1.5, -1])
    for response, r in zip(found.step_responses, ([1.5, 0], [0, -1]), strict=True):
        x, u = bl.simulate(tasks, gain, [0, 0, 0], 500, set_points=r)
        assert response.peak_signals == pytest.approx(abs(x[..., [2, 0]]).max(axis=1))
        assert response.peak_inputs == pytest.approx(abs(u).max(axis=1))
    first, second = (line for line in str(found).splitlines() if "steady error" in line)
    assert ("peak a " in first, "peak c " in second, first.count("peak")) == (True, True, 4)


def test_names_in_the_head_of_a_table_cannot_steer_a_terminal():
    tasks, gain = coupled_zones([f"\x1b[2J{k}" + 99 * "u" for k in range(3)])
    text = str(bl.assess(tasks, gain))
    assert "\x1b" not in text
    assert max(map(len, text.splitlines())) < 170


@pytest.mark.slow
def test_the_size_that_is_printed_keeps_the_plant_apart_from_the_controller():
    tasks = coupled_zones()[0].with_delay(2)
    text = " ".join(str(bl.assess(tasks, bl.optimize(tasks).gain)).split())
    assert "(3 states, 3 inputs, 2 integrators, a delay of 2 steps)" in text


@pytest.mark.slow
@pytest.mark.parametrize(
    ("pole", "gain"), [(1.5, 1.0), pytest.param(1.0002, 4e-4, marks=pytest.mark.slow)]
)
def test_a_step_that_runs_away_at_a_limit_gets_no_figures_but_a_warning(pole, gain, tmp_path):
    # Beyond x = 1 the weak plant cannot be brought back, and the integrator overshoots to there.
    plants = [bl.Task(pole, b, 1, 1, name=name) for name, b in (("weak", 1), ("strong", 3))]
    tasks = bl.TaskSet(plants).with_integrators("x1").tracking("x1", weight=1)
    tasks = tasks.with_saturation(pole - 1, anti_windup="reset")
    K = [0.66 * gain + 0.3 * (pole - 1), 0.04 * gain**2]
    [x] = bl.simulate(tasks[:1], K, [0], int(40 / gain), set_points=0.98)[0][:, -1, 0]
    assert x > 100

    found = bl.assess(tasks, K, set_points=0.98)
    [response] = found.step_responses
    assert found.stable.all()
    assert np.isinf([response.steady_errors[0], response.settling_times[0]]).all()
    assert (response.steady_errors[1], np.isfinite(response.settling_times[1])) == (0, True)
    assert "The limits keep 'weak' from following" in str(found)
    assert "nan" not in str(found)
    if pole == 1.5:
        bl.report.write_html(found, tmp_path / "page.html")
        assert "The limits keep" in (tmp_path / "page.html").read_text("utf-8")


def test_a_set_point_of_0_is_not_stepped(tmp_path):
    tasks, gain = coupled_zones()
    [only] = bl.assess(tasks, gain, set_points=[0, -1]).step_responses
    second = bl.assess(tasks, gain, set_points=[1, -1]).step_responses[1]
    assert (only.signal, only.peak_signals.tolist()) == ("a", second.peak_signals.tolist())
    with pytest.raises(bl.InvalidOptionError, match="in the order 'c' and 'a'"):
        bl.assess(tasks, gain, set_points={"a": 1})


@pytest.mark.sweep
@pytest.mark.parametrize("unit", [1, 1e-6, 1e6])
def test_a_loop_that_is_unstable_at_a_limit_of_0_gets_a_warning_everywhere(unit, tmp_path):
    # Each input's demand holds the last two inputs. They cancel, but only while both are free.
    plant = bl.Task(0.5, [[unit, unit]], 1, 1, name="tank", input_names=["pump", "valve"])
    tasks = bl.TaskSet([plant]).with_delay(1)
    K = [[0.01 / unit, -1.5, 1.5], [0, -1.5, 1.5]]
    one_sided, two_sided = (tasks.with_saturation([(-1, 1), (low, 1)]) for low in (0, -1))
    x = [bl.simulate(one, K, [1e-9 * unit], 300)[0][0, -1, 0] for one in (one_sided, two_sided)]
    assert (abs(x[0]) > unit, abs(x[1]) < 1e-20 * unit) == (True, True)

    pole = max(np.roots([1, -2, 0.76]))  # of the plant and the pump alone
    words = f"the loop of 'tank' is unstable (spectral radius {pole:.4f})"
    assert words in " ".join(str(bl.assess(one_sided, K)).split())
    assert "limit 0" not in str(bl.assess(two_sided, K))
    for name in "K.h", "K.json":
        bl.save_gain(K, tmp_path / name, tasks=one_sided)
        assert "With 'valve' at the limit 0" in " ".join((tmp_path / name).read_text().split())


def test_a_limit_of_0_is_harmless_to_a_stable_plant_but_not_to_an_unstable_one():
    heater = tanks([0.1, 0.2]).with_integrators("level").with_saturation("0:5")
    assert "limit 0" not in str(bl.assess(heater, [2, 0.3]))
    model = bl.FormulaModel("a", 1, 1, 1, ranges={"a": (1.1, 1.2)})
    fleet = bl.sample(model, 3, rng=0).with_saturation("0:5")
    for result in bl.analyze(fleet), bl.partition(fleet, 2), bl.prove(model.shaped_like(fleet)):
        assert str(result).startswith("Warning: With 'u1' at the limit 0")


def test_a_table_that_is_cut_short_keeps_the_worst_task_of_each_figure():
    tasks = tanks(np.geomspace(0.02, 0.4, 40)).with_integrators("level").tracking("level")
    found = bl.assess(tasks, [2, 0.5], set_points=1)
    [response] = found.step_responses
    table = str(found).partition("steady error")[2]
    worst = {response.overshoots.argmax(), response.settling_times.argmax()}
    assert response.overshoots.argsort().tolist().index(response.settling_times.argmax()) < 28
    assert all(f"{tasks.names[k]} " in table for k in worst)


def test_a_step_that_cannot_be_held_ends_at_the_limit():
    tasks = tanks([0.1, 0.05, -0.1]).with_integrators("level").tracking("level").with_saturation(3)
    found = bl.assess(tasks, [2, 0.3], set_points=2)
    assert found.step_responses[0].steady_errors == pytest.approx([0, -0.25, np.inf], abs=1e-4)
    assert "'task 2' cannot hold" in str(found)


def test_a_proof_beyond_the_range_of_a_held_schedule_is_about_the_held_gain():
    def model(high):
        return bl.FormulaModel(A=[["a"]], B=[[1]], Q=1, R=1, ranges={"a": (0, high)})

    tasks = bl.TaskSet(model(1).task({"a": a}) for a in (0, 1)).scheduled("a", hold=True)
    controller = tasks.controller([0.5, 0.5])  # K = a up to 1, so the pole is a − 1 beyond
    proof = bl.prove(model(1.9), controller, tolerance=0.01)
    assert proof.verdict == "proved"
    assert 1 <= proof.cost_bound / (2 / (1 - 0.9**2)) <= 1.01
    assert bl.prove(model(2.1), controller).verdict == "refuted"


def test_a_held_value_is_enclosed_on_boxes_across_both_ends():
    rng = np.random.default_rng(0)
    centres, halves = rng.uniform(0, 1, (200, 1)), 10 ** rng.uniform(-3, 0, (200, 1))
    held = clipped(enclosed({"v": (0, 10)}, centres, halves, 2)["v"], 3, 6)
    for delta in np.linspace(-1, 1, 9):
        polynomial = np.tensordot(delta ** np.arange(3), held.terms, 1)[:, 0]
        exact = (10 * (centres + delta * halves)).clip(3, 6)
        assert (abs(polynomial - exact) <= held.radius[:, 0] + 1e-14).all()
    clear = (abs(10 * centres - [3, 6]) > 10.1 * halves).all(axis=1)
    assert held.radius[clear].max() < 1e-12


def test_a_proof_s_feedforward_is_made_for_its_whole_range():
    model = bl.FormulaModel(A=[[0.9]], B=[["0.1/c"]], Q=1, R=1, ranges={"c": (1, 5)})
    tasks = bl.TaskSet(model.task({"c": c}) for c in (1, 5)).scheduled("c").tracking("x1")
    running = bl.prove(model.shaped_like(tasks), [1, 0]).controller.start()
    assert [running.step([1], [1], [c]).item() for c in (1, 4)] == pytest.approx([1, 4])


def test_another_basis_of_the_schedule_gives_the_same_law(monkeypatch):
    def inputs():
        tasks = tanks([0.1, 0.05, 0.025, 0.02]).with_integrators("level").scheduled([1, 2, 4, 5], 2)
        tasks = tasks.tracking("level").with_saturation(3, anti_windup="reset")
        return bl.simulate(tasks, bl.optimize(tasks).gain, [0], 30, set_points=0.5)[1]

    def chebyshev(self, values, scale):
        z = scale(next(iter(values)), *self.ranges[0], self.hold)
        return [1.0, z + 0.5, 2 * z * z - 1]

    powers = inputs()
    monkeypatch.setattr(bl.Schedule, "_basis", chebyshev)
    np.testing.assert_allclose(inputs(), powers, atol=1e-6)
