import json
import math
import tomllib

import numpy as np
import pytest
from files.samples import CLEAN, TOML, A, B, fleet, refusal, write

import bisimlqr as bl
from bisimlqr.files.fleets.task_files import load
from bisimlqr.files.formats import limits
from bisimlqr.files.formats.text import read_json
from cases import PLANTS, needs_plants

JSON = json.dumps(tomllib.loads(TOML), indent=2)
SCALAR = "[[tasks]]\nA = -2\nB = 3\n"
DEFAULT_TIME = (
    "Read as discrete time (the default): if A and B are continuous, pass --continuous --dt STEP."
)


# The small plants here are not meant to look sampled.
pytestmark = pytest.mark.filterwarnings("ignore:A looks like continuous")


@pytest.fixture
def toml(tmp_path):
    return lambda text: write(tmp_path / "fleet.toml", text)


@pytest.mark.parametrize(
    ("name", "text"), [("a.toml", TOML), ("A.JSON", JSON)], ids=["toml", "json"]
)
@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32"])
def test_as_editors_save_it(tmp_path, name, text, newline, encoding):
    tasks = load(write(tmp_path / name, text.replace("\n", newline).encode(encoding)))
    assert tasks == CLEAN
    assert tasks.description == "Three payloads"
    assert tasks.notes == (DEFAULT_TIME, "Defaults used: sigma0 = I.")


def test_keys_in_any_case(toml):
    text = TOML.replace("tasks", "Tasks").replace("name", "NAME").replace("A =", "a =")
    tasks = load(toml('Sigma0 = 2\nTIME = " Discrete"\n' + text))
    assert tasks == fleet(Q=[10, 1], R=0.1, names=CLEAN.names, sigma0=2)
    assert tasks.notes == ("Read as discrete time.",)


def test_a_code_page_is_noted_or_named(toml):
    path = toml(TOML.replace("half", "пол").encode("cp1251"))
    assert load(path).names[1] == "ïîë"
    assert "--encoding" in load(path).notes[-1]
    assert load(path, encoding="cp1251").names[1] == "пол"
    assert len(load(path, encoding="cp1251").notes) == 2
    assert "Line 11 is not utf-8" in refusal(path, encoding="utf-8")


def test_an_encoding_must_exist_and_agree_with_the_mark(toml):
    path = toml(TOML.encode("utf-16"))
    assert load(path, encoding="UTF16") == CLEAN
    assert "marked as utf-16" in refusal(path, bl.InvalidOptionError, encoding="cp1252")
    for name in ("klingon", "zlib"):
        assert "is unknown" in refusal(path, bl.InvalidOptionError, encoding=name)


@pytest.mark.parametrize(
    ("head", "options"),
    [
        ('time = "continuous"\ndt = 0.1\n', {}),
        ('time = "continuous"\n', {"dt": 0.1}),
        ("dt = 0.1\n", {"continuous": True}),
        ("", {"continuous": True, "dt": 0.1}),
        ('time = "continuous"\ndt = 0.1\n', {"continuous": True, "dt": 0.1}),
    ],
)
def test_continuous_time(toml, head, options):
    tasks = load(toml(head + SCALAR), **options)
    assert tasks.A.item() == pytest.approx(math.exp(-0.2))
    assert tasks.B.item() == pytest.approx(1.5 * (1 - math.exp(-0.2)))
    assert tasks[0].dt == 0.1
    assert tasks.notes == (
        "Read as continuous time and sampled with a zero-order hold at dt = 0.1.",
        "Defaults used: Q = I, R = I, sigma0 = I.",
    )


def test_a_step_without_continuous_time_is_only_recorded(toml):
    stated, silent = load(toml(SCALAR), dt=0.1, continuous=False), load(toml("dt = 0.1\n" + SCALAR))
    assert stated == silent == bl.TaskSet([bl.Task(-2, 3, 1, 1, dt=0.1)])
    assert stated.notes[0] == "Read as discrete time at dt = 0.1."
    assert silent.notes[0].endswith("at dt = 0.1: if A and B are continuous, pass --continuous.")


def test_a_task_overrides_the_top_level_and_an_option_fills_gaps(toml):
    path = toml("B = 3\ndt = 1\n[[tasks]]\nA = 1\nQ = 5\n[[tasks]]\nA = 2\nB = 4\ndt = 2\nname = 7")
    tasks = load(path, R=9)
    assert [tasks.B.ravel().tolist(), tasks.R.ravel().tolist()] == [[3, 4], [9, 9]]
    assert tasks.names == ("task 1", "7")
    assert "at dt from 1 to 2" in tasks.notes[0]
    assert tasks.notes[1] == "Defaults used: Q = I (for 1 of 2 tasks), sigma0 = I."
    assert load(path, Q=6).Q.ravel().tolist() == [5, 6]


@pytest.mark.parametrize("nested", [False, True])
def test_one_task_needs_no_list(tmp_path, nested):
    task = {"A": A[0].tolist(), "B": B[0].tolist(), "Q": None}
    path = write(tmp_path / "one.json", json.dumps({"tasks": task} if nested else task))
    assert load(path) == fleet()[:1]


@pytest.mark.parametrize(
    ("head", "options", "words"),
    [
        ("", {"dt": 0.1}, "Add --continuous to sample them at that step, or --discrete"),
        ('time = "discrete"', {"continuous": True}, "Leave out --continuous"),
        ('time = "continuous"', {"continuous": False}, "Leave out --discrete"),
        ("dt = 1", {"continuous": True, "dt": 2}, "already gives dt, and --dt differs"),
        ("", {"task_axis": "first"}, "--task-axis has no effect on a .toml file"),
        ("", {"decimal": ","}, "--decimal has no effect"),
    ],
)
def test_an_option_neither_wins_nor_vanishes(toml, head, options, words):
    assert words in refusal(toml(f"{head}\n{SCALAR}"), bl.InvalidOptionError, **options)


@pytest.mark.parametrize("options", [{"dt": -1}, {"task_axis": "frist"}, {"continuous": "no"}])
def test_a_bad_option(toml, options):
    with pytest.raises(bl.InvalidOptionError, match=next(iter(options))):
        load(toml(SCALAR), **options)


@pytest.mark.parametrize("text", ['A = ["k/m",, 1e-3]  # see (2)', "[ranges", "[a]\n[a]", "A ="])
def test_quotes_are_not_blamed_for_other_slips(toml, text):
    message = refusal(toml(text))
    assert ("not valid TOML" in message, "in quotes" in message) == (True, False)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("sigma = 1\n" + SCALAR, "Unknown key 'sigma' in the file. Did you mean 'sigma0'?"),
        ("saturation = 1\n" + SCALAR, "Did you mean 'saturate'? Known: A, B, Q, R,"),
        ("integrator = 1\n" + SCALAR, "Did you mean 'integrator_Q' or 'integrate'?"),
        ('A = [[0, 1], [-k/m, "-c/m"]]', "Put a formula or a word in quotes"),
        ("A = [\n  [0, 1],\n  [k, 0],\n]", "Put a formula or a word in quotes"),
        ("A = 2*3", "Put a formula or a word in quotes"),
        ("time = continuous", "Put a formula or a word in quotes"),
        (SCALAR + 'nmae = "x"', "Unknown key 'nmae' in task 1. Did you mean 'name'?"),
        (SCALAR + 'name = "\\u001b[1m"\nZ = 1', "in task '\\x1b[1m'"),
        (SCALAR + "a = 1", "'A' and 'a' in task 1 are the same key"),
        (SCALAR + "A = 1\n", "line 4"),
        ("[[tasks]]\nA = [1 2; 3 4]", "The line reads 'A = [1 2; 3 4]'. Write a matrix as a list"),
        ("[[tasks]]\nA = [1,", "not valid TOML"),
        ("[[tasks]]\nA = 1", "Task 'task 1' has no B"),
        ("Q =\u00a01", "no-break space"),
        ("Q = 1", "no tasks"),
        ("dt = [1, 2]", "dt in the file must be one number"),
        ("Q = 0x" + "f" * 5000, "1,000 characters or more"),
        ("tasks = [1]", "Expected keys with values in task 1"),
        ('time = "continuous"\n' + SCALAR, "Pass --dt STEP"),
        ('time = "continous"\n' + SCALAR, "time must be 'continuous' or 'discrete', not 'contin"),
        ("Q = true\n" + SCALAR, "Q in the file must be given in numbers"),
        ("description = 1\n" + SCALAR, "description must be text"),
        (SCALAR + "name = 2020-01-01", "The name of task 1 must be text"),
        ("seed = 1\n" + SCALAR, "seed needs a model"),
        ("novelty = 1\nFormat_Version = 5", "format_version 5, and this release reads up to 4"),
        ("format_version = 0.5", "format_version must be a whole number"),
        ("A = " + "[" * 10_000, "deeper than the limit of 32"),
        ("a" + ".a" * 10_000 + " = 1", "deeper than the limit of 32"),
        (f"A = 1\nB = [{'1,' * 1001}]", "1,001 inputs"),
        (b"A = \x81", "Line 1 is not cp1252 text"),
        (b"PK\3\4\0\0", "not a text file"),
        ("", "is empty"),
    ],
    ids=lambda value: ascii(value)[:30],
)
def test_a_bad_file(toml, text, words):
    assert words in refusal(toml(text))


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("Q = nan", "Task 'task 1': Q has NaN"),
        ("R = 0", "Task 'task 1': R must be positive definite"),
        ("dt = " + "9" * 400, "dt in task 1 must hold only numbers"),
        ("[[tasks]]\nA = [[1, 0], [0, 1]]\nB = [1, 1]", "Task 'task 2' has 2 states"),
    ],
    ids=lambda value: value[:20],
)
def test_a_bad_matrix(toml, line, words):
    assert words in refusal(toml(SCALAR + line), bl.InvalidTaskError)


def test_brackets_and_dots_in_text_are_not_nesting(toml):
    noise = "[" * 40 + ".a" * 40
    text = f"# {noise}\ndescription = '''{noise}'''\n{SCALAR}name = \"\\\"{noise}\""
    assert load(toml(text)).names == (f'"{noise}',)


def test_a_shared_matrix_counts_once_for_each_task(tmp_path):
    document = {"A": np.eye(100).tolist(), "B": [1] * 100, "tasks": [{}] * 1000}
    assert "30,101,000 matrix entries" in refusal(write(tmp_path / "a.json", json.dumps(document)))


def test_a_path_that_is_no_task_file(tmp_path):
    (tmp_path / "folder.toml").mkdir()
    assert "is a folder" in refusal(tmp_path / "folder.toml")
    assert "No such file" in refusal(tmp_path / "missing.toml")
    assert "Save the sheet as CSV" in refusal(tmp_path / "fleet.xlsx")
    assert "no extension" in refusal(tmp_path / "fleet")
    with pytest.raises(bl.FileFormatError, match="null character"):
        load("a\0.toml")
    with pytest.raises(bl.InvalidOptionError, match="path of a file"):
        load(3)
    with (tmp_path / "huge.json").open("wb") as file:
        file.truncate(limits.TEXT_BYTES + 1)
    assert "limit of 100 MB" in refusal(tmp_path / "huge.json")


def test_read_json(tmp_path):
    path = tmp_path / "a.json"
    assert read_json(write(path, '{"a": ["[", 1]}'.encode("utf-16"))) == {"a": ["[", 1]}
    assert "larger than the limit" in refusal(path, reader=read_json, max_bytes=10)
    assert "'a' appears twice" in refusal(write(path, '{"a": 1, "a": 1}'), reader=read_json)
    assert "line 2 column 6" in refusal(write(path, '{\n"a": ,}'), reader=read_json)
    assert read_json(write(path, "[" * 32 + "]" * 32))
    assert "32 levels" in refusal(write(path, "[" * 33 + "]" * 33), reader=read_json)


@needs_plants
@pytest.mark.parametrize(("name", "size"), [("bicycle", 10), ("f4e", 4), ("quadruple_tank", 2)])
def test_published_fleets(name, size):
    from scipy.signal import cont2discrete

    document = json.loads((PLANTS / f"{name}.json").read_text())
    last = [np.array(document["tasks"][-1][key]) for key in "AB"]
    expected = cont2discrete((*last, last[0], last[1]), document["dt"])
    tasks = load(PLANTS / f"{name}.json")
    assert len(tasks) == size
    np.testing.assert_allclose(tasks.A[-1], expected[0], atol=1e-12)
    np.testing.assert_allclose(tasks.B[-1], expected[1], atol=1e-12)


def test_a_weight_overrules_the_file(toml):
    tasks = load(toml("Q = 1\nR = -1\n" + SCALAR + SCALAR + "Q = 5"), Q=2, R=3)
    assert (tasks.Q.ravel().tolist(), tasks.R.ravel().tolist()) == ([2, 2], [3, 3])
    assert tasks.notes[-2:] == ("--Q overrules the file's Q.", "--R overrules the file's R.")


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("a.toml", SCALAR * 20 + "="),
        ("a.toml", "tasks = [" + "{}," * 20),
        ("a.json", "[" + "{}," * 20),
    ],
    ids=["tables", "inline", "json"],
)
def test_a_fleet_far_over_the_limit_is_refused_before_it_is_parsed(
    tmp_path, monkeypatch, name, text
):
    monkeypatch.setattr(limits, "TASKS", 10)
    assert "about 20 tasks" in refusal(write(tmp_path / name, text))  # the syntax is broken, too
