"""What a table's own values say of how to read it. The guesses know no kernel.

Each is a pure function from values to a finding with its reason. `entries.py` asks them in turn,
and their result is the codebook. `benchmarks/guesses.py` measures how often each errs.
"""
