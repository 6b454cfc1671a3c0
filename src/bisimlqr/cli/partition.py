"""``bisimlqr partition``."""

from pathlib import Path
from typing import Any

from bisimlqr._support.tables import as_text
from bisimlqr._support.text import counted
from bisimlqr.cli.console import progress_bar, say, show, show_json
from bisimlqr.cli.controller import Controller
from bisimlqr.cli.outputs import Json, Output, check_outputs
from bisimlqr.cli.reading import Reading, stating_time_base
from bisimlqr.cli.typed import OptionalWhole, Whole
from bisimlqr.files.results.analyses import numbers
from bisimlqr.fleet.partition import Partition, partition_path, path_table
from bisimlqr.tasks.stacks import SIGNALS


def partition(
    file: str,
    /,
    *more: str,
    groups: OptionalWhole = None,
    max_loss: float | None = None,
    seed: Whole = 0,
    json: Json = False,
    plot: Output = None,
    reading: Reading = Reading(),
    controller: Controller = Controller(),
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
        Instead, find the fewest groups in which no task loses more than this per cent.
    seed
        For the restarts. The same seed gives the same groups.
    json
        Print the groups and their gains as JSON.
    plot
        Draw the loss against the number of groups, as .png, .svg or .pdf.
    """
    if plot:
        from bisimlqr.report.figures import check_figure_path

        check_figure_path(plot)
    opened: list[str] = []
    tasks = reading.load([file, *more], controller, opened)
    check_outputs(opened, plot)
    with stating_time_base(tasks), progress_bar() as progress:
        path = partition_path(tasks, groups, max_loss=max_loss, rng=seed, progress=progress)

    notes, found = list(tasks.notes), path[-1]
    if (fewest := path[0].n_groups) > 1:
        notes.append(f"No way was found to stabilise the fleet with {counted(fewest - 1, 'gain')}.")
    if max_loss is not None and len(path) > 1:
        notes.append("The rows above the last make the worst loss least, not the mean cost.")
    if plot:
        _draw(path, plot)
    if json:
        arrays = ("labels", "gains", "costs", "optimal_costs", "ratios")
        document = {
            **_totals(found),
            "names": tasks.names,
            **{key: getattr(tasks, key) for key in (*SIGNALS, "warnings")},
            **{key: numbers(getattr(found, key)) for key in arrays},
            "path": [_totals(step) for step in path],
            "notes": notes,
        }
        show_json(document, notes)
    else:
        show(f"{found}\n\n{as_text([path_table(path), [f'Note: {note}' for note in notes]])}")
    if plot:
        say(f"Wrote {plot}")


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
