"""Whether labels still shift the numbers within clusters, which imputed rows would then lack."""

import numpy as np
from scipy import special

from pymc_oas._types import Array
from pymc_oas.analysis.fit.draws import evenly_spaced
from pymc_oas.analysis.fit.fit import Fit
from pymc_oas.inputs.parameters import warn
from pymc_oas.kernels.table.binding import obstacle_to_effects
from pymc_oas.kernels.table.table import Table
from pymc_oas.tables.scales import by_column

_DRAWS = 10
_MOST_ROWS = 2000
_MOST_COLUMNS = 60
_FALSE_ALARMS = 0.02


def _within(values: Array, labels: Array) -> Array:
    """Less their clusters' means, with 0 in the gaps."""
    members = (labels == np.unique(labels)[:, None]).astype(float)
    seen = ~np.isnan(values)
    means = members @ np.where(seen, values, 0) / np.maximum(members @ seen, 1)
    return np.where(seen, values - members.T @ means, 0)


def _surprise(number: Array, others: Array, dummies: Array, labels: Array) -> float:
    """The normal score of the F test of the labels, given the cluster and the other numbers."""
    seen = ~np.isnan(number)
    target, others, dummies = (
        _within(x[seen], labels[seen]) for x in (number[:, None], others, dummies)
    )
    (before, used), (after, all_used) = (
        (np.sum((target - design @ (fitted := np.linalg.lstsq(design, target))[0]) ** 2), fitted[2])
        for design in (others, np.hstack([others, dummies]))
    )
    spare = seen.sum() - len(np.unique(labels[seen])) - all_used
    added = all_used - used
    if spare < 5 or added < 1 or not before > after > 1e-9 * before:
        return 0.0
    return float(
        -special.ndtri(
            max(special.fdtrc(added, spare, (before / after - 1) * spare / added), 1e-300)
        )
    )


def warn_of_shifts(fit: Fit, wanted: Array) -> None:
    """`wanted` are the rows to be imputed. Only pairs of columns with gaps in them matter."""
    kept = fit.schema.kept
    has_gaps = np.asarray(np.isnan(wanted).any(axis=0))
    followers = fit.schema.followers
    labelled = [c for c, x in enumerate(kept) if x.kind == "category" and c not in followers]
    numeric = [c for c, x in enumerate(kept) if x.kind != "category" and c not in followers]
    if "effects" in fit.kernel.shared_keys or not (
        labelled and numeric and f"{fit.name}_allocation" in fit.posterior
    ):
        return
    if isinstance(fit.kernel, Table) and fit.kernel.has_units:
        return  # the remedy does not exist for them
    if isinstance(fit.kernel, Table) and obstacle_to_effects(fit.kernel):
        remedy = "Impute the rows of each label apart, as the table is too large for effects."
    else:
        remedy = "Sample again with TableKernel(effects=True)."
    numeric = sorted(numeric, key=lambda c: not has_gaps[c])[:_MOST_COLUMNS]
    which = evenly_spaced(fit.n, _MOST_ROWS)
    rows = fit.rows[which]
    allocation = fit.thinned(_DRAWS)["allocation"][:, which]
    values = np.column_stack(
        [np.where(kept[c].spike_of(rows[:, c]) > 0, np.nan, rows[:, c]) for c in numeric]
    )
    numbers = by_column("centre", [kept[c].scale for c in numeric], values)
    scores = {}
    for at, c in enumerate(numeric):
        # The commonest labels, so that a column with dozens does not drown the rest.
        dummies = [
            np.where(np.isnan(rows[:, x]), np.nan, rows[:, x] == code)
            for x in labelled
            if has_gaps[c] or has_gaps[x]
            for code in np.argsort(-np.bincount(rows[rows[:, x] >= 0, x].astype(int)))[:8]
        ]
        if dummies and np.any(numbers[:, at] == numbers[:, at]):
            design = np.delete(numbers, at, axis=1), np.column_stack(dummies[:100])
            scores[kept[c].name] = np.mean(
                [_surprise(numbers[:, at], *design, x) for x in allocation]
            )
    if shifted := [
        name for name, score in scores.items() if special.ndtr(-score) * len(scores) < _FALSE_ALARMS
    ]:
        warn(
            f"Within clusters, the categories still shift {shifted}. Imputed rows will lack much "
            f"of that, and bias a regression toward 0. {remedy}"
        )
