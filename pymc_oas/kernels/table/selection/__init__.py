"""Selection: each column either follows the clusters, or has one law for all (`select=True`).

The first kind is *relevant*, and the second *idle*. The idle numbers are a normal regression on the
relevant ones, after Raftery and Dean (2006), so a column gains nothing by mere correlation. What
is selected is a *part*: a number, or a category, which may be the hidden label of some spikes.

- `block.py`, `numbers.py` and `labels.py` are the blocks.
- `subsets.py` has the prior of which parts are relevant, and `fees.py` what it takes from the data.
- `priors.py` has those of the other hyperparameters, given that.
- `normals.py` and `classes.py` are the compiled kernels.
- `hyperparameters.py` updates the first. It changes the subset by `flips.py` and `scale_rows.py`.
- `outliers.py` keeps outliers from drawing gaps to vast values.
- `starts.py` searches for a good start.
"""
