"""Kernels, the laws of the components: a file per family."""
