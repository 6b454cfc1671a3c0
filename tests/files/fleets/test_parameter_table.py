import pytest
from files.samples import CSV, refusal, write

import bisimlqr as bl
from bisimlqr.files.fleets.task_files import load
from bisimlqr.files.formats import limits
from cases import DATA

# A = [[1, dt], [g dt / l, 1]] and B = [0, dt / (m l²)], at g = 10 and dt = 0.05.
EXPECTED = bl.TaskSet(
    [
        bl.Task([[1, 0.05], [1, 1]], [0, 0.8], 1, 0.1, sigma0=0.01, name="short", dt=0.05),
        bl.Task([[1, 0.05], [0.5, 1]], [0, 0.1], 2, 0.2, sigma0=0.01, name="löng", dt=0.05),
    ]
)
GERMAN = CSV.replace(",", ";").replace(".", ",")
FORMS = {
    "plain": CSV,
    "tabs": CSV.replace(",", "\t"),
    "semicolons": CSV.replace(",", ";"),
    "decimal commas": GERMAN,
    "quoted decimal commas": '"' + GERMAN.replace(";", '","').replace("\n", '"\n"')[:-1],
    "byte-order mark": CSV.encode("utf-8-sig"),
    "utf-16": CSV.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
    "code page": CSV.encode("cp1252"),
    "letter case": CSV.replace("name,length,mass,q,r", "Name,LENGTH,Mass,Q,R"),
    "stray spaces": CSV.replace(",", " ,\u00a0").replace("\n", " \n "),
    "title": 'sep=;\n"Pendulums, by mass; 2024\n\n' + GERMAN,
    "empty rows": CSV.replace("\n", "\n,,,,\n\n"),
    "empty margins": "".join(f",{line},\n" for line in CSV.splitlines()),
    "comments": "# " + CSV.replace("\n", "\n# checked, twice\n"),
    "joined exports": CSV.replace("löng", "name,length,mass,q,r\nlöng"),
    "exponents": CSV.replace("0.25", "+2.5E\u221201").replace("0.5", ".5"),
    "order": "r,q,mass,length,name\n0.1,1,0.25,0.5,short\n0.2,2,0.5,1,löng",
}


@pytest.fixture
def table(tmp_path):
    return lambda text: write(tmp_path / "fleet.CSV", text)


@pytest.mark.parametrize("form", FORMS)
def test_forms(table, form):
    assert load(table(FORMS[form]), model="pendulum") == EXPECTED


def test_extra_columns_are_noted(table):
    text = CSV.replace("q,r\n", "q,r,Owner,age\n").replace("0.1\n", '0.1,"Ann,\nBo",3\n')
    tasks = load(table(text), model="pendulum")
    assert tasks == EXPECTED
    assert tasks.notes[-1] == "Ignored columns: 'Owner' and 'age'."


def test_options_supply_columns_and_cells(table):
    tasks = load(table("name,length,mass,q\n#1,1,1,\n#2,1,1,5"), model="pendulum", Q=2, R=3)
    assert tasks.names == ("#1", "#2")
    assert [tasks.Q[:, 0, 0].tolist(), tasks.R.ravel().tolist()] == [[2, 5], [3, 3]]


@pytest.mark.parametrize(
    ("row", "options", "q"),
    [
        ("1;1;1,250;1", {"decimal": ","}, 1.25),
        ("1;1;1,250;1", {"decimal": "."}, 1250),
        ("1;1;1.250;0,5", {}, 1250),
        ("1;1;1.250;0.500", {}, 1.25),
        ("1;1;1.250,5;1", {}, 1250.5),
        ("1;1;1\u202f250;1", {}, 1250),
    ],
)
def test_thousands_and_decimal_marks(table, row, options, q):
    assert load(table(f"length;mass;q;r\n{row}"), model="pendulum", **options).Q[0, 0, 0] == q


def test_a_point_between_commas_is_decimal(table):
    assert load(table("length,mass,q,r\n1,1,1.250,1"), model="pendulum").Q[0, 0, 0] == 1.25


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("length;mass;q;r\n1;1;1,250;1", "Line 2: '1,250' may be 1250 or 1.25. Pass --decimal"),
        ("length;mass;q;r\n1;1;1.250;1", "Line 2: '1.250' may be 1.25 or 1250. Pass --decimal"),
        ("length;mass;q;r\n0,5;0.5;1;1", "column 'mass': '0.5' does not have the decimal mark"),
        ("length,mass,q,r\n0,5,0,2,1,1", "Line 2 has 6 cells, but the header has 4"),
        ("Title\n\nlength,mass,q,r\n1,2 kg,1,1", "Line 4, column 'mass': '2 kg' is not a number"),
        ("length,mass,q,r\n1,nan,1,1", "'nan' is not a number"),
        ("length,mass,q,r\n1,,1,1", "No 'mass' is given in line 2"),
        ("length,weight,q,r\n1,1,1,1", "no column 'mass', only 'length', 'weight'"),
        ("length,mass\n1,1", "Add or rename one, or pass --Q."),
        ("length,mass,Mass,q,r\n1,1,1,1,1", "Columns 2 and 3 are both 'mass'"),
        ("length,mass,q,r\n", "no tasks"),
        (CSV + "Total,1.5,0.75,3,0.3", "Line 4 looks like a total"),
        (CSV + "#N/A," * 5, "Line 4, column 'length': '#N/A' is not a number"),
        (CSV.encode() + b"\xff,1,1,1,1", "Line 4 is not utf-8 text"),
        ("1,1,1,1", "Add a header with 'length', 'mass', 'q' and 'r'"),
        (CSV + '"' + "x" * 200_000, "Line 4: field larger than field limit"),
        (CSV + "," * limits.COLUMNS, "Line 4 has more than the limit of 16,384 columns"),
        (CSV + "x,1,1,1,1\n" * limits.TASKS, "the limit for a file is 100,000"),
    ],
    ids=lambda value: ascii(value)[-30:],
)
def test_refusals(table, text, words):
    assert words in refusal(table(text), model="pendulum")


def test_a_table_needs_a_model(table):
    assert "--model" in refusal(table(CSV))


def test_units_in_the_header_are_noted():
    tasks = load(DATA / "unit_header.csv", model="pendulum")
    assert tasks.B[0, 1, 0] == pytest.approx(0.05 / (0.15 * 0.5**2))
    assert tasks.notes[-1].startswith("Units are not converted: 'length [m]' and 'mass [kg]'")


def test_each_row_has_its_own_options(table):
    for model in "pendulum", bl.Pendulum():
        tasks = load(DATA / "option_columns.csv", model=model)
        assert tasks.A[:, 1, 0] == pytest.approx([9.81 / 0.5 * 0.01, 1.62 / 0.5 * 0.01])
        assert [task.dt for task in tasks] == [0.01, 0.01]
    path = table("length,mass,q,r,sigma0,gravity\n1,1,1,1,2,9\n1,1,1,1,3,")
    assert load(path, model="pendulum").A[:, 1, 0] == pytest.approx([0.45, 0.5])
    assert load(path, model="pendulum", sigma0=4).sigma0[:, 0, 0].tolist() == [4, 4]
    path = table("length,mass,q,r,gravity\n1,1,1,1,-9")
    assert "'task 1': gravity must be" in refusal(path, bl.InvalidOptionError, model="pendulum")
