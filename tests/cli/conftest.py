from typing import NamedTuple

import pytest

import bisimlqr as bl
from bisimlqr.cli import main
from cases import opposed


class Outcome(NamedTuple):
    status: int
    out: str
    err: str


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    """Runs the command in a folder that holds fleet.toml and opposed.json."""
    monkeypatch.chdir(tmp_path)
    (tmp_path / "fleet.toml").write_text('model = "pendulum"\nn_tasks = 4\nseed = 0\n')
    bl.save(opposed(), "opposed.json")

    def run(line, *more):
        return Outcome(main([*line.split(), *more]), *capsys.readouterr())

    return run
