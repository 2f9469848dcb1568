"""Kernels on units of several rows. To the engine, a unit is one row.

One cell of that row is the unit's number, by which the compiled kernel finds the unit's rows.

- `pooled.py` has units whose rows are independent given the cluster.
- `levels.py` has units with a latent vector each: a table's levels, or a regression's coefficients.
  `filtering.py` integrates that out, `within.py` has the rows' spread about it, and `repeats.py`
  a table's rows.
- `classes.py` has units with their own chances of each label.
- `walk.py` goes through the rows of some units.
"""
