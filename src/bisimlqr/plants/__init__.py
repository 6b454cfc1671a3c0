"""One plant with its cost, and stacks of them."""
