"""From plain values to tasks and models."""
