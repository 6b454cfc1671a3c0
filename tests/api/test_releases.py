"""Programs that were written against a release keep working. The records are never regenerated."""

import inspect
import json
import re
from pathlib import Path

import attrs
import pytest
from api.surface import losses, surface

import bisimlqr as bl
from bisimlqr.bisim.sdp import ConvexSolver

RECORDS = {path.stem: json.loads(path.read_text()) for path in Path(__file__).parent.glob("*.json")}


@pytest.mark.parametrize("release", sorted({"release-1", "release-2", "release-3", *RECORDS}))
def test_nothing_released_is_lost(release):
    assert losses(RECORDS[release], surface()) == []


def test_the_loss_of_an_inherited_member_is_noticed(monkeypatch):
    monkeypatch.delattr(ConvexSolver, "at_rates")
    monkeypatch.delattr(bl.DirectSocp, "form")
    assert set(losses(RECORDS["release-1"], surface())) == {
        "bisimlqr.ClosedFormSdp.at_rates is gone",
        "bisimlqr.DirectSocp.at_rates is gone",
        "bisimlqr.JointSdp.at_rates is gone",
        "bisimlqr.DirectSocp.form is no longer socp",
    }


def test_the_loss_of_a_flag_is_noticed(monkeypatch):
    def verify(file: str, /): ...

    monkeypatch.setattr("bisimlqr.cli.verify", verify)
    assert "bisimlqr verify --json is gone" in losses(RECORDS["release-2"], surface())


@pytest.mark.parametrize(
    ("changed", "loss"),
    [
        (lambda tasks, path, more=None: None, None),
        (lambda tasks, file=None: None, "path is gone"),
        (lambda tasks, more=None, path=None: None, "path has moved"),
        (lambda tasks, *, path: None, "path is now KEYWORD_ONLY"),
        (lambda tasks, path, more: None, "more is new and required"),
    ],
)
def test_a_changed_parameter_is_noticed(monkeypatch, changed, loss):
    released = {"bisimlqr.save": RECORDS["release-1"]["bisimlqr.save"]}
    monkeypatch.setattr(bl, "save", changed)
    assert losses(released, surface()) == ([f"bisimlqr.save: {loss}"] if loss else [])


def test_a_changed_default_and_a_new_hook_are_noticed(monkeypatch):
    monkeypatch.setitem(bl.analyze.__wrapped__.__kwdefaults__, "optimizer", "minimax")
    hooks = bl.Backend.__abstractmethods__ | {"warm_up"}
    monkeypatch.setattr(bl.Backend, "__abstractmethods__", hooks)
    assert set(losses(RECORDS["release-2"], surface())) == {
        "bisimlqr.analyze: optimizer was 'newton' by default, and is now 'minimax'",
        "bisimlqr.Backend now requires a subclass to define warm_up",
    }


def test_public_signatures_print_readably():
    for name in bl.__all__:
        value = getattr(bl, name)
        members = inspect.getmembers(value, inspect.isfunction) if inspect.isclass(value) else []
        for one in value, *(member for key, member in members if not key.startswith("_")):
            if inspect.isfunction(one) or attrs.has(one):
                text = str(inspect.signature(one))
                assert len(text) < 1000, name
                assert not re.search(r"numpy\._typing|[( ]_\w+:", text), name
