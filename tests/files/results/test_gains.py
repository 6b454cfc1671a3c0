import numpy as np
import pytest
import scipy.io
from files.samples import mat, npy, refusal, write

import bisimlqr as bl
from bisimlqr.files.results.exports import check_gain_path, save_gain
from bisimlqr.files.results.gains import load_gain
from cases import DATA

K = [[1.5, -2, 0.25], [4, 5e-3, 6]]
FORMS = {
    "plain.csv": "1.5,-2,0.25\n4,5e-3,6\n",
    "german.csv": "1,5;-2;0,25\r\n4;0,005;6\r\n".encode("utf-16"),
    "tabs.csv": "1.5\t-2\t0.25\n\n4\t0.005\t6",
    "savetxt.csv": "# gain, 2 x 3\n 1.5  -2 0.25\n 4 5e-3 6\n# end, at last\n",
    "sheet.CSV": "Gain; final,,,\n,x,v,w\n,1.5,\u22122,0.25,\n,4,0.005,6,\n,,,,\n",
    "workspace.mat": mat(K=K, k=3, P=np.eye(3)),
    "lower.mat": mat(compress=True, k=K),
    "fortran.npy": npy(np.asfortranarray(K).astype(">f8")),
    "analysis.json": '{"format_version": 1, "Gain": [[1.5, -2, 0.25], [4, 5e-3, 6]], "costs": []}',
}


@pytest.mark.parametrize("name", FORMS)
def test_forms(tmp_path, name):
    assert load_gain(write(tmp_path / name, FORMS[name])).tolist() == K


@pytest.mark.parametrize("suffix", [".mat", ".NPY", ".csv"])
@pytest.mark.parametrize(
    "gain", [[[1.234]], [[1.234], [100.125]], [[1, 234]], [[1 / 3, -5e-324], [1e22, 0]]]
)
def test_round_trip(tmp_path, suffix, gain):
    save_gain(gain, tmp_path / f"K{suffix}")
    assert load_gain(tmp_path / f"K{suffix}").tolist() == gain


def test_other_programs_read_it(tmp_path):
    for suffix in ("mat", "npy", "csv"):
        save_gain(K, tmp_path / f"K.{suffix}")
    assert scipy.io.loadmat(tmp_path / "K.mat")["K"].tolist() == K
    assert np.load(tmp_path / "K.npy").tolist() == K
    assert np.loadtxt(tmp_path / "K.csv", delimiter=",").tolist() == K


@pytest.mark.parametrize(
    ("name", "content", "words"),
    [
        ("K.csv", "1,2\n3", "Lines 1 and 2 differ in length"),
        ("K.csv", "1,2,3\n3,4,x", "Line 2: 'x' is not a number"),
        ("K.csv", "1,,2", "Line 1: '' is not a number"),
        ("K.csv", "1,234;2", "'1,234' may be 1234 or 1.234"),
        ("K.csv", "#DIV/0!,2\n3,4.5", "Line 1: '#DIV/0!' is not a number"),
        ("K.csv", "gain", "no numbers"),
        ("K.csv", "1\n" * 1001, "at most 1,000 rows"),
        ("K.csv", "1e999", "The gain has inf"),
        ("K.mat", mat(L=1), "no variable K, only 'L'"),
        ("K.mat", mat(K="x"), "K must be an array of numbers"),
        ("K.npy", npy(np.array([None])), "pickled"),
        ("K.npy", npy(np.ones((2, 1, 2, 3))), "must be one matrix, but is 2 x 1 x 2 x 3"),
        ("K.json", "[1, 2]", "no top-level key gain"),
        ("K.txt", "1", "Use one of .mat, .npy, .csv, .json"),
    ],
    ids=lambda value: ascii(value)[:20],
)
def test_refusals(tmp_path, name, content, words):
    assert words in refusal(write(tmp_path / name, content), bl.BisimLQRError, load_gain)


def test_check_gain_path(tmp_path):
    check_gain_path(tmp_path / "K.mat")
    assert not list(tmp_path.iterdir())
    assert "Use one of .mat, .npy, .csv, .json, .h." in refusal(
        tmp_path / "K.txt", reader=check_gain_path
    )
    assert "folder does not exist" in refusal(tmp_path / "no" / "K.mat", reader=check_gain_path)


@pytest.mark.parametrize("name", ["gain_pandas.csv", "gain_labelled.csv"])
def test_a_table_with_labels(name):
    assert load_gain(DATA / name).tolist() == [[4.4, 3.8]]


def test_a_gain_is_compared_with_the_fleet_that_it_is_to_serve(tmp_path):
    def fleet(names, dt):
        return [bl.Task(np.eye(2), [0, 1], 1, 1, state_names=names, dt=dt)]

    path = tmp_path / "K.mat"
    save_gain([4.4, 3.8], path, tasks=fleet(["pos", "vel"], 0.1))
    assert load_gain(path, tasks=fleet(None, 0.1)).tolist() == [[4.4, 3.8]]
    with pytest.warns(bl.BisimLQRWarning, match="found at dt = 0.1, but is applied at dt = 0.2"):
        load_gain(path, tasks=fleet(["pos", "vel"], 0.2))
    for saved in path, DATA / "gain_labelled.csv":
        message = refusal(saved, bl.InvalidTaskError, load_gain, tasks=fleet(["vel", "pos"], 0.1))
        assert "'pos' is state 2 of 'the fleet', but state 1 of 'the gain'" in message
