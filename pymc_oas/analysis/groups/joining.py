"""Joining clusters that overlap into a given number of groups, after Dombowsky and Dunson (2025).

Two rows are as far apart as the posterior mean Hellinger distance between their components, and
groups join by average linkage. Rows of one cluster go together, so no n by n matrix is needed.

Only groups of at least the root of n rows count toward the number wanted, so that outliers use none
up. A smaller cluster counts too if it lies much further off than the two nearest groups lie apart.
"""

import numpy as np

from pymc_oas._types import Array
from pymc_oas.analysis.fit.fit import Fit
from pymc_oas.analysis.groups.overlap import coefficients
from pymc_oas.analysis.groups.reference import Reference
from pymc_oas.inputs.parameters import warn
from pymc_oas.model.chains import in_order_of_appearance

_FEWEST_ROWS = 6
_FURTHER = 2.5  # times the Bhattacharyya distance


def fewest_rows(sizes: Array) -> float:
    """Of a small class."""
    return float(max(_FEWEST_ROWS, np.sqrt(sizes.sum()) / 4))


def affinities(reference: Reference, progressbar: bool) -> tuple[Array, Array]:
    """Between clusters, the mean Bhattacharyya coefficient and Hellinger distance."""
    tables = reference.overlaps
    affinity, distance = np.zeros((2, len(reference.sizes), len(reference.sizes)))
    for between, table in zip(coefficients(reference, progressbar), tables, strict=True):
        between, share = np.minimum(between, 1), table / reference.sizes
        affinity += share.T @ between @ share / len(tables)
        distance += share.T @ np.sqrt(1 - between) @ share / len(tables)
    return affinity, distance


def group_clusters(sizes: Array, affinity: Array, distance: Array, count: int) -> Array:
    """A group for each cluster. There must be at least `count` clusters."""
    least, apart = np.sqrt(sizes.sum()), -np.log(np.maximum(affinity, 1e-300))
    groups, counted = np.arange(len(sizes)), np.zeros(len(sizes), bool)
    while len(names := np.unique(groups)) > count:
        members = groups == names[:, None]
        totals = members @ sizes
        shares = members * sizes / totals[:, None]
        # Where the distances have rounded to 1, the affinities still differ.
        linkage = shares @ distance @ shares.T + 1e-12 * np.log1p(shares @ apart @ shares.T)
        np.fill_diagonal(linkage, np.inf)
        counts = (totals >= least) | (members @ counted)
        if counts.sum() < count:  # then the largest of the rest must do
            counted |= members[np.argmax(np.where(counts, -1, totals))]
            continue
        if counts.sum() == count:
            between = np.where(np.outer(counts, counts), linkage, np.inf)
            first, second = np.unravel_index(between.argmin(), between.shape)
            gap = (
                apart[np.ix_(members[first], members[second])].min() if counts.sum() > 1 else np.inf
            )
            could = ~counts & (members @ (sizes >= fewest_rows(sizes)))
            reach = [
                apart[np.ix_(x, counts @ members)].min(initial=np.inf) if ok else -1
                for x, ok in zip(members, could, strict=True)
            ]
            if max(reach) > _FURTHER * gap:
                counted |= members[np.argmax(reach)]
                continue
            linkage[np.outer(counts, counts)] = np.inf
        first, second = np.unravel_index(linkage.argmin(), linkage.shape)
        groups[members[second]] = names[first]
    return np.unique(groups, return_inverse=True)[1]


def at_least(fit: Fit, labels: Array, count: int) -> Array:
    """The partition, cut along the most even of the sampled ones if it has too few clusters."""
    if labels.max() + 1 < count:
        allocation = fit.thinned(1000)["allocation"]
        smallest = [np.sort(np.bincount(x, minlength=count))[-count] for x in allocation]
        labels = in_order_of_appearance(labels * len(labels) + allocation[np.argmax(smallest)])
        if labels.max() + 1 < count:
            raise ValueError(
                f"`n_clusters` is {count}, but the posterior has at most {labels.max() + 1} "
                "clusters. Ask for fewer."
            )
        warn(
            f"The data show fewer than the {count} groups that `n_clusters` asks for, so some of "
            "these come from a single draw, and mean little."
        )
    return labels
