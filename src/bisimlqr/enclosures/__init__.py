"""Taylor models and boxes, which enclose a function on a range with its rounding."""
