"""Ways to solve one centred SDP per pair. They know nothing of rates or of tasks."""
