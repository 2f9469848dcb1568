"""A file for each move, with the scratch that it alone uses."""
