"""What only MATLAB writes, and files that lie about their content."""

import io
import struct
import subprocess
import sys
import zipfile

import h5py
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
    matrix,
    npy,
    npz,
    pages,
    refusal,
    structs,
    with_objects,
    write,
)
from matio.utils.matclass import MatlabOpaque
from scipy.sparse import csc_array

from bisimlqr.files.fleets.task_files import load
from bisimlqr.files.formats import isolation, limits

PAGES = mat(A=pages(A), B=pages(B))
TOO_MUCH = "unpack to more than the limit"


@pytest.fixture
def matlab(tmp_path):
    return lambda data: write(tmp_path / "fleet.mat", data)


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


def test_version_6_keeps_text_as_utf16(matlab):
    codes = np.array([[*map(ord, name.ljust(5))] for name in ("leer", "früh", "満")], "<u2")
    names = matrix("names", 4, codes.shape, element(4, codes.tobytes("F")))
    assert load(matlab(PAGES + names)).names == ("leer", "früh", "満")


def test_an_object_in_place_of_numbers(tmp_path):
    symbolic = MatlabOpaque({"s": np.ones((1, 1))}, "sym")
    path = with_objects(tmp_path / "a.mat", A=A[0], B=B[0], Q=symbolic)
    assert "Q must be an array of numbers, not a 'sym' object" in refusal(path)


def test_a_flipped_bit_in_a_compressed_variable_is_noticed(matlab):
    packed = bytearray(compressed(matrix("Q", 6, (1, 1), element(9, struct.pack("<d", 2)))))
    assert load(matlab(PAGES + packed)).Q[0, 0, 0] == 2
    packed[-1] ^= 1  # of the checksum
    assert "damaged" in refusal(matlab(PAGES + packed))


@pytest.mark.usefixtures("one_process")
def test_a_large_unrelated_variable_is_not_unpacked(matlab, monkeypatch):
    monkeypatch.setattr(limits, "UNPACKED_BYTES", 50_000)
    zeros = np.zeros((600, 600))
    assert load(matlab(mat(compress=True, A=pages(A), B=pages(B), log=zeros))) == fleet()
    assert TOO_MUCH in refusal(matlab(mat(compress=True, A=zeros, B=1)))


def nested_cell(depth):
    return matrix("Q", 1, (1, 1), nested_cell(depth - 1)) if depth else element(14, b"")


@pytest.mark.sweep
@pytest.mark.parametrize(
    ("variable", "words"),
    [
        (matrix("Q", 5, (2**31 - 1, 1), int32(), int32(0, 0), element(9, b"")), TOO_MUCH),
        (matrix("Q", 5, (2, 1), int32(-1), int32(0, 1), element(9, bytes(8))), "damaged"),
        (matrix("Q", 1, (2**31 - 1, 2**31 - 1)), "damaged"),
        (matrix("Q", 6, (-1, 1), element(9, bytes(8))), "damaged"),
        (matrix("Q", 6, (1, 1), element(99, bytes(8))), "damaged"),
        (compressed(struct.pack("<II", 14, 2**31) + matrix("Q", 6, (1, 1))[8:]), "damaged"),
        (compressed(matrix("Q", 6, (1, 1), element(9, bytes(8))) + bytes(10**5)), "damaged"),
        (nested_cell(40), "32 levels"),
        (mat(A=1)[128:], "'A' appears twice"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_bad_variable(matlab, variable, words):
    assert words in refusal(matlab(PAGES + variable))


@pytest.mark.parametrize("head", [b"Octave-1-L\0", b"\x1f\x8b\x08\0", b" 1.0 2.0\n", b"\x89HDF"])
def test_another_format_says_how_to_save(matlab, head):
    assert "save('-v7', 'file.mat')" in refusal(matlab(head + bytes(200)))


def test_version_73_through_its_own_process(matlab):
    plants = structs(A=A, B=B, name=NAMES, mass=[1, 2, 3])
    tasks = load(matlab(mat73(plants=plants, Q=csc_array(np.diag([10.0, 1])), R=0.1)))
    assert tasks == CLEAN
    assert tasks.notes[-1] == "Ignored variables: 'plants.mass'."
    assert "damaged" in refusal(matlab(mat73(A=1, B=1)[:1000]))


@pytest.fixture
def child(monkeypatch):
    """Puts other code in the decoder's place."""

    def replace(code):
        isolation._stop()
        monkeypatch.setattr(isolation, "_START", f"import os, sys, time; {code}")

    yield replace
    isolation._stop()


@pytest.mark.slow
def test_a_crash_or_a_hang_is_an_error_and_the_next_file_is_read(matlab, monkeypatch, child):
    path, start = matlab(PAGES), isolation._START
    greet = f"os.write(1, {isolation._GREETING!r} + bytes([10]))"
    child(f"{greet}; sys.stdin.buffer.read(1); os._exit(11)")
    assert "damaged" in refusal(path)
    child(f"{greet}; time.sleep(600)")
    with monkeypatch.context() as patch:
        patch.setattr(limits, "MAT_SECONDS", 0)
        assert "took more than the limit" in refusal(path)
    monkeypatch.setattr(isolation, "_START", start)
    assert load(path) == fleet()


@pytest.mark.slow
def test_a_broken_installation_is_not_blamed_on_the_file(matlab, child):
    child(f"sys.modules['matio'] = None; {isolation._START}")
    assert "cannot start: ModuleNotFoundError" in refusal(matlab(PAGES))


def test_a_python_that_ends_at_once_is_not_blamed_on_the_file(matlab, child):
    child("print('no greeting')")
    assert "cannot start: Python ended" in refusal(matlab(PAGES))


def test_a_path_object_on_the_path_and_a_talkative_python(matlab, tmp_path, monkeypatch, child):
    (site := tmp_path / "site").mkdir()
    chatter = f"open({str(site / 'ran')!r}, 'w'); print('hello\\nthere', end='', flush=True)"
    write(site / "sitecustomize.py", f"{chatter}; print('buffered')")
    monkeypatch.setattr(sys, "path", [str(site), *sys.path, tmp_path])
    child(isolation._START)
    assert load(matlab(PAGES)) == fleet()
    assert (site / "ran").exists()


@pytest.mark.slow
def test_nothing_is_imported_from_beside_the_file(matlab, tmp_path):
    write(tmp_path / "matio.py", "raise SystemExit")
    code = "import bisimlqr as bl, sys; print(len(bl.load('fleet.mat')), 'matio' in sys.modules)"
    matlab(PAGES)
    done = subprocess.run([sys.executable, "-c", code], cwd=tmp_path, capture_output=True)
    assert (done.stdout.split(), done.stderr) == ([b"3", b"False"], b"")


@pytest.mark.usefixtures("one_process")
def test_version_73_reads_nothing_outside_the_file(matlab, tmp_path):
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
# The ring ends in a RecursionError, which may strike inside a destructor of h5py.
@pytest.mark.filterwarnings("ignore::pytest.PytestUnraisableExceptionWarning")
def test_version_73_limits(matlab):
    def hollow(file):
        file.create_dataset("Q", (10**6, 10**6), "f8", chunks=(8, 8))

    def ring(file):
        file["Q"][0, 0] = file["Q"].ref

    assert TOO_MUCH in refusal(matlab(mat73(hollow, A=1, B=1)))
    assert "Q cannot be decoded" in refusal(matlab(mat73(ring, A=1, B=1, Q=cells([1]))))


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
    assert "damaged" in refusal(
        zipped(tmp_path, ("A.npy", npy(1)), ("B.npy", npy(1)), method=zipfile.ZIP_BZIP2)
    )
