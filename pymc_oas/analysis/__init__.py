"""Fit in, answers out."""
