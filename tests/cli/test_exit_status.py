import pytest


@pytest.mark.parametrize("bug", [TypeError, ZeroDivisionError, AssertionError])
def test_a_bug_has_a_status_of_its_own(run, monkeypatch, bug):
    def fail(*_, **__):
        raise bug("\x1b[2J")

    monkeypatch.setattr("bisimlqr.analysis.analyze.analyze", fail)
    status, out, err = run("analyze fleet.toml")
    assert (status, out) == (70, "")
    assert err.startswith("Traceback")
    assert f"{bug.__name__}: \\x1b[2J" in err


def test_the_help_lists_it(run):
    assert "70 a bug" in " ".join(run("--help").out.split())
