import copy
import pickle

import attrs
import numpy as np
import pytest
import scipy.signal
import scipy.sparse
from numpy.testing import assert_allclose, assert_array_equal

import bisimlqr as bl

A, B = [[1, 1], [0, 1]], [[0], [1]]


@pytest.mark.filterwarnings("ignore::PendingDeprecationWarning")
@pytest.mark.parametrize(
    "convert",
    [
        lambda X: np.array(X, dtype=np.uint8),
        lambda X: np.array(X, dtype=">f8"),
        lambda X: np.array(X, dtype=">i2"),
        lambda X: np.array(X, dtype=np.float32),
        lambda X: np.array(X, dtype=complex),
        lambda X: np.array(X, dtype=bool),
        lambda X: np.array(X, dtype=object),
        lambda X: np.asfortranarray(X),
        lambda X: np.ma.array(X),
        lambda X: scipy.sparse.csr_matrix(np.array(X)),
        np.matrix,
        list,
    ],
)
def test_every_kind_of_array_gives_the_same_riccati_solution(convert):
    task = bl.Task(*map(convert, (A, B, [[1, 0], [0, 1]], [[1]])))
    assert type(task.A) is np.ndarray
    assert task.A.dtype == np.float64
    P = bl.evaluate([task], bl.optimize([task]).gain).P[0]
    assert P[0, 0] == pytest.approx(2.947123, abs=1e-6)


def test_short_forms():
    task = bl.Task(A, [0, 1], [10, 1], 0.1)
    assert task == bl.Task(A, B, [[10, 0], [0, 1]], [[0.1]], sigma0=np.eye(2))
    assert task == bl.Task(A, B, [[10], [1]], [0.1], sigma0=1)
    assert (task.n_states, task.n_inputs) == (2, 1)
    assert bl.Task(0.5, [1, 2], 1, 1).B.shape == (1, 2)


def test_a_task_is_a_frozen_copy():
    source = np.array(A, dtype=float)
    task = bl.Task(source, B, 1, 1)
    source[0, 0] = 9
    assert task.A[0, 0] == 1
    with pytest.raises(ValueError, match="read-only"):
        task.A[0, 0] = 2
    with pytest.raises(attrs.exceptions.FrozenInstanceError):
        task.name = "other"
    assert pickle.loads(pickle.dumps(task)) == task
    assert not copy.deepcopy(task).A.flags.writeable
    assert not copy.deepcopy(bl.TaskSet([task])).A.flags.writeable
    assert len({task, bl.Task(A, B, 1, 1)}) == 1


@pytest.mark.parametrize("scale", [1e-9, 1, 1e9])
@pytest.mark.parametrize(("dtype", "noise"), [(np.float64, 1e-14), (np.float32, 1e-7)])
def test_rounding_in_a_weight_is_accepted_at_any_scale(scale, dtype, noise):
    Q = scale * (np.outer([1, 3], [1, 3]) + noise * np.array([[-9, 1], [5, 0]]))
    task = bl.Task(A, B, Q.astype(dtype), 1)
    assert_array_equal(task.Q, task.Q.T)
    assert_allclose(task.Q, Q, rtol=1e-5)
    assert bl.Task(A, B, task.Q, 1) == task


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"A": [[1, np.nan], [0, 1]]}, "A has NaN in row 1, column 2"),
        ({"B": [0, np.inf]}, "B has inf"),
        ({"A": [[1e80, 0], [0, 1]]}, "A has 1e"),
        ({"A": [[1, 2, 3], [4, 5, 6]]}, "A must be a square matrix, but is 2 x 3"),
        ({"A": [[1, 2], [3]]}, "A must hold only numbers"),
        ({"A": "eye(2)"}, "A must hold only numbers"),
        ({"A": None}, "A must hold only numbers"),
        ({"A": []}, "A is empty"),
        ({"A": [[1j, 0], [0, 1]]}, "A has complex"),
        ({"A": np.ma.masked_equal(A, 0)}, "A has masked"),
        ({"B": [[0, 1]]}, "B must have one row.*transposed"),
        ({"B": [1, 2, 3]}, "B must have one row.*length 3"),
        ({"Q": [1, 2, 3]}, "Q must be 2 x 2"),
        ({"Q": [[1e-9, 1e-9], [0, 1e-9]]}, "Q must be symmetric"),
        ({"Q": [1e-9, -1e-12]}, "Q must be positive semidefinite"),
        ({"R": 0}, "R must be positive definite"),
        ({"sigma0": [[1, 2], [2, 1]]}, "sigma0 must be positive semidefinite"),
        ({"dt": -1}, "dt must be a positive number"),
    ],
)
def test_bad_input_names_the_task_and_the_matrix(change, message):
    with pytest.raises(bl.InvalidTaskError, match=f"Task 'cart': {message}"):
        bl.Task(**{"A": A, "B": B, "Q": 1, "R": 1, "name": "cart"} | change)


def test_zero_order_hold_of_a_double_integrator():
    task = bl.Task.from_continuous([[0, 1], [0, 0]], [0, 1], 2, 3, dt=0.1)
    assert_allclose(task.A, [[1, 0.1], [0, 1]])
    assert_allclose(task.B, [[0.005], [0.1]])
    assert (task.Q[0, 0], task.R[0, 0], task.dt) == (2, 3, 0.1)


@pytest.mark.parametrize("dt", [0.001, 0.01, 0.5])
def test_zero_order_hold_is_as_accurate_in_any_units(dt):
    # Nine tanks in a row. The coupling is symmetric, so the modes give the exponential.
    A, B = np.eye(9, k=1) - 2 * np.eye(9) + np.eye(9, k=-1), np.eye(9)[:, [0, 5]]
    rates, V = np.linalg.eigh(A)
    units = np.resize([1e9, 1e-9], (9, 1))
    task = bl.Task.from_continuous(units * A / units.T, units * B, 1, 1, dt=dt)
    assert_allclose(task.A / units * units.T, V * np.exp(dt * rates) @ V.T, rtol=0, atol=1e-13)
    assert_allclose(task.B / units, V * np.expm1(dt * rates) / rates @ V.T @ B, rtol=0, atol=1e-13)


@pytest.mark.parametrize(
    ("dt", "message"), [(0, "positive"), (True, "positive"), (1e4, "overflow")]
)
def test_bad_sample_times(dt, message):
    with pytest.raises(bl.InvalidTaskError, match=message):
        bl.Task.from_continuous(1, 1, 1, 1, dt=dt)


@pytest.fixture(params=["scipy", "control"])
def system(request):
    """Makes a state-space object with the given dt, where 0 means continuous."""
    matrices = A, B, np.eye(2), np.zeros((2, 1))
    if request.param == "control":
        return lambda dt: pytest.importorskip("control").ss(*matrices, dt)
    return lambda dt: scipy.signal.StateSpace(*matrices, **({"dt": dt} if dt else {}))


def test_from_system(system):
    held = bl.Task.from_continuous(A, B, 1, 1, dt=0.1)
    assert bl.Task.from_system(system(0), 1, 1, dt=0.1) == held
    assert bl.Task.from_system(system(True), 1, 1) == bl.Task(A, B, 1, 1)
    assert bl.Task.from_system(system(0.1), 1, 1, dt=0.1) == bl.Task(A, B, 1, 1, dt=0.1)
    with pytest.raises(bl.InvalidTaskError, match=r"continuous\. Pass dt"):
        bl.Task.from_system(system(0), 1, 1)
    with pytest.raises(bl.InvalidTaskError, match="already discrete"):
        bl.Task.from_system(system(0.1), 1, 1, dt=0.2)


def test_an_ambiguous_time_base_and_a_transfer_function_are_refused():
    control = pytest.importorskip("control")
    with pytest.raises(bl.InvalidTaskError, match="ambiguous"):
        bl.Task.from_system(control.ss(A, B, np.eye(2), 0, None), 1, 1, dt=0.1)
    with pytest.raises(bl.InvalidTaskError, match="not a state-space"):
        bl.Task.from_system(control.tf([1], [1, 1]), 1, 1, dt=0.1)
