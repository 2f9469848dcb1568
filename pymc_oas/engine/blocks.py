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
    block: Matrix
    shift: Floats
    total: Floats

    def __init__(self, chain: Chain, rows: int = 0) -> None:
        rows = rows or chain.block_rows
        shape = chain.slots, rows
        super().__init__(kernel=chain.kernel, shift=np.empty(rows), total=np.empty(rows))
        self.set(log_likelihood=reserve(shape), mass=reserve(shape), block=empty_block(chain))


def empty_block(chain: Chain, rows: int = 0) -> Matrix:
    """Room for `gather`."""
    return reserve((chain.rows.shape[1], padded(rows or chain.block_rows, WIDE)))


@inline
def tile_at(chain: Chain, start: int) -> tuple[Matrix, int]:
    """The block of rows that begins at `start`, and how many rows it has."""
    width = chain.rows.shape[1]
    first = start // chain.block_rows * width
    return chain.tiles[first : first + width], min(chain.block_rows, chain.n - start)


@vectorised
def open_gaps(chain: Chain, start: int, block: Matrix) -> None:
    """Copy that block of an incomplete chain, with NaN in its gaps."""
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
    """Fill a block with the given rows."""
    rows = chain.rows
    in_use = chain.kernel.cells_in_use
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
    """Derive what depends only on the rows and the hyperparameters."""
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
    """Fill `log_likelihood` for these atoms."""
    for j in range(len(atoms)):
        work.kernel.log_likelihood(atoms[j], block, work.log_likelihood[j][:size])


@compiled
def evaluate_known(work: Workspace, chain: Chain, start: int) -> int:
    """The same for a chain's own atoms, with the gaps integrated out. Return how many rows."""
    (tile, size) = tile_at(chain, start)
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
    """Turn `log_likelihood` into `mass` and its `total`. The caller sets a floor in `shift`."""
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
    """`weigh`, with no floor."""
    fill(work.shift[:size], -INF)
    weigh(work, log_weights, size)


@inline
def pick_cluster(work: Workspace, rng: Random, k: int, b: int, own: int) -> int:
    """Draw row b's cluster in proportion to `mass`. It tries `own` first, as most rows stay."""
    remaining = uniform(rng) * work.total[b] - work.mass[own, b]
    if remaining > 0:
        for j in range(k):
            remaining -= work.mass[j, b] if j != own else 0.0
            if remaining < 0:
                return j
    return own
