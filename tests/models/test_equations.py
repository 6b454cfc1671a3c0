"""Nonlinear equations: their operating points and matrices, and what is refused."""

import math
import pickle

import control
import numpy as np
import pytest
import sympy
from files.samples import refusal, write
from models.random_equations import random_model
from scipy.linalg import expm

import bisimlqr as bl
from cases import EQUATIONS

PENDULUM = "θ'' = -k*sin(θ) - 0.3*θ' + u"


def model(equations=PENDULUM, **more):
    usual = {"input_names": ["u"], "operating_point": {"θ": 0.5}, "ranges": {"k": (1, 2)}}
    return bl.EquationModel(equations, **usual | {"dt": 0.1} | more)


def assert_sampled(task, A, B, rtol=1e-12):
    n, m = np.shape(B)
    held = expm(np.block([[np.array(A), np.array(B)], [np.zeros((m, n + m))]]) * task.dt)
    np.testing.assert_allclose(np.hstack((task.A, task.B)), held[:n], rtol=rtol, atol=1e-15)


def assert_is_pendulum(task):
    assert_sampled(task, [[0, 1], [-1.5 * math.cos(0.5), -0.3]], [[0], [1]])
    assert task.operating_point == pytest.approx({"θ": 0.5, "θ_rate": 0, "u": 1.5 * math.sin(0.5)})


@pytest.mark.parametrize(
    "text",
    [
        PENDULUM,
        "θ″ = −k·sin(θ) − 0.3×θ′ + u",
        "θ’’ + 0.3*θ_rate = u - k*sin(θ)**1",
        "# a pendulum\r\n\r\n  θ'' = u - pull;  % drag = 0.3\r\npull = k*sin(θ) + 0.3*θ' // N",
        "θ'' = -k*sin(θ) \\\n - 0.3*θ' ...\n + u",
        "θ'' =\n -k*sin(θ) -  # gravity\n\n 0.3*θ'\n + u",
        "θ''\n = u - (k*sin(\nθ\n) + 0.3*θ')",
        "u = θ'' + k*sin(θ) + 0.3*θ'",
        "a = 2*θ''; a + u - θ'' = 2*θ'' + k*sin(θ) + 0.3*θ' + 0*a",
        ["drag = 0.3*θ'", "θ'' = -k*sin(θ) - drag + u"],
    ],
)
def test_equations_as_people_paste_them(text):
    assert_is_pendulum(model(text).task({"k": 1.5}))


def test_the_robot_equals_its_matrices_by_hand():
    ours = bl.load_model(EQUATIONS / "robot.toml")
    theirs = bl.load_model(EQUATIONS / "robot_by_hand.toml")
    for values in ours.draw(5, rng=0):
        one, other = ours.task(values), theirs.task(values)
        for key in "A", "B", "C", "Q", "R", "sigma0", "noise":
            np.testing.assert_allclose(getattr(one, key), getattr(other, key), rtol=1e-12, atol=0)
    assert one.state_names[:4] == ("wheel", "tilt", "wheel_rate", "tilt_rate")


def test_the_unicycle_equals_the_built_in_one():
    ours = bl.load_model(EQUATIONS / "unicycle.toml")
    for values in ours.draw(5, rng=0):
        speed, heading = values["v0"], values["theta0"]
        euler = bl.Unicycle().task({"speed": speed, "heading": heading, "q": 0.3, "r": 0.03})
        task = ours.task(values)
        assert_sampled(task, (euler.A - np.eye(3)) / euler.dt, euler.B / euler.dt)
        drift = task._dynamics.operating_points(values).drift[0]
        assert drift == pytest.approx([speed * math.cos(heading), speed * math.sin(heading), 0])


def test_a_moving_state_takes_its_speed_as_a_condition():
    for equations in "x'' = u - k*x'^2", "x' = v\n(1 + v)*v' = (u - k*x'*v)*(1 + v)":
        car = model(equations, operating_point={"x'": 3}, moving=["x"], guess={"u": 1})
        task = car.task({"k": 2})
        assert list(task.operating_point.values()) == pytest.approx([0, 3, 18])
        assert_sampled(task, [[0, 1], [0, -12]], [[0], [1]])


def test_an_output_fixes_the_operating_point():
    tip = model(
        outputs={"height": "1 - cos(θ)"}, operating_point={"height": "k/4"}, guess={"θ": -1}
    )
    task = tip.task({"k": 2})
    assert task.operating_point["θ"] == pytest.approx(-math.pi / 3, rel=1e-14)
    np.testing.assert_allclose(task.C, [[-math.sqrt(3) / 2, 0]], rtol=1e-14)


@pytest.mark.sweep
@pytest.mark.parametrize("seed", range(4))
def test_derivatives_match_sympy_and_operating_points_python_control(seed):
    ours, exact = random_model(seed)
    values = ours.draw(1, rng=seed)[0]
    task, p = ours.task(values), list(values.values())
    n, z = task.n_states, np.array([task.operating_point[str(one)] for one in exact.signals])

    def at(matrix, z):
        return np.array(sympy.lambdify([*exact.signals, *exact.parameters], matrix)(*z, *p), float)

    def f(z):
        return np.linalg.solve(at(exact.M, z), at(exact.f, z)).ravel()

    AB = np.linalg.solve(at(exact.M, z), at(exact.f.jacobian(exact.signals), z))
    assert_sampled(task, AB[:, :n], AB[:, n:], rtol=1e-9)
    np.testing.assert_allclose(task.C, at(exact.h.jacobian(exact.signals[:n]), z), rtol=1e-12)

    units = np.array(exact.units)  # python-control's tolerances suit numbers near 1
    fixed = [k for k, one in enumerate(exact.signals) if one in exact.given]
    system = control.nlsys(
        lambda t, x, u, _: f(np.hstack((x, u)) * units) / units[:n],
        lambda t, x, u, _: np.hstack((x, u))[fixed],
        states=n,
        inputs=len(fixed),
        outputs=len(fixed),
    )
    wanted, start = (
        at(sympy.Matrix([exact.given[exact.signals[k]] for k in fixed]), z),
        1.02 * z / units,
    )
    found = control.find_operating_point(
        system, start[:n], start[n:], wanted.ravel() / units[fixed]
    )
    assert np.hstack((found.states, found.inputs)) * units == pytest.approx(z, rel=1e-6)

    # Away from rest, the mass matrix has a part in the Jacobian.
    dynamics, away = pickle.loads(pickle.dumps(task._dynamics)), z + 0.1 * units
    x, u = away[None, :n], away[None, n:]
    assert dynamics.derivatives(x, u, values)[0] == pytest.approx(f(away), rel=1e-11)
    assert dynamics.outputs(x, u, values)[0] == pytest.approx(at(exact.h, away).ravel(), rel=1e-12)
    slopes = [(f(away + step) - f(away - step)) / 2e-5 for step in 1e-5 * np.diag(units)[:n]]
    ours = dynamics.jacobian(x, u, values)[0] * units[:n]
    np.testing.assert_allclose(ours.T / units[:n], slopes / units[:n], atol=1e-8)


def test_rows_of_parameters():
    task = bl.sample(bl.load_model(EQUATIONS / "levitator.toml"), 1, rng=0)[0]
    rows = {"height": np.array([0.004, 0.016]), "m": np.array([0.055, 0.075])}
    points = task._dynamics.operating_points(rows | {"resistance": np.array([9, 11])})
    assert points.inputs.ravel() == pytest.approx([4.82789, 17.22651], abs=5e-6)
    assert task._dynamics.signal_parameters == {"gap": "height"}
    start = model(initial={"θ'": "2*k", "θ": 1})._dynamics.initial({"k": np.array([1, 2])})
    assert {name: list(rows) for name, rows in start.items()} == {"θ_rate": [2, 4], "θ": [1, 1]}


@pytest.mark.parametrize("unit", [1e-12, 1e-5, 1, 1e9])
def test_units_decide_nothing(unit):
    tank = model(
        "h' = c*(u - k*sqrt(h/c))\nw'/c = exp(w/c) - 1 - 1e-13*k",
        constants={"c": unit},
        operating_point={"u": 3},
        guess={"h": "50*c"},
    )
    point = tank.task({"k": 1.25}).operating_point
    assert point["h"] == pytest.approx(unit * (3 / 1.25) ** 2, rel=1e-14)
    assert point["w"] == pytest.approx(unit * 1.25e-13, rel=1e-2)


def test_the_guess_chooses_the_branch_for_the_whole_range():
    for turns in -1, 0, 2:
        ours = model(
            "θ' = u - sin(θ - 4*k)",
            operating_point={"u": 0.5},
            guess={"θ": 6 + 2 * math.pi * turns},
        )
        for k in 1, 1.7, 2, 4:
            angle = ours.task({"k": k}).operating_point["θ"]
            assert angle == pytest.approx(4 * k + math.pi / 6 + 2 * math.pi * turns, rel=1e-14)


@pytest.mark.slow
def test_definitions_that_double_are_not_expanded():
    steps = [f"d{k + 1} = (d{k} + d{k})/2" for k in range(1500)]
    doubling = model(["θ'' = -k*d1500 - 0.3*θ' + u", "d0 = sin(θ)", *steps[::-1]])
    assert doubling.task({"k": 1.5}).operating_point["u"] == pytest.approx(1.5 * math.sin(0.5))


GIVEN_U = {"operating_point": {"u": "k - 1.8"}, "guess": {"θ": 1}}
AT_ZERO = {"operating_point": {"θ": 0}}


@pytest.mark.parametrize(
    ("equations", "more", "message"),
    [
        ("\nθ' = u + w'", {}, r"Line 2 .* It holds .', for which an equation is missing"),
        ("θ' = w\nw' = u\nθ' = -w", {}, "Line 3 .* too many for θ', which line 1 gives"),
        ("θ' = u\nθ'' = u", {}, "Line 1 .* no highest derivative"),
        ("θ' = u - w", {}, "Line 1 .* 'w' is unknown.* A state needs an equation"),
        ("# x\nθ' = u - kk*θ", {}, "Line 2 .* Did you mean 'k'"),
        ("a = b\nb = 2*a\nθ' = a + u", {}, "cycle: .*'b' on line 2, which needs 'a' on line 1"),
        ("a = 1\nθ' = a + u\na = 2", {}, "Line 3 .* 'a' is defined on line 1"),
        ("k = 2\nθ' = u", {}, "Line 1 .* 'k' is a parameter"),
        ("θ' = u'", {}, "Line 1 .* 'u' is an input, and cannot also be a state"),
        ("θ'' = u\nθ_rate' = u", {}, "'θ_rate' is a state, and cannot also be the rate"),
        ("θ'^2 = u", {}, "Line 1 .* not linear in θ'"),
        ("θ''' = u", {}, "Line 1 .* over two primes"),
        ("θ' = u\nθ + 1", {}, "Line 2 .* exactly one '='"),
        ("θ' = u +\nw' = θ", {}, "Line 1 .* not a formula"),
        ("dθ/dt = u", {}, "no state. Write a derivative as x'"),
        ("θ' = __import__(u)", {}, "Line 1 .* is no function"),
        ("θ' = " + "(" * 200 + "u" + ")" * 200, {}, "Line 1 .* nested more than 100 deep"),
        ("θ' = u" + " + 1" * 20_000, {}, "longer than 50,000"),
        (3, {}, "equations must be text"),
        (PENDULUM, {"operating_point": {}}, "too few conditions: it gives none"),
        (PENDULUM, {"operating_point": {"θ": 1, "u": 1}}, "too many conditions"),
        (PENDULUM, {"operating_point": {"theta": 1}}, "cannot give 'theta'. Known: θ, u"),
        (PENDULUM, {"operating_point": {"θ": "1/(k - 1.3)"}}, "θ = .* near k = 1.3"),
        (PENDULUM, {"guess": {"θ": [1]}}, "guess must give a number or a formula"),
        (PENDULUM, {"initial": {"θ": "1e999"}}, "In initial, θ = '1e999' overflows"),
        ("θ' = u - abs(θ)", {}, r"Line 1 .* as sqrt\(x\^2\)"),
        (PENDULUM, {"outputs": {"a": "θ''"}}, "may read only states"),
        (PENDULUM, {"outputs": {"θ": "2*θ"}}, "has the name of a state"),
        (PENDULUM, {"moving": ["θ"]}, "Line 1 .* reads 'θ', so that cannot be moving"),
        ("x' = θ\nθ' = u - θ", {}, "Line 1 .* nothing fixes 'x'.* moving"),
        (PENDULUM, {"operating_point": {"u": 3}}, "Line 1 .* No steady state was found"),
        ("θ' = u - θ^2", {"operating_point": {"u": 0}}, "lies on a fold, or among many"),
        ("θ' = u + θ^2", GIVEN_U, r"Line 1 .* fold near k = 1\.8\."),
        ("θ' = 1 + u*θ", GIVEN_U, r"Line 1 .* kink or a pole near k = 1\.8,"),
        ("θ' = u + sqrt(θ)", GIVEN_U, r"Line 1 .* kink or a pole near k = 1\.8,"),
        ("w' = -w\nθ' = u - sqrt(θ^2)", AT_ZERO, "Line 2 .* has a kink"),
        ("w' = -w\nθ' = u - 1/θ", AT_ZERO, "Line 2 .* has a pole"),
        ("θ' = u - θ", AT_ZERO | {"outputs": {"y": "sqrt(θ)"}}, "output 'y': It has a kink"),
        ("θ' + w' = u\nk*θ' + k*w' = w", {}, "Line 2 .* mass matrix.* singular at k = 1.5"),
        ("(k - 2)*θ' = u\nw' = -w", {}, "Line 1 .* mass matrix.* singular at k = 2"),
    ],
    ids=lambda value: ascii(value)[:30],
)
def test_a_bad_model_gets_its_line_and_its_cause(equations, more, message):
    with pytest.raises(bl.InvalidTaskError, match=message):
        model(equations, **more)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("dt = 0.001\n", "", "Equations need dt"),
        ('input_names = ["volts"]\n', "", "Equations need input_names"),
        ("dt =", "A = 1\ndt =", "A follows from the equations"),
        ("dt =", 'time = "discrete"\ndt =', "Equations are in continuous time"),
        ("equations =", "A =", "guess needs equations"),
        ("[9, 11]", "[9, 11]\nseed = 3", "'seed' stands under [ranges]"),
    ],
)
def test_a_bad_file(tmp_path, old, new, message):
    text = (EQUATIONS / "levitator.toml").read_text().replace(old, new)
    assert message in refusal(write(tmp_path / "model.toml", text), reader=bl.load_model)


def test_from_sympy():
    t, k, u = sympy.symbols("t k u")
    angle = sympy.Function("θ")(t)
    balance = angle.diff(t, 2) + 0.3 * angle.diff(t) + k * sympy.sin(angle) - u
    for equations in [sympy.Eq(sympy.E * balance, 0)], sympy.Matrix([balance]):
        keywords = {"input_names": [u], "operating_point": {angle: sympy.Rational(1, 2)}}
        ours = bl.EquationModel.from_sympy(equations, **keywords, ranges={k: (1, 2)}, dt=0.1)
        assert_is_pendulum(ours.task({"k": 1.5}))


def test_from_a_nonlinear_system():
    system = control.nlsys(
        lambda t, x, u, _: [x[1], -1.5 * np.sin(x[0]) - 0.3 * x[1] + u[0]],
        lambda t, x, u, _: [np.cos(x[0])],
        states=["angle", "rate"],
        inputs=1,
        outputs=["height"],
    )
    point = control.find_operating_point(system, [0.6, 0], [0], [math.cos(0.5)])
    task = bl.Task.from_system(system, 1, 1, dt=0.1, operating_point=point, outputs=True)
    assert_sampled(task, [[0, 1], [-1.5 * math.cos(0.5), -0.3]], [[0], [1]], rtol=1e-9)
    assert task.C[0] == pytest.approx([-math.sin(0.5), 0], rel=1e-9)
    values = {"angle": 0.5, "rate": 0, "u1": 1.5 * math.sin(0.5), "height": math.cos(0.5)}
    assert task.operating_point == pytest.approx(values)
    with pytest.raises(bl.InvalidTaskError, match="needs operating_point"):
        bl.Task.from_system(system, 1, 1, dt=0.1)
    with pytest.raises(bl.InvalidTaskError, match="no steady state: 'rate' changes"):
        bl.Task.from_system(
            system, 1, 1, dt=0.1, operating_point={"angle": 1, "rate": 0, "u[0]": 0}
        )


def test_a_file_lists_tasks_and_options_cut_them(tmp_path):
    listed = 'tasks = [{ v0 = 1, theta0 = 0 }, { v0 = 2, theta0 = 0, name = "fast" }]\n'
    path = write(tmp_path / "fleet.toml", listed + (EQUATIONS / "unicycle.toml").read_text())
    fast = bl.load(path, states="y,heading", inputs="turn")[1]
    assert_sampled(fast, [[0, 2], [0, 0]], [[0], [1]])
    assert fast.operating_point == {"y": 0, "heading": 0, "turn": 0}


def test_it_passes_the_checks_for_models():
    bl.testing.check_task_model(model())
