import io

import attrs
import matplotlib as mpl
import numpy as np
import pytest
import scipy.linalg
from matplotlib import pyplot
from matplotlib.colors import LogNorm
from numpy.testing import assert_allclose, assert_array_equal

import bisimlqr as bl
from bisimlqr import report
from bisimlqr.report.log_axis import log_axis
from bisimlqr.report.style import MARKERS, series_style

PLOTS = [report.plot_gaps, report.plot_poles, report.plot_heterogeneity, report.plot_bounds]
each_plot = pytest.mark.parametrize("plot", PLOTS)


def words(texts):
    return [text.get_text() for text in texts]


def marked(ax):
    """The lines that stand for tasks, in the order of the legend."""
    return [line for line in ax.lines if line.get_marker() in (*MARKERS, "|")]


def points(line):
    return np.sort_complex(line.get_xdata() + 1j * line.get_ydata())


def ticks(axis):
    return dict(zip(words(axis.get_ticklabels()), axis.get_ticklocs(), strict=True))


@each_plot
def test_a_plot_makes_its_own_axes_and_leaves_the_settings_alone(plot, six):
    pyplot.close(pyplot.figure())  # the first figure resolves the backend
    before = dict(mpl.rcParams)
    ax = plot(six)
    assert pyplot.gcf() is ax.figure
    pyplot.close(ax.figure)
    assert dict(mpl.rcParams) == before


@each_plot
def test_names_stay_text(plot, hostile, ax):
    assert plot(hostile, ax=ax) is ax
    ax.figure.savefig(io.BytesIO(), format="png")  # bad mathematics or a missing glyph would raise
    shown = words(ax.get_legend().get_texts() if ax.get_legend() else ax.get_yticklabels())
    expected = {"<script>", "[/bold]", r"$\x{$", "_low", r"a\x00\n? #5", "??? #6", "x #7", "x #8"}
    assert expected | {"WWWWWWWW...WWWWWWWWW"} <= set(shown)


def test_no_two_series_share_a_shape():
    assert len({series_style(k)["marker"] for k in range(10)}) == 10


def test_gaps_follow_the_trajectory(six, ax):
    report.plot_gaps(six, ax=ax)
    gaps = six.trajectory.costs - six.optimal_costs
    assert_allclose([line.get_ydata() for line in ax.lines], [*gaps.T, gaps.mean(axis=1)])
    assert words(ax.get_legend().get_texts()) == [*six.tasks.names, "mean"]
    assert ax.get_yscale() == "log"


def test_a_crowd_of_gaps_is_the_worst_five_and_a_band(crowd, ax):
    report.plot_gaps(crowd, ax=ax)
    order = np.argsort(-crowd.ratios)
    assert_array_equal([line.get_ydata()[-1] for line in marked(ax)], crowd.gaps[order[:5]])
    x, y = ax.collections[0].get_paths()[0].vertices.T
    assert set(y[x == x.max()]) == {crowd.gaps[order[5:]].min(), crowd.gaps[order[5:]].max()}
    assert "295 others" in words(ax.get_legend().get_texts())


def test_a_long_run_is_sampled_from_end_to_end(long_run, ax):
    steps, gaps = report.plot_gaps(long_run, ax=ax).lines[0].get_data()
    assert (steps[0], steps[-1]) == (0, 100_000)
    assert len(steps) <= 300
    assert_allclose(gaps, (long_run.trajectory.costs - long_run.optimal_costs)[steps, 0])


def test_a_given_gain_is_one_point_and_zero_has_a_lane(extremes, ax):
    report.plot_gaps(extremes, ax=ax)
    zero = ticks(ax.yaxis)["0"]
    assert [list(line.get_ydata()) for line in marked(ax)] == [[extremes.gaps[0]], [zero], [zero]]
    assert list(ticks(ax.xaxis)) == ["the given gain"]


def test_one_task_has_no_mean(single, ax):
    report.plot_gaps(single, ax=ax)
    assert words(ax.get_legend().get_texts()) == ["task 1"]
    assert list(ticks(ax.yaxis)) == ["0"]


def test_poles_are_the_eigenvalues(six, ax):
    [inset] = report.plot_poles(six, plane="z", ax=ax).child_axes
    for view in (ax, inset):
        for task, line in zip(six.tasks, marked(view), strict=True):
            poles = np.linalg.eigvals(task.A - task.B @ six.gain)
            assert_allclose(points(line), np.sort_complex(poles))
        assert_allclose(np.abs(points(view.lines[0])), 1)


def test_every_pole_of_a_crowd_is_drawn(crowd, ax):
    drawn = np.concatenate(
        [points(line) for line in marked(report.plot_poles(crowd, plane="z", ax=ax))]
    )
    poles = bl.assess(crowd.tasks, crowd.gain).poles
    assert_array_equal(np.sort_complex(drawn), np.sort_complex(poles.ravel()))


def test_slow_poles_are_magnified_whatever_the_fast_ones_do(ax):
    task = bl.Task(np.diag([0.9999, 0.9997, 0.5, -0.9]), np.ones(4), 1, 1)
    analysis = bl.analyze([task], gain=np.zeros((1, 4)), measures=[])
    left, right = report.plot_poles(analysis, ax=ax).child_axes[0].get_xlim()
    assert 0.9996 < left < 0.9997
    assert 1 < right < 1.0001


@pytest.mark.parametrize("slowest", [-1, -1e-4])
def test_the_s_plane_never_crops_the_least_damped_pair(slowest, ax):
    A = [[slowest, 0, 0], [0, -3, 80], [0, -80, -3]]
    task = bl.Task.from_continuous(A, [1, 1, 1], 1, 1, dt=0.01)
    report.plot_poles(bl.assess([task], np.zeros(3)), ax=ax)
    [rings] = ax.collections
    assert_allclose(sorted(rings.get_offsets().tolist()), [[-3, -80], [-3, 80]], rtol=1e-9)
    assert ax.get_xlim()[0] < -3
    assert ax.get_ylim()[1] > 80


def test_the_inset_holds_the_least_damped_pair(ax):
    pair = 0.9 * np.array([[np.cos(0.4), np.sin(0.4)], [-np.sin(0.4), np.cos(0.4)]])
    task = bl.Task(scipy.linalg.block_diag(0.999, pair), np.ones(3), 1, 1)
    [inset] = report.plot_poles(bl.assess([task], np.zeros(3)), ax=ax).child_axes
    assert inset.get_ylim()[1] > 0.9 * np.sin(0.4)


def test_responses_are_the_simulation_inside_the_fleets_band(crowd, ax):
    report.plot_responses(crowd, [1, 0], "u1", ax=ax)
    worst, (solid, dashed) = crowd.ratios.argmax(), ax.lines[:2]
    steps = np.round(solid.get_xdata() / 0.05).astype(int)
    inputs = bl.simulate(crowd.tasks, crowd.gain, [1, 0], steps[-1] + 1)[1][:, steps, 0]
    assert_allclose(solid.get_ydata(), inputs[worst], atol=1e-12)
    alone = crowd.tasks[[worst]]
    own = bl.simulate(alone, bl.optimize(alone).gain, [1, 0], steps[-1] + 1)[1][0, steps, 0]
    assert_allclose(dashed.get_ydata(), own, atol=1e-7)
    band = ax.collections[0].get_paths()[0].vertices[:, 1]
    assert_allclose([band.min(), band.max()], [inputs.min(), inputs.max()])


def test_margins_stand_weakest_first(six, ax):
    phases = bl.assess(six.tasks, six.gain).phase_margins
    report.plot_margins(six, ax=ax)
    assert_allclose(ax.lines[0].get_xdata(), np.sort(phases))
    assert words(ax.get_yticklabels()) == [six.tasks.names[k] for k in np.argsort(phases)]


def test_poles_far_from_one_need_no_inset(single, ax):
    assert not report.plot_poles(single, ax=ax).child_axes


@pytest.mark.parametrize("measure", [None, "bisimulation"])
def test_the_heat_map_is_the_matrix_in_the_order_of_its_labels(measure, six, ax):
    report.plot_heterogeneity(six, measure, ax=ax)
    order = [six.tasks.names.index(name) for name in words(ax.get_yticklabels())]
    result, point = six.heterogeneity[measure or "exact"], bl.evaluate(six.tasks, six.gain)
    own = result.pairwise / np.sqrt(point.gamma_at_gain)[:, None] if measure else result.weighted
    pairwise = own / np.sqrt(six.costs)[:, None]
    [image] = ax.images
    assert_allclose(image.get_array(), pairwise[order][:, order], atol=2e-7 * pairwise.max())
    assert words(ax.get_xticklabels()) == words(ax.get_yticklabels())
    assert (image.to_rgba(image.get_array()).diagonal() == 1).all()  # zero is white


def test_similar_tasks_stand_together(ax):
    tasks = [bl.Task(0.9, 1 + k % 2 + k / 100, 1, 1, name=f"{'ab'[k % 2]}{k}") for k in range(8)]
    report.plot_heterogeneity(bl.analyze(tasks, measures=["exact"]), ax=ax)
    assert "".join(name[0] for name in words(ax.get_yticklabels())) in ("aaaabbbb", "bbbbaaaa")


def test_a_shrunk_heat_map_keeps_its_outlier(crowd, ax):
    [image] = report.plot_heterogeneity(crowd, ax=ax).images
    assert image.get_array().shape == (250, 250)
    cells = crowd.heterogeneity["exact"].weighted / np.sqrt(crowd.costs)[:, None]
    assert image.get_array().max() == cells.max()
    assert isinstance(image.norm, LogNorm)
    rows = words(ax.get_yticklabels())
    assert f"{crowd.tasks.names[crowd.ratios.argmax()]} (pays most)" in rows
    assert 20 <= len(rows) <= 24


def test_infinite_heterogeneity_is_hatched(extremes, ax):
    report.plot_heterogeneity(extremes, "baseline", ax=ax).figure.savefig(io.BytesIO())
    assert_array_equal(ax.images[0].get_array().mask, ~np.eye(3, dtype=bool))
    assert ax.patches[0].get_hatch()
    assert sorted(words(ax.texts)) == ["0"] * 3 + ["∞"] * 6


def test_the_heat_map_of_one_task_is_a_zero(single, ax):
    assert words(report.plot_heterogeneity(single, ax=ax).texts) == ["0"]


def test_no_measure_is_said_and_an_unknown_one_refused(six, long_run, ax):
    assert "No heterogeneity" in report.plot_heterogeneity(long_run, ax=ax).texts[0].get_text()
    with pytest.raises(bl.InvalidOptionError, match="Did you mean 'envelope'"):
        report.plot_heterogeneity(six, "envelop", ax=ax)


def test_every_bound_is_in_the_row_that_names_it(six, ax):
    report.plot_bounds(six, ax=ax)
    rows = np.transpose([line.get_xdata() for line in marked(ax)])
    drawn = dict(zip(words(ax.get_yticklabels()), rows, strict=True))
    factors = dict(zip(drawn, words(ax.texts), strict=True))
    assert_array_equal(drawn.pop("true gap"), six.gaps)
    assert len(drawn) == 16
    for label, values in drawn.items():
        name, kind = label.split(": ")
        assert_array_equal(values, getattr(six.bounds[name], kind))
        factor = float(factors[label].removeprefix("× ").replace(",", ""))
        assert factor == pytest.approx(np.median(values / six.gaps), rel=0.05)
    assert ax.get_xscale() == "log"


def test_infinite_bounds_and_zero_gaps_have_lanes(extremes, ax):
    twin = marked(report.plot_bounds(extremes, ax=ax))[1].get_xdata()
    assert (twin[0], twin[-1]) == (ticks(ax.xaxis)["0"], ticks(ax.xaxis)["∞"])
    assert words(ax.texts)[-1] == "× ∞"


def test_without_bounds_the_gaps_are_still_drawn(crowd, ax):
    report.plot_bounds(attrs.evolve(crowd, bounds={}), ax=ax)
    drawn = np.concatenate([line.get_xdata() for line in marked(ax)])
    assert_array_equal(np.sort(drawn), np.sort(crowd.gaps))
    assert words(ax.get_yticklabels()) == ["true gap"]


@pytest.mark.parametrize(
    "values",
    [[3, 3], [1.2, 1.9], [0.3, 40], [1e5, 3e6], [1e-3, 1e45], [0, 5e-324, 1e308, np.inf]],
    ids=str,
)
def test_a_log_axis_holds_any_range_under_true_labels(values, ax):
    places = log_axis(ax, "y", np.array(values, dtype=float))
    ax.plot(places)
    ax.figure.savefig(io.BytesIO(), format="svg")
    low, high = ax.get_ylim()
    assert low < places.min() <= places.max() < high
    assert_array_equal(places, np.sort(places))
    numbers = {label: place for label, place in ticks(ax.yaxis).items() if label not in "0∞"}
    assert 2 <= len(numbers) <= 8
    assert_allclose(list(map(float, numbers)), list(numbers.values()))


@pytest.mark.parametrize(("most", "scale"), [(2, "linear"), (4, "log")])
def test_partitions_show_both_losses_in_per_cent(most, scale, ax):
    inputs = [1, 1.001, 2, 2.001] if scale == "log" else [1, 1.5, 2, 3]
    path = bl.partition_path([bl.Task(0.9, B, 1, 1) for B in inputs], most)
    worst, mean = marked(report.plot_partitions(path[::-1], ax=ax))
    assert list(worst.get_xdata()) == list(range(1, most + 1))
    assert_allclose(worst.get_ydata()[:2], [100 * (each.worst_ratio - 1) for each in path[:2]])
    assert_allclose(mean.get_ydata()[:2], [100 * (each.mean_ratio - 1) for each in path[:2]])
    assert ax.get_yscale() == scale


def test_partitions_start_where_the_fleet_can_be_stabilised(ax):
    path = bl.partition_path([bl.Task(1.5, 1, 1, 1), bl.Task(1.5, -1, 1, 1)], 2)
    assert report.plot_partitions(path, ax=ax).lines[0].get_xydata().tolist() == [[2, 0]]
    with pytest.raises(bl.InvalidOptionError, match="no partitions"):
        report.plot_partitions([], ax=ax)
