"""A controller's form apart from its gain, and the lift that applies it to plants."""
