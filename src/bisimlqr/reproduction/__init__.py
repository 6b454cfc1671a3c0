"""The experiments of Stamouli et al. (2025), run with the paper's own method."""
