"""``bisimlqr partition``."""

from pathlib import Path
from typing import Any

from bisimlqr._support.tables import as_text
from bisimlqr._support.text import counted
from bisimlqr.analysis.cautions import review_loops
from bisimlqr.cli.console import progress_bar, show, show_json
from bisimlqr.cli.outputs import Float, Json, Output, check_outputs, gain_dtype, write_page, writing
from bisimlqr.cli.parsing import OptionalWhole, Whole
from bisimlqr.cli.reading import Reading, stating_time_base
from bisimlqr.cli.shaping import Shaping
from bisimlqr.files.results import exports
from bisimlqr.files.results.documents import numbers
from bisimlqr.files.results.partitions import save_partition
from bisimlqr.grouping.groups import Partition, partition_blocks, path_table
from bisimlqr.grouping.partition import partition_path, price_lines
from bisimlqr.lqr.evaluation import evaluate_unchecked
from bisimlqr.plants.stacks import SIGNALS
from bisimlqr.responses.behaviour import behaviour


def partition(
    file: str,
    /,
    *more: str,
    groups: OptionalWhole = None,
    max_loss: float | None = None,
    optimizer: str | None = None,
    seed: Whole = 0,
    members: Json = False,
    json: Json = False,
    out: Output = None,
    html: Output = None,
    save_gain: Output = None,
    single: Float = False,
    plot: Output = None,
    reading: Reading = Reading(),
    shaping: Shaping = Shaping(),
) -> None:
    """Split a fleet into groups with one gain each.

    Parameters
    ----------
    file
        The tasks, as for analyze.
    more
        Further files of the same fleet.
    groups
        Find this many groups, with the least mean cost.
    max_loss
        Instead, look for as few groups as it can, in which no task loses more than this per cent.
    optimizer
        Fits each group's gain. The default is newton, or minimax with --max-loss.
    seed
        For the restarts. The same seed gives the same groups.
    members
        List every group, with all its tasks.
    json
        Print the groups and their gains as JSON.
    out
        Save the partition as JSON, for bisimlqr verify, assess and validate.
    html
        Write a report: one page that works offline.
    save_gain
        Save the gains and each task's group as .mat or .json, or as a C header (.h).
    plot
        Draw the loss against the number of groups, as .png, .svg or .pdf.
    """
    dtype = gain_dtype(save_gain, single, grouped=True)
    if plot:
        from bisimlqr.report.figures import check_figure_path

        check_figure_path(plot)
    opened: list[str] = []
    tasks = reading.load([file, *more], shaping, opened)
    check_outputs(opened, out, html, save_gain, plot)
    with stating_time_base(tasks.notes), progress_bar() as progress:
        path = partition_path(
            tasks, groups, max_loss=max_loss, optimizer=optimizer, rng=seed, progress=progress
        )

    notes, found = list(tasks.notes), path[-1]
    if (fewest := path[0].n_groups) > 1:
        aim = "meet the requirements" if tasks.requirements else "stabilise the fleet"
        notes.append(f"No way was found to {aim} with {counted(fewest - 1, 'gain')}.")
    if max_loss is not None and len(path) > 1:
        notes.append("The rows above the last make the worst loss least, not the mean cost.")
    with writing(
        {
            save_gain: lambda target: exports.save_gain(found, target, dtype=dtype),
            out: lambda target: save_partition(found, target),
            html: lambda target: write_page(found, target),
            plot: lambda target: _draw(path, target),
        }
    ):
        if json:
            loops = evaluate_unchecked(tasks, found.gains[found.labels])
            review = review_loops(loops, behaviour(loops).disk_margins, found.controller, notes)
            show_json(_document(path) | {"notes": notes}, review)
        else:
            price = price_lines(found, optimizer or ("newton" if max_loss is None else "minimax"))
            show(as_text(partition_blocks(found, [price, path_table(path)], notes, whole=members)))


def _document(path: list[Partition]) -> dict[str, Any]:
    found, arrays = path[-1], ("labels", "gains", "costs", "optimal_costs", "ratios")
    restricted = found.tasks.restricted
    return {
        **_totals(found),
        **exports.described(found.controller),
        **{key: getattr(found.tasks, key) for key in ("names", *SIGNALS, "warnings")},
        **{key: numbers(getattr(found, key)) for key in arrays},
        **({"state_feedback_costs": numbers(found.state_feedback_costs)} if restricted else {}),
        "path": [_totals(step) for step in path],
    }


def _totals(found: Partition) -> dict[str, Any]:
    return {
        "n_groups": found.n_groups,
        "mean_cost": numbers(found.mean_cost),
        "mean_ratio": numbers(found.mean_ratio),
        "worst_ratio": numbers(found.worst_ratio),
    }


def _draw(path: list[Partition], target: Path) -> None:
    from bisimlqr.report import plot_partitions
    from bisimlqr.report.figures import new_figure, save_figure

    figure = new_figure()
    plot_partitions(path, ax=figure.add_subplot())
    save_figure(figure, target)
