"""From measured logs to the parameters of a model, and to their ranges."""
