"""Enumeration with hyperparameters and unknown cells integrated numerically.

It shares no code with the package. Each case is a function of `u`, which hands out columns of
scrambled Sobol points. Its arrays have an entry per point, and scrambles give the error.
"""

import functools

import exact
import numpy as np
from checks import assert_means, assert_partitions
from scipy import special, stats

POINTS, REPLICATES = 2**14, 8


def integrate(case):
    """Replicates of the law of the partitions, and of each named posterior mean.

    `case(u)` returns the EPPF, the log marginal likelihood of a list of rows, a log weight, and
    the quantities by name.
    """
    laws, means = [], []
    for seed in range(REPLICATES):
        columns = iter(stats.qmc.Sobol(32, seed=seed).random(POINTS).T.clip(1e-12, 1 - 1e-12))
        eppf, log_marginal, log_weight, quantities = case(lambda c=columns: next(c))
        eppf, marginal = (
            functools.cache(eppf),
            functools.cache(lambda rows, f=log_marginal: f(list(rows))),
        )
        joint = np.array(
            [
                eppf(exact.sizes_of(p)) * np.exp(log_weight + sum(map(marginal, exact.blocks(p))))
                for p in exact.partitions()
            ]
        )
        laws.append(joint.sum(axis=1) / joint.sum())
        means.append([joint.sum(axis=0) @ x / joint.sum() for x in quantities.values()])
    errors = np.std(means, axis=0, ddof=1) / np.sqrt(REPLICATES)
    return np.array(laws), dict(
        zip(quantities, zip(np.mean(means, axis=0), errors, strict=True), strict=True)
    )


def assert_integrated(expected, allocation, series):
    """`series` has draws of each quantity."""
    assert_partitions(allocation, expected[0])
    if series:
        assert_means(
            np.column_stack(list(series.values())), *np.transpose([expected[1][x] for x in series])
        )


def lognormal(u, median, spread=1.5):
    return median * np.exp(spread * special.ndtri(u()))


def normal(y, mu0, lam0, a0, b0):
    """`y` has an entry for each row: a number, or one for each point."""

    def log_marginal(rows):
        n, centred = len(rows), [y[i] - mu0 for i in rows]
        b = b0 + (sum(x**2 for x in centred) - sum(centred) ** 2 / (lam0 + n)) / 2
        total = special.gammaln(a0 + n / 2) - special.gammaln(a0) + a0 * np.log(b0)
        return total - (a0 + n / 2) * np.log(b) + np.log(lam0 / (lam0 + n) / (2 * np.pi) ** n) / 2

    return log_marginal


def bivariate(x, y, mu0, lam0, nu0, psi0):
    """`psi0` is the entries xx, xy and yy."""

    def log_marginal(rows):
        n, a, b = len(rows), [x[i] - mu0[0] for i in rows], [y[i] - mu0[1] for i in rows]
        xx, xy, yy = (
            prior + sum(s * t for s, t in zip(p, q, strict=True)) - sum(p) * sum(q) / (lam0 + n)
            for prior, (p, q) in zip(psi0, [(a, a), (a, b), (b, b)], strict=True)
        )
        total = sum(
            special.gammaln((nu0 + n - r) / 2) - special.gammaln((nu0 - r) / 2) for r in (0, 1)
        )
        total += nu0 / 2 * np.log(psi0[0] * psi0[2] - psi0[1] ** 2) + np.log(lam0 / (lam0 + n))
        return total - (nu0 + n) / 2 * np.log(xx * yy - xy**2) - n * np.log(np.pi)

    return log_marginal


def poisson(y, a0, b0, exposure):
    """Rows whose count is NaN are skipped."""

    def log_marginal(rows):
        rows = [i for i in rows if not np.isnan(y[i])]
        total = special.gammaln(a0 + y[rows].sum()) - special.gammaln(a0) + a0 * np.log(b0)
        return total - (a0 + y[rows].sum()) * np.log(b0 + exposure[rows].sum())

    return log_marginal


def classes(codes, prior_counts):
    def log_marginal(rows):
        counts = [np.sum(codes[rows] == v) for v in range(len(prior_counts))]
        total = sum(np.log(special.poch(a, n)) for a, n in zip(prior_counts, counts, strict=True))
        return total - np.log(special.poch(sum(prior_counts), sum(counts)))

    return log_marginal


def product(*parts):
    return lambda rows: sum(part(rows) for part in parts)


def floor_of(column, smoothing=0):
    """As the manual gives it."""
    distinct = np.unique(column)
    nearest = [np.abs(distinct[distinct != x] - x).min() for x in column]
    rounding = np.clip(np.median(nearest) ** 2 / 12, 1e-6 * column.var(), 0.05 * column.var())
    return max(rounding, smoothing**2 * column.var())


def independent_scale(u, column):
    return floor_of(column) - column.var() / 2 * np.log(u())


def wishart_scale(u, x, y, smoothing=0):
    """rho, the entries of M, and a log weight for the floors. Their chance is by quadrature."""
    rho, log_weight, diagonal = 2 + lognormal(u, 3, 2), 0, []
    nodes, weights = np.polynomial.legendre.leggauss(32)
    for c, column in enumerate((x, y)):
        typical, square = 0.2 * column.var(), 2 * special.gammaincinv((rho - c) / 2, u())
        mean = typical / -np.log(u())
        diagonal.append((np.sqrt(mean / rho), np.sqrt(square)))
        least = floor_of(column, smoothing) * rho[:, None] / typical * -np.log((nodes + 1) / 2)
        chance = special.gammaincc((rho[:, None] - c) / 2, least / 2) @ weights / 2
        log_weight += np.where(
            mean * square / rho > floor_of(column, smoothing), -np.log(chance), -np.inf
        )
    ((s, a), (t, b)), z = diagonal, special.ndtri(u())
    return rho, ((s * a) ** 2, s * t * a * z, t**2 * (z**2 + b**2)), log_weight


def unknown_cells(u, lower, upper):
    """Values between bounds, and their log weight. A gap is drawn from a wide Student t law."""
    values, log_weight = [], np.zeros(POINTS)
    for low, high in zip(lower, upper, strict=True):
        if np.isnan(low):
            values.append(stats.t.ppf(u(), 2, 0.5, 1.2))
            log_weight -= stats.t.logpdf(values[-1], 2, 0.5, 1.2)
        elif low == -np.inf:
            values.append(high + np.log(u()))
            log_weight += high - values[-1]
        elif high == np.inf:
            values.append(low - np.log(u()))
            log_weight += values[-1] - low
        else:
            values.append(low + (high - low) * u() if low < high else low)
    return values, log_weight


def lone_wishart_scale(u, variance, floor):
    """The same for one column: M, and a log weight for its floor."""
    rho, typical = 1 + lognormal(u, 2, 2), 0.2 * variance
    scale = typical / -np.log(u()) * 2 * special.gammaincinv(rho / 2, u()) / rho
    nodes, weights = np.polynomial.legendre.leggauss(32)
    least = floor * rho[:, None] / typical * -np.log((nodes + 1) / 2)
    chance = special.gammaincc(rho[:, None] / 2, least / 2) @ weights / 2
    return scale, np.where(scale > floor, -np.log(chance), -np.inf)
