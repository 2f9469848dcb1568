"""Decorators, structs, memory and threads. Only this folder imports Numba or llvmlite."""
