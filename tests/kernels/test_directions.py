"""A wide table's shared directions, against enumeration on six rows and against dense algebra."""

import functools
from dataclasses import replace

import exact
import integrated as by_hand
import numpy as np
import pandas as pd
import pytest
from checks import assert_means, assert_partitions
from harness import METHODS, chain_of, flat, model_of, run, sample, slow_but_for
from joint import assert_sweeps_keep_the_joint_law
from scipy import special, stats

import pymc_oas as oas
from pymc_oas.engine import schedules, state
from pymc_oas.kernels.laws import Cells
from pymc_oas.kernels.quasirandom import Quasirandom
from pymc_oas.kernels.table import binding
from pymc_oas.kernels.table.directions.laws import Bounds, MeasuredLaws
from pymc_oas.kernels.table.numbers import stretches_of
from pymc_oas.kernels.table.selection import fees
from pymc_oas.model.declaration import declarations_in
from pymc_oas.tables.scales import Scale

DP, NAN = exact.pitman_yor(0, 1), np.nan
X, Y = np.array([-1.2, 0.9, NAN, -0.7, 1.4, 0.5]), np.array([-0.3, 0.8, 0.1, -1.1, 1.9, 1.0])


def with_directions(table, own, latent, **options):
    """A model that treats these few columns as it would many."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(binding, "_MOST_CORRELATED", 1)
        patch.setattr(binding, "choose_directions", lambda *_: (own, latent))
        kinds = dict.fromkeys(table, "category") | dict.fromkeys(
            table.select_dtypes("number"), "real"
        )
        return model_of("dp", oas.TableKernel(kinds, **{"resolution": 0} | options), table)


@functools.cache
def declared(case):
    own, latent = {
        a_latent_direction: ([], 1),
        a_rounded_direction: ([1], 0),
        a_gap_in_a_direction: ([0], 0),
    }[case]
    table = pd.DataFrame({"x": X, "y": Y})
    return with_directions(table, own, latent, resolution={"x": 0, "y": 0.8}, smoothing=0)


def log_regression(column, seen, direction, spread):
    """One column's evidence given the direction, with its loading, offset and noise unknown."""
    y = np.array(np.broadcast_arrays(*column, direction[0])[:6]).T - seen.mean()
    x = np.array(np.broadcast_arrays(*direction, column[0])[:6]).T
    shape = np.eye(6) + 100 + spread**2 * x[:, :, None] * x[:, None]
    squares = np.sum(y * np.linalg.solve(shape, y[:, :, None])[:, :, 0], axis=1)
    return -np.linalg.slogdet(shape)[1] / 2 - (1 + 6 / 2) * np.log(0.1 * seen.var() + squares / 2)


def of_one_direction(u, case, direction):
    """The clusters' evidence, a log weight, and the prior spread of the loadings."""
    inputs = {key: x.data for key, x in declarations_in(declared(case))[0].inputs.items()}
    lam0, nu0 = by_hand.lognormal(u, 0.1), 1 + by_hand.lognormal(u, 2)
    scale, weight = by_hand.lone_wishart_scale(u, inputs["variance"][0], inputs["floor"][0])
    clusters = by_hand.normal(direction, inputs["mu0"][0], lam0, nu0 / 2, nu0 * scale / 2)
    return clusters, weight, inputs["loading_spreads"][0]


def unknown_columns(u):
    x, weight = by_hand.unknown_cells(u, X, X)
    y, _ = by_hand.unknown_cells(u, Y - 0.4, Y + 0.4)
    return [(x, X[~np.isnan(X)]), (y, Y)], weight


def a_latent_direction(u):
    """It is proposed as a multiple of y, of either sign, plus a constant and noise."""
    columns, weight = unknown_columns(u)
    shape = 0.3 * np.eye(6) + 0.5 + np.outer(Y - Y.mean(), Y - Y.mean())
    normal = special.ndtri([u() for _ in range(6)])
    direction = np.linalg.cholesky(shape) @ normal / np.sqrt(special.gammaincinv(1, u()))
    weight -= stats.multivariate_t(np.zeros(6), shape, 2).logpdf(direction.T)
    clusters, more, spread = of_one_direction(u, a_latent_direction, direction)
    weight += more + sum(log_regression(*column, direction, spread) for column in columns)
    return DP, clusters, weight, {"gap": np.tanh(columns[0][0][2])}


def an_own_direction(u, case, own):
    columns, weight = unknown_columns(u)
    direction, seen = columns[own]
    clusters, more, spread = of_one_direction(u, case, direction)
    centred = [(x - seen.mean()) / seen.std() for x in direction]
    weight += more + log_regression(*columns[1 - own], centred, spread)
    return DP, clusters, weight, {"gap": np.tanh(columns[0][0][2])}


def a_rounded_direction(u):
    return an_own_direction(u, a_rounded_direction, 1)


def a_gap_in_a_direction(u):
    return an_own_direction(u, a_gap_in_a_direction, 0)


CASES = [a_latent_direction, a_rounded_direction, a_gap_in_a_direction]
EACH_CASE = pytest.mark.parametrize("case", slow_but_for(CASES[0], CASES), ids=lambda x: x.__name__)
expected_of = functools.cache(by_hand.integrate)


@pytest.mark.slow
@EACH_CASE
def test_the_partitions(case, monkeypatch):
    monkeypatch.setattr(state, "BLOCK_ROWS", 4)
    for method in METHODS[:2]:
        moves = chain_of(declared(case), method=method)
        assert_partitions(run(*moves, 60_000)[0], expected_of(case)[0])
    monkeypatch.setattr(schedules, "LARGE", 1)
    monkeypatch.setattr(schedules, "MANY", 1)
    assert_partitions(run(*chain_of(declared(case)), 40_000)[0], expected_of(case)[0])


@EACH_CASE
def test_the_imputations(case):
    drawn = pd.concat(oas.impute(sample(declared(case), 6000), draws=2000, random_seed=1))
    assert_means(np.tanh(drawn.loc[2, "x"]), *expected_of(case)[1]["gap"])


def statistics(learned, atom):
    bounded = [*atom["mu"][0, :3], learned["offsets"][1], *learned["loadings"][1] ** 2]
    bounded += [*learned.get("effects", np.zeros((1, 0)))[0, :2] ** 2]
    positive = [*atom["sigma"][0, :2], learned["noise"][1], learned["lam0"], learned["nu0"]]
    return [*np.tanh(bounded), *np.log(positive), *learned.get("relevant", ())]


@pytest.mark.slow
@pytest.mark.parametrize("options", ["", "effects", "select", "effects select"])
def test_sweeps_keep_the_joint_law_of_many_directions(options, monkeypatch):
    monkeypatch.setattr(fees, "size_fees", lambda n, d: np.zeros(d + 1))
    rng = np.random.default_rng(0)
    numbers = rng.normal(size=(40, 2)) @ rng.normal(size=(2, 7)) + rng.normal(size=(40, 7))
    table = pd.DataFrame(numbers * np.arange(1, 8) + 5).add_prefix("x").assign(f=list("pq") * 20)
    model = with_directions(table, [0, 4], 3, **dict.fromkeys(options.split(), True))
    changes = assert_sweeps_keep_the_joint_law(model, statistics, 3000, gaps=0.1)
    assert np.all(np.mean(changes[:, :10] != 0, axis=0) > 0.3)


def some_laws(scales):
    """Three laws, of which the first two share their loadings. Column 1 is the first direction."""
    rng, draw_of = np.random.default_rng(0), [0, 0, 1]
    loadings, noise = rng.normal(size=(2, len(scales), 3)), rng.uniform(0.5, 1, (2, len(scales)))
    loadings[:, 1], noise[:, 1] = [1, 0, 0], 0
    roots = rng.normal(size=(3, 3, 5)) / 3
    regression = (x[draw_of] for x in (rng.normal(size=noise.shape), loadings, noise))
    mean, covariance = rng.normal(size=(3, 3)) / 2, roots @ roots.swapaxes(1, 2)
    return MeasuredLaws(Bounds(scales), [1], mean, covariance, *regression)


def points_of(laws, count):
    """With gaps, and always in column 0. Some are recorded as their scales round them."""
    rng, nothing = np.random.default_rng(1), Cells(np.full((1, laws.noise.shape[1]), NAN))
    rows = laws.dense().draws(nothing, np.zeros(count, int), np.zeros(count, int), rng)
    rows[rng.random(rows.shape) < 0.3] = rows[:, 0] = NAN
    return Cells(rows, recorded=True)


def test_the_laws_are_those_of_a_whole_covariance():
    laws = some_laws([Scale(log=True, cap=50.0), *[Scale()] * 8])
    points, dense = points_of(laws, 70), laws.dense()
    law, point = np.indices((3, 70)).reshape(2, -1)
    close = functools.partial(np.testing.assert_allclose, rtol=1e-5, atol=1e-5)
    close(laws.log_density(points), dense.log_density(points))
    is_gap = np.isnan(points.values[point]).T
    close(*(np.array(x.means(points, law, point))[is_gap] for x in (laws, dense)))
    close(*(x.column(0, points).quantile(0.3) for x in (laws, dense)))
    evens = (Quasirandom(law, 8) for _ in range(2))
    close(*(x.particles(points, law, point, [0], next(evens))[0] for x in (laws, dense)))

    law, point, rng = np.full(20_000, 2), np.zeros(20_000, int), np.random.default_rng(0)
    wanted = np.flatnonzero(np.isnan(points.values[0]))
    drawn = laws.draws(points, law, point, rng)[:, wanted]
    drawn[:, 0] = np.log(drawn[:, 0])
    moments = dense.moments(points, law[:1], point[:1], wanted.tolist())
    offsets = drawn - moments.mean
    assert_means(offsets, 0)
    assert_means(offsets[:, :, None] * offsets[:, None], moments.shape.ravel())


@pytest.mark.parametrize("width", [0.2, 1.0])
def test_intervals_are_close_to_their_quadrature(width):
    laws = some_laws([Scale(), *[Scale(width=width)] * 5])
    points = points_of(laws, 40)
    close = laws.dense().log_density(replace(points, needed=True))
    # Under the law that the points came from. The others may have them far in a tail.
    np.testing.assert_allclose(laws.log_density(points)[0], close[0], atol=0.05)


def test_a_new_cluster_has_a_student_law_on_average():
    lam0, df = np.exp(np.random.default_rng(0).normal(size=20_000)), np.full(20_000, 3.0)
    stretches = stretches_of(lam0, df) / (1 + 1 / lam0) * df
    assert_means(special.ndtr(2 / np.sqrt(stretches)), stats.t.cdf(2, 3))


def test_the_trace_shows_each_column_as_the_directions_give_it():
    idata = sample(declared(a_latent_direction), 5)
    draws = {name[2:]: flat(idata, name)[-1] for name in idata.posterior.data_vars}
    k, slopes = draws["n_clusters"], draws["loadings"].T
    mean = draws["offsets"] + draws["direction_mu"][:k] * slopes
    variance = draws["direction_cov"][:k, 0] * slopes**2 + draws["noise"] ** 2
    np.testing.assert_allclose(draws["mu"][:k], mean)
    np.testing.assert_allclose(draws["sigma"][:k] ** 2, variance)
    typical = draws["direction_psi0"][0] * slopes[0] ** 2 + draws["nu0"] * draws["noise"] ** 2
    np.testing.assert_allclose(draws["psi0"], typical)


def test_the_deviance_integrates_the_directions_and_the_gaps_out():
    """With over eight clusters and over 256 rows, so that several lanes and blocks are used."""
    rng = np.random.default_rng(0)
    centres = 6 * rng.normal(size=(10, 3))[np.arange(270) % 10]
    numbers = (centres + rng.normal(size=(270, 3))) @ rng.normal(size=(3, 9))
    table = pd.DataFrame(numbers + rng.normal(size=(270, 9))).mask(rng.random((270, 9)) < 0.1)
    idata = sample(with_directions(table, [2], 2), 1, 30)
    draws = {name[2:]: flat(idata, name)[-1] for name in idata.posterior.data_vars}
    k, loadings = draws["n_clusters"], draws["loadings"]
    assert k > 8
    covariances = loadings @ draws["direction_cov"][:k] @ loadings.T + np.diag(draws["noise"] ** 2)
    total = 0.0
    for row in table.to_numpy():
        seen = ~np.isnan(row)
        laws = zip(draws["mu"][:k, seen], covariances[:, seen][:, :, seen], strict=True)
        logs = [stats.multivariate_normal.logpdf(row[seen], *law) for law in laws]
        total += special.logsumexp(logs, b=np.bincount(draws["allocation"]) / 270)
    assert draws["deviance"] == pytest.approx(-2 * total, abs=0.01)
