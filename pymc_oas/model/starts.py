"""Starting values of a mixture's variables, given their inputs as arrays."""

import hashlib

import numpy as np
import pandas as pd

from pymc_oas._types import Array, LabelsLike
from pymc_oas.model import chains
from pymc_oas.model.declaration import Declaration
from pymc_oas.model.given import Given
from pymc_oas.model.simulation import PriorDraws, padded

# The deviance of a starting point, which tells the step who chose the allocation.
DEFAULT_START = 0.0
CHOSEN_START = -1e-300

_LEAST_COUNT = 1e-3  # is added to each cluster's, so that an empty one has some weight


def _data(mixture: Declaration, given: Given) -> Array | None:
    """Return any observed rows, checked again in case `pm.set_data` has changed them."""
    return mixture.check_rows(given.data) if given.data is not None else None


def allocation(mixture: Declaration, given: Given) -> Array:
    """Return a random first cluster for each row."""
    slots = int(given.slots)
    rng = np.random.default_rng(int(given.seed))
    limit = min(slots, mixture.prior.count.largest(given.hyper, slots))
    rows = _data(mixture, given)
    if rows is not None and mixture.units is not None:
        rows = mixture.units.means(rows)
    members = mixture.count_members(int(given.n))
    labels = chains.random_partition(rows, members, limit, rng)
    return mixture.by_row(labels)


def read_labels(mixture: Declaration, labels: LabelsLike, n: int, slots: int) -> Array:
    """Return the user's initial allocation, which may have labels of any kind, as slots."""
    name = mixture["allocation"]
    labels = np.asarray(labels)
    if labels.shape != (n,):
        raise ValueError(
            f"The initial value of {name!r} has shape {labels.shape}, but needs a label for each "
            f"of the {n} rows. Change `initvals`."
        )
    # Labels that are slots already stay so, since initial atoms and weights may go with them.
    if labels.dtype.kind in "iuf" and np.isin(labels, np.arange(slots)).all():
        return labels.astype(np.int64)
    codes, distinct = pd.factorize(labels, use_na_sentinel=False)
    if len(distinct) > slots:
        raise ValueError(
            f"The initial value of {name!r} has {len(distinct)} clusters, but there is room for "
            f"{slots}. Merge some in `initvals`, or raise `max_clusters`."
        )
    return codes


def check_allocation(mixture: Declaration, labels: Array, n: int, slots: int) -> Array:
    """Return each row's or unit's cluster. Refuse an allocation that is no partition of those."""
    if labels.shape != (n,) or labels.min() < 0 or labels.max() >= slots:
        raise ValueError(
            f"The initial value of {mixture['allocation']!r} must hold {n} labels from 0 to "
            f"{slots - 1}. Change `initvals`, or raise `max_clusters`."
        )
    if mixture.units is not None:
        is_split = mixture.units.vary(labels)
        if is_split.any():
            raise ValueError(
                f"The initial value of {mixture['allocation']!r} splits the unit "
                f"{mixture.units.labels[is_split][0]!r}. In `initvals`, give its rows one label."
            )
    return np.asarray(mixture.by_member(labels))


def _counts(mixture: Declaration, given: Given) -> Array:
    """Return how many rows, or units, the first allocation puts in each slot up to its last."""
    return np.bincount(check_allocation(mixture, given.allocation, int(given.n), given.slots))


def count(mixture: Declaration, given: Given) -> float:
    """Return a number of components, m, that allows the first allocation."""
    k = len(_counts(mixture, given))
    return mixture.prior.count.start(given.hyper, int(given.slots), k)


def weights(mixture: Declaration, given: Given) -> Array:
    """Return a weight for each slot that is about its cluster's share of the rows."""
    counts = _counts(mixture, given) + _LEAST_COUNT
    m = given.m or getattr(mixture.prior.count, "m", np.inf)
    is_full = len(counts) >= m
    total = counts.sum()
    if not is_full:
        total += 1  # the unoccupied components get the weight of one row
    return padded(counts / total, int(given.slots))


def summary(mixture: Declaration, given: Given) -> list[float]:
    """Return the prior's summary of weights that suit the first allocation."""
    members = mixture.count_members(int(given.n))
    source = PriorDraws(mixture.prior, given.hyper, members, int(given.slots), seed=0)
    counts = _counts(mixture, given)
    counts = counts[counts > 0]
    clusters = source.clusters
    clusters.k = len(counts)
    if given.m is not None:
        clusters.m = given.m
    clusters.counts[: clusters.k] = counts
    clusters.log_weights[: clusters.k] = np.log(counts / (counts.sum() + 1))
    clusters.log_leftover = -np.log1p(counts.sum())
    mixture.prior.adopt(source.native, source.rng, clusters, given.hyper)
    return mixture.prior.summarise(source.native, clusters)


class FirstAtoms:
    """A function that returns flat atoms to suit the first allocation.

    Each part of the atoms is a variable of its own, and asks for all of them in turn. So the last
    answer is kept for the same inputs.
    """

    def __init__(self) -> None:
        self._last: tuple[bytes, Array] | None = None

    def __getstate__(self) -> dict[str, None]:
        return {"_last": None}

    def __call__(self, mixture: Declaration, given: Given) -> Array:
        digest = hashlib.sha256()
        for value in given.flat().values():
            digest.update(np.ascontiguousarray(value).data)
        key = digest.digest()
        if self._last is not None:
            last_key, last_atoms = self._last
            if last_key == key:
                return last_atoms
        atoms = _fitted_atoms(mixture, given)
        self._last = key, atoms
        return atoms


def _fitted_atoms(mixture: Declaration, given: Given) -> Array:
    """Return flat atoms for the first allocation. The seed is fixed, so that all parts agree."""
    data = _data(mixture, given)
    k = len(_counts(mixture, given))
    from_base = mixture.kernel.draw_atoms(given.hyper, chains.DRAWS_FOR_TYPICAL, 0)
    flat = np.tile(chains.most_typical(from_base), (k, 1))
    if data is not None:
        chain = chains.new_chain(mixture.kernel, given.hyper, data, k, units=mixture.units)
        chain.rng.seed(0)
        used = chains.set_labels(chain, mixture.by_member(given.allocation))
        chains.fit_atoms(chain)
        flat[used] = chain.atoms[: len(used)]
    return padded(flat, int(given.slots))
