"""A fleet, and the methods that shape it for a controller."""
