"""A table in which some columns follow from others.

Along a relation the rows have no spread, so a larger cluster would be thinner there, and all would
merge. So the mixture is on the free columns alone, and the rest are functions of those.

- `free.py` says which columns are free, and computes the others.
- `ties.py` tells the engine what a follower says of its sources, where several are missing.
- `recoded.py` and `laws.py` give the law of a whole row from that of its free columns.
- `shown.py` and `hyperparameters.py` give the trace an entry for every column.
"""
