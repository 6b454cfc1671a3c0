"""Proofs for every plant in a range of parameters."""
