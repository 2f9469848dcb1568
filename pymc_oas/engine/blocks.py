"""The vectorised likelihood pass: a block of rows against every cluster."""

import numpy as np

from pymc_oas.engine.interfaces import Kernel
from pymc_oas.engine.numerics.draws import Random, uniform
from pymc_oas.engine.numerics.special import INF, exp, fill
from pymc_oas.engine.runtime.lanes import WIDE, padded
from pymc_oas.engine.runtime.memory import reserve
from pymc_oas.engine.runtime.native import compiled, entry, inline, vectorised
from pymc_oas.engine.runtime.structs import Floats, Labels, Matrix, Struct
from pymc_oas.engine.state import Chain


class Workspace(Struct):
    """What one thread needs to weigh a block of rows against some components."""

    kernel: Kernel
    log_likelihood: Matrix  # component by row
    mass: Matrix  # weight times likelihood, over exp(shift)
    block: Matrix  # column by row: a copy of the rows, where they need one
    shift: Floats  # by row: the largest log of weight times likelihood, so `mass` cannot overflow
    total: Floats  # by row: the sum of `mass`

    def __init__(self, chain: Chain) -> None:
        """Make room for one of the chain's blocks."""
        super().__init__(kernel=chain.kernel)
        rows = chain.block_rows
        self.log_likelihood = reserve((chain.slots, rows))
        self.mass = reserve((chain.slots, rows))
        self.block = empty_block(chain)
        self.shift = np.empty(rows)
        self.total = np.empty(rows)


def empty_block(chain: Chain, rows: int = 0) -> Matrix:
    """Return a block for `gather` to fill, with room for `rows` or else `chain.block_rows`."""
    columns = chain.rows.shape[1]
    return reserve((columns, padded(rows or chain.block_rows, WIDE)))


@inline
def tile_at(chain: Chain, start: int) -> tuple[Matrix, int]:
    """Return the chain's block of rows that begins at row `start`, and how many rows it has."""
    width = chain.rows.shape[1]
    first = start // chain.block_rows * width
    size = min(chain.block_rows, chain.n - start)
    return chain.tiles[first : first + width], size


@vectorised
def open_gaps(chain: Chain, start: int, block: Matrix) -> None:
    """Copy an incomplete chain's rows from `start` on into a block, with NaN in their gaps."""
    tile = tile_at(chain, start)[0]
    first = start // chain.block_rows * len(block)
    for c in range(len(block)):
        values = tile[c]
        gaps = chain.gaps[first + c]
        target = block[c]
        for b in range(len(target)):
            target[b] = values[b] + gaps[b]


@vectorised
def gather(chain: Chain, which: Labels, block: Matrix) -> None:
    """Fill a block with the rows that `which` numbers, in the cells that the kernel uses."""
    rows = chain.rows
    in_use = chain.kernel.cells_in_use  # empty if it uses all
    for place in range(len(in_use) or len(block)):
        column = in_use[place] if len(in_use) else place
        target = block[column]
        for b in range(len(which)):
            target[b] = rows[which[b], column]


@inline
def draw_from_base(chain: Chain, atom: Floats) -> None:
    """Draw the atom of an unoccupied component."""
    chain.kernel.draw_atom(chain.rng, chain.no_statistics, atom)


@entry
def prepare_rows(chain: Chain) -> None:
    """Copy the rows into the chain's tiles, and find their prior predictive if that is fixed.

    Call it after a change to the rows or to the hyperparameters.
    """
    for start in range(0, chain.n, chain.block_rows):
        block, size = tile_at(chain, start)
        for column in range(len(block)):
            for b in range(size):
                block[column, b] = chain.rows[start + b, column]
        if chain.kernel.conjugate and not chain.varies:
            out = chain.log_prior_predictive[start : start + size]
            chain.kernel.log_predictive(chain.no_statistics, block, out)


@compiled
def evaluate(work: Workspace, atoms: Matrix, block: Matrix, size: int) -> None:
    """Fill `work.log_likelihood` for the first `size` rows of a block, under these atoms."""
    for j in range(len(atoms)):
        work.kernel.log_likelihood(atoms[j], block, work.log_likelihood[j][:size])


@compiled
def evaluate_known(work: Workspace, chain: Chain, start: int) -> int:
    """Fill `work.log_likelihood` for the chain's block at `start`, and return its number of rows.

    The atoms are the chain's own, and the gaps are integrated out.
    """
    tile, size = tile_at(chain, start)
    atoms = chain.atoms[: chain.clusters.k]
    if chain.has_gaps or chain.kernel.restates:
        open_gaps(chain, start, work.block)
        chain.kernel.log_observed(atoms, work.block, size, work.log_likelihood)
    elif chain.kernel.has_common_factor:
        chain.kernel.log_observed(atoms, tile, size, work.log_likelihood)
    else:
        evaluate(work, atoms, tile, size)
    return size


@vectorised
def weigh(work: Workspace, log_weights: Floats, size: int) -> None:
    """Turn `work.log_likelihood` into `mass` and its `total`, for the first `size` rows.

    The caller first puts a floor in `shift`, which is raised to each row's largest term.
    """
    shift = work.shift[:size]
    total = work.total[:size]
    for j in range(len(log_weights)):
        log_weight = log_weights[j]
        log_likelihood = work.log_likelihood[j]
        for b in range(len(shift)):
            value = log_weight + log_likelihood[b]
            shift[b] = value if value > shift[b] else shift[b]
    fill(total, 0.0)
    for j in range(len(log_weights)):
        log_weight = log_weights[j]
        log_likelihood = work.log_likelihood[j]
        mass = work.mass[j]
        for b in range(len(shift)):
            value = exp(log_weight + log_likelihood[b] - shift[b])
            mass[b] = value
            total[b] += value


@inline
def weigh_afresh(work: Workspace, log_weights: Floats, size: int) -> None:
    """Do as `weigh` does, with no floor under `shift`."""
    fill(work.shift[:size], -INF)
    weigh(work, log_weights, size)


@inline
def pick_cluster(work: Workspace, rng: Random, k: int, b: int, own: int) -> int:
    """Draw the cluster of the block's row b, among the first k, in proportion to `mass`.

    Cluster `own` is tried first, as most rows stay where they are.
    """
    remaining = uniform(rng) * work.total[b] - work.mass[own, b]
    if remaining > 0:
        for j in range(k):
            remaining -= work.mass[j, b] if j != own else 0.0
            if remaining < 0:
                return j
    return own
