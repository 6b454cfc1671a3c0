"""The curves of the envelope, S, T, Bode and Nyquist, against python-control's."""

import control
import numpy as np
import pytest
from matplotlib import pyplot
from numpy.testing import assert_allclose
from sheets import SPECS, closed_loops, gains, least_peak, tanks

import bisimlqr as bl
from bisimlqr.report import plot_responses
from bisimlqr.report.envelopes import plot_envelope
from bisimlqr.report.frequencies import plot_loop, plot_sensitivities, sweep_frequencies

DELAYS = 1, 0, 2
SHEET = {"max_overshoot": 5, "max_undershoot": 1, "max_settling_time": 6, "min_bandwidth": 0.5}
SHEET |= {"max_sensitivity": 3, "max_complementary": [(4, 1), (8, 0.1)], "min_gain_margin": 2}


@pytest.fixture(autouse=True)
def close_figures():
    yield
    pyplot.close("all")


@pytest.fixture(scope="module", params=["one gain", "schedule", "a gain each"])
def case(request):
    """The sweep of a fleet with two inputs, and python-control's loops of each plant."""
    tasks, speeds = tanks().with_integrators("a,c", 3).with_delay(DELAYS), [None] * 3
    if request.param == "schedule":
        tasks, speeds = tasks.scheduled({"speed": [1, 2, 4]}), [[1], [2], [4]]
    each = request.param == "a gain each"
    tasks, gain = tasks.tracking("a,c").requiring(**SHEET), bl.optimize(tasks).gain
    found = bl.assess(tasks, gain * np.reshape([1, 0.8, 0.6], (3, 1, 1)) if each else gain)
    groups = found._controller.labels if each else [0] * 3
    return sweep_frequencies(found), [
        closed_loops(plant, DELAYS[k], found._controller, speeds[k], groups[k])
        for k, plant in enumerate(tanks())
    ]


def forbids(view, x, y):
    return any(path.contains_point((x, y)) for one in view.collections for path in one.get_paths())


def test_the_steps_in_their_envelope(case):
    sweep, systems = case
    whole, close = plot_envelope(sweep, 1)
    for line, (following, _) in zip(whole.lines, systems, strict=False):
        t, y = line.get_data()
        assert_allclose(y, 100 * control.step_response(following[2, 1], t).outputs, atol=1e-5)
    outside, inside = [(1, 105.1), (1, -1.1), (6.1, 102.1), (6.1, 97.9)], [(1, 104.9), (1, -0.9)]
    assert all(forbids(whole, *point) for point in outside)
    assert not any(forbids(whole, *point) for point in [*inside, (5.9, 97), (7, 98.1), (7, 101.9)])
    assert 90 < close.get_ylim()[0] < 98 < 105 < close.get_ylim()[1] < 125


def test_the_sensitivities_under_their_limits(case):
    sweep, systems = case
    axes = S_view, T_view, _, to_c = plot_sensitivities(sweep)
    for k, (following, S) in enumerate(systems):
        drawn = [10 ** (view.lines[k].get_ydata() / 20) for view in axes]
        w = S_view.lines[k].get_xdata()
        assert drawn[0].max() == pytest.approx(least_peak(gains(S, w)), rel=1e-3)
        assert_allclose(drawn[2:], abs(gains(following, w))[:, [0, 2], [0, 1]].T, rtol=1e-6)
        band = (w >= 4) & (w <= 8)
        limit = (w[band] / 4) ** np.log2(0.1)
        over = (np.eye(2) - gains(S, w[band])) / limit[:, None, None]
        assert (drawn[1][band] / limit).max() == pytest.approx(least_peak(over), rel=1e-2)
    assert [forbids(S_view, 1, level) for level in (9.5, 9.6)] == [False, True]
    assert [forbids(T_view, w, -5) for w in (3.9, 4.1, 7.9, 8.1)] == [False, False, True, False]
    assert [forbids(to_c, *at) for at in [(0.4, -3), (0.4, -3.1), (0.6, -9)]] == [0, 1, 0]


def test_the_bode_and_nyquist_plots_at_one_input(case):
    sweep, systems = case
    gain, phase, plane = plot_loop(sweep, 1)
    for k, (_, S) in enumerate(systems):
        w, decibels = gain.lines[k].get_data()
        L, degrees = 1 / gains(S, w)[:, 1, 1] - 1, phase.lines[k].get_ydata()
        assert_allclose(10 ** (decibels / 20) * np.exp(1j * np.radians(degrees)), L, rtol=1e-5)
        assert_allclose(plane.lines[k].get_xydata() @ [1, 1j], L, rtol=1e-5)
        assert abs(np.diff(degrees)).max() < 20
    required = plane.patches[0]  # a gain margin of 2 keeps the loop out from −2 to −1/2
    assert_allclose(required.center[0] + np.array([-1, 1]) * required.radius, [-2, -0.5])


def test_a_sharp_resonance_reaches_its_true_height():
    plant = bl.Task.from_continuous([[0, 1], [-900, -1e-3]], [0, 1], 1, 1, dt=0.01)
    found = bl.assess([plant], [[0, -9e-4]])
    peak = plot_sensitivities(sweep_frequencies(found))[0].lines[0].get_ydata().max()
    assert 10 ** (peak / 20) == pytest.approx(found.sensitivity_peaks[0], rel=1e-2)
    assert peak > 15


def test_a_crowd_names_the_worst_task_for_each_requirement():
    tasks = bl.load(SPECS / "heaters.toml")
    crowd = bl.sample(bl.load_model(SPECS / "heaters.toml").shaped_like(tasks), 30, rng=0)
    found = bl.assess(crowd, [5.8, 23.3, 2.6])
    sweep, steps = sweep_frequencies(found), found.step_responses[0]
    named = [task.row for task in sweep.named]
    assert {steps.overshoots.argmax(), found.phase_margins.argmin()} <= set(named)
    band = plot_envelope(sweep, 0)[0].collections[0].get_paths()[0].vertices
    assert band[:, 1].max() == pytest.approx(100 * (1 + steps.overshoots.max()), abs=0.02)


def test_ringing_shows_beside_a_slow_tail():
    def seen(pole):
        plant = bl.Task([[0.999, 0], [1, pole]], [1, 0], [1, 0], 1, sigma0=[1, 0], dt=0.1)
        view = plot_responses(bl.assess([plant], [0, 0]))[0]
        start, period = (view.transData + view.transAxes.inverted()).transform([[0, 0], [0.2, 0]])
        return view.get_xscale(), period[0] - start[0]

    assert seen(0.95)[0] == "linear"
    assert seen(-0.95)[1] > 0.03  # of the width, for one period
