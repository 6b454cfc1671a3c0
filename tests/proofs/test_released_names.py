"""Released proofs of sensor_gain.toml, which call its sensor x1 since C = 1 at the middle."""

import json

import pytest

import bisimlqr as bl
from cases import DATA

FILES = ["sensor-v2", "sensor-integrator-v3", "sensor-tracking-v3"]


@pytest.mark.parametrize("name", FILES)
def test_it_verifies_but_not_with_another_name(tmp_path, name):
    path = DATA.parent / f"proof-{name}.json"
    document = json.loads(path.read_text())
    assert document["output_names"][0] == "x1"
    assert bl.verify(bl.load_proof(path))

    document["output_names"][0] = "speed"
    (tmp_path / "edited.json").write_text(json.dumps(document))
    assert "output_names" in str(bl.verify(bl.load_proof(tmp_path / "edited.json")))
