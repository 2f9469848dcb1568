"""Going through the rows of some units, a block at a time. The rows are sorted by unit."""

import numpy as np

from pymc_oas.engine.runtime.native import compiled, inline
from pymc_oas.engine.runtime.structs import Floats, Ints, Labels, Struct
from pymc_oas.engine.state import BLOCK_ROWS


class Walk(Struct):
    """Where a walk has got to, and the rows of its last step."""

    starts: Ints  # of each unit's rows, and the end of the last
    place: int  # among the units of this walk
    taken: int  # of that unit's rows
    size: int  # how many rows the last step listed
    rows: Labels
    places: Labels  # of each one's unit
    _scratch = ("rows", "places")

    def __init__(self) -> None:
        super().__init__(rows=np.zeros(BLOCK_ROWS, np.int32), places=np.zeros(BLOCK_ROWS, np.int32))


@inline
def begin_walk(walk: Walk) -> None:
    """Go back to the first unit."""
    walk.place = 0
    walk.taken = 0


@compiled
def next_rows(walk: Walk, units: Floats) -> bool:
    """List the next rows of the units with these numbers. Return whether there are any."""
    rows = walk.rows
    places = walk.places
    starts = walk.starts
    place = walk.place
    taken = walk.taken
    size = 0
    while place < len(units) and size < BLOCK_ROWS:
        unit = int(units[place])
        first = starts[unit] + taken
        left = starts[unit + 1] - first
        count = min(left, BLOCK_ROWS - size)
        for step in range(count):
            rows[size + step] = first + step
            places[size + step] = place
        size += count
        if count == left:
            place += 1
            taken = 0
        else:
            taken += count
    walk.place = place
    walk.taken = taken
    walk.size = size
    return size > 0
