"""Gains, analyses, partitions and proofs as files."""
