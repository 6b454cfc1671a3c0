"""What only MATLAB writes, and files that lie about their content."""

import io
import struct
import sys
import zipfile

import numpy as np
import pytest
from files.samples import (
    CLEAN,
    NAMES,
    A,
    B,
    cells,
    compressed,
    element,
    fleet,
    mat,
    mat73,
    mat_of,
    matlab_object,
    matrix,
    npy,
    npz,
    pages,
    refusal,
    structs,
    write,
)
from scipy.sparse import csc_array

import bisimlqr as bl
from bisimlqr.files.fleets.task_files import load
from bisimlqr.files.formats import limits
from bisimlqr.files.formats import mat73 as reader73

PAGES = mat(A=pages(A), B=pages(B))
TOO_MUCH = "unpack to more than the limit"


@pytest.fixture
def matlab(tmp_path):
    return lambda data: write(tmp_path / "fleet.mat", data)


@pytest.fixture
def one_process(monkeypatch):
    monkeypatch.setattr(reader73, "read_isolated", reader73.read_hdf5)


def int32(*values):
    return element(5, struct.pack(f"<{len(values)}i", *values))


def zipped(tmp_path, *members, method=zipfile.ZIP_DEFLATED):
    with zipfile.ZipFile(tmp_path / "fleet.npz", "w", method) as archive:
        for name, data in members:
            archive.writestr(name, data)
    return tmp_path / "fleet.npz"


def npy_header(shape, descr="<f8"):
    buffer = io.BytesIO()
    header = {"descr": descr, "fortran_order": False, "shape": shape}
    np.lib.format.write_array_header_2_0(buffer, header)
    return buffer.getvalue()


def test_big_endian_doubles_stored_as_bytes(matlab):
    variables = [
        matrix(name, 6, x.shape, element(2, x.astype("u1").tobytes("F"), ">"), order=">")
        for name, x in (("A", pages(A)), ("B", pages(B)))
    ]
    assert load(matlab(mat_of(*variables, version=b"\1\0MI"))) == fleet()


def test_names_as_a_padded_char_matrix_of_utf16(matlab):
    codes = np.array([[*map(ord, name.ljust(5))] for name in NAMES], "<u2")
    names = matrix("names", 4, codes.shape, element(4, codes.tobytes("F")))
    assert load(matlab(PAGES + names)).names == tuple(NAMES)


def test_a_logical_sparse_matrix_and_an_unset_cell(matlab):
    identity = matrix("Q", 0x205, (2, 2), int32(0, 1), int32(0, 1, 2), element(9, b"\1\1"))
    unset = matrix("R", 1, (1, 3), element(14, b"") * 3)
    assert load(matlab(PAGES + identity + unset)) == fleet()


@pytest.mark.parametrize(
    "system",
    [
        matlab_object("G", "ss"),
        compressed(matlab_object("G", "ss")),
        matrix("G", 1, (1, 2), matlab_object("", "ss") * 2),
        matrix("G", 3, (1, 1), element(1, b"ss")),
    ],
    ids=["object", "compressed", "cell", "old object"],
)
def test_an_ss_object(matlab, system):
    insides = matrix("", 9, (1, 1), element(2, b"\0"))
    message = refusal(matlab(mat_of(system, insides)))
    assert "[A, B, ~, ~, Ts] = ssdata(G); save('fleet.mat', 'A', 'B', 'Ts')" in message
    assert load(matlab(PAGES + system)).notes[-1].startswith("The systems in 'G' cannot be read")


def test_a_large_unrelated_variable_is_not_unpacked(matlab, monkeypatch):
    monkeypatch.setattr(limits, "UNPACKED_BYTES", 50_000)
    zeros = np.zeros(10_000)
    assert load(matlab(mat(compress=True, A=pages(A), B=pages(B), log=zeros))) == fleet()
    assert TOO_MUCH in refusal(matlab(mat(compress=True, A=zeros, B=1)))


def nested_cell(depth):
    return matrix("Q", 1, (1, 1), nested_cell(depth - 1)) if depth else element(14, b"")


@pytest.mark.parametrize(
    ("variable", "words"),
    [
        (matrix("Q", 5, (2**31 - 1, 1), int32(), int32(0, 0), element(9, b"")), TOO_MUCH),
        (matrix("Q", 5, (2, 1), int32(-1), int32(0, 1), element(9, bytes(8))), "damaged"),
        (matrix("Q", 1, (2**31 - 1, 2**31 - 1)), "damaged"),
        (matrix("Q", 6, (-1, 1), element(9, bytes(8))), "damaged"),
        (matrix("Q", 6, (1, 1), element(99, bytes(8))), "damaged"),
        (compressed(struct.pack("<II", 14, 2**31) + matrix("Q", 6, (1, 1))[8:]), TOO_MUCH),
        (compressed(matrix("Q", 6, (1, 1), element(9, bytes(8))) + bytes(10**5)), "damaged"),
        (nested_cell(40), "32 levels"),
        (matlab_object("Q", "sym"), "Q must be an array of numbers, not a 'sym' object"),
        (mat(A=1)[128:], "'A' appears twice"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_bad_variable(matlab, variable, words):
    assert words in refusal(matlab(PAGES + variable))


def test_octave_text(matlab):
    assert "save('file.mat', '-v7')" in refusal(matlab("# Created by Octave\n# name: A\n"))


def test_version_73_through_its_own_process(matlab):
    plants = structs(A=A, B=B, name=NAMES, mass=[1, 2, 3])
    tasks = load(matlab(mat73(plants=plants, Q=csc_array(np.diag([10.0, 1])), R=0.1)))
    assert tasks == CLEAN
    assert tasks.notes[-1] == "Ignored variables: 'plants.mass'."
    assert "damaged" in refusal(matlab(mat73(A=1, B=1)[:1000]))


def test_version_73_survives_a_crash_or_a_hang(matlab, monkeypatch):
    path = matlab(mat73(A=1, B=1))
    with monkeypatch.context() as patch:
        patch.setattr(reader73, "__name__", "a_module_that_fails")
        assert "damaged" in refusal(path)
    monkeypatch.setattr(limits, "HDF5_SECONDS", 0)
    assert "took more than the limit" in refusal(path)


def test_version_73_without_h5py(matlab, monkeypatch):
    monkeypatch.setitem(sys.modules, "h5py", None)
    assert "bisimlqr[hdf5]" in refusal(matlab(mat_of(version=b"\0\2IM")), bl.MissingExtraError)


@pytest.mark.usefixtures("one_process")
def test_version_73_reads_nothing_outside_the_file(matlab, tmp_path):
    h5py = pytest.importorskip("h5py")
    other = str(write(tmp_path / "other", bytes(8)))
    layout = h5py.VirtualLayout((1,), "f8")
    layout[:] = h5py.VirtualSource(other, "Q", (1,))
    for edit in (
        lambda file: file.update(Q=h5py.ExternalLink(other, "Q")),
        lambda file: file.update(Q=h5py.SoftLink("/A")),
        lambda file: file.create_dataset("Q", (1,), "f8", external=other),
        lambda file: file.create_virtual_dataset("Q", layout),
        lambda file: file.create_dataset("Q", data=[1.0], compression="lzf"),
    ):
        assert "none of which is followed" in refusal(matlab(mat73(edit, A=1, B=1)))


@pytest.mark.usefixtures("one_process")
def test_version_73_limits_and_objects(matlab):
    def hollow(file):
        file.create_dataset("Q", (10**6, 10**6), "f8", chunks=(8, 8))

    def ring(file):
        file["Q"][0, 0] = file["Q"].ref

    def system(file):
        file["G"].attrs["MATLAB_class"] = np.bytes_("ss")

    assert TOO_MUCH in refusal(matlab(mat73(hollow, A=1, B=1)))
    assert "32 levels" in refusal(matlab(mat73(ring, A=1, B=1, Q=cells([1]))))
    assert "ssdata(G)" in refusal(matlab(mat73(system, G=1)))


class Trap:
    def __reduce__(self):
        return pytest.fail, ("The file was unpickled.",)


def test_npz_is_never_unpickled(tmp_path):
    path, trap = tmp_path / "fleet.npz", np.array([Trap()])
    assert "A holds pickled Python objects" in refusal(write(path, npz(A=trap, B=B)))
    assert load(write(path, npz(A=A, B=B, meta=trap, names=trap))) == fleet()


@pytest.mark.parametrize(
    ("data", "words"),
    [
        (npy_header((10**6, 10**6)), TOO_MUCH),
        (npy_header((10**12,), "<U0"), TOO_MUCH),
        (npy_header((100,)) + bytes(8), "damaged"),
        (npy_header((-1,)) + bytes(8), "damaged"),
        (npy_header((1,)) + bytes(10**5), "damaged"),
        (npy(np.zeros(1, "M8[s]")), "A must be an array of numbers"),
        (npy(np.zeros((limits.TASKS + 1, 1, 1), "u1")), "100,001 tasks"),
        (npy(np.zeros((1001, 1001), "u1")), "1,001 states"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_bad_array(tmp_path, data, words):
    assert words in refusal(zipped(tmp_path, ("A.npy", data), ("B.npy", npy(np.ones(1001)))))


def test_small_integers_are_counted_before_they_are_converted(tmp_path, monkeypatch):
    monkeypatch.setattr(limits, "ENTRIES", 11)
    assert "A has 12 entries" in refusal(write(tmp_path / "a.npz", npz(A=A.astype("u1"), B=B)))


def test_a_bad_archive(tmp_path):
    assert "appears twice" in refusal(zipped(tmp_path, ("A.npy", npy(1)), ("A", npy(1))))
    assert "damaged" in refusal(zipped(tmp_path, ("A.npy", npy(1)), method=zipfile.ZIP_BZIP2))
