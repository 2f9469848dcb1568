"""The kernel for a table of mixed columns."""
