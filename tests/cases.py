"""Fleets with known answers, shared by the tests."""

import json
from pathlib import Path

import pytest

import bisimlqr as bl

ROOT = Path(__file__).parents[1]
# Published plants are other people's data, so they lie beside the checkout and not in it.
PLANTS = ROOT.parent / "shared" / "plants"

REFERENCE = json.loads((ROOT / "tests" / "data" / "reference.json").read_text())
each_reference = pytest.mark.parametrize("case", REFERENCE, ids=lambda case: case["name"])
needs_plants = pytest.mark.skipif(not PLANTS.is_dir(), reason="the published plants are absent")


def reference_tasks(case):
    return bl.TaskSet(bl.Task(**task) for task in case["tasks"])


def published(name):
    """The list of single plants in darex.json or ctdsx.json; empty where it is absent."""
    path = PLANTS / f"{name}.json"
    return json.loads(path.read_text()) if path.exists() else []
