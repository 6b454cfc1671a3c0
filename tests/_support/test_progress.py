"""The line of progress that a long call from Python draws."""

import io
import threading

import pytest

import bisimlqr as bl
from bisimlqr._support import progress

TASKS = [bl.Task(0.5, 1, 1, 1)]


class Screen(io.StringIO):
    def __init__(self, terminal):
        super().__init__()
        self.terminal, self.shown = terminal, threading.Event()

    def isatty(self):
        return self.terminal

    def write(self, text):
        if "(1 of at most" in text:
            self.shown.set()
        return super().write(text)


class Notebook(Screen):
    __module__ = "ipykernel.iostream"


def run_on(screen, monkeypatch, patience, **options):
    class Waits(bl.Optimizer):
        def steps(self, start):
            yield start
            screen.shown.wait(patience)

    monkeypatch.setattr("sys.stderr", screen)
    monkeypatch.setattr(progress, "_QUIET_SECONDS", 0)
    monkeypatch.setattr(progress, "_REFRESH_SECONDS", 0.005)
    bl.optimize(TASKS, Waits(), **options)
    return screen.getvalue()


@pytest.mark.parametrize(("kind", "terminal"), [(Screen, True), (Notebook, False)])
def test_a_long_call_shows_its_stage_and_clears_the_line(monkeypatch, kind, terminal):
    threads = threading.active_count()
    text = run_on(kind(terminal), monkeypatch, 30)
    assert "optimize, " in text
    assert "(1 of at most 1,000)" in text
    assert text.endswith("\r" + 79 * " " + "\r")
    assert threading.active_count() <= threads


def test_nothing_is_drawn_into_a_file_or_beside_a_callback(monkeypatch):
    calls = []
    assert not run_on(Screen(False), monkeypatch, 0.05)
    assert not run_on(Screen(True), monkeypatch, 0.05, progress=lambda *call: calls.append(call))
    assert calls


def test_a_quick_call_draws_nothing(monkeypatch):
    monkeypatch.setattr("sys.stderr", screen := Screen(True))
    monkeypatch.setattr(progress, "_QUIET_SECONDS", 600)
    bl.optimize(TASKS)
    assert not screen.getvalue()
