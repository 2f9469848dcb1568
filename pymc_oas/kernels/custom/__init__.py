"""Any PyMC distribution as the kernel."""
