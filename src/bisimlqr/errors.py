"""The errors and the warning of this package."""


class BisimLQRError(Exception):
    """Base of every error that this package raises on purpose."""


class InvalidTaskError(BisimLQRError, ValueError):
    """A task, a fleet or a gain is malformed, or a task has no stabilising optimum."""


class InvalidOptionError(BisimLQRError, ValueError):
    """An argument, an option or the name of an implementation cannot be used."""


class FileFormatError(BisimLQRError, ValueError):
    """A file cannot be read or written, or does not say what it must."""


class UnstableGainError(BisimLQRError, ValueError):
    """The gain leaves a task unstable where a stabilising one is needed."""


class StabilizationError(BisimLQRError):
    """No gain that stabilises every task was found. One may still exist.

    Attributes
    ----------
    radius : float
        The least worst-case spectral radius that the search reached.
    conflicts : tuple of str
        The tasks that held the search there.
    """

    def __init__(
        self, message: str, radius: float = float("inf"), conflicts: tuple[str, ...] = ()
    ) -> None:
        """Keep the details optional, which lets the error cross process boundaries."""
        super().__init__(message)
        self.radius = radius
        self.conflicts = conflicts


class SolverError(BisimLQRError):
    """A solver or a worker could not run, or gave an answer of the wrong form."""


class PluginError(BisimLQRError):
    """Two implementations claim one name, or the one asked for cannot be loaded."""


class MissingExtraError(BisimLQRError, ImportError):
    """A feature needs an optional dependency that is not installed."""


class BisimLQRWarning(UserWarning):
    """Work went on, or stopped with a usable result, after something went wrong."""
