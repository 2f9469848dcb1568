"""What each column is like under some atoms, in the user's units."""

import numpy as np

from pymc_oas._types import Array, Values
from pymc_oas.kernels.laws import Cells
from pymc_oas.kernels.table.followers.free import FreeColumns
from pymc_oas.kernels.table.followers.laws import FollowerLaws
from pymc_oas.kernels.table.followers.shown import Shown
from pymc_oas.kernels.table.profiles import Margins
from pymc_oas.tables.relations import Relation

_PARTICLES = 256  # that stand for a follower's law under each atom


def _mean_of_a_sum(free: FreeColumns, relation: Relation, margins: Margins) -> Array:
    """Return a sum's mean from its parts' means, so that a published table adds up."""
    total = np.array(relation.constant + np.mean(relation.misses or [0.0]))
    for term in relation.terms[1:]:
        if term.column in margins.moments:
            mean, _ = margins.moments[term.column]
        else:
            mean = margins.chances[term.column] @ free.columns[term.column].numbers
        total = total + term.weight * mean
    return np.asarray(total)


def margins(free: FreeColumns, of_core: Margins, laws: FollowerLaws) -> Margins:
    """Return the margins of the kept columns, from the core's and from the laws of a row."""
    found = Margins(
        {free.places[c]: moments for c, moments in of_core.moments.items()},
        {free.places[c]: chances for c, chances in of_core.chances.items()},
    )
    for c, (place, codes) in free.recoded.items():
        levels = np.arange(len(free.columns[c].levels))
        found.chances[c] = found.chances[place] @ (codes[:, None] == levels)
    nothing_known = Cells(np.full((1, len(free.columns)), np.nan))
    for c, relation in free.relation_of.items():
        column = free.columns[c]
        particles, _ = laws.values_of(c, nothing_known, _PARTICLES)
        values = particles[:, 0]  # atom by particle. With nothing known, the weights are equal
        if column.levels:
            shares = [np.mean(values == code, axis=1) for code in range(len(column.levels))]
            found.chances[c] = np.column_stack(shares)
            continue
        values = np.minimum(values, column.scale.cap)
        is_a_sum = all(term.form == "plain" for term in relation.terms)
        mean = _mean_of_a_sum(free, relation, found) if is_a_sum else values.mean(axis=1)
        found.moments[c] = mean, values.var(axis=1)
    kept = len(free.schema.kept)
    chances = {c: own for c, own in found.chances.items() if c < kept}
    return Margins(found.moments, chances)


def in_user_units(shown: Shown, of_core: Values, margins: Margins, extended: Values) -> Values:
    """Return every part of an atom that the trace may have, in the user's units.

    `of_core` is in the user's units already. `extended` is on the normal scales, and gives a
    follower's correlations.
    """
    own = shown.own_numeric
    count = len(next(iter(of_core.values())))  # of the atoms
    mean = np.zeros((count, len(shown.whole.numeric)))
    spread = np.zeros(mean.shape)
    if "mu" in of_core:
        mean[:, own] = of_core["mu"]
        if "cov" in of_core:
            spread[:, own] = np.sqrt(np.diagonal(of_core["cov"], axis1=1, axis2=2))
        else:
            spread[:, own] = of_core["sigma"]
    for at, c in enumerate(shown.whole.numeric):
        if c in shown.free.relation_of:
            mean[:, at], variance = margins.moments[c]
            spread[:, at] = np.sqrt(variance)
    found = {"mu": mean, "sigma": spread}

    if "cov" in extended:
        stretch = spread / extended["sigma"]
        found["cov"] = extended["cov"] * stretch[:, None] * stretch[:, :, None]
        if "cov" in of_core:
            found["cov"][:, own[:, None], own] = of_core["cov"]

    found["p"] = of_core.get("p", np.zeros((count, 0))) @ shown.spread_chances
    for c in shown.computed_labels:
        found["p"][:, shown.levels[c]] = margins.chances[c]
    return found
