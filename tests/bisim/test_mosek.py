import sys

import pytest
from numpy.testing import assert_allclose

import bisimlqr as bl
from bisimlqr._support.batches import take
from bisimlqr.bisim.backends.conic import pose
from bisimlqr.bisim.centring import centre
from cases import REFERENCE, each_reference, reference_tasks, upper

each_solver = pytest.mark.parametrize("name", ["closed-form-sdp", "direct-socp", "joint-sdp"])


def on_mosek(case, name):
    measure = bl.Bisimulation(solver=bl.create(bl.BisimSolver, name, backend="mosek"))
    return bl.heterogeneity(reference_tasks(case), case["gain"], measure)


@pytest.fixture(scope="module")
def licensed():
    mosek = pytest.importorskip("mosek")
    try:
        with mosek.Env() as env:
            env.checkoutlicense(mosek.feature.pts)
    except mosek.Error:
        return False
    return True


@pytest.mark.parametrize("form", ["sdp", "socp"])
def test_the_problem_compiles(form):
    pytest.importorskip("mosek")
    problems = bl.BisimProblems([[[0.5, 1], [0, 0.2]]], [[[1, 2]]], [[[1, 0], [0, 1]]])
    problem = pose(take(centre(problems, problems.max_rates / 2), 0), form)
    _, chain, _ = problem.get_problem_data("MOSEK")
    assert chain.solver.name() == "MOSEK"


@each_solver
def test_a_missing_package_says_how_to_install_it(name, monkeypatch):
    pytest.importorskip("cvxpy")  # which must not first see MOSEK while it is hidden
    monkeypatch.setitem(sys.modules, "mosek", None)
    with pytest.raises(bl.SolverError, match=r"pip install .*\[mosek\]"):
        on_mosek(REFERENCE[5], name)


@each_solver
def test_a_missing_licence_says_what_to_do(name, licensed):
    if licensed:
        pytest.skip("there is a MOSEK licence")
    with pytest.raises(bl.SolverError, match="MOSEKLM_LICENSE_FILE"):
        on_mosek(REFERENCE[5], name)


def test_only_an_error_of_the_licence_is_blamed_on_it(monkeypatch):
    mosek = pytest.importorskip("mosek")

    def fail(*_, **__):
        raise mosek.Error(mosek.rescode.err_space, "Out of space.")

    monkeypatch.setattr(mosek.Task, "optimize", fail)
    with pytest.raises(bl.SolverError, match=r"MOSEK failed\. MOSEK says.*Out of space"):
        on_mosek(REFERENCE[5], "closed-form-sdp")


def test_cvxpy_is_told_to_keep_the_last_iterate():
    pytest.importorskip("mosek")
    from cvxpy.reductions.solvers.conic_solvers.mosek_conif import MOSEK

    task = sys.modules["mosek"].Task()
    assert MOSEK.handle_options(task, False, bl.create(bl.Backend, "mosek")._settings(3))[
        "accept_unknown"
    ]


@each_reference
@each_solver
def test_reference(case, name, licensed):
    if not licensed:
        pytest.skip("there is no MOSEK licence")
    key = "joint" if name == "joint-sdp" else "closed_form"
    assert_allclose(upper(on_mosek(case, name)), [pair[key] for pair in case["pairs"]], rtol=1e-3)
