"""Filling the gaps of a table."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pymc as pm
from scipy import sparse, special

from pymc_oas._types import Array, Values
from pymc_oas.analysis.densities.completions import new_completions, observed_completions
from pymc_oas.analysis.densities.density import check_possible, log_density_at
from pymc_oas.analysis.densities.points import ExactPoints, exact_points
from pymc_oas.analysis.densities.shifts import warn_of_shifts
from pymc_oas.analysis.fit.components import log_of
from pymc_oas.analysis.fit.covariates import observed_covariates, read_covariates
from pymc_oas.analysis.fit.fit import Fit
from pymc_oas.inputs.parameters import whole_number
from pymc_oas.kernels.laws import FEW_TERMS, Cells, Laws
from pymc_oas.kernels.normal.laws import FOR_MEAN
from pymc_oas.tables.completing import deduction, reconcile
from pymc_oas.tables.masks import read_mask
from pymc_oas.tables.schema import Schema
from pymc_oas.tables.writing import fill

# Of a draw and a row with gaps. Beyond this the draws are thinned, but not below the fewest.
_PAIRS, _FEWEST_DRAWS = 400_000, 32
_COST_OF_NEW = 4  # times that of a fitted row, whose cluster is known
_PICKS = 128  # components over all draws, for a new row that lacks many labels under effects
_STRETCHES = 8  # of the draws, whose means are compared


class _Means:
    """Weighted sums of each column's conditional mean, for some rows, by stretch of the draws."""

    def __init__(self, count: int, stretches: int = 1) -> None:
        self.shape, self.sums = (stretches, count), list[Array]()

    def sums_of(
        self,
        laws: Laws,
        cells: Cells,
        law: Array,
        point: Array,
        weights: Array,
        stretch: Array | int = 0,
    ) -> list[Array]:
        """Over pairs of a law and a point of `cells`."""
        places = stretch * len(cells) + point, np.arange(len(law))
        shares = sparse.csr_array((weights, places), (self.shape[0] * len(cells), len(law)))
        sums = (shares @ means for means in laws.means(cells, law, point))
        return [x.reshape(self.shape[0], len(cells), *x.shape[1:]) for x in sums]

    def add(self, sums: list[Array], where: slice) -> None:
        """Add those of some of the rows."""
        self.sums = self.sums or [np.zeros((*self.shape, *x.shape[2:])) for x in sums]
        for total, part in zip(self.sums, sums, strict=True):
            total[:, where] += part

    def rows(self, schema: Schema) -> Array:
        """By stretch, with the code of the likeliest category over them all."""
        totals = [x.sum(axis=0) for x in self.sums]
        columns = [x.sum(axis=0).argmax(axis=1) if x.ndim == 3 else x for x in self.sums]
        for recoding in schema.recodings:  # each label's likeliest need not go with the others'
            level = recoding.level_chances(totals).argmax(axis=1)
            for c, codes in zip(recoding.members, recoding.member_codes, strict=True):
                columns[c] = codes[level]
        return np.stack([np.broadcast_to(x, self.shape) for x in columns], axis=2)


def _pooled(means: Array, shares: Array, observed: Array) -> Array:
    """The mean over the stretches, none of which may stray past both the data and their median.

    A small cluster whose rows all lack a column can wander far in it, for much of one chain. The
    limit is the posterior mean all the same, as the stretches then agree.
    """
    middle = np.median(means, axis=0)
    low, high = np.fmin.reduce(observed, axis=0), np.fmax.reduce(observed, axis=0)
    held = np.clip(means, np.minimum(low, middle), np.maximum(high, middle))
    return middle + np.tensordot(shares, held - middle, 1)  # so that codes stay whole


def _observed_means(fit: Fit, points: ExactPoints, which: Array, progressbar: bool) -> Array:
    """Each row under its own cluster.

    A lone row's atom is integrated out, as it wanders slowly in the columns that the row lacks. On
    the log scale that has no closed form.
    """
    parts, allocation = points.parts, fit["allocation"]
    is_lone = np.concatenate([np.bincount(labels) == 1 for labels in allocation])
    stretch_of = np.arange(len(fit)) * min(_STRETCHES, len(fit)) // len(fit)
    lengths = np.bincount(stretch_of)
    own_atom, integrated = (_Means(len(points), len(lengths)) for _ in range(2))
    for draws, where in points.visit("Imputation", progressbar):
        own, labels = parts.of(draws), allocation[draws, which[where]]
        law = (labels + (parts.starts[draws] - own.start)[:, None]).ravel()
        order, laws = np.argsort(law, kind="stable"), points.laws(own)
        law, (draw, point) = law[order], np.divmod(order, labels.shape[1])
        lone, stretch = is_lone[own][law], stretch_of[draws][draw]
        for receivers, these, index, kept in (
            ([own_atom], laws, law, lone),
            ([own_atom, integrated], laws, law, ~lone),
            ([integrated], points.new_laws(one_each=True), draw, lone),
        ):
            pairs = index[kept], point[kept], 1 / lengths[stretch[kept]], stretch[kept]
            sums = own_atom.sums_of(these, points.page, *pairs)
            for each in receivers:
                each.add(sums, where)
    logged = [column.scale.log for column in fit.schema.kept]
    means = np.where(logged, own_atom.rows(fit.schema), integrated.rows(fit.schema))
    return _pooled(means, lengths / len(fit), fit.rows)


def _new_means(fit: Fit, points: ExactPoints, progressbar: bool) -> Array:
    """Each row under the posterior predictive law, given its own other cells."""
    parts, means = points.parts, _Means(len(points))
    is_costly, passed = fit.kernel.terms(points.cells.values) > FEW_TERMS, np.zeros(len(points))
    points.is_careful = ~is_costly
    log_total = special.logsumexp(log_density_at(fit, points, progressbar), axis=0)
    check_possible("new", log_total[None])
    for draws, where in points.visit("Imputation", progressbar):
        own = parts.of(draws)
        occupied, log_new = points.log_terms(draws)
        for laws, logs in [
            (points.laws(own), occupied),
            (points.new_laws(one_each=True), log_of(parts.leftover[draws, None]) + log_new),
        ]:
            weights = np.exp(logs - log_total[where])
            if is_costly[where].any():
                before, passed[where] = passed[where].copy(), passed[where] + weights.sum(axis=0)
                ends = np.floor(
                    _PICKS * (before + np.vstack([0 * before, weights]).cumsum(axis=0)) + 0.5
                )
                weights = np.where(is_costly[where], np.diff(ends, axis=0) / _PICKS, weights)
            law, point = (np.ascontiguousarray(x) for x in np.nonzero(weights > 1e-9 / len(fit)))
            means.add(means.sums_of(laws, points.page, law, point, weights[law, point]), where)
    return means.rows(fit.schema)[0]


class Gaps:
    """Rows to complete, as the model holds them. `are_fitted` if they are the observed ones."""

    def __init__(self, fit: Fit, rows: Array, covariates: Values, are_fitted: bool) -> None:
        self._fit = fit
        deduced = deduction(fit.schema, rows)
        self._rows = deduced.rows
        self._is_open = deduced.is_open(fit.schema)
        self._which = np.flatnonzero(np.isnan(self._rows).any(axis=1))
        self._covariates = {key: values[self._which] for key, values in covariates.items()}
        self._are_fitted = are_fitted

    def _points(self, fewest_draws: int) -> ExactPoints:
        """Return the rows with gaps, under as many draws as are affordable."""
        rows = self._rows[self._which]
        cost = self._fit.kernel.terms(rows).sum() * (1 if self._are_fitted else _COST_OF_NEW)
        some = self._fit.thinned(max(int(_PAIRS / cost), _FEWEST_DRAWS, fewest_draws))
        points = exact_points("oas.impute", some, rows, self._covariates, recorded=True)
        points.nodes_each = FOR_MEAN
        return points

    def _completed(self, found: Array, rng: np.random.Generator | None = None) -> Array:
        """Return all rows, with their gaps taken from these and made to keep every relation.

        They are draws if there is an `rng`, and else means.
        """
        rows = self._rows.copy()
        rows[self._which] = np.where(np.isnan(rows[self._which]), found, rows[self._which])
        return reconcile(self._fit.schema, rows, self._is_open, rng)

    def with_means(self, progressbar: bool) -> Array:
        """Return the rows, with each gap's posterior mean or its likeliest label."""
        if not len(self._which):
            return self._rows
        points = self._points(0)
        if self._are_fitted:
            means = _observed_means(points.fit, points, self._which, progressbar)
        else:
            means = _new_means(points.fit, points, progressbar)
        return self._completed(means)

    def with_draws(
        self, count: int, rng: np.random.Generator, progressbar: bool
    ) -> Iterable[Array]:
        """Return so many copies of the rows, each completed at random."""
        if not len(self._which):
            return [self._completed(self._rows[:0], rng) for _ in range(count)]
        points = self._points(count)
        warn_of_shifts(self._fit, self._rows)
        drawn: Iterable[Array]
        if self._are_fitted:
            drawn = observed_completions(points, self._which, count, rng, progressbar)
        else:
            drawn = new_completions(points, count, rng, progressbar)
        return (self._completed(found, rng) for found in drawn)


def impute(
    idata: Any,
    new: Any = None,
    *,
    draws: int | None = None,
    where: Any = None,
    covariates: Any = None,
    random_seed: Any = None,
    var_name: str | None = None,
    model: pm.Model | None = None,
    progressbar: bool = True,
) -> Any:
    """Fill the gaps of the observed table, or of new rows.

    Parameters
    ----------
    idata : InferenceData or DataTree
    new : table, optional
        Rows in the form of the data. By default the observed ones.
    draws : int, optional
        For multiple imputation: return this many tables, each completed at random under another
        posterior draw. Fit with ``TableKernel(effects=True)`` for that.
        By default each gap gets its posterior mean, or its likeliest category.
    where : table of booleans, optional
        A mask like the table. Only gaps where it is true are filled, so that those which do not
        apply stay empty.
    random_seed : int or Generator, optional
        For `draws`.
    covariates, var_name, model, progressbar
        As in `density`. The covariates are those of `new`.

    Returns
    -------
    table, or list of tables
        Of the caller's own type, with its labels and dtypes. Observed cells, and columns that the
        kernel ignores, stay as they are.

    Examples
    --------
    >>> filled = oas.impute(idata)
    >>> tables = oas.impute(idata, draws=20, random_seed=1)
    >>> some = oas.impute(idata, where=table.isna().assign(moved_at=table["has_moved"]))
    """
    fit = Fit(idata, var_name, model)
    count = None if draws is None else whole_number("draws", draws)
    if new is None:
        if fit.latent or covariates is not None:
            cause = "the mixture is latent" if fit.latent else "`covariates` is given"
            raise ValueError(f"oas.impute needs the rows as `new`, since {cause}.")
        frame = fit.table()
        gaps = Gaps(fit, fit.rows, observed_covariates(fit), are_fitted=True)
    else:
        frame, rows = fit.read("new", new)
        gaps = Gaps(fit, rows, read_covariates(fit, covariates, len(rows), frame), are_fitted=False)
    wanted = None if where is None else read_mask("where", where, frame, fit.schema)
    if count is None:
        return fill(fit.schema, frame, gaps.with_means(progressbar), wanted)
    completed = gaps.with_draws(count, np.random.default_rng(random_seed), progressbar)
    return [fill(fit.schema, frame, rows, wanted) for rows in completed]
