"""Limits that every closed loop must keep: the interface, and the built-in ones."""

from bisimlqr.requirements import margins, poles, set_points  # noqa: F401  # which registers them
