"""A page to send to a colleague, and each of its pictures alone."""

from bisimlqr.report.bounds import plot_bounds
from bisimlqr.report.gaps import plot_gaps
from bisimlqr.report.heterogeneity import plot_heterogeneity
from bisimlqr.report.margins import plot_margins
from bisimlqr.report.page import write_html
from bisimlqr.report.partitions import plot_partitions
from bisimlqr.report.poles import plot_poles
from bisimlqr.report.proofs import plot_range
from bisimlqr.report.responses import plot_responses

__all__ = [
    "plot_bounds",
    "plot_gaps",
    "plot_heterogeneity",
    "plot_margins",
    "plot_partitions",
    "plot_poles",
    "plot_range",
    "plot_responses",
    "write_html",
]
