"""A trace and its model, read once."""
