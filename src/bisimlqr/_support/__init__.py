"""Small helpers that know nothing of control."""
