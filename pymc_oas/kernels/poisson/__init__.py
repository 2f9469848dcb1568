"""Poisson components."""
