"""An option of a method that does not run gets a note."""

import json

import pytest


def notes(run, options):
    status, out, _ = run(f"analyze fleet.toml --json {options}")
    assert status == 0
    return [note for note in json.loads(out)["notes"] if "has no effect here" in note]


def test_the_margin_of_a_certificate_is_no_stability_margin(run):
    [note] = notes(run, "--measured x2,x1 --schedule 1:4 --margin 0.5")
    assert note.startswith("--margin has no effect here, since 'bisimulation' did not run.")
    assert "no stability margin" in note


@pytest.mark.parametrize(
    ("options", "unused"),
    [
        ("--margin 0.5 --max-steps 50 --option envelope.max_horizon=64", []),
        ("--schedule 1:4 --solver joint-sdp --backend scs", ["--solver", "--backend"]),
        ("--schedule 1:4 --option envelope.max_horizon=64", ["--option envelope"]),
        ("--schedule 1:4 --option closed-form-sdp.margin=0.1", ["--option closed-form-sdp"]),
        ("--gain 6,1.5 --option newton.max_steps=3", ["--option newton"]),
    ],
)
def test_each_unused_option_is_named(run, options, unused):
    assert [note.partition(" has no")[0] for note in notes(run, options)] == unused


def test_a_measure_that_is_left_out_for_its_time(run, monkeypatch):
    monkeypatch.setattr("bisimlqr.analysis.analyze.PATIENCE", 0)
    assert len(notes(run, "--backend clarabel")) == 1
