"""How much a file may ask for. Each limit lies well above real use."""

import math
from collections.abc import Sequence

from bisimlqr.errors import FileFormatError

TASKS = 100_000
STATES = 1_000  # and as many inputs
ENTRIES = 25_000_000  # of A, B, Q, R and sigma0, over all tasks
NESTING = 32
COLUMNS = 16_384  # as many as a spreadsheet has

MB = 1_000_000
_SMALL = 250_000  # entries, below which an array of a workspace is always read
TEXT_BYTES = 100 * MB
BINARY_BYTES = 500 * MB
UNPACKED_BYTES = 500 * MB
ANALYSIS_BYTES = 1_000 * MB
DECODER_BYTES = 3_000 * MB
MAT_SECONDS = 20.0  # for the smallest file


def check_fleet(n_tasks: int, n_states: int = 1, n_inputs: int = 1) -> None:
    """Refuse a fleet by its dimensions, before its matrices are made."""
    entries = n_tasks * (3 * n_states**2 + n_states * n_inputs + n_inputs**2)
    for number, limit, what in (
        (n_tasks, TASKS, "tasks"),
        (n_states, STATES, "states"),
        (n_inputs, STATES, "inputs"),
        (entries, ENTRIES, "matrix entries"),
    ):
        if number > limit:
            raise too_large_error(f"{number:,} {what}", limit)


def too_large_error(amount: str, limit: int) -> FileFormatError:
    """The error for a fleet that is too large."""
    return FileFormatError(
        f"The fleet has {amount}, and the limit for a file is {limit:,}. "
        "Use a smaller fleet, or build it in Python with bl.TaskSet."
    )


def check_nesting(depth: int) -> None:
    """Refuse lists, tables, cells or structs that lie too deep inside one another."""
    if depth > NESTING:
        raise FileFormatError(
            f"The nesting is deeper than the limit of {NESTING} levels. "
            "A matrix needs two: a list of rows."
        )


class Budget:
    """The memory left for a workspace's arrays. Vast logs often lie beside the fleet."""

    def __init__(self) -> None:
        self.left = UNPACKED_BYTES

    def admits(self, shape: Sequence[int], item_bytes: int = 8) -> bool:
        """Whether to read an array, which is then charged. A large one needs a fleet's shape."""
        count, (*_, second, longest) = math.prod(shape), sorted((0, 0, *shape))
        size = count * item_bytes
        if size <= 8 * _SMALL:
            return True
        if count > ENTRIES or longest > TASKS or second > 2 * STATES or size > self.left:
            return False
        self.left -= size
        return True
