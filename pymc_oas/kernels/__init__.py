"""Kernels, the laws of the components: a folder per family."""
