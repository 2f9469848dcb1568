"""Draws of a mixture's variables from the prior, given their inputs as arrays."""

import numpy as np
import pytensor.tensor as pt

from pymc_oas._types import Array, Values
from pymc_oas.engine.forward import draw_cluster_counts, draw_partition
from pymc_oas.engine.interfaces import Clusters
from pymc_oas.engine.numerics.draws import Random
from pymc_oas.engine.runner import Schedule, measure_deviance
from pymc_oas.graph.values import Sampler, evaluate, is_random
from pymc_oas.inputs.hyperpriors import Hyperprior
from pymc_oas.kernels.compiled import CompiledKernel
from pymc_oas.kernels.laws import Cells
from pymc_oas.model import chains
from pymc_oas.model.declaration import Declaration
from pymc_oas.model.given import Given
from pymc_oas.priors.base import Prior

_BATCHES_IF_FIXED = 20  # of draws under fixed hyperparameters. An interrupt is seen between them


class PriorDraws:
    """A prior's compiled form for n rows, with room for `slots` clusters and one more."""

    def __init__(
        self, prior: Prior, values: Values, n: int, slots: int, seed: int | np.random.Generator
    ) -> None:
        self.native = prior.build(slots, indexed=not prior.size_biased)
        prior.configure(self.native, values, n)
        self.clusters = Clusters(slots + 1, getattr(prior.count, "m", np.inf))
        self.rng = Random().seed(seed)


def simulate_counts(
    prior: Prior,
    inputs: Values,
    n: int,
    draws: int,
    largest: int,
    rng: np.random.Generator,
    hyperparameter_draws: int = 2000,
) -> tuple[Array, Array]:
    """Return draws of the number of clusters among n rows, k, and of components, m.

    A k above `largest` is recorded as `largest` + 1. `inputs` has the prior's hyperparameters. Any
    that are random or learned are drawn anew for each of `hyperparameter_draws` batches.
    """
    tensors = {key: pt.as_tensor(x) for key, x in inputs.items() if key not in prior.learned}
    random = {key: tensor for key, tensor in tensors.items() if is_random(tensor)}
    values = {key: evaluate(tensor) for key, tensor in tensors.items() if key not in random}
    sampler = Sampler([], list(random.values())) if random else None
    varies = bool(random or prior.learned)
    batches = min(draws, hyperparameter_draws if varies else _BATCHES_IF_FIXED)
    k = np.empty(draws)
    m = np.empty(draws)
    source = None
    for ks, ms in zip(np.array_split(k, batches), np.array_split(m, batches), strict=True):
        if sampler is not None:
            values |= dict(zip(random, sampler(rng), strict=True))
        values |= {name: law.draw(values, rng) for name, law in prior.learned.items()}
        if source is None:
            source = PriorDraws(prior, values, n, largest, rng)
        elif varies:
            prior.configure(source.native, values, n)
        draw_cluster_counts(source.native, source.rng, source.clusters, n, largest, ks, ms)
    return k.astype(np.int64), m


def padded(values: Array, slots: int) -> Array:
    """Return the clusters' values with one entry per slot, and NaN past the last cluster."""
    result = np.full((slots, *values.shape[1:]), np.nan)
    result[: len(values)] = values
    return result


def learned(law: Hyperprior, given: Given) -> Array | float:
    """Draw a learned hyperparameter from its prior."""
    return law.draw(given.hyper, np.random.default_rng(int(given.seed)))


def partition(mixture: Declaration, given: Given) -> tuple[Array, float, Array, list[float]]:
    """Draw the allocation, m, the weights and their summary."""
    labels = np.zeros(mixture.count_members(int(given.n)), np.int32)
    slots = int(given.slots)
    source = PriorDraws(mixture.prior, given.hyper, len(labels), slots, int(given.seed))
    clusters = source.clusters
    fits = draw_partition(source.native, source.rng, clusters, labels, np.empty(slots))
    if not fits:
        raise ValueError(
            f"A draw from the prior of {mixture.name!r} has more clusters than the {slots} slots. "
            "Raise `max_clusters`."
        )
    weights = padded(np.exp(clusters.log_weights[: clusters.k]), slots)
    summary = mixture.prior.summarise(source.native, clusters)
    return mixture.by_row(labels), clusters.m, weights, summary


def atoms(mixture: Declaration, given: Given) -> Array:
    """Draw a flat atom from the base for each cluster. The spare slots have NaN."""
    k = int(given.allocation.max()) + 1
    drawn = mixture.kernel.draw_atoms(given.hyper, k, given.seed)
    return padded(drawn, int(given.slots))


def rows(mixture: Declaration, given: Given) -> Array:
    """Draw each row from its cluster, by way of any latent numbers that its unit has."""
    kernel = mixture.kernel
    labels = mixture.by_member(given.allocation)
    rng = np.random.default_rng(int(given.seed))
    by_member = {name: part[labels] for name, part in kernel.own(given.atoms).items()}
    for key in kernel.shared_keys:
        shared = given.hyper[key]
        by_member[key] = np.broadcast_to(shared, (len(labels), *shared.shape))
    if mixture.units is not None and isinstance(kernel, CompiledKernel):
        all_gaps = np.full((len(given.allocation), len(kernel.schema.kept)), np.nan)
        covariates = {key: given.hyper[key] for key in kernel.likelihood_keys}
        by_member |= kernel.unit_atoms(by_member, Cells(all_gaps, covariates), mixture.units, rng)
    by_row = {name: mixture.by_row(part) for name, part in by_member.items()}
    drawn = kernel.draw_rows(given.hyper, by_row, rng)
    return drawn.reshape(len(drawn), *kernel.schema.row_shape)


def deviance(mixture: Declaration, given: Given) -> float:
    """Return the paper's deviance, D_v, of the rows under this allocation and these atoms."""
    kernel = mixture.kernel
    counts = np.bincount(mixture.by_member(given.allocation))
    chain = chains.new_chain(kernel, given.hyper, given.rows, len(counts), units=mixture.units)
    flat = kernel.join(kernel.own(given.atoms))[: len(counts)]
    chain.clusters.k = len(flat)
    chain.clusters.counts[: len(flat)] = counts
    chain.atoms[: len(flat)] = flat
    return measure_deviance(Schedule(chain, []))
