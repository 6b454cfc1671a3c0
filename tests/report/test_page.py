import base64
import html
import re
from xml.etree import ElementTree

import attrs
import matplotlib as mpl
import numpy as np
import pytest
from matplotlib import pyplot
from sheets import SPECS

import bisimlqr as bl
from bisimlqr import report
from bisimlqr.analysis.result import headline, task_table, verdict
from bisimlqr.report.dynamics import plot_orders


@pytest.fixture
def page(tmp_path):
    def write(analysis):
        report.write_html(analysis, tmp_path / "report.html")
        return (tmp_path / "report.html").read_text("utf-8")

    return write


def prose(source):
    return " ".join(html.unescape(re.sub("<[^>]*>", " ", source.split("<body>")[1])).split())


def pictures(source):
    """The texts in each picture, which must be well-formed XML."""
    found = re.findall(r'<img src="data:image/svg\+xml;base64,([^"]+)" alt="[^"]+">', source)
    roots = [ElementTree.fromstring(base64.b64decode(data)) for data in found]
    return [{text.text for text in root.findall(".//{*}text")} for root in roots]


@pytest.mark.slow
def test_the_page_tells_the_analysis_in_order(six, page):
    source = page(six)
    text = prose(source)
    parts = [
        headline(six),
        verdict(six),
        f"{100 * (six.costs.mean() / six.optimal_costs.mean() - 1):.1f}% of the mean cost",
        "How does it behave?",
        "Sensitivity",
        "Nyquist plot",
        "Closed-loop poles",
        "discrete time at dt = 0.05",
        *(f"{entry:.6g}" for entry in six.gain[0]),
        "What is proved?",
        "How was it found?",
        f"bisimlqr {bl.__version__}",
        "solver = (name = closed-form-sdp, backend = native",
        *(" ".join(row) for row in task_table(six, range(6)).rows),
    ]
    places = [text.index(part) for part in parts]
    assert places == sorted(places)
    assert len(pictures(source)) == source.count("<figcaption>") == 9
    assert len(source) < 600_000


@pytest.mark.slow
def test_a_sheet_opens_the_page_of_a_range_and_that_of_its_proof(page):
    tasks = bl.load(SPECS / "heaters.toml")
    model = bl.load_model(SPECS / "heaters.toml").shaped_like(tasks)
    proof = bl.prove(model, [5.6, 23.3, 2.5])
    assert proof.verdict == "refuted"
    for result, verdict_on_margin in (
        (bl.assess(model, proof.controller), "met"),
        (proof, "not proved"),
    ):
        text = prose(page(result))
        parts = ["Three water heaters", "requirement wanted worst", "The envelope of water"]
        places = [text.index(part) for part in [*parts, "Sensitivity", "The loop at u1", "K has"]]
        assert places == sorted(places)
        assert re.search(rf"at least 50 degrees 5[\d.]+ degrees mass=2 {verdict_on_margin}", text)
        assert re.search(r"settling time at most 4 [\d.]+ mass=\S+ FAILS", text)


@pytest.mark.slow
def test_the_page_neither_reads_nor_changes_the_state_of_matplotlib(extremes, page):
    plain, figures = page(extremes), pyplot.get_fignums()
    with mpl.rc_context({"text.usetex": True, "axes.facecolor": "black"}):
        before = dict(mpl.rcParams)
        assert page(extremes) == plain
        assert dict(mpl.rcParams) == before
    assert pyplot.get_fignums() == figures


@pytest.mark.slow
def test_users_words_stay_text(hostile, page):
    source = page(hostile)
    assert not re.search('<script|<img src="x|<b>{|[\0\x1b]', source)
    names = ["<script>", "[/bold]", r"$\x{$", "_low", "倒立摆", "x #7", "x #8"]
    for words in [*names, r'</title><img src="x">\x1b\ud800', "<b>{{ 7 }}", "no sample time"]:
        assert words in prose(source)
    assert sum(set(names) <= texts for texts in pictures(source)) == 5  # responses name few


@pytest.mark.slow
def test_the_time_base_of_a_file_comes_before_the_gain(page, tmp_path):
    (tmp_path / "fleet.toml").write_text("[[tasks]]\nA = 0.5\nB = 1\n")
    analysis = bl.analyze(bl.load(tmp_path / "fleet.toml"))
    text = prose(page(analysis))
    top = text[: text.index("The control law")]
    assert [note in top for note in analysis.notes] == [True, True]
    assert top.count("discrete time") == 1
    for words in ("took no step", "only one task", "Every gap is zero"):
        assert words in text


@pytest.mark.slow
def test_a_crowd_shows_its_worst_and_folds_the_rest(crowd, page):
    source = page(crowd)
    costs = source[source.index('id="tasks"') : source.index("Damping and margins")]
    names = [crowd.tasks.names[k] for k in np.argsort(-crowd.ratios)]
    shown, folded = (re.findall(r'"row">(task \d+)<', part) for part in costs.split("<details>"))
    assert (shown, folded) == (names[:20], names[20:])
    assert len(source) < 900_000


@pytest.mark.slow
def test_a_run_that_did_not_converge_and_measured_nothing(long_run, page):
    text = prose(page(long_run))
    for words in ("not converge (max-steps)", "only a sample", "No heterogeneity", "No measure"):
        assert words in text


@pytest.mark.slow
def test_a_measure_without_bounds_and_with_infinite_values(extremes, page):
    measure = bl.Baseline(as_published=True)
    analysis = bl.analyze(extremes.tasks, gain=extremes.gain, measures=measure)
    text = prose(page(analysis))
    for words in (*analysis.notes, "was given", "Hatched cells", "no bounds here", "2 notes"):
        assert words in text


def test_a_fleet_that_could_cost_nothing(page):
    analysis = bl.analyze([bl.Task(0.5, 1, 0, 1)], gain=[[0.1]], measures=[])
    assert re.search("Fleet's loss (inf|∞)", prose(page(analysis)))


@pytest.mark.slow
def test_the_page_of_a_gain_that_fails(six, page):
    text = prose(page(bl.assess(six.tasks, [2, 0.2])))
    assert re.search(r"FAILS on \d of 6 tasks", text)
    assert "UNSTABLE" in text
    assert "FAILS on 6 of 6" in prose(page(bl.assess(six.tasks, [0, 0])))


def test_the_page_of_a_task_that_no_gain_can_serve(page):
    assert "losses cannot be told" in page(bl.assess([bl.Task(2, 0, 1, 1)], 1))


@pytest.mark.slow
def test_the_page_of_a_partition_lists_every_member(crowd, page):
    found = bl.partition(crowd.tasks[:40], 2)
    text = prose(page(found))
    assert "2 LQR gains for 40 tasks" in text
    assert all(" · ".join(members) in text for members in found.members)


@pytest.mark.slow
def test_a_huge_gain_is_left_to_a_file(page):
    task = bl.Task(0.5 * np.eye(45), np.eye(45), 1, 1)
    assert "too large to show" in page(bl.analyze([task], measures=[]))


def test_a_failed_run_leaves_the_old_page(single, tmp_path):
    path = tmp_path / "report.html"
    path.write_text("old")
    with pytest.raises(np.linalg.LinAlgError):
        report.write_html(attrs.evolve(single, gain=np.full((1, 1), np.nan)), path)
    assert [file.read_text() for file in tmp_path.iterdir()] == ["old"]
    with pytest.raises(bl.FileFormatError, match="folder does not exist"):
        report.write_html(single, tmp_path / "no" / "report.html")


@pytest.mark.slow
def test_the_cost_at_each_order_is_drawn(page):
    plants = bl.TaskSet(bl.Task([[0.9, 0.2], [0, a]], [0, 1], 1, 1, C=[1, 0]) for a in (0.7, 0.95))
    static, dynamic = (bl.analyze(plants.with_noise(2).with_order(k)) for k in (0, 1))
    drawn = plot_orders(dynamic).lines[0].get_ydata()
    pyplot.close()
    np.testing.assert_allclose(drawn, [static.mean_cost, dynamic.mean_cost], rtol=1e-4)
    assert dynamic.mean_cost < 0.99 * static.mean_cost
    assert page(dynamic).count("<img") > page(static).count("<img")
