"""A task model and a heterogeneity measure for bisimlqr."""
