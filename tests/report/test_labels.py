"""Long names that differ only in their middle."""

import pytest

import bisimlqr as bl
from bisimlqr._support.tables import Table
from bisimlqr.report.labels import task_labels

TRIMS = [f"{end}_{speed}" for end in ("fore", "aft") for speed in ("090", "160")]
NAMES = [f"Pitch_matrices_trainer_{trim}kt_2000ft" for trim in TRIMS]
LABELS = [f"Pitch...{trim}" for trim in TRIMS]


def test_pictures_and_tables_keep_the_words_that_differ():
    assert task_labels(NAMES) == LABELS
    tasks = [bl.Task(0.2 * k, 1, 1, 1, name=name) for k, name in enumerate(NAMES)]
    for result in bl.analyze(tasks, measures="exact"), bl.assess(tasks, 0.1):
        assert set(LABELS) <= {line.split(" ")[0] for line in str(result).splitlines()}


def test_the_columns_of_a_gain():
    task = bl.Task([[0.5, 0], [0, 0.5]], [1, 1], 1, 1, state_names=NAMES[::2])
    assert ["Pitch...fore", "Pitch...aft"] in map(str.split, str(bl.analyze([task])).splitlines())


@pytest.mark.parametrize(
    "names",
    [
        [*NAMES, *(name.replace("Pitch", "Lateral") for name in NAMES), "short"],
        [f"PitchMatricesTrainer{end}CentreOfGravityLow" for end in ("Fore", "Aft", "VeryFarAft")],
        ["x" * 30 + middle + "x" * 30 for middle in "ab"],
    ],
)
def test_distinct_names_stay_distinct(names):
    assert len(set(task_labels(names))) == len(names)
    lines = Table(["task"], [[name] for name in names]).text().splitlines()
    assert len(set(lines[1:])) == len(names)
