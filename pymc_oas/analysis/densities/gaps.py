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
from pymc_oas.analysis.fit.fit import Fit
from pymc_oas.kernels.laws import FEW_TERMS
from pymc_oas.kernels.normal.laws import FOR_MEAN
from pymc_oas.tables.completing import deduction, reconcile

_PAIRS = 400_000  # of a draw and a row with gaps. Beyond this the draws are thinned,
_FEWEST_DRAWS = 32  # but not below this
_COST_OF_NEW = 4  # a new row costs so many fitted ones, whose cluster is known
_STRETCHES = 8  # into which the draws are cut, so that a stray one can be told from the rest
# A new row's mean is taken under at most so many components, over all draws.
_FEW_PICKS = 128  # if it lacks many labels under effects
_SOME_PICKS = 1024  # if it has several intervals
_ALL_PICKS = 2**40  # otherwise: so many that the weights are as good as exact


def _pooled(means: Array, shares: Array, observed: Array) -> Array:
    """Return the mean over stretches, none of which may stray past both the data and their median.

    `means` is stretch by row by column, and `shares` are the stretches' shares of the draws.

    A small cluster whose rows all lack a column can wander far in it, for much of one chain. The
    limit is the posterior mean all the same, as the stretches then agree.
    """
    middle = np.median(means, axis=0)
    low, high = np.fmin.reduce(observed, axis=0), np.fmax.reduce(observed, axis=0)
    held = np.clip(means, np.minimum(low, middle), np.maximum(high, middle))
    return middle + np.tensordot(shares, held - middle, 1)  # so that codes stay whole


def _observed_means(fit: Fit, points: ExactPoints, which: Array, progressbar: bool) -> Array:
    """Return the means of fitted rows, each under its own cluster. `which` are their places.

    A lone row's atom is integrated out, as it wanders slowly in the columns that the row lacks. On
    the log scale that has no closed form, so such a column keeps the atom.
    """
    parts = points.parts
    allocation = fit["allocation"]
    has_one_row = np.concatenate([np.bincount(labels) == 1 for labels in allocation])
    stretch_of = np.arange(len(fit)) * min(_STRETCHES, len(fit)) // len(fit)
    lengths = np.bincount(stretch_of)
    own_atom = Means(len(points), len(lengths))
    integrated = Means(len(points), len(lengths))
    for draws, where in points.visit("Imputation", progressbar):
        # There is a pair for each draw and point. They are sorted by law, which is the row's own.
        own = parts.of(draws)
        labels = allocation[draws, which[where]]
        firsts = parts.starts[draws] - own.start
        unsorted = (labels + firsts[:, None]).ravel()
        order = np.argsort(unsorted, kind="stable")
        law = unsorted[order]
        draw, point = np.divmod(order, labels.shape[1])
        stretch = stretch_of[draws][draw]
        weight = 1 / lengths[stretch]

        laws = points.laws(own)
        lone = has_one_row[own][law]
        of_lone = point[lone], weight[lone], stretch[lone]
        own_atom.add(own_atom.sums_of(laws, points.page, law[lone], *of_lone), where)

        of_others = point[~lone], weight[~lone], stretch[~lone]
        common = own_atom.sums_of(laws, points.page, law[~lone], *of_others)
        own_atom.add(common, where)
        integrated.add(common, where)

        new_laws = points.new_laws(one_each=True)
        integrated.add(integrated.sums_of(new_laws, points.page, draw[lone], *of_lone), where)
    is_logged = [column.scale.log for column in fit.schema.kept]
    means = np.where(is_logged, own_atom.rows(fit.schema), integrated.rows(fit.schema))
    return _pooled(means, lengths / len(fit), fit.rows)


def _in_whole_picks(weights: Array, before: Array, picks: Array) -> Array:
    """Return the weights, law by point, as multiples of 1 / `picks`, so that most small ones are 0.

    This is systematic resampling: a point's running total, from `before` on, is what is rounded.
    """
    totals = before + np.vstack([np.zeros_like(before), weights]).cumsum(axis=0)
    picked_so_far = np.floor(picks * totals + 0.5)
    return np.asarray(np.diff(picked_so_far, axis=0) / picks)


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
        joins, log_new = points.log_terms(draws)
        opens = parts.log_leftover(draws) + log_new
        occupied_laws = points.laws(parts.of(draws))
        new_laws = points.new_laws(one_each=True)
        for laws, logs in [(occupied_laws, joins), (new_laws, opens)]:
            exact = np.exp(logs - log_total[where])
            weights = _in_whole_picks(exact, passed[where], picks[where])
            passed[where] += exact.sum(axis=0)
            law, point = (np.ascontiguousarray(x) for x in np.nonzero(weights))
            sums = means.sums_of(laws, points.page, law, point, weights[law, point])
            means.add(sums, where)
    return means.rows(fit.schema)[0]


class Gaps:
    """Rows to complete, as the model holds them. `are_fitted` if they are the observed ones."""

    def __init__(self, fit: Fit, rows: Array, covariates: Values, are_fitted: bool) -> None:
        self._fit = fit
        deduced = deduction(fit.schema, rows)
        self._rows = deduced.rows
        self._is_open = deduced.is_open(fit.schema)
        self._which = np.flatnonzero(np.isnan(self._rows).any(axis=1))  # the rows to work on
        self._covariates = {key: values[self._which] for key, values in covariates.items()}
        self._are_fitted = are_fitted

    def _points(self, fewest_draws: int) -> ExactPoints:
        """Return the rows with gaps, under as many draws as are affordable."""
        rows = self._rows[self._which]
        cost = self._fit.kernel.terms(rows).sum()
        if not self._are_fitted:
            cost *= _COST_OF_NEW
        some = self._fit.thinned(max(int(_PAIRS / cost), _FEWEST_DRAWS, fewest_draws))
        points = exact_points("oas.impute", some, rows, self._covariates, recorded=True)
        points.nodes_each = FOR_MEAN
        return points

    def _completed(self, found: Array, rng: np.random.Generator | None = None) -> Array:
        """Return all rows, with their gaps taken from these and made to keep every relation.

        They are draws if there is an `rng`, and else means.
        """
        rows = self._rows.copy()
        with_gaps = rows[self._which]
        rows[self._which] = np.where(np.isnan(with_gaps), found, with_gaps)
        return reconcile(self._fit.schema, rows, self._is_open, rng)

    def with_means(self, progressbar: bool) -> Array:
        """Return the rows, with each gap's posterior mean or its likeliest label."""
        if not len(self._which):
            return self._rows
        points = self._points(fewest_draws=0)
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
        points = self._points(fewest_draws=count)
        warn_of_shifts(self._fit, self._rows)
        drawn: Iterable[Array]
        if self._are_fitted:
            drawn = observed_completions(points, self._which, count, rng, progressbar)
        else:
            drawn = new_completions(points, count, rng, progressbar)
        return (self._completed(found, rng) for found in drawn)
