"""Finding one gain for all tasks."""
