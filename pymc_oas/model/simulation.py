"""Draws of a mixture's variables from the prior, given their inputs as arrays."""

from typing import Any

import numpy as np

from pymc_oas.engine.forward import draw_partition
from pymc_oas.engine.interfaces import Clusters
from pymc_oas.engine.numerics.draws import Random
from pymc_oas.engine.runner import Schedule, measure_deviance
from pymc_oas.inputs.data import Array
from pymc_oas.inputs.hyperpriors import Hyperprior
from pymc_oas.inputs.parameters import Values
from pymc_oas.model import chains
from pymc_oas.model.declaration import Declaration
from pymc_oas.model.given import Given
from pymc_oas.priors.base import Prior


class PriorDraws:
    """A prior's compiled form for n rows, with room for `slots` clusters and one more."""

    def __init__(self, prior: Prior, values: Values, n: int, slots: int, seed: Any) -> None:
        self.native = prior._build(slots, indexed=not prior._size_biased)
        prior._configure(self.native, values, n)
        self.clusters = Clusters(slots + 1, getattr(prior._count, "m", np.inf))
        self.rng = Random().seed(seed)


def padded(values: Array, slots: int) -> Array:
    """One entry per slot, with NaN past the last cluster."""
    result = np.full((slots, *values.shape[1:]), np.nan)
    result[: len(values)] = values
    return result


def learned(law: Hyperprior, given: Given) -> Any:
    """A hyperparameter that is learned."""
    return law.draw(given.hyper, np.random.default_rng(int(given.seed)))


def partition(mixture: Declaration, given: Given) -> tuple[Any, ...]:
    """The allocation, m, the weights and their summary."""
    labels, slots = np.zeros(int(given.n), np.int32), int(given.slots)
    source = PriorDraws(mixture.prior, given.hyper, len(labels), slots, int(given.seed))
    clusters = source.clusters
    if not draw_partition(source.native, source.rng, clusters, labels, np.empty(slots)):
        raise ValueError(
            f"A draw from the prior of {mixture.name!r} has more clusters than the {slots} slots. "
            "Raise `max_clusters`."
        )
    weights = padded(np.exp(clusters.log_weights[: clusters.k]), slots)
    return labels, clusters.m, weights, mixture.prior._summarise(source.native, clusters)


def atoms(mixture: Declaration, given: Given) -> Array:
    """Flat atoms from the base."""
    drawn = mixture.kernel._draw_atoms(given.hyper, int(given.allocation.max()) + 1, given.seed)
    return padded(drawn, int(given.slots))


def rows(mixture: Declaration, given: Given) -> Array:
    """Each row from its cluster."""
    kernel, allocation = mixture.kernel, given.allocation
    per_row = {name: given.atoms[name][allocation] for name in kernel._atom_dims}
    return kernel._draw_rows(given.hyper, per_row, np.random.default_rng(int(given.seed)))


def deviance(mixture: Declaration, given: Given) -> float:
    """The paper's D_v."""
    kernel, counts = mixture.kernel, np.bincount(given.allocation)
    chain = chains.new_chain(kernel, given.hyper, given.rows, len(counts))
    flat = kernel._join({name: given.atoms[name][: len(counts)] for name in kernel._atom_dims})
    chain.clusters.k, chain.clusters.counts[: len(flat)], chain.atoms[: len(flat)] = (
        len(flat),
        counts,
        flat,
    )
    return measure_deviance(Schedule(chain, []))
