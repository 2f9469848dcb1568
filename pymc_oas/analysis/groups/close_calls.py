"""Whether another run may give other groups, although the chains agree.

The search has thresholds, and may settle in more than one way. Where the draws lie near such a
divide, chance decides. So the search is repeated on parts of the draws, which stand for other runs.
"""

import numpy as np

from pymc_oas._types import Array
from pymc_oas.analysis.groups.pieces import Pieces
from pymc_oas.analysis.groups.search import Search
from pymc_oas.analysis.groups.tree import Tree
from pymc_oas.inputs.parameters import warn

_SAME_GROUPS = 0.9  # as an adjusted Rand index
_ENOUGH_TO_WARN = 2  # parts that give other groups. One alone is only printed


def adjusted_rand_index(one: Array, other: Array, counts: Array) -> float:
    """Return the adjusted Rand index of two labellings, where each row stands for `counts` rows."""

    def pairs_within(sizes: Array) -> float:
        return float(np.sum(sizes * (sizes - 1) / 2))

    table = np.zeros((one.max() + 1, other.max() + 1))
    np.add.at(table, (one, other), counts)
    in_both = pairs_within(table)
    in_one = pairs_within(table.sum(axis=1))
    in_other = pairs_within(table.sum(axis=0))
    if np.allclose([in_one, in_other], in_both):  # the same pairs, for which the ratio may be 0 / 0
        return 1.0
    by_chance = in_one * in_other / pairs_within(table.sum())
    at_most = (in_one + in_other) / 2
    return (in_both - by_chance) / (at_most - by_chance)


def _labels(pieces: Pieces, tree: Tree, count: int | None) -> Array:
    """Return each sampled row's likeliest of so many groups, or for None of the automatic ones."""
    groups = tree.automatic if count is None else min(count, len(pieces))
    memberships = tree.members(groups) @ pieces.memberships
    return np.asarray(memberships.argmax(axis=0))


def dissenting_parts(search: Search, count: int | None) -> int:
    """Return how many parts give other groups than all draws do. None is the automatic cut."""
    own = _labels(search.pieces, search.tree, count)
    dissenting = 0
    for pieces, tree in zip(search.pieces.parts, search.trees_of_parts, strict=True):
        likeness = adjusted_rand_index(own, _labels(pieces, tree, count), pieces.sample.counts)
        if likeness < _SAME_GROUPS:
            dissenting += 1
    return dissenting


def firm_count(search: Search, below: int) -> int | None:
    """Return the most groups, below this count and above one, that every part gives alike."""
    for fewer in search.tree.coarser_counts(below):
        if dissenting_parts(search, fewer) == 0:
            return fewer
    return None


def describe_close_call(dissenting: int) -> str:
    """Return a sentence that says how many parts of the draws give other groups."""
    verb = "gives" if dissenting == 1 else "give"
    return (
        f"These groups are a close call: {dissenting} of the 4 quarters of the draws {verb} "
        "others, and so may another run."
    )


def warn_of_close_call(search: Search, dissenting: int, count: int) -> None:
    """Warn if several parts of the draws give other groups than these `count`."""
    if dissenting < _ENOUGH_TO_WARN:
        return
    firm = firm_count(search, count)
    if firm is None:
        remedy = "Fit again with another `random_seed`, and report what both runs share."
    else:
        remedy = f"Every quarter gives the same groups with n_clusters={firm}."
    warn(f"{describe_close_call(dissenting)} {remedy}")
