"""Whether the chains have settled, and what a prior expects."""
