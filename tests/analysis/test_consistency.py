"""The result functions hold to each other for every kind of column, and where no formula exists."""

import copy
import functools

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from checks import assert_means
from harness import flat, model_of, sample, slow_but_for
from scipy import integrate, special, stats

import pymc_oas as oas
from pymc_oas.kernels.laws import Cells
from pymc_oas.kernels.normal.laws import Elliptical
from pymc_oas.tables.scales import Scale

DRAWS = ["chain", "draw"]
GRADES = pd.CategoricalDtype(["low", "fair", "high"], ordered=True)


def every_kind(n=150):
    rng = np.random.default_rng(0)
    side = rng.integers(2, size=n)
    z = 0.8 * rng.normal(size=(n, 1)) + 0.6 * rng.normal(size=(n, 6)) + 0.7 * side[:, None]
    columns = {
        "real": z[:, 0],
        "positive": np.exp(z[:, 1]),
        "count": np.maximum(np.expm1(0.5 + z[:, 2]), 0).round(),
        "bounded": z[:, 3].clip(-0.5, 1.5),
        "spiked": np.where(rng.random(n) < 0.25, 0.5, z[:, 4]),
        "ordinal": pd.Categorical.from_codes(np.digitize(z[:, 5], [0, 1]), dtype=GRADES),
        "side": np.array(["left", "right"])[side],
    }
    return pd.DataFrame(columns).mask(rng.random((n, 7)) < 0.05)


def fit(table, draws=100, **options):
    return sample(model_of("dp", oas.TableKernel(**options), table), draws)


@functools.cache
def of_every_kind(effects):
    kinds = {name: name for name in ("real", "positive", "count", "ordinal")}
    return fit(every_kind(), 40, kinds=kinds, bounds={"bounded": (-0.5, 1.5)}, effects=effects)


# The values with a probability, a grid for the rest, and where both end.
PIECES = {
    "real": ([], np.sinh(np.linspace(-5, np.arcsinh(0.4), 61)), 0.4),
    "positive": ([], np.geomspace(1e-15, 1.3, 301), 1.3),
    "count": ([0, 1, 2], None, 2),
    "bounded": ([-0.5], np.linspace(-0.5 + 1e-9, 0.8, 21), 0.8),
    "spiked": ([0.5], np.sinh(np.linspace(-5, np.arcsinh(0.9), 61)), 0.9),
    "ordinal": (["low", "fair"], None, "fair"),
}


@pytest.mark.parametrize("effects", slow_but_for(True, [False, True]))
@pytest.mark.parametrize("name", PIECES)
def test_the_density_the_distribution_and_the_draws_agree(name, effects):
    idata, (atoms, grid, end) = of_every_kind(effects), PIECES[name]
    known = {"count": 0, "bounded": 1.5, "real": 0.2}
    known.pop(name, None)
    for given in ({}, known):
        density = functools.partial(oas.density, idata, given=list(given))
        total = density({name: atoms, **given}).sum("point") if atoms else 0
        if grid is not None:
            total += integrate.simpson(density({name: grid, **given}), x=grid)
        below = oas.cdf(idata, {name: [end], **given}, given=list(given))[..., 0]
        np.testing.assert_allclose(total, below, atol=0.01 if given else 0.002)
        weights = (
            oas.density(idata, {k: [x] for k, x in given.items()})[..., 0]
            if given
            else 1 + 0 * below
        )
        expected = float((below * weights).sum() / weights.sum())
        new = pd.DataFrame({name: [None] * 5, **given})
        drawn = [pd.concat(oas.impute(idata, new, draws=400, random_seed=1))[name]]
        if not given:
            drawn += [
                pd.Series(
                    oas.predict(idata, 100, random_seed=1).sel(y_column=name).values.T.ravel()
                )
            ]
        for values in drawn:
            assert_means(
                values.isin(atoms) if name == "ordinal" else values <= end, expected, 0.002
            )
    if name != "ordinal":
        mean = oas.impute(idata, new.head(1))[name].item()
        assert_means(drawn[0].clip(upper=2 * every_kind()[name].max() + 4), mean, 0.005)
        level = oas.quantile(idata.isel(draw=[0]), 0.9, column=name, given=known).item()
        found = oas.cdf(
            idata.isel(draw=[0]), {name: [level - 1e-6, level], **known}, given=list(known)
        )
        assert found[0, 0, 0] <= 0.9 + 1e-3 and found[0, 0, 1] >= 0.9 - 1e-3


@pytest.mark.slow
@pytest.mark.parametrize("effects", [False, True])
def test_leaving_one_out_matches_a_refit(effects):
    table = every_kind(80)[["count", "ordinal", "side"]]
    table["town"] = [f"t{x}" for x in np.random.default_rng(0).integers(12, size=80)]
    table.loc[0, "town"] = "rare"
    table = table.astype({"town": "category"})
    options = {"kinds": {"count": "count", "ordinal": "ordinal"}, "effects": effects}
    logs = oas.compute_log_likelihood(fit(table, 3000, **options)).log_likelihood["y"].values[0]
    for row in range(3):
        refit = oas.density(fit(table.drop(row), 3000, **options), table.loc[[row]]).values.ravel()
        # The product of the two means is 1. Other defaults still follow the row, by about 1 / n.
        inverse = np.exp(-logs[:, row])
        assert_means(refit / refit.mean() + inverse * refit.mean(), 2, 1 / 80)


def test_leave_one_out_does_not_see_the_label_that_it_leaves_out():
    codes = np.random.default_rng(0).integers(40, size=120)
    idata = oas.compute_log_likelihood(
        fit(pd.DataFrame({"x": [f"x{c}" for c in codes]}), 500, kinds="category")
    )
    logs = idata.log_likelihood["y"].values[0]
    scores, counts = np.log(500) - special.logsumexp(-logs, axis=0), np.bincount(codes)[codes]
    assert scores.sum() < -120 * np.log(40)
    # What a refit gives a label that was seen once. With its own row it would be -4.61.
    np.testing.assert_allclose(scores[counts == 1], -5.71, atol=0.05)


def beside_a_zero(correlation, df=None):
    """A column, and a count whose variate lies below log 1.5, under one law."""
    scales = [Scale(), Scale.of(np.arange(9.0), "count")]
    shape = np.array([[[1, correlation], [correlation, 1]]])
    laws = Elliptical(scales, np.zeros((1, 2)), shape, None if df is None else np.array([df]))
    grid = np.sinh(np.linspace(-8, 8, 20_001))
    mean, spread = correlation * grid, np.sqrt(1 - correlation**2)
    if df is None:
        density = stats.norm.pdf(grid) * stats.norm.cdf(np.log(1.5), mean, spread)
    else:
        wider = spread * np.sqrt((df + grid**2) / (df + 1))
        density = stats.t.pdf(grid, df) * stats.t.cdf(np.log(1.5), df + 1, mean, wider)
    cdf = integrate.cumulative_simpson(density, x=grid, initial=0)
    return laws, Cells(np.array([[np.nan, 0.0]])), grid, cdf / cdf[-1]


@pytest.mark.parametrize("df", [None, 4.0])
@pytest.mark.parametrize("correlation", [0.5, 0.95, 0.998])
def test_a_column_beside_an_interval_is_skewed(correlation, df):
    laws, cells, grid, cdf = beside_a_zero(correlation, df)
    levels = np.array([0.01, 0.2, 0.5, 0.8, 0.99])
    quantiles, column = np.interp(levels, cdf, grid), laws.column(0, cells)
    np.testing.assert_allclose(
        [column.cdf(np.array(x)).item() for x in quantiles], levels, atol=1e-3
    )
    pairs = np.zeros(20_000, int)
    assert_means(
        laws.draws(cells, pairs, pairs, np.random.default_rng(0))[:, :1] < quantiles, levels
    )


@pytest.mark.parametrize("correlation", [-0.9, 0.9, 0.99])
def test_two_intervals_have_their_probability(correlation):
    scales, cov = (
        [Scale.of(np.arange(9.0), "count")] * 2,
        np.array([[1, correlation], [correlation, 1]]),
    )
    rows = np.maximum(
        np.expm1(np.random.default_rng(0).multivariate_normal([0.5, 0.5], 2 * cov, 30)), 0
    ).round()
    lower, upper = np.where(rows > 0, np.log(rows + 0.5), -12) - 0.5, np.log(rows + 1.5) - 0.5
    x = np.linspace(lower[:, 0], upper[:, 0], 4001)
    second = stats.norm(correlation * x, np.sqrt(1 - correlation**2))
    expected = integrate.simpson(
        stats.norm.pdf(x) * (second.cdf(upper[:, 1]) - second.cdf(lower[:, 1])), x=x, axis=0
    )
    found = Elliptical(scales, np.full((1, 2), 0.5), cov[None]).log_density(Cells(rows))[0]
    np.testing.assert_allclose(found, np.log(expected), atol=0.01)


def test_a_far_row_is_imputed_by_the_draws_and_the_base_that_explain_it():
    idata, new = fit(oas.datasets.faithful(), 500, kinds="real", resolution=0), {"eruptions": [8.0]}
    weights = oas.density(idata, new)[..., 0]
    below = oas.cdf(idata, {"eruptions": 8.0, "waiting": [30, 80, 150]}, given="eruptions")
    tables = oas.impute(
        idata, pd.DataFrame(new).assign(waiting=np.nan).iloc[[0] * 20], draws=200, random_seed=1
    )
    drawn = pd.concat(tables)[["waiting"]].to_numpy()
    assert_means(drawn <= [30, 80, 150], ((below * weights).sum(DRAWS) / weights.sum()).values)


def test_the_mean_of_a_gap_on_the_log_scale_is_that_of_its_draws():
    table = pd.DataFrame({"x": [1.2, 2.0, 3.1, 4.5, 7.0], "n": [0, 0, 1, 3, 6]})
    idata, new = (
        fit(table, 1000, kinds={"x": "positive", "n": "count"}),
        pd.DataFrame({"x": [np.nan], "n": 0}),
    )
    drawn = pd.concat(oas.impute(idata, new.iloc[[0] * 100], draws=200, random_seed=1))["x"]
    assert_means(drawn.clip(upper=14), oas.impute(idata, new)["x"].item(), 0.005)


def test_a_base_too_far_from_the_data_is_refused():
    rows = 1e8 + np.random.default_rng(0).normal(size=(20, 2))
    with pytest.raises(ValueError, match=r"`mu0` lies over a million.*Centre the data"):
        model_of("dp", oas.MvNormalKernel(0, 1e-16, 4, 1), rows)
    assert (
        flat(
            sample(model_of("dp", oas.MvNormalKernel(1e8, 1e-16, 4, 1), rows), 50), "y_n_clusters"
        ).max()
        == 1
    )


def test_a_drawn_count_is_finite_and_so_is_its_square():
    values = Scale.of(np.arange(9.0), "count").value(np.array([300.0, 699, 1e4]))
    assert np.isfinite(values**2).all()


def test_new_rows_are_drawn_without_the_allocation():
    idata = copy.deepcopy(of_every_kind(False))
    del idata["posterior"]["y_allocation"]
    assert oas.impute(idata, every_kind(5), draws=1)[0].notna().all().all()


def test_each_row_of_labels_is_scored_under_its_own_cluster():
    """Their atoms all have the same sum."""
    codes = np.array([[0, 0], [0, np.nan], [1, 1], [1, 1], [1, 0], [0, 0]])
    model = model_of("dp", oas.CategoricalKernel(), codes)
    idata = sample(model, 50)
    found = pm.compute_log_likelihood(idata, model=model, progressbar=False).log_likelihood["y"][
        0, :, 2
    ]
    own = flat(idata, "y_p")[np.arange(50), flat(idata, "y_allocation")[:, 2]]
    np.testing.assert_allclose(found, np.log(own[..., 1]).sum(axis=1))
