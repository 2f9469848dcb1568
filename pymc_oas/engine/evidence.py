"""A rough measure of how much posterior mass lies about a chain's state, for choosing a start."""

from pymc_oas.engine.blocks import Workspace, evaluate, tile_at, weigh_afresh
from pymc_oas.engine.moves.atoms import Summarise
from pymc_oas.engine.numerics.special import log
from pymc_oas.engine.runner import Schedule, sweep
from pymc_oas.engine.runtime.native import entry
from pymc_oas.engine.state import Chain


@entry
def _log_evidence(chain: Chain, work: Workspace) -> float:
    k, log_weights = chain.clusters.k, chain.clusters.log_weights
    total = chain.prior.log_evidence(chain.rng, chain.clusters)
    for j in range(k):
        total += chain.kernel.log_marginal(chain.statistics[j])
    for start in range(0, chain.n, chain.block_rows):
        block, size = tile_at(chain, start)
        evaluate(work, chain.atoms[:k], block, size)
        weigh_afresh(work, log_weights[:k], size)
        for b in range(size):
            own = chain.labels[start + b]
            log_mass = log_weights[own] + work.log_likelihood[own, b]
            total -= log_mass - work.shift[b] - log(work.total[b])
    return total


def log_evidence(chain: Chain) -> float:
    """Return the log posterior of the partition, less its log probability given the atoms.

    The second term counts the partitions nearby, of which overlapping clusters have many. The
    kernel must be conjugate. Its statistics are left current.
    """
    sweep(Schedule(chain, [Summarise(chain)]), 1)
    return _log_evidence(chain, Workspace(chain))
