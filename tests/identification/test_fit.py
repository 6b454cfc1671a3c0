import functools

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.signal import lfilter, lsim

import bisimlqr as bl
from bisimlqr.identification.fit import review_fit

TANKS = """
area*upper' = pump - outlet*sqrt(upper)
lower' = outlet*sqrt(upper) + tap - drain*sqrt(lower)
"""
TRUE = {"area": 2.3, "outlet": 0.55, "drain": 0.8}


def tanks():
    return bl.EquationModel(
        TANKS,
        input_names=["pump", "tap"],
        operating_point={"upper": 4, "lower": 3},
        ranges={"area": (1, 4), "outlet": (0.3, 0.8), "drain": (0.6, 1.2)},
        dt=0.1,
    )


def integrated(slope, x, times, inputs):
    states = [x]
    for start, end, u in zip(times, times[1:], inputs, strict=False):
        if end > start:
            x = solve_ivp(slope, (start, end), x, "LSODA", args=(u,), rtol=1e-11, atol=1e-12).y[
                :, -1
            ]
        states.append(x)
    return np.array(states)


def lag(equation="tau*x' = gain*u - x", **ranges):
    ranges = {"tau": (1, 20), "gain": (0.5, 4)} | ranges
    return bl.EquationModel(
        equation, input_names=["u"], operating_point={"x": 1}, ranges=ranges, dt=1
    )


def lag_log(tau=5.0, gain=2.0, noise=0.0, rho=0.0, seed=0, rows=300):
    rng, a = np.random.default_rng(seed), np.exp(-1 / tau)
    u = np.repeat(rng.normal(size=rows // 10), 10)
    errors = lfilter([np.sqrt(1 - rho**2)], [1, -rho], rng.normal(size=rows + 200))[200:]
    x = lfilter([0, gain * (1 - a)], [1, -a], u) + noise * errors
    return {"time": np.arange(rows), "u": u, "x": x}


def warnings_of(fit):
    return " ".join(review_fit(fit).warnings)


def assert_found(fit, expected, rel=1e-5):
    for name, value in expected.items():
        assert fit.parameters[name] == pytest.approx(value, rel=rel), name


def test_nonlinear_equations_with_uneven_times_gaps_and_an_unread_state():
    times = np.cumsum(np.random.default_rng(0).choice([0, 0.4, 1, 1.7], 60))
    inputs = np.repeat([[1.0, 0.2], [1.6, 0.2], [0.7, 0.8], [1.3, 0.0]], 15, axis=0)

    def slope(_, x, u):
        flows = np.sqrt(x) * [TRUE["outlet"], TRUE["drain"]]
        return [(u[0] - flows[0]) / TRUE["area"], flows[0] + u[1] - flows[1]]

    upper, lower = integrated(slope, [3.0, 2.0], times, inputs).T
    upper[:50] = lower[20:24] = np.nan
    log = {"time": times, "pump": inputs[:, 0], "tap": inputs[:, 1], "upper": upper, "lower": lower}
    fit = bl.fit(tanks(), log)
    assert_found(fit, TRUE, 1e-4)
    assert fit.rms_errors[0] < 1e-5


@pytest.mark.parametrize("unit", [1, 1e-7, 1e6])
def test_stiff_matrices_in_any_units(unit):
    rng = np.random.default_rng(1)
    times, inputs = np.cumsum(rng.uniform(0.1, 0.3, 40)), rng.normal(size=(40, 2))
    A, B = (
        np.array([[0, 1, 0], [-3, -0.4, 1], [0, 0, -1e4]]),
        np.array([[0, 0], [0, 1], [1.5e4, 0]]),
    )
    x = integrated(lambda _, x, u: A @ x + B @ u, [1, -1, 0], times, inputs)
    model = bl.FormulaModel(
        [[0, unit, 0], [f"-k/{unit}", "-c", 1], [0, 0, -1e4]],
        [[0, 0], [0, 1], ["1e4*b", 0]],
        1,
        1,
        C=[[1, 0, 0], [0, 1, 0]],
        ranges={"k": (1, 9), "c": (0, 1), "b": (1, 2)},
        continuous=True,
        dt=0.1,
    )
    log = {"t": times, "u1": inputs[:, 0], "u2": inputs[:, 1], "y1": unit * x[:, 0], "y2": x[:, 1]}
    assert_found(bl.fit(model, log), {"k": 3, "c": 0.4, "b": 1.5})


def test_a_discrete_model_with_a_delay_and_lost_rows():
    model = bl.FormulaModel("a", "b", 1, 1, ranges={"a": (0, 1), "b": (0, 3)}, dt=0.5)
    model = model.shaped_like(bl.sample(model, 2, rng=0).with_delay(2))
    u = np.repeat([0, 1, -1, 2], 10)
    log = {"time": np.arange(40) / 2, "u1": u, "x1": lfilter([0, 0, 0, 2], [1, -0.7], u)}
    fit = bl.fit(model, {key: np.delete(x, [13, 14, 25]) for key, x in log.items()})
    assert_found(fit, {"a": 0.7, "b": 2})
    assert fit.tasks.n_states == 3
    with pytest.raises(bl.InvalidOptionError, match="do not keep to it"):
        bl.fit(model, log | {"time": np.arange(40) / 4})


@pytest.mark.slow
def test_the_ranges_cover_each_log_and_a_proof_calls_them_estimates(tmp_path):
    fit = bl.fit(lag(), [lag_log(4, 2, 0.02), lag_log(7, 2.5, 0.02, seed=1)])
    low, high = fit.model.ranges["tau"]
    assert 3.8 < low < 4 < 7 < high < 7.3
    assert fit.tasks.names == ("log 1", "log 2")
    assert fit.tasks.A.ravel() == pytest.approx(np.exp(-1 / fit.parameters["tau"]))
    assert not warnings_of(fit)
    bl.save_proof(bl.prove(fit.model), tmp_path / "proof.json")
    assert "ranges are estimates" in str(bl.load_proof(tmp_path / "proof.json"))
    assert "estimate" not in str(bl.prove(lag(tau=(4, 5), gain=2)))


@pytest.mark.parametrize("noise", [0, 0.05])
def test_what_a_log_cannot_fix_is_named_and_keeps_its_range(noise):
    model = lag("tau*x' = gain*valve*u - x", valve=(0.5, 2), idle=(1, 2))
    fit = bl.fit(model, lag_log(noise=noise))
    assert_found(fit, {"tau": 5}, 0.02)
    for name in "gain", "valve", "idle":
        assert np.isnan(fit.parameters[name]).all()
        assert fit.model.ranges[name] == model.ranges[name]
    assert "combination of 'gain' and 'valve' is fixed" in warnings_of(fit)
    assert "'idle' is not fixed" in warnings_of(fit)
    assert fit.tasks.B.item() == pytest.approx(2 * (1 - np.exp(-1 / 5)), rel=0.02)


def test_ranges_that_span_decades():
    fit = bl.fit(lag(tau=(0.1, 1e6), gain=(0.1, 1e6)), log := lag_log(noise=0.01))
    narrow = bl.fit(lag(), log)
    assert not warnings_of(fit)
    assert_found(fit, narrow.parameters)
    assert fit._uncertainties["tau"] == pytest.approx(narrow._uncertainties["tau"], rel=1e-3)


@pytest.mark.parametrize(("w", "angle"), [(6.3, 1), (12.6, 0), (16.8, 0)])
def test_a_resonance_among_local_minima(w, angle):
    ranges = {"w": (1, 20), "c": (0, 2), "b": (0.1, 10)}
    A = [[0, 1], ["-w^2", "-c"]]
    model = bl.FormulaModel(A, [0, "b"], 1, 1, C=[1, 0], ranges=ranges, continuous=True, dt=0.02)
    t = np.arange(200) / 20
    u = 3 * np.sin(1.3 * t) + np.random.default_rng(0).normal(size=200)
    y = lsim(([[0, 1], [-w * w, -0.15]], [[0], [2]], [1, 0], 0), u, t, [angle, 0], False)[1]
    assert_found(bl.fit(model, {"t": t, "u1": u, "y1": y}), {"w": w, "c": 0.15, "b": 2})


def test_a_log_at_rest_fixes_nothing():
    fit = bl.fit(lag(), {"time": range(9), "u": [0] * 9, "x": [0] * 9})
    assert np.isnan(list(fit.parameters.values())).all()


def test_the_edge_of_a_range_and_a_wrong_model_get_warnings():
    edge = warnings_of(bl.fit(lag(gain=(0.5, 1.9)), lag_log(noise=0.01)))
    assert "'gain' ends on the edge" in edge
    assert "explain" not in edge
    log = lag_log()
    assert "does not explain 'x'" in warnings_of(bl.fit(lag(), log | {"x": log["x"] ** 2}))
    assert "explain" not in warnings_of(bl.fit(lag(), lag_log(noise=0.6)))


def test_a_shared_parameter_is_fixed_by_the_logs_together():
    times = np.arange(30)
    decay = {"time": times, "u": 0 * times, "x": np.exp(-times / 8)}
    fit = bl.fit(lag(), [lag_log(5, 2), decay], shared=["gain"])
    assert_found(fit, {"tau": [5, 8], "gain": [2, 2]})
    with pytest.raises(bl.InvalidOptionError, match="Did you mean 'gain'"):
        bl.fit(lag(), decay, shared=["gian"])


def test_the_uncertainty_of_white_noise_is_the_textbook_one():
    log = lag_log(noise=0.1, rows=2000)
    fit = bl.fit(lag(tau=5), log)
    slope = lag_log(gain=1, rows=2000)["x"]
    assert fit._uncertainties["gain"] == pytest.approx(0.196 / np.linalg.norm(slope), rel=0.1)


@pytest.mark.slow
def test_the_uncertainty_allows_for_correlated_noise():
    fit = bl.fit(lag(), [lag_log(noise=0.1, rho=0.9, seed=seed) for seed in range(30)])
    # Errors taken as independent would cover about half.
    assert (np.abs(fit.parameters["gain"] - 2) < fit._uncertainties["gain"]).mean() > 0.85


def test_a_model_that_runs_away_is_an_error():
    model = lag("tau*x' = gain*u + 20*x")
    with pytest.raises(bl.SolverError, match="runs away"):
        bl.fit(model, lag_log())


@functools.cache
def in_units(kind, time=1.0, level=1.0, flow=1.0):
    """Two tanks, of which `level` scales the lower one and `flow` the parameter `drain`."""
    ranges = {"area": (1, 4), "drain": (0.6 * flow, 1.2 * flow), "tap": (0.1, 0.45)}
    ranges |= {"valve": (0.5, 2), "pump": (0.5, 2), "idle": (1, 2)}
    k = {"ranges": ranges, "constants": {"s": time, "m": level, "f": flow}, "dt": 0.1 * time}
    power = 0.5 if kind == "nonlinear" else 1
    if kind == "matrices":
        A, B = [["-1/area/s", 0], ["m/s", "-drain/f/s"]], [["valve*pump/area/s", 0], [0, "m*tap/s"]]
        model = bl.FormulaModel(A, B, 1, 1, continuous=True, **k)
    else:
        root = "sqrt" if kind == "nonlinear" else ""
        equations = f"""s*area*x1' = valve*pump*u1 - x1
            s*x2'/m = x1 + tap*u2 - drain/f*{root}(x2/m)"""
        point = {"x1": 1, "x2": 3 * level}
        model = bl.EquationModel(equations, input_names=["u1", "u2"], operating_point=point, **k)
    times, u = np.arange(40.0), np.repeat([[1.0, 0.2], [1.6, 0.2], [0.7, 0.8], [1.3, 0]], 10, 0)

    def slope(_, x, u):
        return [(u[0] - x[0]) / 2.3, x[0] + 0.5 * u[1] - 0.8 * x[1] ** power]

    x = integrated(slope, [1.5, 2], times, u) + 0.003 * np.random.default_rng(0).normal(
        size=u.shape
    )
    log = {"t": time * times, "u1": u[:, 0], "u2": u[:, 1], "x1": x[:, 0], "x2": level * x[:, 1]}
    fit = bl.fit(model, log)
    tables = (fit.parameters, fit._uncertainties, fit.model.ranges)
    figures = [
        np.divide(one[name], flow if name == "drain" else 1) for one in tables for name in one
    ]
    return np.concatenate([*figures, fit.rms_errors]), warnings_of(fit)


@pytest.mark.parametrize("factor", [1e-4, 1e4])
@pytest.mark.parametrize("what", ["time", "level", "flow"])
@pytest.mark.parametrize(
    "kind",
    ["matrices", *(pytest.param(one, marks=pytest.mark.slow) for one in ("affine", "nonlinear"))],
)
def test_units_decide_nothing(kind, what, factor):
    (expected, verdicts), (found, warned) = in_units(kind), in_units(kind, **{what: factor})
    for words in "'tap' ends on the edge", "'idle' is not fixed", "of 'valve' and 'pump'":
        assert words in verdicts
    assert warned == verdicts
    np.testing.assert_allclose(found, expected, rtol=1e-3)


def test_an_excitation_is_added_before_clipping():
    A, B, K = (
        np.array([[0.9, 0.2, 0], [0, 0.5, 1], [0, 0, 0.3]]),
        np.eye(3, 2, -1),
        np.eye(2, 3) / 9,
    )
    tasks = bl.TaskSet(bl.Task(A, k * B, 1, 1) for k in (1, 2))
    added = np.random.default_rng(0).normal(size=(2, 20, 2))
    for fleet, limit, given in (tasks, np.inf, added[0]), (tasks.with_saturation(1), 1, added):
        x, u = bl.simulate(fleet, K, [0, 0, 0], 20, excitation=given)
        assert u == pytest.approx((given - x @ K.T).clip(-limit, limit))
        assert x[1, 1:] == pytest.approx(x[1, :-1] @ A.T + 2 * u[1, :-1] @ B.T)
    with pytest.raises(bl.InvalidOptionError, match="must be 20 x 2"):
        bl.simulate(tasks, K, [0, 0, 0], 20, excitation=added[0].T)


def test_an_excitation_along_a_path_of_parameters():
    model = bl.FormulaModel("a", 1, 1, 1, ranges={"a": (0, 1)})
    x, _ = bl.simulate(model, 0, 0, 4, parameters={"a": [0, 0.5, 0.2]}, excitation=[1, 0, 1, 0])
    assert x.ravel() == pytest.approx([0, 1, 0.5, 1.1])


@pytest.mark.slow
def test_an_excited_nonlinear_loop_with_a_delay_gives_back_its_parameters():
    tasks = bl.TaskSet([tanks().task(TRUE)]).with_delay(2).with_saturation([(0, 2), (0, 1)])
    added = np.random.default_rng(0).normal(size=(12, 2)).repeat(5, axis=0) / 2
    added[:5] = 0  # a log does not show the inputs that were under way at its start
    [x], [u] = bl.simulate(tasks, bl.optimize(tasks).gain, {}, 60, excitation=added)
    log = dict(zip(["upper", "lower", "pump", "tap"], [*x.T[:2], *u.T], strict=True))
    assert_found(bl.fit(tanks().shaped_like(tasks), log | {"t": np.arange(60) / 10}), TRUE, 1e-4)
