"""The help, and what a printed result says first."""

import re
import shlex

import pytest

import bisimlqr as bl
from bisimlqr.cli.help import PAGES
from cases import ROOT, cars


@pytest.mark.sweep
@pytest.mark.parametrize("command", PAGES)
def test_the_help_is_short_and_names_only_real_options(run, command):
    short, whole = run(f"{command} --help"), run(f"{command} --help-all")
    lines = short.out.splitlines()
    assert (short.status, whole.status) == (0, 0)
    assert len(lines) <= 70
    assert max(map(len, lines)) <= 80
    named, known = (set(re.findall(r"--[\w-]+", one.out)) for one in (short, whole))
    assert named - {"--help-all"} < known
    examples = [shlex.split(line)[1:] for line in lines if line.startswith("  bisimlqr")]
    assert len(examples) == 2
    for words in examples:  # which get as far as opening a file that is not there
        error = run("", *(word.replace("fleet.toml", "absent.toml") for word in words)).err
        assert "See bisimlqr --help" not in error


def test_the_questions_are_answered_in_order(run):
    out = run("analyze", str(ROOT / "examples" / "pendulums.toml")).out
    answers = ["stabilises all 6", "Least phase margin", "pays most", "Next:", "u = -Kx", "radius"]
    places = [out.index(words) for words in answers]
    assert places == sorted(places)
    assert "exact 1.16" in out
    assert "e8" not in out


def test_the_advice_follows_the_largest_avoidable_cost():
    def advice(tasks, **options):
        return str(bl.analyze(tasks, measures=[], **options)).partition("Next:")[2][:60]

    unlike = bl.sample("pendulum", 6, rng=0)
    assert "--optimizer minimax" in advice(unlike)
    assert "--optimizer minimax" not in advice(unlike, optimizer="minimax")
    assert "bisimlqr prove" in advice(unlike[:1])
    assert "more sensors" in advice(cars([30], [1500]).measuring("offset,heading"))
    assert "higher --order" in advice(unlike[:1].with_noise(3))


def test_a_printed_result_does_not_wait_for_slow_measures(run, monkeypatch):
    for measure, seconds in (bl.Envelope, 0.7), (bl.Bisimulation, 2):
        monkeypatch.setattr(measure, "estimate_seconds", lambda *_, seconds=seconds: seconds)
    out = run("analyze fleet.toml").out
    assert " envelope " in out.partition("by measure:")[2].partition("Note")[0]
    assert "bisimulation is left out" in out
    assert "--measure bisimulation" in out
    for option in "--out result.json", "--json", "--measure envelope,bisimulation":
        outcome = run(f"analyze fleet.toml {option}")
        assert "left out" not in outcome.out + outcome.err


def test_a_budget_is_spent_with_more_caution_than_patience_is():
    tasks = bl.sample("unicycle", 4, rng=0)
    seconds = bl.Envelope().estimate_seconds(bl.evaluate(tasks, bl.optimize(tasks).gain))
    assert "envelope" in bl.analyze(tasks, measures="envelope", patience=2 * seconds).bounds
    assert "envelope" not in bl.analyze(tasks, measures="envelope", budget=2 * seconds).bounds
