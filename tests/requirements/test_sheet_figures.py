"""The figures of a spec sheet and their gradients, against python-control and closed forms."""

import attrs
import control
import numpy as np
import pytest
from numpy.testing import assert_allclose
from sheets import closed_loops, gains, least_peak, step_figures, tanks

import bisimlqr as bl
from bisimlqr.responses.set_points import with_set_points
from bisimlqr.testing import check_requirement

SPEEDS = [1.0, 2.0, 4.0]
SHAPES = {
    "integrators": lambda t: t.with_integrators("a,c", 3),
    "no integrator": lambda t: t.with_integrators("a", 3),
    "sensors": lambda t: t.measuring("c,a").with_integrators("a,c", 3).with_noise(0.05),
    "delays": lambda t: t.with_integrators("a,c", 3).with_delay([2, 0, 1]),
    "schedule": lambda t: t.with_integrators("a,c", 3).scheduled({"speed": SPEEDS}),
    "mask": lambda t: t.measuring("a,c").with_integrators("a,c", 3).masked(np.tile(np.eye(2), 2)),
    "order": lambda t: t.measuring("a,c").with_integrators("a,c").with_noise(0.05).with_order(1),
}
CORNERS = [(0.02, 0.05), (1.0, 1.1), (6.0, 1.3), (np.inf, 1.3)]


def one(name, limit):
    return bl.create(bl.Requirement, name, limit=limit)


def design(shape, weight=None):
    tasks = SHAPES[shape](tanks()).tracking("a,c", weight=weight)
    K = bl.optimize(tasks, bl.Newton(max_steps=5), starts=1).gain
    return tasks, K * (1 + 0.1 * np.cos(np.arange(K.size)).reshape(K.shape))


@pytest.mark.sweep
@pytest.mark.parametrize("shape", SHAPES)
def test_the_figures_are_those_of_python_control(shape):
    tasks, K = design(shape)
    loops, found, controller = bl.evaluate(tasks, K), bl.assess(tasks, K), tasks.controller(K)
    w = np.union1d(np.geomspace(1e-3, np.pi / 0.2, 300), [0.02, *np.arange(0.5, 15.7, 1 / 128)])
    limit = np.exp(np.interp(np.log(w), *np.log(CORNERS[:-1]).T))[:, None, None]
    names = "max-overshoot", "max-undershoot", "max-settling-time"
    ours = np.transpose([one(name, 5).figures(loops) for name in names])
    ratios = [
        one(f"max-{name}", CORNERS).figures(loops) for name in ("sensitivity", "complementary")
    ]
    for k, plant in enumerate(tanks()):
        delay, values = [2, 0, 1][k] * (shape == "delays"), [SPEEDS[k]] if tasks.schedule else None
        following, S = closed_loops(plant, delay, controller, values)
        y = control.step_response(following, 0.2 * np.arange(600)).outputs
        theirs = np.max([step_figures(y[i, j], 0.2) for j, i in enumerate((0, 2))], axis=0)
        assert_allclose(ours[k], np.nan_to_num(theirs, nan=np.inf), atol=2e-5)
        S = gains(S, w)
        assert_allclose(loops.sensitivity(w)[k], S, atol=1e-9)
        assert_allclose(found.sensitivity_peaks[k], least_peak(S), rtol=1e-4)
        for ratio, M in zip(ratios, (S, np.eye(2) - S), strict=True):
            assert_allclose(ratio[k], least_peak((M / limit)[w >= 0.02]), rtol=1e-4)
        own = np.abs(gains(following, np.append(found.bandwidths[k], w))[:, [0, 2], [0, 1]])
        assert own[0].min() == pytest.approx(0.5**0.5)
        assert own[1:][w < found.bandwidths[k]].min() > 0.5**0.5


@pytest.mark.parametrize("shape", SHAPES)
def test_the_gradients_in_the_gain_and_in_the_variables(shape):
    tasks, K = design(shape)
    point, rng = with_set_points(bl.evaluate(tasks, K)), np.random.default_rng(0)
    sheet = {"max-overshoot": 0.1, "max-settling-time": 1, "min-bandwidth": 9}
    sheet |= {"max-sensitivity": CORNERS, "max-complementary": 1.2}
    for requirement in map(one, sheet, sheet.values()):
        variables = requirement._best_variables(point) + np.array([0.8, 0.9])
        in_gain, in_variables = 1e-6 * rng.standard_normal(K.shape), 1e-6 * rng.standard_normal(2)
        (found, slopes), (ahead, _), (behind, _) = (
            requirement._with_variables(
                attrs.evolve(point.at(K + k * in_gain), paths=point._paths),
                variables + k * in_variables,
            )
            for k in (0, 1, -1)
        )
        stated = (found.gradients * in_gain).sum(axis=(1, 2)) + slopes @ in_variables
        assert len(stated) >= 3
        assert_allclose(stated, (ahead.values - behind.values) / 2, atol=1e-4 * abs(stated).max())


@pytest.mark.sweep
@pytest.mark.parametrize("name", ["max-settling-time", "min-bandwidth", "max-sensitivity"])
def test_they_conform(name):
    check_requirement(name, max_examples=4)


def test_undershoot_behind_a_zero_on_the_right():
    plant = bl.Task([[1.5, -0.56], [1, 0]], [1, 0], 1, 1, C=[-0.2, 0.26], dt=1)
    tasks = bl.TaskSet([plant]).with_integrators("y1").tracking("y1", weight=0.5)
    controller = tasks.controller([0.1, 0.03])
    y = control.step_response(closed_loops(plant, 0, controller)[0], np.arange(500)).outputs
    expected = -(plant.C @ np.asarray(y)[:, 0]).min()
    assert expected > 0.1
    found = bl.assess(tasks.requiring(max_undershoot=100.01 * expected), controller)
    assert found.step_responses[0].undershoots == pytest.approx(expected)
    assert found.meets_requirements.all()
    assert not bl.assess(
        tasks.requiring(max_undershoot=99.99 * expected), controller
    ).meets_requirements


@pytest.mark.parametrize("slow", [1e-3, 1e-5, 1e-8])
def test_the_whole_tail_counts(slow):
    """The error is a fast decay plus a slow one, whose peak comes late and lasts for long."""
    tasks = bl.TaskSet([bl.Task(0.5, 0.5, 1, 1)]).with_integrators("x1").tracking("x1", weight=1.1)
    loops = bl.evaluate(tasks, [0, slow])
    gap = np.sqrt(0.25 - 2 * slow)
    rates = np.log1p([-slow / (0.5 + gap), -(0.5 + gap) / 2])
    sizes = np.linalg.solve([[1, 1], np.expm1(rates)], [-1, 0.55])
    errors = np.exp(np.arange(200)[:, None] * rates) @ sizes
    assert one("max-overshoot", 5).figures(loops) == pytest.approx(100 * errors.max(), rel=1e-6)
    late = np.ceil(np.log(0.02 / sizes[0]) / rates[0])
    assert one("max-settling-time", 5).figures(loops) == pytest.approx(late, rel=1e-6)
    for share, met in (1.0001, True), (0.9999, False):
        assert (one("max-settling-time", share * late).violations(loops) <= 0) == met


def test_a_peak_and_a_notch_that_no_grid_would_find():
    """A mode with a damping of 1e-7 is barely seen by the sensor."""
    c, s = (1 - 1e-7) * np.cos(0.3), (1 - 1e-7) * np.sin(0.3)
    A = [[0.9, 0, 0], [0, c, s], [0, -s, c]]
    x = np.linalg.solve(np.exp(0.299998j) * np.eye(3) - A, [0.1, 1, 0])  # a zero beside the mode
    seen = np.linalg.solve([x[1:].real, x[1:].imag], [-x[0].real, -x[0].imag])
    plant = bl.Task(A, [0.1, 1, 0], 1, 1, C=[1, *seen], dt=1)
    tasks = bl.TaskSet([plant]).tracking("y1")
    w = 0.3 + np.linspace(-5e-6, 5e-6, 10_001)
    following, S = closed_loops(plant, 0, tasks.controller(5.0))
    loops, peak = bl.evaluate(tasks, 5.0), abs(gains(S, w)).max()
    assert peak > 1.2 * abs(gains(S, np.geomspace(0.1, 0.4, 1000))).max()
    assert one("max-sensitivity", "0.1:1, 0.4:1").figures(loops) == pytest.approx(peak, rel=1e-5)
    below = w[abs(plant.C @ gains(following, w)).ravel() < 0.5**0.5]
    assert abs(plant.C @ gains(following, np.geomspace(0.01, 0.4, 1000))).min() > 0.5**0.5
    assert bl.assess(tasks, 5.0).bandwidths == pytest.approx(below[0], abs=2e-9)
    assert one("min-bandwidth", 0.4).violations(loops) > 0


def test_figures_without_a_set_point_or_a_stable_loop():
    tasks = bl.TaskSet([bl.Task(0.5, 1, 1, 1), bl.Task(2, 1, 1, 1)])
    assert np.isnan(bl.assess(tasks, 0.5).bandwidths).all()
    found = bl.assess(tasks.tracking("x1").requiring(max_overshoot=5), 0.5)
    assert_allclose(found.sensitivity_peaks, [1.5, np.inf], rtol=1e-5)
    assert found.bandwidths[1] == 0
    assert "unstable task 2 FAILS" in " ".join(repr(found).split())


def test_each_task_has_its_own_optimal_gain():
    expected = [control.dlqr(task.A, task.B, task.Q, task.R)[0] for task in tanks()]
    assert_allclose(bl.evaluate(tanks(), np.zeros((2, 3))).optimal_gains, expected, rtol=1e-9)


def test_frequencies_gains_and_corners_as_text():
    assert one("min-bandwidth", " 4 Hz").limit == 8 * np.pi
    assert one("max-sensitivity", "6dB").limit == pytest.approx(10**0.3)
    assert one("max-sensitivity", "0:2, inf:2") == one("max-sensitivity", 2)
    pairs = one("max-complementary", [(400 * np.pi, 0.1), ("inf", "-20dB")])
    assert one("max-complementary", "0.2kHz:-20dB, inf:0.1") == pairs
    loops = bl.evaluate(tanks(), np.ones((2, 3)))
    assert_allclose(loops.sensitivity(["1Hz", 3]), loops.sensitivity([2 * np.pi, 3]))


@pytest.mark.parametrize(
    ("limits", "words"),
    [
        ({"max_overshoot": 0}, "overshoot must be a number above 0"),
        ({"max_undershoot": "5 per cent"}, "in per cent"),
        ({"max_settling_time": 0.1}, "shorter than one step of 0.2"),
        ({"min_bandwidth": "2.6Hz"}, "not below the Nyquist frequency pi/dt = 15.71"),
        ({"min_bandwidth": "fast"}, "like 4Hz"),
        ({"min_bandwidth": np.nan}, "like 4Hz"),
        ({"max_sensitivity": 1}, "No loop keeps S below 1"),
        ({"max_sensitivity": -6}, "like -25dB"),
        ({"max_sensitivity": True}, "like -25dB"),
        ({"max_sensitivity": [(2, 1), (1, 2)]}, "out of order"),
        ({"max_sensitivity": "2:1"}, "two or more corners"),
        ({"max_sensitivity": [1, 2]}, "two or more corners"),
        ({"max_complementary": "1:1, inf:0.1"}, "must be level"),
        ({"max_complementary": "3Hz:0.1, inf:0.1"}, "first corner .* Nyquist"),
    ],
)
def test_a_limit_that_makes_no_sense(limits, words):
    with pytest.raises(bl.InvalidOptionError, match=words):
        bl.optimize(tanks().tracking("a").requiring(**limits))


@pytest.mark.parametrize("key", ["max_overshoot", "max_settling_time", "min_bandwidth"])
def test_a_step_requirement_needs_a_set_point(key):
    tasks = tanks().requiring(**{key: 1})
    for use in bl.optimize, lambda t: bl.assess(t, np.ones((2, 3))), lambda t: bl.partition(t, 2):
        with pytest.raises(bl.InvalidOptionError, match="no signal has one"):
            use(tasks)
