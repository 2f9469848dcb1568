"""Tools for PyTensor graphs. They know nothing of mixtures."""
