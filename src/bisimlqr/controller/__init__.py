"""A controller as one value, with its law, feedforward and anti-windup."""
