"""Families of plants over ranges of parameters."""
