import attrs
import numpy as np
import pytest

import bisimlqr as bl
from bisimlqr.report.figures import new_figure


@pytest.fixture
def ax():
    return new_figure().add_subplot()


@pytest.fixture(scope="session")
def six():
    return bl.analyze(bl.sample("pendulum", 6, rng=0))


@pytest.fixture(scope="session")
def crowd():
    return bl.analyze(bl.sample("pendulum", 300, rng=0), measures=["exact"])


@pytest.fixture(scope="session")
def single():
    return bl.analyze([bl.Task(0.5, 1, 1, 1)])


@pytest.fixture(scope="session")
def extremes():
    """A given gain with an infinite ratio, two zero gaps, and an infinite baseline."""
    free, twin = bl.Task(0.5, 1, 0, 1), bl.Task(0.5, 1, 1, 1)
    return bl.analyze([free, twin, twin], gain=bl.optimize([twin]).gain)


@pytest.fixture(scope="session")
def long_run(six):
    steps = np.arange(100_001)[:, None]
    trajectory = attrs.evolve(
        six.trajectory,
        gains=np.tile(six.gain, (len(steps), 1, 1)),
        costs=six.costs + np.exp(-steps / 1000),
        status=bl.Status.MAX_STEPS,
    )
    return attrs.evolve(six, trajectory=trajectory, heterogeneity={}, bounds={})


@pytest.fixture(scope="session")
def hostile():
    names = ["<script>", "[/bold]", r"$\x{$", "_low", "a\0\n\uffff", "倒立摆", "x", "x", "W" * 300]
    tasks = [bl.Task(0.9, 1 + k / 9, 1, 1, name=name) for k, name in enumerate(names)]
    fleet = bl.TaskSet(tasks, description='</title><img src="x">\x1b\ud800', notes=["<b>{{ 7 }}"])
    return bl.analyze(fleet, measures=["exact"])
