"""The codebook: all that passes from the guesses, or from the user, to the reading of a table."""
