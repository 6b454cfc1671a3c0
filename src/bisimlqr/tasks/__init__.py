"""Tasks, fleets of them, and the models that draw them."""
