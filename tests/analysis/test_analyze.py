import subprocess
import sys
from fractions import Fraction

import numpy as np
import pytest
from numpy.testing import assert_allclose

import bisimlqr as bl
from bisimlqr._support import tables as _tables
from cases import each_reference, reference_tasks

PENDULUMS = bl.sample("pendulum", 3, rng=0)
SHIFT = [[0, 1], [0, 0]]


@each_reference
def test_the_bounds_are_the_formulas_on_the_reference_figures(case):
    analysis = bl.analyze(reference_tasks(case), gain=case["gain"])
    assert list(analysis.bounds) == ["exact", "envelope", "bisimulation", "baseline"]
    pairwise = np.zeros((len(case["tasks"]),) * 2)
    for pair in case["pairs"]:
        pairwise[pair["i"], pair["j"]] = pairwise[pair["j"], pair["i"]] = pair["exact"]
    delta = pairwise.mean(axis=1) + np.linalg.norm(np.mean(case["gradients"], axis=0))
    bounds = analysis.bounds["exact"]
    assert_allclose(bounds.optimum, 8 * delta**2 / case["gamma"], rtol=1e-7)
    assert_allclose(bounds.limit, 3 * delta**2 / case["gamma"], rtol=1e-7)
    assert_allclose(bounds.sharp, delta**2 / case["gamma_at_gain"], rtol=1e-7)


EDGES = {
    "one task": ([PENDULUMS[0]], None),
    "identical tasks": ([PENDULUMS[0]] * 3, None),
    "Q = 0 on stable plants": ([bl.Task(0.5, 1, 0, 1), bl.Task(0.7, 1, 0, 1)], None),
    "Q = 0 beside Q = 1": ([bl.Task(0.5, 1, 0, 1), bl.Task(0.7, 1, 1, 1)], None),
    "deadbeat": ([bl.Task(SHIFT, [0, 1], q, 1) for q in (1, 2)], None),
    "deadbeat by feedback": ([bl.Task([[1, 1], [0, 1]], [0, 1], 1, r) for r in (1, 2)], [1, 2]),
    "F = 0": ([bl.Task(0.5, 1, 1, r) for r in (1, 2)], 0.5),
    "slow pole": ([bl.Task(np.diag([1 - 1e-6, a]), [0, 1], 1, 1) for a in (0.5, 0.9)], None),
}


@pytest.mark.parametrize(("tasks", "gain"), EDGES.values(), ids=EDGES)
def test_edge_cases(tasks, gain, tmp_path):
    analysis = bl.analyze(tasks, gain=gain)
    assert not np.isnan([analysis.costs, analysis.gaps, analysis.ratios, analysis.radii]).any()
    assert len(analysis.bounds) == 4
    for name, result in analysis.heterogeneity.items():
        assert (result.pairwise >= analysis.heterogeneity["exact"].pairwise).all()
        assert (analysis.bounds[name].sharp >= analysis.gaps).all()
        assert name == "baseline" or np.isfinite(result.pairwise).all()
    assert "nan" not in str(analysis)
    bl.save_analysis(analysis, tmp_path / "result.json")
    assert bl.verify(bl.load_analysis(tmp_path / "result.json"))


@pytest.mark.parametrize("scale", [1e-9, 1e9])
def test_scaling_all_weights_scales_every_figure(scale):
    scaled = [bl.Task(t.A, t.B, scale * t.Q, scale * t.R, sigma0=t.sigma0) for t in PENDULUMS]
    plain, analysis = bl.analyze(PENDULUMS), bl.analyze(scaled)
    assert_allclose(analysis.gain, plain.gain, rtol=1e-7)
    assert_allclose(analysis.gaps, scale * plain.gaps, rtol=1e-6)
    for name, bounds in plain.bounds.items():
        assert_allclose(analysis.bounds[name].sharp, scale * bounds.sharp, rtol=1e-4)


def test_a_bound_that_is_attained_is_not_undercut_by_rounding():
    K = 0.999999996190214
    gap = 2 * Fraction(K) ** 2 / (1 - Fraction(K) ** 2)
    assert bl.analyze([bl.Task(0, 1, 1, 1)], gain=K).bounds["exact"].sharp[0] >= gap


def test_ill_conditioned_states_get_a_note():
    left, _, right = np.linalg.svd(np.random.default_rng(0).standard_normal((3, 3)))
    T = left @ np.diag([1, 1e3, 1e6]) @ right
    A = T @ np.diag([0.99, 0.9, 0.5]) @ np.linalg.inv(T)
    analysis = bl.analyze([bl.Task(A, np.eye(3), 1, 1, name="skewed")], gain=np.zeros((3, 3)))
    assert "Rounding moves the cost of 'skewed'" in analysis.notes[0]
    assert "'skewed' are too ill-conditioned" in bl.verify(analysis).notes[0]


def test_slow_measures_are_left_out_with_a_note():
    analysis = bl.analyze([bl.Task(0.5 * np.eye(30), np.ones(30), 1, r) for r in range(1, 13)])
    assert list(analysis.heterogeneity) == ["exact", "envelope", "baseline"]
    assert "--measure bisimulation" in analysis.notes[0]
    assert "1 x 30: see" in str(analysis)


def test_slow_poles_count_against_the_envelope():
    def kept(pole):
        tasks = [bl.Task(pole, 0, 1, r) for r in range(1, 21)]
        return list(bl.analyze(tasks, measures="envelope", patience=0.02).heterogeneity)

    assert (kept(0.5), kept(1 - 1e-5)) == (["envelope"], [])


def test_mixed_sample_times_get_a_note():
    analysis = bl.analyze([bl.Task.from_continuous(1, 1, 1, 1, dt=dt) for dt in (0.1, 0.01)])
    assert "from 0.01 to 0.1" in analysis.notes[0]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: bl.analyze(PENDULUMS, progress=True), "progress must be a function"),
        (lambda: bl.analyze(PENDULUMS, executor=2), "executor must be"),
        (lambda: bl.analyze(PENDULUMS, patience=-1), "patience must be"),
        (lambda: bl.verify("result.json"), "bl.Analysis, not str"),
        (lambda: bl.save_analysis("result.json", None), "bl.Analysis, not str"),
        (lambda: bl.report.write_html(PENDULUMS, "page.html"), "bl.Analysis, not TaskSet"),
    ],
)
def test_arguments_of_the_wrong_kind(call, message):
    with pytest.raises(bl.InvalidOptionError, match=message):
        call()


def test_a_controller_shapes_the_plain_plants():
    delayed = bl.analyze(PENDULUMS.with_delay(1), measures="exact")
    for key in "gain", "initial_gain":
        again = bl.analyze(PENDULUMS, measures=[], **{key: delayed.controller})
        assert again.mean_cost == pytest.approx(delayed.mean_cost, rel=1e-9)
    found = bl.heterogeneity(PENDULUMS, delayed.controller, "exact")
    assert found.per_task == pytest.approx(delayed.heterogeneity["exact"].per_task, rel=1e-9)


def test_choosing_measures():
    joint = bl.Bisimulation(solver="joint-sdp")
    analysis = bl.analyze(PENDULUMS, measures=["bisimulation", joint, "bisimulation"])
    assert list(analysis.heterogeneity) == ["bisimulation", "bisimulation-2"]
    assert analysis.heterogeneity["bisimulation-2"].options["solver"]["name"] == "joint-sdp"
    assert "loss bound" not in str(bl.analyze(PENDULUMS, measures=[]))
    with pytest.raises(bl.InvalidOptionError, match="not both"):
        bl.analyze(PENDULUMS, gain=[5, 2], initial_gain=[5, 2])


def test_it_prints_nothing_unasked_and_reports_progress_when_asked(capsys):
    stages = set()
    analysis = bl.analyze(
        PENDULUMS, optimizer=bl.Newton(max_steps=1), progress=lambda stage, *_: stages.add(stage)
    )
    assert stages >= {"newton", "bisimulation", "envelope"}
    assert "used up its steps" in analysis.notes[0]
    assert capsys.readouterr() == ("", "")


def test_a_large_fleet_shows_its_worst_rows_on_one_screen():
    analysis = bl.analyze(bl.sample("pendulum", 40, rng=0), measures="exact")
    lines = str(analysis).splitlines()[3:]  # below the warning about a fragile gain
    worst = analysis.tasks.names[analysis.ratios.argmax()]
    assert len(lines) <= 24
    assert max(map(len, lines)) <= 100
    assert lines[lines.index("", 6) + 2].startswith(f"{worst} ")
    assert "worst 10 of 40" in str(analysis)
    assert f"'{worst}' pays most" in str(analysis)


def test_names_stay_text():
    names = ["<script>", "[/bold]", "$\\x{$", "\x1b[2Jline\nbreak"]
    analysis = bl.analyze([bl.Task(0.1 * k, 1, 1, 1, name=name) for k, name in enumerate(names)])
    assert all(name in str(analysis) for name in [*names[:3], "\\x1b[2Jline\\nbreak"])
    assert "\x1b" not in str(analysis)
    assert "&lt;script&gt;" in analysis._repr_html_()
    assert "<script" not in analysis._repr_html_()


def test_printed_numbers_keep_their_meaning():
    assert [_tables.format_rounded_up(x) for x in (1.00001, 123401, 2e-7, np.inf)] == [
        "1.001",
        "123500",
        "2e-7",
        "inf",
    ]
    assert _tables.radius(1 - 1e-6) == "0.9999990"
    assert [_tables.loss(r) for r in (1, 1 + 1e-7, 1.005, 20.66)] == [
        "0.00%",
        "<0.01%",
        "0.50%",
        "1966%",
    ]


@pytest.mark.slow
def test_the_main_job_imports_nothing_heavy():
    code = (
        "import sys, bisimlqr as bl; bl.analyze(bl.sample('pendulum', 3, rng=0));"
        "print({'cvxpy', 'matplotlib', 'scipy', 'hypothesis'} & set(sys.modules));"
        "print(bl.report.write_html.__name__, hasattr(bl, 'nothing'))"
    )
    output = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stdout
    assert output.splitlines() == ["set()", "write_html False"]


def test_a_wide_gain_keeps_each_entry_under_its_name():
    names = [f"temperature {k}" for k in range(9)]
    task = bl.Task(np.eye(9) / 2, np.ones(9), 1, 1, state_names=names)
    lines = str(bl.analyze([task], gain=np.arange(1, 10) / 1000, measures=[])).splitlines()
    second = lines.index("u = -Kx with K =") + 3
    assert tuple(line.split()[:2] for line in lines[second : second + 2]) == (
        ["temperature", "4"],
        ["u1", "0.005"],
    )
