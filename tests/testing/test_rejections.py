"""Each check rejects wrong implementations, and for the right reason."""

import itertools

import attrs
import numpy as np
import pytest

import bisimlqr as bl
from bisimlqr import testing
from bisimlqr.bisim.backends.native import Native


def implement(interface, hook, function, **attributes):
    """An instance whose one method is `function`."""
    return type("Wrong", (interface,), {hook: staticmethod(function), **attributes})()


def each(cases):
    """Parametrise over {name: (function, the duty that it fails)}."""
    return pytest.mark.parametrize(("function", "duty"), cases.values(), ids=cases)


solve = bl.AutoLyapunov().solve_stack


def series(F, W, terms):
    X = W
    for _ in range(terms):
        X = W + F @ X @ F.mT
    return X


def overwriting(F, W):
    W[:] = solve(F, W)
    return W


@each(
    {
        "transposed": (lambda F, W: solve(F.mT, W), "solve X"),
        "negated": (lambda F, W: -solve(F, W), "solve X"),
        "slightly off": (lambda F, W: (1 + 1e-9) * solve(F, W), "solve X"),
        "truncated": (lambda F, W: series(F, W, 1000), "solve X"),
        "first loop only": (lambda F, W: solve(F[[0] * len(F)], W), "solve X"),
        "absolute cutoff": (lambda F, W: solve(F, W).round(15), "solve X"),
        "nan": (lambda F, W: np.nan * W, "solve X"),
        "single precision": (lambda F, W: solve(F, W).astype(np.float32), "return a float64"),
        "squeezed": (lambda F, W: solve(F, W).squeeze(), "return a float64"),
        "definite only": (lambda F, W: solve(F, W) + 0 * np.linalg.cholesky(W), "answer every"),
        "overwriting": (overwriting, "leave its inputs unchanged: it wrote to W"),
    }
)
def test_wrong_lyapunov_solvers(function, duty):
    with pytest.raises(AssertionError, match=f"^'Wrong' must {duty}"):
        testing.check_lyapunov_solver(implement(bl.LyapunovSolver, "solve_stack", function))


exact = bl.Exact().pairwise


def distances(X, norm="fro"):
    return np.linalg.norm(X[:, None] - X, norm, axis=(2, 3))


def centring(point):
    np.subtract(point.gradients, point.gradients.mean(axis=0), out=point.gradients)
    return exact(point)


@each(
    {
        "0.99 x exact": (lambda point: 0.99 * exact(point), "be at least"),
        "a hair below exact": (lambda point: (1 - 1e-9) * exact(point), "be at least"),
        "spectral norm": (lambda point: distances(point.gradients, 2), "be at least"),
        "no covariance": (lambda point: distances(point.E), "be at least"),
        "one covariance": (lambda point: distances(point.E @ point.sigma[0]), "be at least"),
        "capped": (lambda point: exact(point).clip(max=1e6), "be at least"),
        "tiny is zero": (lambda point: (g := exact(point)) * (g > 1e-6), "be at least"),
        "infinite": (lambda point: exact(point) + np.inf, "be finite"),
        "triangular": (lambda point: np.triu(exact(point)), "answer every .* symmetric"),
        "per task": (lambda point: exact(point).sum(axis=1), "answer every .* 2 x 2"),
        "needs two": (lambda point: exact(point) + exact(point)[0, 1], "answer every .* IndexE"),
        "overwriting": (centring, "leave its inputs unchanged"),
    }
)
def test_wrong_measures(function, duty):
    with pytest.raises(AssertionError, match=f"^'Wrong' must {duty}"):
        testing.check_measure(implement(bl.HeterogeneityMeasure, "pairwise", function))


def test_the_baseline_as_published_is_no_bound():
    with pytest.raises(AssertionError, match=r"gives 0\.75 for the pair \(0, 1\), whose gap is 1"):
        testing.check_measure(bl.Baseline(as_published=True))


propose = bl.ClosedFormSdp().propose


def altered(**changes):
    def wrong(problems):
        answer = propose(problems)
        new = {name: change(getattr(answer, name)) for name, change in changes.items()}
        return attrs.evolve(answer, **new)

    return wrong


def normalising(problems):
    np.multiply(problems.E, 2, out=problems.E)
    return propose(problems)


def fainthearted(problems):
    if problems.radii.max() > 0.99:
        raise bl.SolverError("too slow")
    return propose(problems)


@each(
    {
        "transposed": (lambda p: propose(attrs.evolve(p, F=p.F.mT)), "propose M > 0"),
        "identity": (altered(matrices=lambda M: 0 * M + np.eye(M.shape[-1])), "propose M > 0"),
        "negated": (altered(matrices=np.negative), "propose M > 0.* not positive definite"),
        "nan": (altered(matrices=lambda M: np.nan * M), "propose M > 0"),
        "rate 5% high": (altered(rates=lambda rates: 1.05 * rates), "propose M > 0"),
        "rate zero": (altered(rates=np.zeros_like), "propose M > 0"),
        "rate useless": (altered(rates=lambda rates: rates / 100), "come within 10 times"),
        "gives up": (altered(matrices=np.zeros_like, converged=np.zeros_like), "solve most"),
        "one answer": (lambda problems: propose(problems[:1]), "propose Candidates"),
        "tuple": (lambda problems: attrs.astuple(propose(problems)), "propose Candidates"),
        "raises": (fainthearted, "answer every valid input: SolverError: too slow"),
        "overwriting": (normalising, "leave its inputs unchanged"),
    }
)
def test_wrong_bisim_solvers(function, duty):
    with pytest.raises(AssertionError, match=f"^'Wrong' must {duty}"):
        testing.check_bisim_solver(implement(bl.BisimSolver, "propose", function))


def descent(direction, shown=lambda point: point):
    def steps(point):
        while True:
            point = point.at(point.gain - 0.01 * direction(point))
            yield shown(point)

    return steps


def mean(point):
    return point.gradients.mean(axis=0)


def stopping(after, status):
    def steps(start):
        yield from itertools.islice(descent(mean)(start), after)
        return status

    return steps


def in_place(start):
    np.subtract(start.gain, 0.01 * mean(start), out=start.gain)
    yield start


@pytest.mark.sweep
@each(
    {
        "ascent": (descent(lambda point: -mean(point)), "lower the mean cost"),
        "idle": (stopping(0, None), "lower the mean cost"),
        "first task only": (descent(lambda point: point.gradients[0]), "lower the mean cost"),
        "last task only": (descent(lambda point: point.gradients[-1]), "lower the mean cost"),
        "huge steps": (descent(lambda point: 1e3 * mean(point)), "lower .* 'destabilized'"),
        "transposed": (descent(lambda point: mean(point).T), "answer every valid input"),
        "stops early": (stopping(5, None), "claim to have converged"),
        "odd status": (stopping(1, "done"), "return a Status"),
        "yields gains": (descent(mean, lambda point: point.gain), "yield start.at"),
        "drops a task": (descent(mean, lambda p: bl.evaluate(p.tasks[:1], p.gain)), "yield start"),
        "flatters": (descent(mean, lambda p: attrs.evolve(p, costs=p.costs / 2)), "yield start"),
        "overwriting": (in_place, "leave its inputs unchanged"),
    }
)
def test_wrong_optimizers(function, duty):
    with pytest.raises(AssertionError, match=f"^'Wrong' must {duty}"):
        testing.check_optimizer(implement(bl.Optimizer, "steps", function))


RANGES = {"a": (0.5, 2), "b": (1, 2), "fixed": (1, 1)}
serial = itertools.count(1)


def scalar(p):
    return bl.Task(p["a"], p["b"], 1, 1)


@each(
    {
        "tuple": (lambda p: (p["a"], p["b"], 1, 1), "build a Task: it gave a tuple"),
        "misspelt": (lambda p: bl.Task(p["A"], p["b"], 1, 1), "answer every .* KeyError"),
        "bad near an end": (lambda p: bl.Task(p["a"], 1, 1, p["b"] - 1.002), "answer every .* R"),
        "no input": (lambda p: bl.Task(p["a"], 0, 1, p["b"]), "build tasks that have a stabil"),
        "unrepeatable": (lambda p: bl.Task(p["a"], p["b"], next(serial), 1), "build one task"),
        "resized": (lambda p: bl.Task(p["a"], [1] * round(p["b"]), 1, 1), "build tasks of one"),
        "ignores b": (lambda p: bl.Task(p["a"], p["a"], 1, 1), "use every .* on 'b'$"),
        "overwriting": (lambda p: bl.Task(p.pop("a"), p["b"], 1, 1), "leave its inputs"),
    }
)
def test_wrong_task_models(function, duty):
    with pytest.raises(AssertionError, match=f"(?m)^'Wrong' must {duty}"):
        testing.check_task_model(implement(bl.TaskModel, "build", function, ranges=RANGES))


def test_a_model_stands_or_falls_by_its_ranges():
    testing.check_task_model(implement(bl.TaskModel, "build", scalar, ranges=RANGES))
    for ranges in {}, {**RANGES, "a": (2, 1)}, {**RANGES, "a": (0, np.inf)}:
        with pytest.raises(AssertionError, match="must have a range"):
            testing.check_task_model(implement(bl.TaskModel, "build", scalar, ranges=ranges))


def overriding(honest, **hooks):
    """An implementation that delegates its one required hook to `honest`, and has these others."""
    [interface] = (one for one in HOOKS if isinstance(honest, one))
    hook, check = HOOKS[interface]
    hooks = {key: staticmethod(one) if callable(one) else one for key, one in hooks.items()}
    return check, implement(interface, hook, getattr(honest, hook), **hooks)


HOOKS = {
    bl.HeterogeneityMeasure: ("pairwise", testing.check_measure),
    bl.BisimSolver: ("propose", testing.check_bisim_solver),
    bl.Backend: ("solve_stack", testing.check_backend),
    bl.Optimizer: ("steps", testing.check_optimizer),
}
EXACT, SDP, NEWTON = bl.Exact(), bl.ClosedFormSdp(), bl.Newton()
weighted, NATIVE = EXACT.weighted_pairwise, Native()
halving = implement(bl.LyapunovSolver, "solve_stack", lambda F, W: solve(F, W) / 2)


@pytest.mark.parametrize(
    ("honest", "hook", "wrong", "duty"),
    [
        (EXACT, "weighted_pairwise", lambda point, b: 0 * b, "be at least .* row's task"),
        (EXACT, "weighted_pairwise", lambda *a: 0.999 * weighted(*a), "be at least .* row's task"),
        (EXACT, "weighted_pairwise", lambda *a: weighted(*a).T, "be at least .* row's task"),
        (EXACT, "weighted_pairwise", lambda *a: weighted(*a)[0], "answer every .* 2 x 2"),
        (EXACT, "weighted_from_mean", lambda point: 0 * point.costs, "be at least the distance"),
        (EXACT, "notes", lambda point: "One sentence.", "give a list of sentences"),
        (EXACT, "estimate_seconds", lambda point: None, "give a number"),
        (EXACT, "is_bound", False, "declare itself a bound"),
        (SDP, "chunk_size", lambda size: 64 // size, "give a whole number"),
        (SDP, "estimate_seconds", lambda size: np.nan, "give a number"),
        (NATIVE, "chunk_size", lambda: 1.5, "give a whole number"),
        (NATIVE, "estimate_seconds", lambda size: -1, "give a number"),
        (NATIVE, "lyapunov_solver", lambda: "auto", "give a LyapunovSolver"),
        (NATIVE, "lyapunov_solver", lambda: halving, "solve X"),
        (NEWTON, "minimizes", "mean cost", "state None or one of"),
        (NEWTON, "minimizes", "worst-ratio", "converge only where"),
        (bl.Minimax(), "minimizes", "mean-cost", "converge only where"),
        (NEWTON, "objective_at", lambda point: point.costs, "give one number"),
        (NEWTON, "objective_at", lambda point: -point.mean_cost, "lower its own objective_at"),
    ],
)
def test_every_optional_hook_is_checked(honest, hook, wrong, duty):
    check, subject = overriding(honest, **{hook: wrong})
    with pytest.raises(AssertionError, match=f"^'Wrong' must {duty}"):
        check(subject, max_examples=4)


@pytest.mark.parametrize("honest", [EXACT, SDP, NATIVE, NEWTON])
def test_the_default_hooks_pass(honest):
    check, subject = overriding(honest)
    check(subject, max_examples=4)
