"""The law while an input clips, and the trial runs that look for its faults."""

import json

import attrs
import numpy as np
import pytest
from structures import random_plants, running_design

import bisimlqr as bl
from cases import DATA


def case(name, signal, Q, limits, weight=None, **rule):
    tasks = bl.load(DATA / f"{name}.toml").with_integrators(signal, Q)
    tasks = tasks.tracking(signal, weight=weight).with_saturation(limits, **rule)
    return tasks, bl.optimize(tasks).gain


def words(result):
    return " ".join(str(result).split())


SHAFT, KETTLE = ("shaft", "angle", 1, 24), ("kettle", "temp", 1e-5, "0:100")
JOINT = "joint", "angle", 1e6, 50


@pytest.mark.parametrize(
    ("fleet", "step", "rule", "weight", "overshoot", "settling"),
    [
        (SHAFT, 1, "reset", 1, 0, 32.3),
        (SHAFT, 1, "hold", None, 0.003, 0.121),
        (KETTLE, 73, "reset", 1, 0, 1231),
        (KETTLE, 73, "hold", 1, 0.009, 221),
        (KETTLE, 73, "hold", None, 0, 579),
        (JOINT, 0.5, "hold", 1, 0.459, 0.628),
        (JOINT, 0.5, "hold", None, 0.293, 2.115),
    ],
)
def test_a_step_that_clips(fleet, step, rule, weight, overshoot, settling):
    tasks, K = case(*fleet, weight, anti_windup=rule)
    [response] = bl.assess(tasks, K, set_points=step).step_responses
    assert response.overshoots.max() == pytest.approx(overshoot, abs=1e-3)
    assert response.settling_times.max() == pytest.approx(settling, rel=5e-3)


def run_with_errors(tasks, K, r, errors):
    plant, running, x, signal = tasks[0], tasks.controller(K).start(), np.zeros(2), []
    for error in errors:
        x = plant.A[:2, :2] @ x + plant.B[:2] @ running.step(np.add(x, [error, 0]), r)
        signal.append(x[0])
    return np.array(signal)


def test_neither_noise_beside_a_limit_nor_one_bad_sample_is_remembered():
    noise = np.random.default_rng(0).normal(0, 0.25, 4000)
    assert abs(run_with_errors(*case(*KETTLE), 8, noise)[2000:].mean() - 8) < 0.3
    assert abs(run_with_errors(*case(*JOINT), 0, [0.5] + [0] * 500)).max() < 0.0004


@pytest.mark.parametrize(("m", "k"), [(1, 1), (2, 1), (2, 2), (3, 2), (3, 3)])
def test_hold_follows_its_definition(m, k):
    rng = np.random.default_rng(m + k)
    tasks = bl.TaskSet([bl.Task(np.eye(4) / 2, rng.standard_normal((4, m)), 1, 1, dt=0.5)])
    K = rng.standard_normal((m, 4 + k))
    running = tasks.with_integrators(list(range(k))).with_saturation(1).controller(K).start()
    seen = set()
    for y in rng.standard_normal((200, 4)):
        running.state = z = rng.standard_normal(k)
        w, v, G = -K @ np.append(y, z), 0.5 * y[:k], -K[:, 4:]
        assert running.step(y) == pytest.approx(w.clip(-1, 1))
        blocked, added = (w - w.clip(-1, 1)) * (G @ v) > 0, running.state - z
        seen.add(free := m - blocked.sum() >= k)
        if free or m == k or blocked.all():
            wanted = v if free else np.linalg.lstsq(G, np.where(blocked, 0, G @ v))[0]
            assert added == pytest.approx(wanted, abs=1e-12)
        else:  # the residual of a weighted least squares has one direction, whatever the weights
            residual = G @ added - np.where(blocked, 0, G @ v)
            seen.add(tuple((residual / residual[0]).round(6)))
    assert len(seen) == 2 + (m > k > 1)


def test_hold_does_not_depend_on_the_units_of_three_inputs():
    rng = np.random.default_rng(0)
    B, K = rng.standard_normal((4, 3)), 0.3 * rng.standard_normal((3, 6))

    def inputs(units):
        tasks = bl.TaskSet([bl.Task(np.eye(4) / 2, B / units, 1, 1)]).with_integrators("x1,x2")
        tasks = tasks.with_saturation(0.2 * units)
        return bl.simulate(tasks, units[:, None] * K, [9, -7, 5, 3], 30)[1] / units

    assert inputs(np.array([1e-6, 1, 1e5])) == pytest.approx(inputs(np.ones(3)), abs=1e-9)


def test_an_integrator_that_acts_through_an_own_state_is_held_by_its_settled_effect():
    # The direct gain on the integrator is negative, and the path through the filter outweighs it.
    tasks = bl.TaskSet([bl.Task(0.9, 0.1, 1, 1)]).with_integrators("x1").with_order(1)
    tasks, K = tasks.tracking("x1").with_saturation(2), [[3, -0.1, -1], [0, 0.2, -0.3]]
    assert bl.assess(tasks, K).stable.all()
    r = np.repeat([5.0, 1.0], 300)  # the first is out of reach
    with np.errstate(all="raise"):
        x = bl.simulate(tasks, K, [0], 600, set_points=r)[0][0]
    assert abs(x[:, 1]).max() < 20
    assert x[400:, 0] == pytest.approx(1, abs=1e-3)


def test_an_input_at_its_limit_does_not_stall_an_integrator_that_has_another():
    tasks = bl.TaskSet([bl.Task(0.9, [[0.1, 0.1]], 1, 1)]).with_integrators("x1").tracking("x1")
    tasks = tasks.with_saturation([0.2, 5])
    x, u = bl.simulate(tasks, bl.optimize(tasks).gain, [0], 500, set_points=3)
    assert (x[0, -1, 0], *u[0, -1]) == pytest.approx([3, 0.2, 2.8])


@pytest.mark.slow
@pytest.mark.sweep
@pytest.mark.parametrize("seed", range(3))
def test_the_designed_weight_is_the_largest_that_keeps_every_overshoot_small(seed):
    tasks = random_plants(np.random.default_rng(seed)).with_integrators("a,b", 5).with_delay(1)
    K = bl.optimize(tasks).gain
    running = tasks.tracking("b,a").controller(K)._tables.set_point_weights[0]

    def overshoot(j, share):
        weighted = tasks.tracking("b,a", weight=share)
        return bl.simulate(weighted, K, [0] * 5, 150, set_points=np.eye(2)[j])[0][..., 1 - j].max()

    for j, designed in enumerate(running):
        shares = np.arange(41) / 40
        peaks = np.array([overshoot(j, share) for share in shares])
        assert designed == (
            shares[peaks < 1.02].max() if peaks.min() < 1.02 else shares[peaks.argmin()]
        )


@pytest.mark.parametrize(
    ("change", "text"),
    [
        (lambda t: t.tracking("a", weight=-1), "at least 0"),
        (lambda t: t.tracking("a", weight=[1, 1]), "one for each of 'a'"),
        (lambda t: t.tracking("a", weight="half"), "weight"),
        (lambda t: t.with_saturation(1, anti_windup="clamp"), '"hold" or "reset"'),
        (lambda t: t.tracking("a", weight=0.5).controller(np.zeros((2, 5))).start(), "no integ"),
    ],
)
def test_what_makes_no_sense_is_refused(change, text):
    with pytest.raises(bl.BisimLQRError, match=text):
        change(random_plants(np.random.default_rng(0)))


def test_a_file_of_format_3_keeps_its_rule_unless_another_is_stated(tmp_path):
    old, plants = bl.load_controller(DATA / "retuned.json"), bl.load(DATA / "level.toml")
    plants = plants.with_integrators("level")
    for tasks in plants, plants.tracking("level").with_saturation(2):
        found = bl.assess(tasks, old)
        assert "--anti-windup hold" in words(found)
        assert "--set-point-weight auto" in words(found)
    bl.save_gain(old, tmp_path / "again.json")
    assert json.loads((tmp_path / "again.json").read_text())["format_version"] == 3
    new = plants.tracking("level", weight="auto").with_saturation(1, anti_windup="hold")
    assert "older files" not in words(bl.assess(new, old))


def test_the_anti_windup_of_a_gain_that_was_edited_is_found_again():
    controller = bl.load_controller(DATA / "retuned.json")
    running = controller.start()
    assert running.step([0], [1.5]) == 1
    Ki, demand = controller.gain[0, 1], 1.5 * controller.gain[0, 0] + 0.75
    assert Ki * running.state[0] == pytest.approx(demand - 1 - Ki * 0.1 * 1.5)
    inputs = bl.simulate(bl.load(DATA / "level.toml"), controller, [0], 200, set_points=1.5)[1]
    assert inputs[0, -1] == pytest.approx(0.75, abs=1e-5)


@pytest.mark.slow
def test_the_weight_of_a_gain_that_was_edited_is_designed_again(tmp_path):
    tasks, K = case(*KETTLE)
    bl.save_gain(K, path := tmp_path / "gain.json", tasks=tasks)
    content = json.loads(path.read_text())
    assert content["details"]["set_point_weights"] == [[0.925]]
    content["gain"][0][2] *= 3
    path.write_text(json.dumps(content))
    with pytest.warns(bl.BisimLQRWarning, match="changed after it was saved"):
        edited = bl.load_controller(path)
    assert bl.assess(tasks, edited, set_points=0.1).step_responses[0].overshoots.max() < 0.02


def test_own_states_whose_saved_anti_windup_is_stale_need_their_plants(tmp_path):
    _, _, tasks, gain = running_design(1)
    bl.save_gain(gain, path := tmp_path / "gain.json", tasks=tasks.tracking("e,b", weight=1))
    content = json.loads(path.read_text())
    content["details"]["anti_windup"] = (np.array(content["details"]["anti_windup"]) * 30).tolist()
    path.write_text(json.dumps(content))
    with pytest.raises(bl.InvalidTaskError, match="does not suit the gain"):
        bl.load_controller(path).start()


@pytest.mark.sweep
@pytest.mark.parametrize("fleet", [SHAFT, KETTLE, JOINT])
def test_the_trials_pass_hold_and_find_what_is_wrong_with_the_reset(fleet):
    assert "trial run" not in words(bl.assess(*case(*fleet)))
    text = words(bl.assess(*case(*fleet, 1, anti_windup="reset")))
    assert "keeps an offset" in text
    assert "recovers slowly" in text
    assert "Use --anti-windup hold" in text


@pytest.mark.slow
@pytest.mark.parametrize("unit", [1, 1e-5, 1e5])
def test_a_latch_is_named_in_every_result_and_in_the_header(unit, tmp_path):
    plants, s = bl.load(DATA / "latch.json"), np.array([[unit], [1], [1 / unit], [1]])
    K = bl.optimize(plants.with_delay(1)).gain / np.append(s, [1, 1, 1])
    tasks = bl.TaskSet(
        attrs.evolve(t, A=s * t.A / s.T, B=s * t.B, Q=t.Q / s / s.T, N=t.N / s) for t in plants
    )
    tasks = tasks.with_delay(1).with_saturation(1)
    assert abs(bl.simulate(tasks, K, [0, 0, 2 / unit, 0], 300)[1][:, -1]).max(axis=1).min() == 1
    bl.save_gain(K, tmp_path / "law.h", tasks=tasks)
    header = (tmp_path / "law.h").read_text().replace("\n *", "")
    for text in header, bl.assess(tasks, K), bl.analyze(tasks, gain=K, measures=[]):
        assert "'task 1' latches" in words(text)
        assert "The gains on the stored inputs are large" in words(text)


def test_a_long_stay_at_a_limit_that_ends_is_no_latch():
    A = [[0.1, 0, -0.1], [-0.1, 0.1, 0.2], [-0.5, 0, -0.8]]
    tasks = bl.TaskSet([bl.Task(A, [[0.3, 0.6], [0.2, 0.3], [0.6, -0.7]], 1, 0.03)])
    tasks = tasks.with_integrators("x1", 0.3).with_delay(2).with_saturation(1)
    assert "latches" not in words(bl.assess(tasks, bl.optimize(tasks, starts=1).gain))


def test_one_odd_plant_among_hundreds_gets_its_trial():
    plants = [bl.Task(a, 1, 1, 1) for a in np.linspace(0.3, 0.6, 300)]
    plants[170] = bl.Task(1.1, 1, 1, 1, name="odd")
    assert "'odd' runs away" in words(bl.assess(bl.TaskSet(plants).with_saturation(1), 0.5))


def test_a_limit_cycle_is_called_chatter():
    # A servo with a flexible load, whose integrator makes it unstable at a low gain.
    A = [[0, 1, 0, 0], [-2e4, -60, 2e4, 10], [0, 0, 0, 1], [1e4, 5, -1e4, -5]]
    tasks = bl.TaskSet([bl.Task.from_continuous(A, [0, 500, 0, 0], [0, 0, 1, 0], 1, dt=0.002)])
    tasks, K = tasks.with_integrators("x3").with_saturation(12), [119.3, 0.98, 181.7, 4.384, 2838]
    assert np.ptp(bl.simulate(tasks, K, [1, 0, 0, 0], 4000)[1][0, -100:]) == 24
    assert "on 'x1', 'task 1' chatters" in words(bl.assess(tasks, K))


def test_a_step_that_runs_away_says_so():
    for pole, limits, r, end in (
        (1.2, 1, 30, "runs away"),
        (1.2, "0:1", -3, "runs away"),
        (0.9, "0:1", -3, "never"),
    ):
        tasks = bl.TaskSet([bl.Task(pole, 1, 1, 1)]).with_integrators("x1").tracking("x1")
        found = bl.assess(tasks.with_saturation(limits), bl.optimize(tasks).gain, set_points=r)
        assert end in str(found).splitlines()[-1]
        assert "inf%" not in str(found)


def test_ringing_of_the_controller_s_making_is_warned_of_but_not_the_plant_s_own():
    model = bl.load_model(DATA / "ringing.toml")
    text = words(bl.prove(model, [47.2902, 0.527733, 304.587, 0.937675]))
    assert "the Nyquist frequency has a damping of only 0.021. --min-damping" in text
    spring = bl.Task.from_continuous([[0, 1], [-1, -0.02]], [0, 1], 1, 1, dt=0.1)
    assert "ring" not in words(bl.assess([spring], [0, 0.01]))
    assert "ring" in words(bl.assess([spring], [3, 0.2]))
