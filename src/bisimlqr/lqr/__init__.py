"""Costs, their derivatives, and each task's own optimum."""
