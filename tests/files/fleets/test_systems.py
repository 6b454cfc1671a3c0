"""What MATLAB's ss objects say beside A and B."""

import numpy as np
import pytest
from files.samples import cells, refusal, ss, with_objects
from files.springs import SAMPLING, A, B, assert_springs

import bisimlqr as bl
from cases import DATA

pytestmark = pytest.mark.usefixtures("one_process")
MINUTES = {"TimeUnit_": np.array(["minutes"])}


def test_systems_in_two_units_of_time_are_refused(tmp_path):
    minutes = with_objects(tmp_path / "a.mat", G=ss(A[0], B[0], more=MINUTES))
    for files in DATA / "time_units.mat", [minutes, DATA / "static_gain.mat"]:
        with pytest.raises(bl.FileFormatError, match="different units: 'minutes' and 'seconds'"):
            bl.load(files, dt=0.01)


def test_one_unit_of_time_is_that_of_dt(tmp_path):
    path = with_objects(tmp_path / "a.mat", G=ss(A, B, more=MINUTES))
    tasks = bl.load(path, **SAMPLING)
    assert_springs(tasks)
    assert "The systems count time in 'minutes', and so does dt." in tasks.notes


def speeds(tasks):
    return [task._parameters["V"] for task in tasks]


def test_a_schedule_on_the_sampling_grid():
    path = DATA / "sampling_grid.mat"
    listed = bl.load(path, dt=0.1).scheduled([10, 20, 30])
    assert np.array_equal(bl.load(path, dt=0.1, schedule="V").C, listed.C)
    assert "Did you mean 'V'" in refusal(path, bl.InvalidOptionError, dt=0.1, schedule="v")


def test_a_sampling_grid_with_two_axes_or_in_cells(tmp_path):
    V = np.array([[1.0, 2, 3], [4, 5, 6]])
    plants = 0.1 * V[..., None, None], np.ones((2, 3, 1, 1))
    grid = ss(*plants, Ts=1, more={"SamplingGrid_": {"V": V, "R": -V}})
    each = [
        ss([[0.1 * v]], [[1]], Ts=1, more={"SamplingGrid_": {"V": np.array([[v]])}}) for v in V[0]
    ]
    for G in grid, cells(each):
        tasks = bl.load(with_objects(tmp_path / "a.mat", G=G, V=7.0), schedule="V")
        assert speeds(tasks) == pytest.approx(10 * tasks.A.ravel())
        assert (tasks.R == 1).all()


def test_a_static_gain_is_no_plant():
    path = DATA / "static_gain.mat"
    assert bl.load(path, dt=0.1) == bl.load(path, dt=0.1, variable="G")
    assert "'W' has no states" in refusal(path, dt=0.1, variable="W")


@pytest.mark.parametrize("variable", [None, "G"])
def test_a_transfer_function_among_systems_is_named(variable):
    message = refusal(DATA / "tf_in_cell.mat", dt=0.1, variable=variable)
    assert "'G{2}' is a system of the class tf" in message
