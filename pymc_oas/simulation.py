"""The Python functions behind a mixture's variables: draws from the prior, and starting values.

Each takes the declaration, then the variable's inputs by name.
"""

from typing import Any

import numpy as np

from pymc_oas import chains
from pymc_oas.data import Array
from pymc_oas.declaration import Declaration
from pymc_oas.engine.draws import Random
from pymc_oas.engine.evaluation import log_likelihoods
from pymc_oas.engine.forward import draw_partition
from pymc_oas.engine.interfaces import Clusters
from pymc_oas.parameters import Values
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


def partition(mixture: Declaration, given: Values) -> tuple[Any, ...]:
    """The allocation, m, the weights and their summary."""
    labels, slots = np.zeros(int(given["n:"]), np.int32), int(given["slots:"])
    source = PriorDraws(mixture.prior, given, len(labels), slots, int(given["seed:"]))
    clusters = source.clusters
    if not draw_partition(source.native, source.rng, clusters, labels, np.empty(slots)):
        raise ValueError(
            f"A draw from the prior of {mixture.name!r} has more clusters than the {slots} slots. "
            "Raise `max_clusters`."
        )
    weights = padded(np.exp(clusters.log_weights[: clusters.k]), slots)
    return labels, clusters.m, weights, mixture.prior._summarise(source.native, clusters)


def atoms(mixture: Declaration, given: Values) -> Array:
    """Flat atoms from the base."""
    drawn = mixture.kernel._draw_atoms(given, int(given["allocation:"].max()) + 1, given["seed:"])
    return padded(drawn, int(given["slots:"]))


def rows(mixture: Declaration, given: Values) -> Array:
    """Each row from its cluster."""
    kernel, allocation = mixture.kernel, given["allocation:"]
    per_row = {name: given[f"atom:{name}"][allocation] for name in kernel._atom_dims}
    return kernel._draw_rows(given, per_row, np.random.default_rng(int(given.get("seed:", 0))))


def deviance(mixture: Declaration, given: Values) -> float:
    """The paper's D_v."""
    kernel, counts = mixture.kernel, np.bincount(given["allocation:"])
    chain = chains.new_chain(kernel, given, given["rows:"], 1)
    flat = kernel._join({name: given[f"atom:{name}"][: len(counts)] for name in kernel._atom_dims})
    log_likelihood = np.empty((len(flat), chain.n))
    log_likelihoods(chain, flat, log_likelihood)
    return -2 * np.logaddexp.reduce(log_likelihood.T + np.log(counts / chain.n), axis=1).sum()


def _data(mixture: Declaration, given: Values) -> Array | None:
    """The observed rows, checked again in case `pm.set_data` has changed them."""
    return mixture.kernel._check_rows(given["data:"]) if "data:" in given else None


def first_allocation(mixture: Declaration, given: Values) -> Array:
    """A random start."""
    slots, rng = int(given["slots:"]), np.random.default_rng(int(given["seed:"]))
    limit = min(slots, mixture.prior._count._largest(given, slots))
    return chains.random_partition(_data(mixture, given), int(given["n:"]), limit, rng)


def check_allocation(mixture: Declaration, allocation: Array, n: int, slots: int) -> Array:
    """Refuse a starting allocation that is not a partition of the rows."""
    if allocation.shape != (n,) or allocation.min() < 0 or allocation.max() >= slots:
        raise ValueError(
            f"The initial value of {mixture['allocation']!r} must hold {n} labels from 0 to "
            f"{slots - 1}. Change `initvals`, or raise `max_clusters`."
        )
    return allocation


def _counts(mixture: Declaration, given: Values) -> Array:
    allocation = given["allocation:"]
    return np.bincount(check_allocation(mixture, allocation, int(given["n:"]), given["slots:"]))


def first_count(mixture: Declaration, given: Values) -> float:
    """An m that allows the first allocation."""
    return mixture.prior._count._start(given, int(given["slots:"]), len(_counts(mixture, given)))


def first_weights(mixture: Declaration, given: Values) -> Array:
    """About each cluster's share of the rows."""
    counts = _counts(mixture, given) + 1e-3
    is_full = len(counts) >= given.get("m:", getattr(mixture.prior._count, "m", np.inf))
    return padded(counts / (counts.sum() + (not is_full)), int(given["slots:"]))


def first_summary(mixture: Declaration, given: Values) -> list[float]:
    """The summary of weights that suit the first allocation."""
    source = PriorDraws(mixture.prior, given, int(given["n:"]), int(given["slots:"]), 0)
    clusters, counts = source.clusters, _counts(mixture, given)
    counts = counts[counts > 0]
    clusters.set(k=len(counts), m=given.get("m:", clusters.m))
    clusters.counts[: clusters.k] = counts
    clusters.log_weights[: clusters.k] = np.log(counts / (counts.sum() + 1))
    clusters.log_leftover = -np.log1p(counts.sum())
    mixture.prior._adopt(source.native, source.rng, clusters, given)
    return mixture.prior._summarise(source.native, clusters)


def first_atoms(mixture: Declaration, given: Values) -> Array:
    """Flat atoms that suit the first allocation. The seed is fixed, so that all parts agree."""
    data, k = _data(mixture, given), len(_counts(mixture, given))
    flat = np.tile(chains.most_typical(mixture.kernel._draw_atoms(given, 101, 0)), (k, 1))
    if data is not None:
        chain = chains.new_chain(mixture.kernel, given, data, k)
        chain.rng.seed(0)
        used = chains.set_labels(chain, given["allocation:"])
        chains.fit_atoms(chain)
        flat[used] = chain.atoms[: len(used)]
    return padded(flat, int(given["slots:"]))
