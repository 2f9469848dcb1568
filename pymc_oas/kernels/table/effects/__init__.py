"""Shifts of the numbers by the labels, which all clusters share (Murray and Reiter, 2016)."""
