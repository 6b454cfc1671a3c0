"""A partition as strict JSON."""

from __future__ import annotations

from typing import Any

import numpy as np

from bisimlqr._support.checks import check_kind
from bisimlqr.controller.gains import Groups, group_gains
from bisimlqr.files.formats.atomic import PathLike
from bisimlqr.files.results.documents import (
    fleet_entries,
    fleet_from,
    numbers,
    read_document,
    write_document,
)
from bisimlqr.files.results.fields import Fields
from bisimlqr.grouping.groups import Partition


def save_partition(partition: Partition, path: PathLike) -> None:
    """Write a partition as JSON, with its tasks, for `load_partition` and `verify`.

    Examples
    --------
    >>> tasks = [bl.Task(1.2, b, 1, 1) for b in (0.8, 1.0, 1.5)]
    >>> bl.save_partition(bl.partition(tasks, 2), "groups.json")
    >>> bl.load_partition("groups.json").n_groups
    2
    """
    check_kind("partition", partition, Partition)
    arrays = ("labels", "gains", "costs", "optimal_costs", "own_gains")
    figures = {key: getattr(partition, key) for key in arrays}
    fleet = fleet_entries(partition.tasks)
    version = max(2, fleet["tasks"]["format_version"])
    document: dict[str, Any] = {"format_version": version, "kind": "partition"}
    document |= {key: numbers(value) for key, value in figures.items() if value is not None}
    write_document(document | fleet, path, partition.tasks)


def load_partition(path: PathLike) -> Partition:
    """Read what `save_partition` wrote. The figures are taken as they stand."""
    return read_document(path, {"partition": partition_from})


def partition_from(saved: Fields) -> Partition:
    """The partition in a document."""
    tasks, groups = fleet_from(saved), groups_from(saved)
    shape = (len(tasks), tasks.n_inputs, tasks.n_outputs)
    if len(groups.labels) != len(tasks):
        raise saved.refusal("labels", f"must hold {len(tasks)} numbers")
    return Partition(
        tasks,
        groups.labels,
        group_gains(tasks, groups),
        saved.array("costs", len(tasks)),
        saved.array("optimal_costs", len(tasks)),
        own_gains=saved.array("own_gains", *shape) if tasks.restricted else None,
    )


def groups_from(saved: Fields) -> Groups:
    """The keys ``labels`` and ``gains``."""
    try:
        gains = np.array(saved.get("gains", list), dtype=np.float64)
    except (TypeError, ValueError, OverflowError):
        gains = np.empty(0)
    if gains.ndim != 3 or not np.isfinite(gains).all():
        raise saved.refusal("gains", "must hold a matrix for each group")
    labels = saved.array("labels", len(saved.get("labels", list)))
    if not np.array_equal(np.unique(labels), np.arange(len(gains))):
        raise saved.refusal("labels", "must give each task's group from 0, and use every group")
    return Groups(labels.astype(np.intp), gains)
