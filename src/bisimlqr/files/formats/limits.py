"""How much a file may ask for. Each limit lies well above real use."""

from bisimlqr.errors import FileFormatError

TASKS = 100_000
STATES = 1_000  # and as many inputs
ENTRIES = 25_000_000  # of A, B, Q, R and sigma0, over all tasks
NESTING = 32
COLUMNS = 16_384  # as many as a spreadsheet has

MB = 1_000_000
TEXT_BYTES = 100 * MB
BINARY_BYTES = 500 * MB
UNPACKED_BYTES = 500 * MB
ANALYSIS_BYTES = 1_000 * MB
HDF5_SECONDS = 20.0  # and as much again for every 10 MB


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
            raise FileFormatError(
                f"The fleet has {number:,} {what}, and the limit for a file is {limit:,}. "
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
    """What is left of the memory that one file may unpack into."""

    def __init__(self) -> None:
        """Start with the whole limit."""
        self.left = UNPACKED_BYTES

    def spend(self, n_bytes: int) -> None:
        """Call this before allocating."""
        self.left -= n_bytes
        if self.left < 0:
            raise FileFormatError(
                f"The data would unpack to more than the limit of {UNPACKED_BYTES / MB:g} MB. "
                "Save only the variables that are needed, in a file of their own."
            )
