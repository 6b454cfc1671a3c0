"""Measures of how unlike two tasks are under one gain."""
