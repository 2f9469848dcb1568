"""Handing some of a row's cells to a kernel that knows of no others."""

from pymc_oas.engine.runtime.lanes import WIDE, load_wide, store
from pymc_oas.engine.runtime.native import compiled, inline
from pymc_oas.engine.runtime.structs import Floats, Ints, Matrix


@inline
def pick_row(row: Floats, cells: Ints, out: Floats) -> Floats:
    """Return these cells of a row, which are copied to the start of `out`."""
    for place in range(len(cells)):
        out[place] = row[cells[place]]
    return out[: len(cells)]


@compiled
def pick_block(block: Matrix, size: int, cells: Ints, out: Matrix) -> Matrix:
    """Return these cells of a block's first `size` rows, which are copied to the top of `out`."""
    for place in range(len(cells)):
        source = block[cells[place]]
        target = out[place]
        for at in range(0, size, WIDE):
            store(target, at, load_wide(source, at))
    return out[: len(cells)]
