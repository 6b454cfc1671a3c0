"""One list of cautions and notes reaches every output of every command."""

from pathlib import Path

import pytest

MODEL = """
A = [[0.9]]
B = [["0.1 / c"]]
n_tasks = 2
[ranges]
c = [1, 1.2]
"""
COMMANDS = ["analyze", "assess --gain 1,0.1", "partition --groups 1", "prove"]


def words(text):
    return " ".join(text.split())


@pytest.mark.slow
@pytest.mark.sweep
@pytest.mark.parametrize("command", COMMANDS)
def test_a_new_caution_and_a_note_on_the_law_reach_every_output(run, monkeypatch, command):
    monkeypatch.setattr("bisimlqr.analysis.cautions.trial_warnings", lambda *_: ["It is too hot."])
    Path("model.toml").write_text(MODEL)
    line = f"{command} model.toml --integrate x1 --saturate 5 --anti-windup reset"
    printed = run(f"{line} --html page.html --save-gain law.h").out
    for text in printed, run(f"{line} --json").err, Path("page.html").read_text():
        assert words(text).count("It is too hot.") == 1
        assert words(text).count("as in older files") == 1
    assert "It is too hot." in words(Path("law.h").read_text())
