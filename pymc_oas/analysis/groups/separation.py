"""Which columns tell the clusters of a partition apart."""

import itertools

import numpy as np
import pandas as pd
from scipy import special

from pymc_oas._types import Array
from pymc_oas.analysis.fit.fit import Fit

_BINS, _MOST_ROWS, _CANDIDATES = 8, 20_000, 8


def _binned(fit: Fit, c: int, values: Array, bins: int) -> Array:
    """Codes from 0, with -1 for a gap."""
    seen = ~np.isnan(values)
    if not fit.schema.kept[c].levels and seen.any():
        values = np.quantile(values[seen], np.arange(1, bins) / bins).searchsorted(values)
    return np.where(seen, values, -1).astype(int)


def _information(codes: Array, labels: Array) -> float:
    """The mutual information, less what chance alone would give."""
    codes, labels = codes[codes >= 0], labels[codes >= 0]
    if not len(codes):
        return 0.0
    joint = pd.crosstab(codes, labels).to_numpy() / len(codes)
    margins = joint.sum(axis=1, keepdims=True) * joint.sum(axis=0)
    bias = (np.count_nonzero(joint) - sum(joint.shape) + 1) / (2 * len(codes))
    return float(special.rel_entr(joint, margins).sum() - max(bias, 0))


def _sample(fit: Fit, labels: Array) -> tuple[Array, Array]:
    rows = np.random.default_rng(0).permutation(fit.n)[:_MOST_ROWS]
    return fit.rows[rows].astype(float), labels[rows]


def best_first(fit: Fit, labels: Array) -> list[int]:
    """The columns, by what each says of a row's cluster."""
    rows, labels = _sample(fit, labels)
    scores = [_information(_binned(fit, c, x, _BINS), labels) for c, x in enumerate(rows.T)]
    return list(np.argsort(-np.array(scores), kind="stable").tolist())


def best_pair(fit: Fit, labels: Array) -> list[int]:
    """The two columns that say most together, in order. Numeric ones, if there are two."""
    ranked = best_first(fit, labels)
    numeric = [c for c in ranked if not fit.schema.kept[c].levels]
    if len(numeric) < 2:
        return sorted([*numeric, *(c for c in ranked if c not in numeric)][:2])
    rows, labels = _sample(fit, labels)
    bins = int(np.clip(np.sqrt(len(rows) / 8), 2, _BINS))
    codes = {c: _binned(fit, c, rows[:, c], bins) for c in numeric[:_CANDIDATES]}

    def score(pair: tuple[int, int]) -> float:
        first, second = (codes[c] for c in pair)
        return _information(
            np.where(np.minimum(first, second) < 0, -1, first * bins + second), labels
        )

    return sorted(max(itertools.combinations(codes, 2), key=score))
