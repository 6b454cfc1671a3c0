import json
import subprocess
import sys
import tomllib

import numpy as np
import pytest
import scipy.io
from files.samples import CLEAN, TOML, A, fleet, pages, refusal, write

import bisimlqr as bl
from bisimlqr.files.fleets.document import tasks_from_document
from bisimlqr.files.fleets.task_files import load, save
from bisimlqr.files.fleets.writers import tasks_to_document
from bisimlqr.files.formats import limits

# As the first release wrote it. Every later one must read it.
VERSION_1 = """\
format_version = 1
time = "discrete"
dt = 0.5
Q = [10.0, 1.0]
R = 0.1
sigma0 = 1.0

[[tasks]]
name = "task 1"
A = [
    [1.0, 2.0],
    [0.0, 1.0],
]
B = [[0.0], [1.0]]
"""
NAMES = ['"\\\n\t\x7f\x1b', " 🚲 ü ", "[[tasks]] # ]", " "]


def awkward(n_tasks, n, m):
    rng = np.random.default_rng(0)
    tasks = []
    for name, dt in zip(NAMES[:n_tasks], [1 / 3, None, 1e-7, 2], strict=False):
        C = rng.normal(size=(n, n))
        dynamics = (
            rng.normal(size=(n, k)) * 10.0 ** rng.integers(-320, 40, (n, k)) for k in (n, m)
        )
        tasks.append(
            bl.Task(*dynamics, C @ C.T, rng.random(m), sigma0=rng.random(), name=name, dt=dt)
        )
    return bl.TaskSet(tasks, description="Two\r\nlines ∑")


@pytest.mark.parametrize("suffix", [".toml", ".JSON", ".mat", ".npz"])
@pytest.mark.parametrize("shape", [(1, 1, 1), (1, 3, 1), (2, 2, 2), (3, 1, 3), (4, 3, 2)], ids=str)
def test_round_trip(tmp_path, suffix, shape):
    tasks, path = awkward(*shape), tmp_path / f"fleet{suffix}"
    save(tasks, path)
    assert load(path) == tasks
    assert load(path).description == tasks.description
    assert len(load(path).notes) == 1


def test_version_1(tmp_path):
    tasks = fleet(Q=[10, 1], R=0.1, dt=0.5)[:1]
    assert load(write(tmp_path / "old.toml", VERSION_1)) == tasks
    save(list(tasks), tmp_path / "new.toml")
    assert (tmp_path / "new.toml").read_text() == VERSION_1
    assert tasks_to_document(tasks) == tomllib.loads(VERSION_1)


def test_a_document_is_strict_json():
    tasks = awkward(4, 3, 2)
    text = json.dumps(tasks_to_document(tasks), allow_nan=False)
    assert tasks_from_document(json.loads(text)) == tasks


def test_other_programs_read_the_binary_formats(tmp_path):
    save(CLEAN, tmp_path / "fleet.mat")
    save(CLEAN, tmp_path / "fleet.npz")
    assert np.array_equal(scipy.io.loadmat(tmp_path / "fleet.mat")["A"], pages(A))
    with np.load(tmp_path / "fleet.npz") as arrays:
        assert np.array_equal(arrays["A"], A)
    assert load(tmp_path / "fleet.mat") == CLEAN


@pytest.mark.parametrize(
    ("file", "name", "words"),
    [
        ("a.csv", "x", "Use one of .toml, .json, .mat, .npz"),
        ("a.toml", "\ud800", "not valid Unicode"),
        ("a.npz", "x\0", "null character"),
        ("a.json", "x" * 1000, "too large to be read back"),
    ],
    ids=["extension", "surrogate", "null", "size"],
)
def test_a_refusal_leaves_the_old_file(tmp_path, monkeypatch, file, name, words):
    monkeypatch.setattr(limits, "TEXT_BYTES", 1000)
    path = write(tmp_path / file, "old")
    assert words in refusal(path, reader=lambda path: save(fleet(names=[name]), path))
    assert path.read_text() == "old"


def test_a_plain_load_imports_no_heavy_library(tmp_path):
    code = (
        "import sys; import bisimlqr as bl; bl.load(sys.argv[1]); "
        "print(*{'scipy', 'h5py'} & set(sys.modules))"
    )
    command = [sys.executable, "-c", code, write(tmp_path / "a.toml", TOML)]
    assert subprocess.check_output(command, text=True).strip() == ""


@pytest.mark.parametrize("suffix", [".npz", ".mat"])
def test_nothing_of_a_saved_fleet_is_said_to_be_ignored(tmp_path, suffix):
    bl.save(bl.sample("pendulum", 3, rng=0), tmp_path / f"fleet{suffix}")
    assert bl.load(tmp_path / f"fleet{suffix}").notes == ("Read as discrete time at dt = 0.05.",)
