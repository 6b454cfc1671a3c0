"""Fleets under any names, in structs, on grids, in systems and in several files."""

import numpy as np
import pytest
from files.samples import cells, mat, npz, pages, refusal, ss, strings, structs, with_objects, write
from files.springs import AD, BD, GAIN, SAMPLING, WEIGHTS, A, B, assert_springs
from matio.utils.matclass import MatlabOpaque
from numpy.testing import assert_allclose

import bisimlqr as bl
from cases import DATA, REAL, needs_real

pytestmark = pytest.mark.usefixtures("one_process")


@pytest.fixture
def matlab(tmp_path):
    return lambda **variables: write(tmp_path / "fleet.mat", mat(**variables))


@pytest.fixture(params=["v7", "v7.3"])
def objects(request, tmp_path):
    return lambda **variables: with_objects(tmp_path / "objects.mat", request.param, **variables)


@pytest.mark.parametrize("name", ["named", "nested", "octave_text", "point*"])
def test_the_springs(name):
    paths = sorted(DATA.glob(f"{name}.mat"))
    tasks = bl.load(paths if paths[1:] else paths[0], **SAMPLING, **WEIGHTS)
    assert_springs(tasks)
    assert_allclose(bl.optimize(tasks).gain, GAIN, rtol=1e-5)
    assert name != "point*" or tasks.names == ("point1", "point2", "point3")
    assert name not in ("named", "nested") or "nothing else can be one" in " ".join(tasks.notes)


@pytest.mark.parametrize(("name", "options"), [("ss", {"dt": 0.02}), ("v4", SAMPLING)])
def test_the_first_spring_from_octave(name, options):
    assert_springs(bl.load(DATA / f"octave_{name}.mat", **options), slice(1))


@pytest.mark.parametrize("form", ["text", "v7"])
@pytest.mark.parametrize("variable", ["springs", "sampled", "massive"])
def test_octaves_systems(form, variable):
    tasks = bl.load(DATA / f"octave_systems_{form}.mat", variable=variable, dt=0.02)
    assert_springs(tasks)
    if variable == "springs":
        assert (tasks.state_names, tasks.input_names) == (("pos", "vel"), ("force",))


def test_every_kind_of_value_in_octaves_text(tmp_path):
    path = DATA / "octave_everything.mat"
    text = path.read_text(encoding="utf-8")
    windows = write(tmp_path / "windows.mat", text.replace("\n", "\r\n").encode("utf-8-sig"))
    for tasks in bl.load(path, dt=0.02), bl.load(windows, dt=0.02):
        assert_springs(tasks)  # so Ts is the workspace's 0, and not the 7 that a function captured
        assert tasks.names == ("leicht", "mäßig", "schwer")
        assert_allclose(bl.optimize(tasks).gain, GAIN, rtol=1e-5)
    assert "starts in line 2 is not" in refusal(write(windows, text[:70]))


def test_a_grid_is_named_by_its_places(matlab, tmp_path):
    grid = np.arange(6.0).reshape(3, 2)
    places = [(i, j) for j in range(2) for i in range(3)]
    in_pages = bl.load(matlab(A=A[0][..., None, None] * grid, B=B[0], Ts=-1))
    assert in_pages.names == tuple(f"({i + 1},{j + 1})" for i, j in places)
    assert in_pages.A[:, 0, 1].tolist() == [grid[place] for place in places]
    in_structs = structs(A=[A[0] * k for k in range(6)], B=[B[0]] * 6).reshape(3, 2)
    assert bl.load(matlab(plants=in_structs, Ts=-1)) == in_pages
    stack = npz(A=grid[..., None, None] * A[0], B=B[0], Ts=-1)
    in_numpy = bl.load(write(tmp_path / "a.npz", stack))
    assert in_numpy.A[in_numpy.names.index("[2,1]"), 0, 1] == grid[2, 1]
    assert len(set(bl.load(DATA / "grid.mat", **SAMPLING).names)) == 6
    assert "different grids" in refusal(matlab(A=np.ones((2, 2, 3, 4)), B=np.ones((2, 1, 4, 3))))


def test_a_path_passes_through_arrays(matlab):
    lon = [{"A": a, "B": b} for a, b in zip(A, B, strict=True)]
    trims = structs(lon=lon, lat=[{"A": np.eye(3), "B": np.ones((3, 1))}] * 3, name=list("abc"))
    path = matlab(rig={"trims": trims, "Q": 1, "R": 4})
    message = refusal(path)
    assert "--variable rig.trims.lon (A is 3 of 2 x 2, B is 3 of 2 x 1)" in message
    assert "--variable rig.trims.lat (A is 3 of 3 x 3" in message
    tasks = bl.load(path, variable="rig.trims.lon", **SAMPLING)
    assert_springs(tasks)
    assert (tasks.R.ravel().tolist(), tasks.names) == ([4] * 3, ("a", "b", "c"))
    assert bl.load(path, A="rig.trims.lon.A", B="rig.trims.lon.B", **SAMPLING) == tasks
    assert bl.load(path, variable="rig.trims", A="lon.A", **SAMPLING) == tasks
    for options, words in [
        ({"variable": "rig.trim"}, "not in 'rig'. Did you mean 'trims'?"),
        ({"variable": "rig.R"}, "is no struct or system"),
        ({"A": "rig.R.x"}, "'rig.R' is not a struct"),
        ({"A": "rig.R"}, "goes with 'rig.R', with --B"),
    ]:
        assert words in refusal(path, bl.InvalidOptionError, **options)


def test_each_offer_is_an_option_that_works(matlab):
    path = matlab(A_lon=pages(A), B_lon=pages(B), latA=2 * A[0], latB=B[0], K=np.eye(2))
    message = refusal(path)
    assert "--A A_lon --B B_lon (A is 2 x 2 x 3, B is 2 x 1 x 3); or --A latA --B latB" in message
    for options in {"A": "A_lon", "B": "B_lon"}, {"A": "A_lon"}, {"B": "B_lon"}:
        assert_springs(bl.load(path, **options, **SAMPLING))


def test_a_choice_by_shape_alone_is_a_warning(matlab):
    path = matlab(dynamics=pages(A), drive=pages(B), Q=np.eye(2), gain=2)
    with pytest.warns(bl.BisimLQRWarning, match="'dynamics' and 'drive' are taken for A and B"):
        assert_springs(bl.load(path, **SAMPLING))


def test_what_a_loop_left_behind_does_not_hide_the_fleet(matlab):
    path = matlab(A=A[2], B=B[2], A_all=pages(A), B_all=pages(B))
    with pytest.warns(bl.BisimLQRWarning, match="larger fleet too: --A A_all --B B_all"):
        assert_springs(bl.load(path, **SAMPLING), slice(2, 3))


def test_a_table_of_trims_with_a_hole(matlab):
    path = matlab(trims=structs(A=[A[0], [], A[2]], B=[B[0], [], B[2]]))
    with pytest.warns(bl.BisimLQRWarning, match="A and B are empty: 'task 2'"):
        tasks = bl.load(path, **SAMPLING)
    assert_springs(tasks, [0, 2])
    assert tasks.names == ("task 1", "task 3")


def test_matlabs_systems(objects):
    named = {"states": ["pos", "vel"], "inputs": ["force"]}
    for value in ss(A, B, **named), cells([ss(a, b, **named) for a, b in zip(A, B, strict=True)]):
        tasks = bl.load(objects(G=value), dt=0.02)
        assert_springs(tasks)
        assert (tasks.state_names, tasks.input_names) == (("pos", "vel"), ("force",))
    assert_springs(bl.load(objects(G=ss(AD, BD, Ts=0.02), Ts=5.0)))
    assert_springs(bl.load(objects(G=ss(A, B), Gd=ss(AD, BD, Ts=0.02), Ts=0.02)))
    mass = np.diag([1, 2.0])
    one = bl.load(objects(G=ss(mass @ A[0], mass @ B[0], E=mass, name="light")), dt=0.02)
    assert_springs(one, slice(1))
    assert one.names == ("light",)
    assert bl.load(objects(G=ss([A, A], [B, B])), dt=0.02).names[:3] == ("(1,1)", "(2,1)", "(1,2)")


def test_systems_that_cannot_be_taken_as_they_are(objects):
    first, second = ss(A[0], B[0], states=["pos", "vel"]), ss(A[1], B[1], states=["vel", "pos"])
    for value, options, words in [
        (first, {}, "Pass --dt STEP"),
        (ss(AD, BD, Ts=0.02), {"continuous": True}, "says that time is discrete"),
        (ss(AD, BD, Ts=0.02), {"dt": 0.1}, "--dt differs"),
        (cells([first, ss(AD[1], BD[1], Ts=0.02)]), {"dt": 0.02}, "Sample them all with c2d"),
        (cells([first, second]), {"dt": 0.02}, "'vel' is state 2 of 'task 1', but state 1 of"),
        (ss(A[0], B[0], Internal=0), {"dt": 0.02}, "internal delays"),
        (ss(A[0], B[0], E=[[1, 2], [2, 4]]), {"dt": 0.02}, "E is singular"),
        (MatlabOpaque({"x": np.ones((1, 1))}, "tf"), {}, "class tf, in a form that cannot be read"),
        (MatlabOpaque({"x": np.ones((1, 1))}, "ss"), {"variable": "G"}, "ssdata(G)"),
    ]:
        assert words in refusal(objects(G=value), bl.BisimLQRError, **options)


@pytest.mark.parametrize("side", ["Input", "Output"])
def test_a_delay_is_never_dropped_silently(objects, side):
    with pytest.warns(bl.BisimLQRWarning, match="has a delay of 2 steps, but that is left out"):
        bl.load(objects(G=ss(A, B, **{side: 0.04})), dt=0.02)


def test_matlabs_strings(objects):
    texts = {"time": strings("continuous"), "names": strings(*"abc"), "states": strings("p", "p")}
    tasks = bl.load(objects(A=pages(A), B=pages(B), **texts), dt=0.02)
    assert_springs(tasks)
    assert (tasks.names, tasks.state_names) == (("a", "b", "c"), ("p (x1)", "p (x2)"))


def test_several_files(tmp_path):
    paths = [tmp_path / folder / "lin.mat" for folder in ("low", "high")]
    for path, variables in zip(
        paths, [{"A": A[0], "B": B[0], "x": 1}, {"A": pages(A[1:]), "B": pages(B[1:])}], strict=True
    ):
        path.parent.mkdir()
        write(path, mat(**variables))
    tasks = bl.load(paths, **SAMPLING)
    assert_springs(tasks)
    assert tasks.names == ("low/lin", "high/lin: task 1", "high/lin: task 2")
    assert tasks.notes[0].startswith("Read as continuous")
    assert "'low/lin': Ignored variables: 'x'." in tasks.notes
    for bad, words in ([], "empty"), ([paths[0], paths[0].parent / "../low/lin.mat"], "twice"):
        with pytest.raises(bl.InvalidOptionError, match=words):
            bl.load(bad)


@needs_real
@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "options", "cost"),
    [
        ("gtm", {"variable": "LinearAll.Longitudinal"}, 71052.1755),
        (
            "guam",
            {"A": "Ap_lon_interp", "B": "Bp_lon_interp", "continuous": True, "R": 1},
            190316.796,
        ),
    ],
)
def test_published_trims(name, options, cost):
    tasks = bl.load(REAL / f"{name}_trims.mat", dt=0.02, **options)
    assert bl.optimize(tasks).costs[-1].mean() == pytest.approx(cost, rel=1e-8)


@needs_real
def test_a_system_that_matlab_saved():
    assert bl.load(REAL / "statespace.mat", dt=0.02).B.shape == (1, 3, 2)


def test_plants_that_lie_loose_are_told_how_to_join(matlab):
    message = refusal(matlab(A1=A[0], A2=A[1], B=B[0]))
    assert message.count("--A ") == 2
    assert "cat(3, A1, A2)" in message
