import json

import numpy as np
import pytest

import bisimlqr as bl
from cases import REFERENCE, ROOT, reference_tasks

SAVED = ROOT / "tests" / "data" / "analysis-v1.json"


@pytest.mark.parametrize("gain", [None, REFERENCE[3]["gain"]])
def test_a_round_trip_is_exact_and_strict(gain, tmp_path):
    analysis = bl.analyze(reference_tasks(REFERENCE[3]), gain=gain)
    first, second = tmp_path / "first.json", tmp_path / "second.json"
    bl.save_analysis(analysis, first)
    loaded = bl.load_analysis(first)
    bl.save_analysis(loaded, second)
    assert first.read_bytes() == second.read_bytes()
    assert (loaded.tasks, str(loaded)) == (analysis.tasks, str(analysis))
    assert loaded.bounds["baseline"].sharp[0] == np.inf
    for name in "bisimulation", "envelope":
        before, after = (a.heterogeneity[name].certificate(2, 1) for a in (analysis, loaded))
        assert after(np.eye(3), 2 * np.eye(3)) == before(np.eye(3), 2 * np.eye(3))

    document = json.loads(first.read_text(), parse_constant=pytest.fail)
    for key in "gain", "costs", "gaps":
        assert document[key] == getattr(analysis, key).tolist()


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda d: d.pop("gain"), "no saved analysis"),
        (lambda d: d.update(format_version=5), "Upgrade"),
        (lambda d: d.pop("costs"), "'costs' is missing"),
        (lambda d: d.update(costs=3), "'costs' must be a list"),
        (lambda d: d.update(costs=[1, "a", 3]), "'costs' must hold 3 numbers"),
        (lambda d: d.update(gaps=[1, None, 3]), "'gaps' must hold 3 numbers"),
        (lambda d: d["trajectory"].update(status="fine"), "'trajectory.status' must be one of"),
        (lambda d: d["heterogeneity"]["exact"].update(from_mean=[1]), "from_mean' must hold 3"),
        (lambda d: d["heterogeneity"]["envelope"]["certificates"].update(kind="x"), "'lmi' or"),
    ],
)
def test_a_malformed_file_names_the_key(change, message, tmp_path):
    document = json.loads(SAVED.read_text())
    change(document)
    (tmp_path / "bad.json").write_text(json.dumps(document))
    with pytest.raises(bl.FileFormatError, match=f"bad.json: .*{message}"):
        bl.load_analysis(tmp_path / "bad.json")


@pytest.mark.slow
def test_damaged_files_end_in_a_verdict_or_in_our_own_error(tmp_path):
    rng, text, path = np.random.default_rng(0), SAVED.read_text(), tmp_path / "damaged.json"
    outcomes = set()
    for _ in range(300):
        start = rng.integers(len(text))
        patch = rng.choice(["", "-", "9", "e99", "e-99", "[", '"', "null", "[]", "{}", ",0"])
        path.write_text(text[:start] + patch + text[start + rng.choice([0, 1, 20, 10**6]) :])
        try:
            outcomes.add(bool(bl.verify(bl.load_analysis(path))))
        except bl.BisimLQRError:
            outcomes.add("refused")
    assert outcomes == {True, False, "refused"}


def test_what_could_not_be_read_back_is_not_written(tmp_path, monkeypatch):
    analysis = bl.load_analysis(SAVED)
    monkeypatch.setattr("bisimlqr.files.formats.limits.ANALYSIS_BYTES", 100)
    with pytest.raises(bl.FileFormatError, match="too large"):
        bl.save_analysis(analysis, tmp_path / "result.json")
    assert not list(tmp_path.iterdir())
