"""Bisimulation certificates (M, λ), and the solvers that look for good ones."""
