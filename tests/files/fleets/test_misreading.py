"""Ordinary workspaces that invite a wrong gain."""

import numpy as np
import pytest
from files.samples import cells, mat, npz, pages, refusal, ss, structs, with_objects, write
from files.springs import AD, BD, GAIN, SAMPLING, A, B, assert_springs
from numpy.testing import assert_allclose
from scipy.linalg import expm

import bisimlqr as bl
from bisimlqr.files.formats import limits
from cases import DATA

pytestmark = pytest.mark.usefixtures("one_process")
SPRINGS = {"A": pages(A), "B": pages(B)}
COPIES = {"Ad": pages(AD), "Bd": pages(BD)}


@pytest.fixture
def matlab(tmp_path):
    return lambda **variables: write(tmp_path / "fleet.mat", mat(compress=True, **variables))


def test_both_time_bases():
    tasks = bl.load(DATA / "both_time_bases.mat")
    assert_allclose(bl.optimize(tasks).gain, GAIN, rtol=1e-5)
    assert "'A' is continuous, since 'Ad' is 'A' sampled at 0.02." in tasks.notes


@pytest.mark.parametrize(
    "variables",
    [
        SPRINGS | {"Phi": pages(AD), "Gamma": pages(BD), "h": 0.02, "g": 9.81},
        SPRINGS | {"last": AD[2], "par": {"T": 0.02}},
        SPRINGS | {"d": structs(F=AD), "Ts": 0.02},
        SPRINGS | {"stale": expm(0.1 * A[0]), "h": 0.1, "Ts": 0.02},
        SPRINGS | {"Ad": pages(AD).astype("f4"), "ts": 2, "step": 0.02},
        SPRINGS | {"euler": np.eye(2) + 0.02 * A[0], "Ts": 0.02},
        {"Ac": pages(A), "Bc": pages(B), "Ts": 0.02} | COPIES,
        {"Ac": pages(A), "Bc": pages(B), "A": pages(AD), "B": pages(BD), "T": 0.02},
        {"A": cells(A), "B": cells(B), "Ad": cells(AD), "Ts": 0.02},
    ],
)
def test_a_sampled_copy_under_any_name_proves_the_time_base(matlab, variables):
    assert_springs(bl.load(matlab(**variables)))


@pytest.mark.parametrize("unit", [1e-6, 1, 1e6])
def test_a_copy_and_a_likeness_in_any_units(matlab, unit):
    T = np.outer([1, unit], [1, 1 / unit])
    plant = {"A": A[0] * T, "B": B[0], "Ts": 0.02}
    assert "zero-order hold" in bl.load(matlab(**plant, Ad=AD[0] * T)).notes[0]
    with pytest.warns(bl.BisimLQRWarning, match="looks like continuous time"):
        bl.load(matlab(**plant, Ad=AD[0] * T * [[1, 1], [1.001, 1]], I=np.eye(2), tiny=1e-12))


@pytest.mark.parametrize("accurate", [True, False])
def test_a_copy_is_found_with_or_without_the_rounding_that_extreme_units_bring(matlab, accurate):
    chain = np.eye(9, k=1) - 2 * np.eye(9) + np.eye(9, k=-1)
    units = np.resize([1e9, 1e-9], (9, 1))
    T = units / units.T
    copy = expm(0.5 * chain) * T if accurate else expm(0.5 * chain * T)
    assert "zero-order hold" in bl.load(matlab(A=chain * T, B=units, Ts=0.5, Ad=copy)).notes[0]


def test_options_choose_between_a_fleet_and_its_copy(matlab):
    path = matlab(Ac=pages(A), Bc=pages(B), **COPIES, Ts=0.02)
    assert bl.load(path, dt=0.1)[0].dt == 0.1
    assert np.array_equal(bl.load(path, continuous=False).A, AD)
    with pytest.warns(bl.BisimLQRWarning, match="--continuous is obeyed, although 'Ad' is discr"):
        bl.load(path, A="Ad", continuous=True)


@pytest.mark.parametrize(
    "plant",
    [A[0], [[0, 1], [0, 0]], [[0, 1], [9, 0]], [[-0.01, 0], [0, -0.02]], [[0.1, 3], [-3, 0.1]]],
)
def test_matrices_that_look_continuous(matlab, plant):
    path = matlab(A=plant, B=B[0])
    with pytest.warns(bl.BisimLQRWarning, match="--continuous --dt STEP") as caught:
        assert bl.load(path).warnings == (str(caught[0].message),)
    assert not bl.load(path, continuous=False).warnings
    sampled = bl.load(path, **SAMPLING)
    assert not bl.load(matlab(A=sampled.A[0], B=B[0])).warnings


def test_a_mass_matrix():
    with pytest.warns(bl.BisimLQRWarning, match="pass --E E"):
        bl.load(DATA / "mass_matrix.mat", **SAMPLING)
    tasks = bl.load(DATA / "mass_matrix.mat", E="E", **SAMPLING)
    assert_allclose(bl.optimize(tasks).gain, [[77.9115, 39.8475]], rtol=1e-5)


@pytest.mark.parametrize(
    ("variables", "option"),
    [
        (SPRINGS | {"N": [[1], [0]]}, "--N N"),
        ({"p": structs(A=A, B=B, E=[np.eye(2), np.eye(2), 2 * np.eye(2)])}, "--E p.E"),
        ({"A_lon": pages(A), "B_lon": pages(B), "E_lon": pages(AD)}, "--E E_lon"),
    ],
)
def test_a_matrix_that_would_change_the_result_is_a_warning(matlab, variables, option):
    with pytest.warns(bl.BisimLQRWarning, match=f"pass {option}"):
        bl.load(matlab(**variables), **SAMPLING)


def test_a_count_and_a_modulus_are_no_matrices(matlab):
    tasks = bl.load(matlab(**SPRINGS, N=3, E=2.1e11), **SAMPLING)
    assert tasks.notes[-1] == "Ignored variables: 'E'."
    assert not bl.load(matlab(A=[[[0.5, 0.6]]], B=1, N=2, E=1), continuous=False).warnings


@pytest.mark.parametrize(
    "clutter",
    [
        {"ts": 2},
        {"ts": np.arange(0, 1.01, 0.01)},
        {"ts": [0, 0.5, 1]},
        {"dt": np.full(100, 0.01)},
        {"time": "20-Dec-2026 10:00:00"},
        {"Ts": -2, "dt": np.nan},
        {"Ts": "fast", "ts": 1j},
        {"Ts": 0.1, "ts": 2, "dt": 0.3},
        {"a": 1.2, "b": 1.4},
        {"car": {"a": 1.2, "b": 1.4}, "tank": {"A": 28, "B": 0.1}},
        {"cars": structs(a=[1.2, 1.3], b=[1.4, 1.5]), "filter": {"a": [1, 0.5], "b": [0.2, 0.2]}},
    ],
    ids=lambda clutter: " ".join(clutter),
)
def test_clutter(matlab, clutter):
    for fleet in SPRINGS, {"plants": structs(A=A, B=B)}, {"Ac": pages(A), "Bc": pages(B)}:
        assert_springs(bl.load(matlab(**fleet, **clutter), **SAMPLING))


def test_a_note_names_the_variable_that_gave_the_step(matlab):
    def notes(**variables):
        return " ".join(bl.load(matlab(**SPRINGS, **variables), continuous=True).notes)

    assert "sample time is from 'ts'" in notes(ts=2)
    assert "at dt = 0.02" in notes(ts=2, dt=0.02)
    assert "from 'dt'" in notes(ts=2, dt=0.02)
    assert "--dt overrules 'ts'." in bl.load(matlab(**SPRINGS, ts=2), **SAMPLING).notes
    with pytest.warns(bl.BisimLQRWarning, match="--discrete is obeyed, although 'Ts' marks"):
        assert np.array_equal(bl.load(matlab(**SPRINGS, Ts=0), continuous=False).A, A)


def test_logs_of_any_size_are_ignored(matlab, tmp_path, monkeypatch):
    monkeypatch.setattr(limits, "UNPACKED_BYTES", limits.MB)
    log = np.zeros((600, 600))
    for fleet in SPRINGS, {"a": pages(A), "b": pages(B)}:
        assert_springs(bl.load(matlab(q=log, r=np.ones(50), logs={"x": log}, **fleet), **SAMPLING))
    assert_springs(bl.load(matlab(rig={"log": log, "models": SPRINGS}), **SAMPLING))
    assert_springs(bl.load(write(tmp_path / "a.npz", npz(q=log, A=A, B=B)), **SAMPLING))


def test_a_weight_that_is_none_can_be_overruled(matlab):
    path = matlab(**SPRINGS, R=np.inf, Q=np.ones(50))
    assert "overrule it with --Q" in refusal(path, bl.InvalidTaskError, **SAMPLING)
    assert "overrule it with --R" in refusal(path, bl.InvalidTaskError, Q=1, **SAMPLING)
    tasks = bl.load(path, Q=2, R=3, **SAMPLING)
    assert (tasks.Q[0, 0, 0], tasks.R[0, 0, 0]) == (2, 3)
    assert "--R overrules the file's R." in tasks.notes


@pytest.mark.parametrize(
    "variables",
    [
        {"A": np.eye(2), "Q": 2 * np.eye(2), "R": 1, "Ts": 0.1},
        {"A": 0.5 * np.eye(2), "W": np.e * np.eye(2), "n": 2},
        {"A": AD[0], "M": np.eye(2) + AD[0], "Ts": 1},
    ],
)
def test_a_chance_likeness_is_no_copy(matlab, variables):
    assert np.array_equal(bl.load(matlab(B=np.eye(2), **variables)).A[0], variables["A"])


def test_a_copy_does_not_settle_a_quarrel_between_steps(matlab):
    assert "Say which" in refusal(matlab(**SPRINGS, Ad=AD[0], Ts=0.1, dt=0.02))
    with pytest.warns(bl.BisimLQRWarning, match="only recorded: 'A' was sampled at 0.02"):
        bl.load(matlab(A=AD[0], B=BD[0], Ac=A[0], h=0.02), dt=0.1)
    assert "not 'continous'" in refusal(matlab(**SPRINGS, time="continous"))


def test_matrices_beside_the_system_that_was_made_of_them(tmp_path):
    def load(a, b, **more):
        system = ss(a, b, states=["pos", "vel"], **more)
        return bl.load(with_objects(tmp_path / "a.mat", A=a, B=b, G=system, Ts=0.02))

    for tasks in load(A[0], B[0]), load(AD[0], BD[0], Ts=0.02), load(AD[0], BD[0]):
        assert_springs(tasks, slice(1))
        assert tasks.state_names == ("pos", "vel")
    with pytest.warns(bl.BisimLQRWarning, match="descriptor matrix.*--variable G"):
        load(A[0], B[0], E=np.diag([1, 5]))


def test_a_resistance_is_not_taken_for_a_weight_in_silence():
    path, sampling = DATA / "ohms.mat", {"continuous": True, "dt": 0.001}
    for weights in {}, {"Q": 1}:
        with pytest.warns(bl.BisimLQRWarning, match="'R' is taken for the weight R, but the file"):
            tasks = bl.load(path, **sampling, **weights)
        assert "Weights taken from the file's variables: R from 'R'." in tasks.notes
    assert bl.load(path, **sampling, R=1).R.item() == 1


def test_where_each_weight_comes_from(matlab):
    tasks = bl.load(matlab(rig=SPRINGS | {"Q": 2}, R=3), **SAMPLING)
    assert "Weights taken from the file's variables: Q from 'rig.Q', R from 'R'." in tasks.notes
