"""The kernel for a table of mixed columns.

A bound table is a nest of blocks, each of which owns some columns. `block.py` has their one
interface, and `table.py` puts them together. From the inside out:

- `numbers.py` and `labels.py` are the two that the clusters act on. With units, `levels.py` and
  `habits.py` take their places. A wide table's numbers are in `directions/`.
- `product.py` sets them side by side, and `effects/` also lets the labels shift the numbers.
- `spikes.py` splits a column with spikes into a hidden label and a number.
- `followers/` adds the columns that follow from others.
- `selection/` decides which columns are relevant to the clusters.
"""
