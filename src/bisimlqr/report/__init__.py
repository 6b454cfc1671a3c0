"""A page to send to a colleague, and each of its pictures alone."""

from bisimlqr.report.bounds import plot_bounds
from bisimlqr.report.gaps import plot_gaps
from bisimlqr.report.heterogeneity import plot_heterogeneity
from bisimlqr.report.page import write_html
from bisimlqr.report.partitions import plot_partitions
from bisimlqr.report.poles import plot_poles

__all__ = [
    "plot_bounds",
    "plot_gaps",
    "plot_heterogeneity",
    "plot_partitions",
    "plot_poles",
    "write_html",
]
