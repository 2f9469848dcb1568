"""Finding the numbers that follow from others, exactly or to their rounding."""
