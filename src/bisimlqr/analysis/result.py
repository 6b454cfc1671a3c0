"""What `analyze` returns."""

from typing import final

import attrs

from bisimlqr.analysis.findings import Findings
from bisimlqr.analysis.summary import summary_html, summary_text


@final
@attrs.frozen(eq=False, repr=False, kw_only=True)
class Analysis(Findings):
    """What `analyze` found. Print it for a table. Arrays have the task axis first.

    Attributes
    ----------
    tasks : TaskSet
    gain : ndarray
        The shared K, for u = −Kx, or u = −Ky.
    costs, gradients, radii, optimal_costs, gaps, ratios : ndarray
        As in `Evaluation`.
    state_feedback_costs : ndarray
        Likewise. Where the gain is restricted, `optimal_costs` over these is what the restriction
        costs a task, and `ratios` what sharing costs it on top.
    own_gains : ndarray or None
        For a restricted gain, the best found for each task alone.
    trajectory : Trajectory or None
        How the gain was found; None if it was given.
    heterogeneity : mapping of str to Heterogeneity
        By the name of the measure.
    bounds : mapping of str to Bounds
        By the same names, for each measure that is a bound.
    notes : tuple of str
        How the tasks were read, what was left out, and what did not converge.
    lyapunov : str
        The name of the Lyapunov solver.
    versions : mapping of str to str
        Of this package and of NumPy, when the analysis was made.

    Examples
    --------
    >>> tasks = [bl.Task(1.2, b, 1, 1) for b in (0.8, 1.0, 1.5)]
    >>> analysis = bl.analyze(tasks)
    >>> analysis.tasks.names[analysis.ratios.argmax()]
    'task 3'
    """

    def __repr__(self) -> str:
        return summary_text(self)

    def _repr_html_(self) -> str:
        return summary_html(self)
