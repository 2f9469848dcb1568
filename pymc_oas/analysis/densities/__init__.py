"""Densities, distribution functions, predictions and imputations."""
