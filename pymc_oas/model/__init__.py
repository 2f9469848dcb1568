"""A mixture inside a PyMC model: its variables, dims, prior draws and starts."""
