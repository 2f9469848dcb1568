"""Priors on the weights: a file per family."""
