"""The delays of MATLAB's systems: used on request, and never dropped in silence."""

import numpy as np
import pytest
from files.samples import cells, ss, with_objects
from files.springs import A, B

import bisimlqr as bl
from bisimlqr.cli import main
from cases import DATA

pytestmark = pytest.mark.usefixtures("one_process")
FIVE, MIXED = DATA / "delay_of_5.mat", DATA / "delays_0_and_8.mat"
TWO_INPUTS = np.array([[1.0, 0], [2, 3]])


@pytest.fixture
def systems(tmp_path):
    return lambda G, name="a": with_objects(tmp_path / f"{name}.mat", G=G)


@pytest.mark.parametrize(
    ("path", "delay", "words"),
    [
        (FIVE, None, "'task 1' has a delay of 5 steps, but that is left out"),
        (FIVE, 1, "5 steps, but is given 1"),
        (FIVE, 6, "5 steps, but is given 6"),
        (MIXED, 8, "'task 1' has a delay of 0 steps, but is given 8"),
        (MIXED, [8, 0], "but is given"),
    ],
)
def test_the_warning_stays_beside_another_delay(path, delay, words):
    with pytest.warns(bl.BisimLQRWarning, match=words):
        bl.load(path, delay=delay)


@pytest.mark.parametrize(("path", "steps"), [(FIVE, 5), (MIXED, [0, 8])])
def test_the_files_own_delays_need_no_warning(path, steps):
    assert bl.load(path, delay="file") == bl.load(path, delay=steps)


def test_the_true_loop_is_the_one_designed_for():
    analysis = bl.analyze(bl.load(FIVE, delay="file"), measures=[])
    state, *queue = analysis.gain[0]
    # (z - 1.2)·x = z⁻⁵·u, and u = -state·x less the five earlier inputs, oldest first.
    poles = np.roots(np.polyadd(np.polymul([1, -1.2], [1, *queue[::-1]]), [state]))
    assert np.abs(poles).max() == pytest.approx(analysis.radii[0], rel=1e-6)
    assert analysis.radii[0] < 1


def test_continuous_delays_of_inputs_and_outputs_add_up_in_steps(systems):
    both = ss(A[0], B[0], Input=0.1, Output=[0.2, 0.2])
    path = systems(cells([both, np.zeros((0, 0)), ss(A[1], B[1], Input=0.1)]))
    with pytest.warns(bl.BisimLQRWarning, match="Left out, since their A and B are empty"):
        tasks = bl.load(path, dt=0.1, delay="file")
    assert (tasks._delays.tolist(), len(tasks.warnings)) == ([3, 1], 1)
    with pytest.raises(bl.InvalidOptionError, match=r"is 1\.5 steps, which is no whole number"):
        bl.load(path, dt=0.2, delay="file")


@pytest.mark.parametrize("side", ["Input", "Output"])
def test_channels_that_differ(systems, side):
    path = systems(ss(A[0], TWO_INPUTS, Ts=0.1, **{side: [0, 2]}))
    with pytest.raises(bl.InvalidOptionError, match="delayed by 0 to 2 steps"):
        bl.load(path, delay="file")
    with pytest.warns(bl.BisimLQRWarning, match="0 to 2 steps, but is given 2"):
        bl.load(path, delay=2)


def test_only_the_inputs_that_are_kept_count(systems):
    path = systems(ss(A[0], TWO_INPUTS, Ts=0.1, inputs=["fast", "slow"], Input=[0, 2]))
    assert bl.load(path, inputs="fast").n_states == 2
    assert bl.load(path, inputs="slow", delay="file").n_states == 4


def test_several_files(systems):
    paths = [systems(ss(A[0], B[0], Ts=0.1, Input=k), f"late{k}") for k in (0, 3)]
    assert bl.load(paths, delay="file")._delays.tolist() == [0, 3]
    with pytest.warns(bl.BisimLQRWarning, match="'late0' has a delay of 0 steps, but is given 3"):
        bl.load(paths, delay=3)
    assert not bl.load(paths[0], delay=3).warnings  # as for the time that a computation takes


def test_a_file_that_states_no_delay():
    with pytest.raises(bl.InvalidOptionError, match="--delay file needs ss objects"):
        bl.load(DATA / "both_time_bases.mat", delay="file")


def test_the_command_and_a_saved_gain(tmp_path, capsys):
    saved, gain = str(tmp_path / "a.json"), str(tmp_path / "K.mat")
    quick = ["--measure", "exact", "--out", saved, "--save-gain", gain]
    assert main(["analyze", str(MIXED), "--delay", "file", *quick]) == 0
    assert main(["verify", saved]) == 0
    assert main(["assess", str(MIXED), "--gain", gain]) == 0
    assert main(["partition", str(MIXED), "--delay", "file", "--groups", "2"]) == 0
    assert "warning" not in capsys.readouterr().err
    assert main(["analyze", str(FIVE), "--delay", "1"]) == 0
    assert "5 steps, but is given 1" in capsys.readouterr().err
    assert main(["prove", str(MIXED), "--between", "1,2", "--delay", "file"]) == 2
    assert "have one delay, but the file's differ" in capsys.readouterr().err
    assert main(["validate", "pendulum", "--gain", "1,1", "--delay", "file"]) == 2
    assert "needs ss objects" in capsys.readouterr().err
