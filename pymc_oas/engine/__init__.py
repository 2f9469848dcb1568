"""The compiled moves. Private, and free of PyMC and of any prior or kernel family."""
