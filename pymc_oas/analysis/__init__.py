"""Trace in, answers out."""
