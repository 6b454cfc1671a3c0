"""A controller of any structure, saved in each format and used again in each command.

The reference is built by python-control from the gain's numbers and the definitions in the manual.
It shares no code with the package's lift or wiring.
"""

import json
import warnings
from typing import NamedTuple

import control
import numpy as np
import pytest

import bisimlqr as bl
from bisimlqr.cli import main

DT, RANGE, VALUES = 0.1, (1.0, 3.0), (1.0, 1.7, 3.0)
QUICK = (3, 11, 15)  # the seeds of the plain run


class Design(NamedTuple):
    """Plants A + v·slope, and a controller for them."""

    A: np.ndarray
    slope: np.ndarray
    B: np.ndarray
    C: np.ndarray | None
    measured: list[int] | None
    integrated: list[int]  # among the sensors
    delay: int
    delay_first: bool
    degree: int
    mask: np.ndarray | None
    order: int
    tracked: list[int]
    limits: list[str] | None

    @property
    def names(self):
        n, m = self.B.shape
        names = {"state_names": [f"s{k}" for k in range(n)], "input_names": list("fgh"[:m])}
        return names | ({} if self.C is None else {"output_names": self.sensor_names})

    @property
    def sensor_names(self):
        if self.C is not None:
            return [f"o{k}" for k in range(len(self.C))]
        return [f"s{k}" for k in self.measured or range(len(self.A))]

    @property
    def sensors(self):
        return np.eye(len(self.A))[self.measured or slice(None)] if self.C is None else self.C

    def document(self):
        """A file with the model's formulas."""
        pairs = zip(self.A.tolist(), self.slope.tolist(), strict=True)
        A = [[f"{a!r} + v*({b!r})" for a, b in zip(*rows, strict=True)] for rows in pairs]
        more = {} if self.C is None else {"C": self.C.tolist()}
        weights = {"Q": 1, "R": 1, "sigma0": 1, "time": "discrete", "dt": DT}
        return {
            "A": A,
            "B": self.B.tolist(),
            **more,
            **weights,
            **self.names,
            "ranges": {"v": RANGE},
        }

    def shape(self, tasks):
        tasks = tasks.measuring(self.measured) if self.measured else tasks
        tasks = tasks.with_delay(self.delay) if self.delay_first else tasks
        if self.integrated:
            tasks = tasks.with_integrators([self.sensor_names[k] for k in self.integrated], 3)
        tasks = tasks if self.delay_first else tasks.with_delay(self.delay)
        tasks = tasks.scheduled("v", self.degree) if self.degree else tasks
        tasks = tasks if self.mask is None else tasks.masked(self.mask)
        tasks = tasks.with_order(self.order)
        if self.tracked:
            tasks = tasks.tracking([self.sensor_names[k] for k in self.tracked])
        return tasks.with_saturation(self.limits) if self.limits else tasks

    def controller(self, gain, v):
        """From the sensors to the inputs: [u; next xi] = -K [y; memory; xi]."""
        z = (2 * v - sum(RANGE)) / (RANGE[1] - RANGE[0])
        K = sum(z**k * term for k, term in enumerate(np.hsplit(gain, self.degree + 1)))
        inputs, own = self.names["input_names"], [f"xi{k}" for k in range(self.order)]
        sums = [f"sum{k}" for k in self.integrated]
        ages = range(self.delay, 0, -1)
        queue = [f"{name}{age}" for age in ages for name in inputs]
        memory = queue + sums if self.delay_first else sums + queue
        rows = inputs + [f"next_{name}" for name in own]
        columns = self.sensor_names + memory + own
        parts = [control.ss([], [], [], -K, DT, inputs=columns, outputs=rows)]
        for k, name in zip(self.integrated, sums, strict=True):
            parts.append(control.ss(1, DT, 1, 0, DT, inputs=self.sensor_names[k], outputs=name))
        steps = [(f"next_{name}", name) for name in own]
        steps += [(f"{u}{age - 1 or ''}", f"{u}{age}") for age in ages for u in inputs]
        parts += [control.ss(0, 1, 1, 0, DT, inputs=now, outputs=then) for now, then in steps]
        return control.interconnect(parts, inputs=self.sensor_names, outputs=inputs)

    def loop(self, gain, v, delay):
        plant = control.ss(self.A + v * self.slope, self.B, self.sensors, 0, DT)
        lag = control.ss(control.tf([1], [1] + [0] * delay, DT))
        plant = plant * control.append(*[lag] * self.B.shape[1])
        return control.feedback(plant, self.controller(gain, v), sign=1)

    def radius(self, gain, v, delay):
        return abs(self.loop(gain, v, delay).poles()).max()


def draw_design(rng):
    n, m = [(3, 2), (4, 2), (4, 3), (2, 1)][rng.integers(4)]
    A = rng.standard_normal((n, n))
    A *= 0.6 / abs(np.linalg.eigvals(A)).max()
    kind, p = rng.integers(4), int(rng.integers(m, n + 1))
    C, measured = None, rng.permutation(n)[:p].tolist() if kind == 1 else None
    if kind > 1:
        C = np.eye(n)[rng.permutation(n)[:p]]
        C[1:] += (kind == 3) * 0.3 * rng.standard_normal((p - 1, n))
    p = p if kind else n
    integrated = rng.permutation(p)[: rng.integers(m + 1)].tolist()
    delay = int(rng.integers(3))
    mask = rng.uniform(size=(m, p + len(integrated) + m * delay)) < 0.8
    delay_first = bool(rng.integers(2))
    first = p + m * delay * delay_first
    mask[:, first : first + len(integrated)] = mask[:, 0] = True
    return Design(
        A,
        0.01 * rng.standard_normal((n, n)),
        rng.standard_normal((n, m)),
        C,
        measured,
        integrated,
        delay,
        delay_first,
        int(rng.integers(3)),
        mask if rng.integers(2) else None,
        int(rng.integers(3)),
        (integrated or [0])[: rng.integers(m + 1)],
        [f"-{k + 1}:{2 * k + 1}" for k in range(m)] if rng.integers(2) else None,
    )


def draw_gain(design, tasks, rng):
    """A small random gain, with integrators that act through the inverse of the static gain."""
    (n, m), p = design.B.shape, len(design.sensors)
    width = tasks.n_outputs // (design.degree + 1)
    first = p + m * design.delay * design.delay_first
    summed = slice(first, first + len(design.integrated))
    static = design.sensors @ np.linalg.solve(np.eye(n) - design.A - 2 * design.slope, design.B)
    for size in 0.1 * 0.7 ** np.arange(30):
        gain = size * rng.standard_normal(tasks.mask.shape)
        gain[:, width:] /= 10
        gain[:m, summed] = 5 * size * np.linalg.pinv(static[design.integrated])
        gain[m:, summed] *= size
        gain *= tasks.mask
        if bl.evaluate(tasks, gain).stable:
            return gain
    raise AssertionError("No stable gain was drawn.")


def law(controller, seed):
    """The inputs for a run of readings and set points that is wild enough to clip."""
    rng, running = np.random.default_rng(seed), controller.start()
    y, r = rng.normal(0, 8, (2, 12, len(controller.sensor_names)))
    values = [2.5] if controller.schedule else None
    n_tracked = len(controller._structure.tracked)
    return [running.step(*sample, values) for sample in zip(y, r[:, :n_tracked], strict=True)]


@pytest.mark.slow
@pytest.mark.parametrize(
    "seed", [pytest.param(k, marks=[] if k in QUICK else pytest.mark.slow) for k in range(24)]
)
def test_a_saved_controller_closes_the_same_loop(tmp_path, monkeypatch, capsys, seed):
    def run(line):
        status = main([*line.split(), "--json"])
        out, err = capsys.readouterr()
        assert status in (0, 1), err
        return json.loads(out)

    monkeypatch.chdir(tmp_path)
    rng = np.random.default_rng(seed)
    design = draw_design(rng)
    document = design.document()
    (tmp_path / "model.json").write_text(json.dumps(document))
    (tmp_path / "fleet.json").write_text(
        json.dumps(document | {"tasks": [{"v": v} for v in VALUES]})
    )
    tasks = design.shape(bl.load("fleet.json"))
    gain = draw_gain(design, tasks, rng)
    made = tasks.controller(gain)

    bl.save_gain(made, "gain.json")
    bl.save_gain(made, "gain.mat")
    run("analyze fleet.json --gain gain.mat --measure exact --out analysis.json")
    run("prove model.json --gain analysis.json --max-boxes 1 --out proof.json")
    assert run("verify analysis.json")["verified"]
    assert run("verify proof.json")["verified"]
    files = ["gain.json", "gain.mat", "analysis.json", "proof.json"]

    radii = [design.radius(gain, v, design.delay) for v in VALUES]
    points = np.exp(1j * np.array([0.3, 1, 2.5]))
    for file in files:
        loaded = bl.load_controller(file)
        ours = loaded.to_control([2.5] if design.degree else None)
        np.testing.assert_allclose(ours(points), design.controller(gain, 2.5)(points), atol=1e-11)
        found = run(f"assess fleet.json --gain {file} --save-gain again.json")
        np.testing.assert_allclose(found["radii"], radii, rtol=1e-8)
        for one in loaded, bl.load_controller("again.json"):
            # A proof's feedforward is made for the whole range.
            expected = law(bl.load_proof(file).controller if file == "proof.json" else made, seed)
            np.testing.assert_allclose(law(one, seed), expected, rtol=1e-9, atol=1e-12)

    # The dearer commands take the formats in turn.
    first, second, third, fourth = np.roll(files, seed)
    found = run(f"analyze fleet.json --gain {first} --measure exact")
    np.testing.assert_allclose(found["radii"], radii, rtol=1e-8)
    np.testing.assert_allclose(found["costs"], bl.evaluate(tasks, gain).costs, rtol=1e-9)

    delay = (design.delay + 1 + seed % 3) % 4
    found = run(f"assess fleet.json --gain {second} --delay {delay} --save-gain late.json")
    late = [design.radius(gain, v, delay) for v in VALUES]
    np.testing.assert_allclose(found["radii"], late, rtol=1e-8)
    np.testing.assert_allclose(run("assess fleet.json --gain late.json")["radii"], late, rtol=1e-8)

    run(f"prove model.json --gain {third} --delay {delay} --max-boxes 1 --out late_proof.json")
    proof = bl.load_proof("late_proof.json")
    assert bl.verify(proof)
    worst = bl.evaluate([proof.model.task(proof.worst_parameters)], proof.gain).radii[0]
    assert worst == pytest.approx(design.radius(gain, proof.worst_parameters["v"], delay), rel=1e-8)

    found = run(f"validate model.json --gain {fourth} --samples 2 --seed {seed}")
    model, controller = bl.load_model("model.json"), bl.load_controller(fourth)
    checked = bl.validate(model, controller, n_samples=2, rng=seed)
    np.testing.assert_allclose(np.array(found["ratios"], float), checked.ratios, rtol=1e-9)
    drawn = [design.radius(gain, v, design.delay) for v in checked.parameters["v"]]
    np.testing.assert_allclose(checked.radii, drawn, rtol=1e-8)

    # Bare numbers serve the shaped fleet.
    bl.save(tasks, "shaped.toml")
    with warnings.catch_warnings(action="ignore", category=bl.BisimLQRWarning):  # of a fragile draw
        bl.save_gain(made, bare := ("gain.csv", "gain.npy")[seed % 2])
    np.testing.assert_allclose(run(f"assess shaped.toml --gain {bare}")["radii"], radii, rtol=1e-8)

    # Groups, in a partition and in a gain file. No figure of the partition is read.
    gains, labels = np.array([gain, 0.5 * gain]), np.array([0, 1, 0])
    groups = bl.Partition(tasks, labels, gains, np.ones(3), np.ones(3), gains[labels])
    bl.save_partition(groups, "partition.json")
    bl.save_gain(groups, grouped := ("groups.json", "groups.mat")[seed % 2])
    each = [design.radius(K, v, delay) for K, v in zip(gains[labels], VALUES, strict=True)]
    for file in "partition.json", grouped:
        found = run(f"assess fleet.json --gain {file} --delay {delay}")
        np.testing.assert_allclose(found["radii"], each, rtol=1e-8)
