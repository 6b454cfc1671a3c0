"""Gains and analyses as files."""
