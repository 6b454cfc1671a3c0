import json
from pathlib import Path

import numpy as np
import pytest

import bisimlqr as bl
from cases import PLANTS, ROOT

MODEL = """# An oven
dt = 1
input_names = ["power"]
equations = "tau*T' = gain*power - T"
operating_point = { T = 1 }
outputs = ["T"]

[ranges]
tau = [1, 20]  # seconds
gain = [0.5, 4]
"""
LOGS = PLANTS.parent / "logs"
TIMES = np.arange(12)
ROWS = [(t, 1, round(2 - 2 * np.exp(-t / 5), 6)) for t in TIMES.tolist()]


def table(header="time,power,T", row="{},{},{}".format, rows=ROWS):
    return "\n".join([header, *(row(*one) for one in rows)]) + "\n"


@pytest.fixture
def fit(run):
    def fit(text, *more):
        Path("oven.toml").write_text(MODEL)
        Path("log.csv").write_text(text, encoding="utf-8")
        return run("fit oven.toml log.csv", *more)

    return fit


def clock(start, form="{:02}:{:02}:{:02}".format):
    def row(t, u, y):
        t += start
        return f"{form(t // 3600 % 24, t // 60 % 60, t % 60)},{u},{y}"

    return table(row=row)


FORMS = {
    "plain": table(),
    "semicolons": table("time;power;T", lambda *row: ";".join(map(str, row)).replace(".", ",")),
    "tabs": table().replace(",", "\t"),
    "spaces": table("# time  power  T", "  {}   {} {}".format),
    "spaces and units": table("time (s) power [W] T (deg C) x y", "{} {} {} 7 8".format),
    "wide brackets": table("time \uff08s\uff09,power,T"),
    "title": "Oven 3, time of test: noon\n\n" + table(),
    "units": table(" TIME (s), Power [W], T (degC)"),
    "row of units": table("time,power,T\ns,W,degC"),
    "t beside T": table("t,power,T"),
    "extra columns": table("note,T,time,power", "ok,{2},{0},{1}".format),
    "repeated time": table(rows=ROWS[:4] + ROWS[3:]),
    "lost rows": table(rows=ROWS[:4] + ROWS[7:]),
    "gaps": table(rows=[*ROWS[:3], (3, "", ""), (4, 1, "NaN"), *ROWS[5:]]),
    "midnight": clock(86_395),
    "noon": clock(
        43_195, lambda h, m, s: f"1/2/2024 {(h - 1) % 12 + 1}:{m:02}:{s:02} {'AP'[h // 12]}M"
    ),
    "ISO": clock(55, "2024-02-01T{:02}:{:02}:{:02}Z".format),
}


@pytest.mark.parametrize("form", FORMS)
def test_logs_as_people_save_them(fit, form):
    found = json.loads(fit(FORMS[form], "--json").out)["parameters"]
    assert found == {"tau": [pytest.approx(5, rel=1e-4)], "gain": [pytest.approx(2, rel=1e-4)]}


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (table("time,power,Temp"), "no column for 'T', only 'time', 'power' and 'Temp'"),
        ("Oven\n" + table("a,b,c"), "only 'a', 'b' and 'c'"),
        (table(rows=ROWS + ROWS), "Line 14: Time runs backwards"),
        (table(rows=[(0, "", 0), *ROWS[1:]]), "Line 2: An input has no first value"),
        (table(rows=[*ROWS, (12, 1, "hot")]), "Line 14, column 'T': 'hot' is not a number"),
        (table("time,power,T,T"), "Columns 3 and 4 are both 'T'"),
        (table("time s,power W,T K"), "only 'time s', 'power W' and 'T K'"),
        (table("time note power T", "{} {} {}".format), "Line 2 has 3 cells"),
        (table(rows=[]), "three times or more"),
    ],
)
def test_a_bad_log_gets_its_cause(fit, text, words):
    status, _, error = fit(text)
    assert status == 2
    assert words in error


def test_a_note_gives_the_unit_of_clock_times(fit):
    assert "time in seconds" in " ".join(fit(FORMS["ISO"]).out.split())


@pytest.mark.slow
def test_the_fitted_file_keeps_comments_and_serves_the_other_commands(fit, run):
    options = "--columns", "T=Oven temp", "--out", "fitted.toml", "--html", "fit.html"
    assert fit(table("time,power,OvenTemp (K)"), *options).status == 0
    text = Path("fitted.toml").read_text()
    assert text.startswith("# An oven\n")
    assert "]  # seconds\n" in text
    assert bl.load_model("fitted.toml").ranges["tau"] == pytest.approx((5, 5), rel=1e-4)
    assert bl.load("fitted.toml").names == ("log",)
    assert Path("fit.html").read_text().count("<img") == 1
    assert run("analyze fitted.toml").status == 0
    assert "ranges are estimates" in run("prove fitted.toml").out
    assert run("fit fitted.toml log.csv --out again.toml", *options[:2]).status == 0
    again = Path("again.toml").read_text()
    assert again.count("[[tasks]]") == again.count("estimated") == 1
    assert "is the input" in run("fit oven.toml log.csv --out oven.toml").err


def test_analyze_sends_a_log_to_fit(fit, run):
    fit(table())
    for name in "log.txt", "log.dat":
        Path(name).write_text(table())
    for line in "log.csv", "log.txt", "log.dat", "oven.toml log.csv", "log.csv --model oven.toml":
        assert "bisimlqr fit" in " ".join(run(f"analyze {line}").err.split())
    assert "The model comes first" in run("fit log.csv oven.toml").err


@pytest.mark.slow
@pytest.mark.skipif(not LOGS.is_dir(), reason="needs the measured logs")
def test_four_measured_heaters():
    expected = {
        "notre_dame_step.csv": [184.03, 16.88, 1.0325, 0.4424, np.nan, 22.695, 0.15102],
        "notre_dame_sine.csv": [189.73, 18.28, 1.0043, 0.4355, np.nan, 22.442, 0.32027],
        "apmonitor_a.txt": [196.72, 17.56, 0.7148, 0.4356, 0.4043, 20.119, 0.67124],
        "apmonitor_b.txt": [206.04, 14.70, 0.6748, 0.3015, 0.5171, 20.686, 0.71480],
    }
    columns = {"Q1": "Heater 1", "Q2": "Heater 2", "T1": "Temperature 1", "T2": "Temperature 2"}
    model = bl.load_model(ROOT / "tests/data/equations/heaters.toml")
    fit = bl.fit(model, [LOGS / name for name in expected], columns)
    found = np.column_stack([*fit.parameters.values(), fit.rms_errors])
    np.testing.assert_allclose(found, list(expected.values()), rtol=5e-4)
