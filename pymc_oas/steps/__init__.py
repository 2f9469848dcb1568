"""PyMC step methods: point in, engine call, point out."""
