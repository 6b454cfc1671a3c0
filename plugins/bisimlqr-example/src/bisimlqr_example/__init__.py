"""A task model, a heterogeneity measure and a requirement for bisimlqr."""
