"""Completing rows, each by itself."""

from collections.abc import Iterable

import numpy as np
from scipy import special

from pymc_oas._types import Array, Values
from pymc_oas.analysis.densities.completions import new_completions, observed_completions
from pymc_oas.analysis.densities.density import check_possible, log_density_at
from pymc_oas.analysis.densities.gap_means import Means
from pymc_oas.analysis.densities.points import ExactPoints, exact_points
from pymc_oas.analysis.densities.shifts import warn_of_shifts
from pymc_oas.analysis.fit.components import log_of
from pymc_oas.analysis.fit.fit import Fit
from pymc_oas.kernels.laws import FEW_TERMS
from pymc_oas.kernels.normal.laws import FOR_MEAN
from pymc_oas.tables.completing import deduction, reconcile

# Of a draw and a row with gaps. Beyond this the draws are thinned, but not below the fewest.
_PAIRS = 400_000
_FEWEST_DRAWS = 32
_COST_OF_NEW = 4  # times that of a fitted row, whose cluster is known
# A new row's mean is taken under at most so many components, over all draws.
_FEW_PICKS = 128  # if it lacks many labels under effects
_SOME_PICKS = 1024  # if it has several intervals
_ALL_PICKS = 2**40
_STRETCHES = 8  # of the draws, whose means are compared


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
    parts = points.parts
    allocation = fit["allocation"]
    is_lone = np.concatenate([np.bincount(labels) == 1 for labels in allocation])
    stretch_of = np.arange(len(fit)) * min(_STRETCHES, len(fit)) // len(fit)
    lengths = np.bincount(stretch_of)
    own_atom, integrated = (Means(len(points), len(lengths)) for _ in range(2))
    for draws, where in points.visit("Imputation", progressbar):
        own = parts.of(draws)
        labels = allocation[draws, which[where]]
        law = (labels + (parts.starts[draws] - own.start)[:, None]).ravel()
        order = np.argsort(law, kind="stable")
        laws = points.laws(own)
        law = law[order]
        (draw, point) = np.divmod(order, labels.shape[1])
        lone = is_lone[own][law]
        stretch = stretch_of[draws][draw]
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


def _in_whole_picks(weights: Array, before: Array, picks: Array) -> Array:
    """Return the weights, law by point, as multiples of 1 / `picks`, so that most small ones are 0.

    This is systematic resampling: a point's running total, from `before` on, is what is rounded.
    """
    totals = before + np.vstack([np.zeros_like(before), weights]).cumsum(axis=0)
    return np.asarray(np.diff(np.floor(picks * totals + 0.5), axis=0) / picks)


def _new_means(fit: Fit, points: ExactPoints, progressbar: bool) -> Array:
    """Return each row's means under the posterior predictive law, given its own other cells."""
    parts = points.parts
    means = Means(len(points))
    has_many_terms = fit.kernel.terms(points.cells.values) > FEW_TERMS
    points.is_careful = ~has_many_terms
    picks = np.select([has_many_terms, points.intervals > 1], [_FEW_PICKS, _SOME_PICKS], _ALL_PICKS)
    log_total = special.logsumexp(log_density_at(fit, points, progressbar), axis=0)
    check_possible("new", log_total[None])
    passed = np.zeros(len(points))  # each point's weight so far
    for draws, where in points.visit("Imputation", progressbar):
        occupied, log_new = points.log_terms(draws)
        for laws, logs in [
            (points.laws(parts.of(draws)), occupied),
            (points.new_laws(one_each=True), log_of(parts.leftover[draws, None]) + log_new),
        ]:
            exact = np.exp(logs - log_total[where])
            weights = _in_whole_picks(exact, passed[where], picks[where])
            passed[where] += exact.sum(axis=0)
            law, point = (np.ascontiguousarray(x) for x in np.nonzero(weights))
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
