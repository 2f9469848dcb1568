"""Whether labels still shift the numbers within clusters, which imputed rows would then lack."""

import numpy as np
from scipy import special

from pymc_oas._types import Array, ColumnKey
from pymc_oas.analysis.fit.draws import evenly_spaced
from pymc_oas.analysis.fit.fit import Fit
from pymc_oas.inputs.parameters import warn
from pymc_oas.kernels.table.binding import obstacle_to_effects
from pymc_oas.kernels.table.table import Table
from pymc_oas.tables.scales import by_column

_FALSE_ALARMS = 0.02  # the chance of a warning, over all columns, where no label shifts any

# The test is run on a part of the fit, to keep it quick.
_DRAWS = 10
_MOST_ROWS = 2000
_MOST_COLUMNS = 60  # numeric ones
_MOST_DUMMIES = 100
_MOST_LABELS = 8  # of a category, its commonest, so that one with dozens does not drown the rest

_LEAST_FREEDOM = 5  # degrees of it in the residuals, below which a test says too little
_EXACT_FIT = 1e-9  # a smaller share of the squared error is left only by a formula
_LEAST_P_VALUE = 1e-300  # keeps a normal score finite


def _within(values: Array, labels: Array) -> Array:
    """Return the values less their clusters' means, with 0 in the gaps."""
    members = (labels == np.unique(labels)[:, None]).astype(float)
    seen = ~np.isnan(values)
    means = members @ np.where(seen, values, 0) / np.maximum(members @ seen, 1)
    return np.where(seen, values - members.T @ means, 0)


def _regress(target: Array, design: Array) -> tuple[float, int]:
    """Return the squared error that least squares leaves, and the rank of the design."""
    coefficients, _, rank, _ = np.linalg.lstsq(design, target)
    return float(np.sum((target - design @ coefficients) ** 2)), int(rank)


def _surprise(number: Array, others: Array, dummies: Array, labels: Array) -> float:
    """Return the normal score of the F test that the dummies shift a numeric column.

    The test is given each row's cluster, in `labels`, and the `others` of the numeric columns.
    """
    seen = ~np.isnan(number)
    labels = labels[seen]
    target = _within(number[seen, None], labels)
    others = _within(others[seen], labels)
    dummies = _within(dummies[seen], labels)
    error_before, rank_before = _regress(target, others)
    error_after, rank_after = _regress(target, np.hstack([others, dummies]))

    added = rank_after - rank_before
    spare = seen.sum() - len(np.unique(labels)) - rank_after
    is_a_partial_gain = error_before > error_after > _EXACT_FIT * error_before
    if spare < _LEAST_FREEDOM or added < 1 or not is_a_partial_gain:
        return 0.0
    f_statistic = (error_before / error_after - 1) * spare / added
    p_value = max(special.fdtrc(added, spare, f_statistic), _LEAST_P_VALUE)
    return float(-special.ndtri(p_value))


def _dummies(codes: Array) -> list[Array]:
    """Return a column of 0 and 1 for each of a category's commonest labels, with NaN in gaps."""
    counts = np.bincount(codes[codes >= 0].astype(int))
    commonest = np.argsort(-counts)[:_MOST_LABELS]
    return [np.where(np.isnan(codes), np.nan, codes == code) for code in commonest]


def _scores(
    fit: Fit, numeric: list[int], labelled: list[int], has_gaps: Array
) -> dict[ColumnKey, float]:
    """Return the mean `_surprise` over some draws, for each numeric column that can be tested.

    A numeric column is tested against a labelled one only if either `has_gaps`.
    """
    kept = fit.schema.kept
    which = evenly_spaced(fit.n, _MOST_ROWS)
    rows = fit.rows[which]
    allocation = fit.thinned(_DRAWS)["allocation"][:, which]
    off_spikes = [np.where(kept[c].spike_of(rows[:, c]) > 0, np.nan, rows[:, c]) for c in numeric]
    numbers = by_column("centre", [kept[c].scale for c in numeric], np.column_stack(off_spikes))
    scores = {}
    for place, c in enumerate(numeric):
        dummies = []
        for category in labelled:
            if has_gaps[c] or has_gaps[category]:
                dummies += _dummies(rows[:, category])
        number = numbers[:, place]
        if not dummies or np.isnan(number).all():
            continue
        others = np.delete(numbers, place, axis=1)
        design = np.column_stack(dummies[:_MOST_DUMMIES])
        by_draw = [_surprise(number, others, design, labels) for labels in allocation]
        scores[kept[c].name] = float(np.mean(by_draw))
    return scores


def _remedy(fit: Fit) -> str:
    """Return advice on how to keep the shifts in the imputed rows."""
    if isinstance(fit.kernel, Table) and obstacle_to_effects(fit.kernel):
        return "Impute the rows of each label apart, as the table is too large for effects."
    return "Sample again with TableKernel(effects=True)."


def warn_of_shifts(fit: Fit, wanted: Array) -> None:
    """Warn if labels shift numbers within clusters, in a pair of columns with gaps to impute.

    `wanted` are the rows to be imputed.
    """
    kept = fit.schema.kept
    free = [c for c in range(len(kept)) if c not in fit.schema.followers]
    labelled = [c for c in free if kept[c].kind == "category"]
    numeric = [c for c in free if kept[c].kind != "category"]
    can_be_tested = labelled and numeric and fit.has("allocation")
    if "effects" in fit.kernel.shared_keys or not can_be_tested:
        return
    if isinstance(fit.kernel, Table) and fit.kernel.has_units:
        return  # the remedy does not exist for them

    has_gaps = np.asarray(np.isnan(wanted).any(axis=0))
    gappy_first = sorted(numeric, key=lambda c: not has_gaps[c])
    scores = _scores(fit, gappy_first[:_MOST_COLUMNS], labelled, has_gaps)
    p_values = {name: special.ndtr(-score) for name, score in scores.items()}
    shifted = [name for name, p_value in p_values.items() if p_value * len(scores) < _FALSE_ALARMS]
    if shifted:
        warn(
            f"Within clusters, the categories still shift {shifted}. Imputed rows will lack much "
            f"of that, and bias a regression toward 0. {_remedy(fit)}"
        )
