"""The updates of learned hyperparameters. Each family knows their conditional laws."""

from pymc_oas.engine.runtime.memory import reserve
from pymc_oas.engine.runtime.native import compiled
from pymc_oas.engine.runtime.structs import Matrix
from pymc_oas.engine.state import Chain, Move


class LearnPrior(Move):
    """Update the prior's learned hyperparameters.

    The weights are integrated out, and must be drawn afterwards.
    """

    def __init__(self, chain: Chain) -> None:
        super().__init__(chain=chain, run=learn_prior)


class LearnKernel(Move):
    """Update the kernel's learned hyperparameters.

    The statistics must be current. The atoms are integrated out, and must be drawn next.
    """

    scratch: Matrix

    def __init__(self, chain: Chain) -> None:
        super().__init__(chain=chain, run=learn_kernel)
        self.scratch = reserve(chain.atoms.shape)
        chain.kernel.require("learn")
        chain.kernel.make_room(chain.slots)


class LearnFromRows(Move):
    """Update what the kernel learns from the rows themselves, given their unknown cells."""

    def __init__(self, chain: Chain) -> None:
        super().__init__(chain=chain, run=learn_from_rows)


@compiled
def learn_from_rows(move: Move) -> None:
    """Update what the kernel learns from the complete rows."""
    move.chain.kernel.learn_from_rows(move.chain.rng, move.chain.rows)


@compiled
def learn_prior(move: Move) -> None:
    """Update the prior's learned hyperparameters, given the partition."""
    move.chain.prior.learn(move.chain.rng, move.chain.clusters)


@compiled
def learn_kernel(move: LearnKernel) -> None:
    """Update the kernel's learned hyperparameters, given the statistics."""
    chain = move.chain
    k = chain.clusters.k
    chain.kernel.learn(chain.rng, chain.statistics[:k], move.scratch[:k])
