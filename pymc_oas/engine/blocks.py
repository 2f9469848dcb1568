"""The vectorised likelihood pass: a block of rows against every cluster."""

import numpy as np

from pymc_oas.engine.native import compiled, entry, inline
from pymc_oas.engine.special import INF, exp, fill
from pymc_oas.engine.state import Chain, Workspace
from pymc_oas.engine.structs import Floats, Labels, Matrix


@inline
def tile_at(chain: Chain, start: int) -> tuple[Matrix, int]:
    """The block of rows that begins at `start`, and how many rows it has."""
    width = len(chain.block)
    first = start // chain.block_rows * width
    return chain.tiles[first : first + width], min(chain.block_rows, chain.n - start)


@compiled
def gather(chain: Chain, which: Labels) -> Matrix:
    """A block of the given rows."""
    block, rows = chain.block, chain.rows
    for column in range(len(block)):
        target = block[column]
        for b in range(len(which)):
            target[b] = rows[np.uint32(which[b]), column]
    return block


@inline
def no_statistics(chain: Chain) -> Floats:
    """The statistics of an empty cluster. Nothing writes to the last slot."""
    return chain.statistics[len(chain.statistics) - 1]


@inline
def draw_from_base(chain: Chain, atom: Floats) -> None:
    """Draw the atom of an unoccupied component."""
    chain.kernel.draw_atom(chain.rng, no_statistics(chain), atom)


@entry
def prepare_rows(chain: Chain) -> None:
    """Derive what depends only on the rows and the hyperparameters."""
    for start in range(0, chain.n, chain.block_rows):
        block, size = tile_at(chain, start)
        for column in range(len(block)):
            for b in range(size):
                block[column, b] = chain.rows[start + b, column]
        if chain.kernel.conjugate:
            out = chain.log_prior_predictive[start : start + size]
            chain.kernel.log_predictive(no_statistics(chain), block, out)


@compiled
def evaluate(work: Workspace, atoms: Matrix, block: Matrix, size: int) -> None:
    """Fill `log_likelihood` for these atoms."""
    for j in range(len(atoms)):
        work.kernel.log_likelihood(atoms[j], block, work.log_likelihood[j][:size])


@compiled
def weigh(work: Workspace, log_weights: Floats, size: int) -> None:
    """Turn `log_likelihood` into `mass` and its `total`. The caller sets a floor in `shift`."""
    shift, total = work.shift[:size], work.total[:size]
    for j in range(len(log_weights)):
        log_weight, log_likelihood = log_weights[j], work.log_likelihood[j]
        for b in range(len(shift)):
            value = log_weight + log_likelihood[b]
            shift[b] = value if value > shift[b] else shift[b]
    fill(total, 0.0)
    for j in range(len(log_weights)):
        log_weight, log_likelihood, mass = log_weights[j], work.log_likelihood[j], work.mass[j]
        for b in range(len(shift)):
            value = exp(log_weight + log_likelihood[b] - shift[b])
            mass[b] = value
            total[b] += value


@inline
def weigh_afresh(work: Workspace, log_weights: Floats, size: int) -> None:
    """`weigh`, with no floor."""
    fill(work.shift[:size], -INF)
    weigh(work, log_weights, size)
