"""From bytes to plain values, and safely back."""
