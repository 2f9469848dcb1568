"""A wide table's numbers, as noisy measures of a few directions that all clusters share.

A row has a short vector x, and the mixture is on that, with a full covariance. Its numbers are
`offsets + loadings (x - centre)` plus independent noise. This is the mixture of common factor
analysers of Baek, McLachlan and Flack (2010), to which Chandra, Canale and Dunson give a Dirichlet
process (arXiv:2006.02700).

Some entries of x may be columns of the table itself, its *own* columns. Their centre is their
offset. The other entries are *latent*, with a centre of 0.

- `choosing.py` says how many directions there are, and which columns are among them.
- `block.py` is the block, `priors.py` has the loadings' prior, and `start.py` their first values.
- `measures.py` conditions x on a row. `native.py` and `laws.py` use that, for the engine and for
  results. `loadings.py` updates the loadings.
"""
