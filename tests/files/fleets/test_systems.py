"""What MATLAB's ss objects say beside A and B."""

import numpy as np
import pytest
from files.samples import cells, refusal, ss, with_objects
from files.springs import SAMPLING, A, B, assert_springs
from matio.utils.matclass import MatlabOpaque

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


SPEEDS = np.array([[1.0], [2], [3]])


def with_grid(path, grid, /, **variables):
    G = ss(0.1 * SPEEDS[..., None], np.ones((3, 1, 1)), Ts=1, more={"SamplingGrid_": grid})
    return with_objects(path / "a.mat", G=G, **variables)


def test_a_sampling_grid_that_is_an_object_is_read(tmp_path):
    grid = MatlabOpaque({"Data": {"V": SPEEDS}}, "ltipack.SamplingGrid")
    assert speeds(bl.load(with_grid(tmp_path, grid, V=7 * SPEEDS), schedule="V")) == [1, 2, 3]


@pytest.mark.parametrize("kind", ["ltipack.SamplingGrid", "some.OtherGrid"])
def test_no_variable_stands_in_for_an_unread_grid_in_silence(tmp_path, kind):
    grid = MatlabOpaque({"Names": np.array(["V"]), "Values": SPEEDS}, kind)
    text = "SamplingGrid of 'G' could not be read"
    assert text in refusal(with_grid(tmp_path, grid), bl.InvalidOptionError, schedule="V")
    path = with_grid(tmp_path, grid, V=7 * SPEEDS, grid={"V": SPEEDS})
    with pytest.warns(bl.BisimLQRWarning, match=f"{text}, so the variable 'V' is used"):
        bl.load(path, schedule="V")
    advised = bl.load(path, schedule="grid.V")
    assert [task._parameters["grid.V"] for task in advised] == [1, 2, 3]
    assert not advised.warnings
    assert not bl.load(path).warnings


def test_no_variable_stands_in_for_a_field_of_the_wrong_size(tmp_path):
    path = with_grid(tmp_path, {"V": SPEEDS[:2]}, V=7 * SPEEDS)
    assert "'G.SamplingGrid.V' must hold one number" in refusal(path, schedule="V")


def test_a_static_gain_is_no_plant():
    path = DATA / "static_gain.mat"
    assert bl.load(path, dt=0.1) == bl.load(path, dt=0.1, variable="G")
    assert "'W' has no states" in refusal(path, dt=0.1, variable="W")


@pytest.mark.parametrize("variable", [None, "G"])
def test_a_transfer_function_among_systems_is_named(variable):
    message = refusal(DATA / "tf_in_cell.mat", dt=0.1, variable=variable)
    assert "'G{2}' is a system of the class tf" in message
