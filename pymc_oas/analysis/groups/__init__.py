"""Partitions of the rows, and what the posterior says of their clusters."""
