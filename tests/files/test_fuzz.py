"""A damaged file gives a result or one of our own errors, and never a crash or a warning."""

import json
import random
import tomllib

import numpy as np
import pytest
from files.samples import CSV, NAMES, TOML, A, B, cells, mat, mat73, npy, npz, pages, structs, write
from hypothesis import settings
from scipy.sparse import csc_array

import bisimlqr as bl
from bisimlqr.files.fleets.task_files import load
from bisimlqr.files.formats import limits
from bisimlqr.files.results.gains import load_gain
from cases import DATA

PAGES = {"A": pages(A), "B": cells(B), "Q": csc_array(np.eye(2)), "names": cells(NAMES), "Ts": 0.1}
STRUCTS = {"plants": structs(A=A + 0j, B=B, name=NAMES, Ts=[0, 0, 0]), "dt": 0.1, "opts": {"x": 1}}
CONTINUOUS = 'time = "continuous"\ndt = 0.1\n' + TOML
SAMPLES = {
    "fleet.toml": CONTINUOUS.encode,
    "model.toml": lambda: b'model = "unicycle"\nn_tasks = 2\nseed = 1\ndt = 0.1\nranges.q = [1, 2]',
    "fleet.json": lambda: json.dumps(tomllib.loads(CONTINUOUS)).encode(),
    "fleet.csv": CSV.encode,
    "fleet.tsv": lambda: CSV.replace(",", "\t").encode("utf-16"),
    "pages.mat": lambda: mat(**PAGES),
    "structs.mat": lambda: mat(**STRUCTS),
    "packed.mat": lambda: mat(compress=True, **STRUCTS),
    "hdf5.mat": lambda: mat73(**PAGES),
    "octave.mat": (DATA / "octave_everything.mat").read_bytes,
    "version4.mat": (DATA / "octave_v4.mat").read_bytes,
    "system.mat": (DATA / "octave_systems_v6.mat").read_bytes,
    "fleet.npz": lambda: npz(A=A, B=B, names=NAMES, dt=0.1),
    "gain.csv": lambda: b"1.5,-2\n3e-2,4\n",
    "gain.npy": lambda: npy(A[0]),
    "gain.mat": lambda: mat(K=A[0]),
    "gain.json": lambda: b'{"gain": [[1.5, -2]]}',
}
SLOW = {"structs.mat", "hdf5.mat"}  # these crash or hang the decoder most often
TOKENS = [*(bytes([byte]) for byte in b"\0\1\xff\x7f[]{}\"',;.-=#\n9e"), b"nan", b"true", b"e300"]


def mutate(data, rng):
    if rng.random() < 0.15:
        return data[: rng.randrange(len(data))]
    data = bytearray(data)
    for _ in range(rng.choice([1, 1, 2, 4])):
        place = rng.randrange(len(data))
        new = rng.choice([rng.choice(TOKENS), rng.randbytes(1), bytes([rng.randrange(20)])])
        # Most changes keep the length, without which a binary file fails at once.
        data[place : place + rng.choice([len(new)] * 4 + [0, 3])] = new
    return bytes(data)


def read(path):
    if path.stem == "gain":
        return load_gain(path)
    return load(path, model="pendulum" if path.suffix in (".csv", ".tsv") else None).A


@pytest.mark.sweep
@pytest.mark.filterwarnings("ignore::bisimlqr.BisimLQRWarning")
@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=pytest.mark.slow if name in SLOW else ()) for name in SAMPLES]
)
def test_damaged_files(tmp_path, name, monkeypatch):
    data, path, rng = SAMPLES[name](), tmp_path / name, random.Random(name)
    messages = []
    monkeypatch.setattr(limits, "MAT_SECONDS", 2)  # a hang ends in an error either way
    # Each crash of the decoder costs a new process.
    for _ in range(settings().max_examples * (1 if name.endswith(".mat") else 4)):
        try:
            assert np.isfinite(read(write(path, mutate(data, rng)))).all()
        except bl.BisimLQRError as error:
            messages.append(str(error))
    assert messages
    assert all(message.startswith(f"{path}: ") for message in messages)
    assert not any(char < " " for message in messages for char in message)
