"""One sample of nonlinear equations, against SciPy's Radau and closed forms."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import bisimlqr as bl
from bisimlqr.models import integration
from bisimlqr.models.integration import advance
from cases import ROOT

EQUATIONS = ROOT / "tests" / "data" / "equations"


def dynamics_of(equations, point, **more):
    more = {"input_names": ["u"], "ranges": {"p": (1, 2)}, "dt": 1} | more
    return bl.EquationModel(equations, operating_point=point, **more)._dynamics


def radau(dynamics, x, u, parameters, dt):
    def slope(_, state):
        return dynamics.derivatives(state[None], u[None], parameters)[0]

    return solve_ivp(slope, (0, dt), x, "Radau", rtol=1e-10, atol=1e-13).y[:, -1]


@pytest.mark.parametrize(
    ("name", "dt", "spread"),
    [
        ("robot", 0.01, [1, 1, 5, 5]),
        ("levitator", 0.001, [2e-3, 0.3, 0.2]),
        ("reactor", 0.2, [1, 30]),
        ("unicycle", 0.5, [1, 1, 1]),
    ],
)
def test_a_stack_of_unlike_plants_agrees_with_radau(name, dt, spread):
    model, rng = bl.load_model(EQUATIONS / f"{name}.toml"), np.random.default_rng(0)
    dynamics, p = (
        bl.sample(model, 1, rng=0)[0]._dynamics,
        {key: rng.uniform(*one, 3) for key, one in model.ranges.items()},
    )
    x, u, *_ = dynamics.operating_points(p)
    x, u = x + spread * rng.uniform(-1, 1, x.shape), u + rng.normal(size=u.shape)
    for k, ours in enumerate(advance(dynamics, x, u, p, dt)):
        theirs = radau(dynamics, x[k], u[k], {key: one[k] for key, one in p.items()}, dt)
        np.testing.assert_allclose(ours - x[k], theirs - x[k], rtol=2e-6)


@pytest.mark.parametrize("speed", [1e3, 1e9])
def test_stiff_equations_agree_with_radau(speed):
    dynamics = dynamics_of(f"x' = u - p*y\ny' = {speed}*(x - y - y^3)", {"y": 1})
    x, u = np.array([[2.0, 1.0]]), np.array([[3.0]])
    theirs = radau(dynamics, x[0], u[0], {"p": 1.5}, 0.5)
    np.testing.assert_allclose(advance(dynamics, x, u, {"p": 1.5}, 0.5)[0], theirs, rtol=1e-6)


@pytest.fixture
def passes(monkeypatch):
    """The number of substeps in each pass."""
    seen, integrate = [], integration._integrate
    monkeypatch.setattr(integration, "_integrate", lambda *a: seen.append(a[-1]) or integrate(*a))
    return seen


def test_units_do_not_decide_the_substeps(passes):
    ends = []
    for unit, zero in (1, 0), (1e-9, 0), (1e9, 0), (1, 273):
        equations = f"x' = {unit}*v\nv' = u - p*sin((x - {zero})/{unit})"
        dynamics = dynamics_of(equations, {"x": zero})
        x = advance(dynamics, np.array([[zero + unit, 2.0]]), np.ones((1, 1)), {"p": 2}, 1)[0]
        ends.append([(x[0] - zero) / unit, x[1], passes[-1]])
    assert 1 < passes[-1] < 1024
    np.testing.assert_allclose(ends, [ends[0]] * 4, rtol=1e-10)


def test_a_plant_at_rest_takes_one_substep(passes):
    model = bl.load_model(EQUATIONS / "levitator.toml")
    p = {key: np.linspace(*ends, 50) for key, ends in model.ranges.items()}
    dynamics = bl.sample(model, 1, rng=0)[0]._dynamics
    x, u, *_ = dynamics.operating_points(p)
    np.testing.assert_allclose(advance(dynamics, x, u, p, 1e-3), x, rtol=1e-13, atol=1e-15)
    assert passes == [1]


def test_a_row_without_a_solution_spares_the_others():
    dynamics = dynamics_of("x' = p*x^2 + u", {"x": 1})
    x = advance(dynamics, np.array([[0.5], [3], [np.nan]]), np.zeros((3, 1)), {"p": 1}, 1)
    np.testing.assert_allclose(x[:, 0], [1, np.nan, np.nan], rtol=1e-6)


def test_an_empty_tank_fills():
    dynamics, x, u = dynamics_of("x' = u - p*sqrt(x)", {"x": 1}), np.zeros((1, 1)), np.ones((1, 1))
    root = np.sqrt(advance(dynamics, x, u, {"p": 1}, 1)[0, 0])
    assert -2 * (root + np.log(1 - root)) == pytest.approx(1, rel=1e-4)  # the time, in closed form
