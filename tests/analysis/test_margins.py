"""Margins, conditionals, `cdf` and `quantile`, against sums and integrals of the joint density."""

import functools

import exact
import integrated as by_hand
import numpy as np
import pandas as pd
import pymc as pm
import pytest
from checks import assert_means
from families import COUNTS, PAIRS, X, Y
from harness import eppf_of, model_of, sample
from scipy import integrate, special, stats

import pymc_oas as oas
from pymc_oas.kernels.laws import Cells
from pymc_oas.kernels.normal.laws import Elliptical
from pymc_oas.tables.scales import Scale

FRAME = pd.DataFrame(PAIRS, columns=["x", "y"])
KERNELS = {
    "full": lambda: oas.MvNormalKernel(nu0=6),
    "diagonal": lambda: oas.MvNormalKernel(nu0=6, covariance="diagonal", learn=True),
}


def fitted(kernel, data, draws=8):
    model = model_of("dp", kernel, data)
    return model, sample(model, draws, 20)


@pytest.mark.parametrize("kernel", KERNELS)
def test_normal_columns(kernel):
    model, idata = fitted(KERNELS[kernel](), FRAME)
    grid = np.sinh(np.linspace(-7, 7, 20_001))
    with model:
        joint = oas.density(idata, {"x": 0.7, "y": grid}).values[0]
        margin = oas.density(idata, {"x": [0.7]}).values[0]
        np.testing.assert_allclose(integrate.simpson(joint, x=grid), margin[:, 0], rtol=1e-7)
        np.testing.assert_allclose(oas.density(idata, [0.7, np.nan])[0], margin)
        np.testing.assert_allclose(
            oas.density(idata, {"y": grid, "x": 0.7}, given="x")[0], joint / margin
        )
        expected = integrate.cumulative_simpson(joint / margin, x=grid, initial=0)[:, ::1000]
        found = oas.cdf(idata, {"x": 0.7, "y": grid[::1000]}, given=["x"])
        np.testing.assert_allclose(found[0], expected, atol=1e-7)
        levels = [1e-4, 0.3, 0.999]
        quantiles = oas.quantile(idata, levels, given={"x": [0.7]})
        assert quantiles.dims == ("chain", "draw", "point", "q")
        for t, values in enumerate(quantiles.values[0, :, 0]):
            np.testing.assert_allclose(
                oas.cdf(idata, {"x": 0.7, "y": values}, given="x")[0, t], levels, rtol=1e-7
            )


def test_counts_zeros_and_categories():
    table = pd.DataFrame({"n": COUNTS, "rain": [0, 0, 0.3, 1.1, 2.5, 0.9], "kind": list("aabbab")})
    model, idata = fitted(oas.TableKernel({"n": "count", "rain": "positive"}), table)
    counts = np.arange(-1, 60)
    with model:
        given = {"rain": 0.8, "kind": "b"}
        chances = oas.density(idata, {"n": counts, **given}, given=list(given))[0]
        below = oas.cdf(idata, {"n": counts + 0.5, **given}, given=list(given))[0]
        np.testing.assert_allclose(chances.cumsum("point"), below, atol=1e-7)
        median = oas.quantile(idata, 0.5, given=given)[0, :, 0]
        np.testing.assert_array_equal(median, counts[np.argmax(below.values >= 0.5, axis=1)])
        np.testing.assert_allclose(
            oas.density(idata, {"kind": ["a", "b"], "n": 3}, given="n").sum("point"), 1
        )

        dry, grid = oas.density(idata, {"rain": [0.0]})[0, :, 0], np.geomspace(0.15, 3, 4001)
        wet = integrate.simpson(oas.density(idata, {"rain": grid})[0], x=grid)
        np.testing.assert_allclose(
            oas.cdf(idata, {"rain": [-1, 0, 3]})[0].T, [0 * dry, dry, dry + wet], atol=1e-7
        )
        assert (oas.quantile(idata, dry.min().item() / 2, column="rain") == 0).all()
        assert (oas.density(idata, {"rain": [-1.0], "n": 2}) == 0).all()


def test_a_box_of_counts_is_close_to_its_exact_probability():
    """Several intervals under a full covariance have no closed form."""
    scales, cov = [Scale.of(COUNTS * 1.0, "count")] * 3, 0.5 * np.eye(3) + 0.5
    rows = np.random.default_rng(0).multivariate_normal(np.ones(3), cov, 40)
    rows = np.maximum(np.expm1(rows), 0).round()
    found = Elliptical(scales, np.ones((1, 3)), cov[None]).log_density(Cells(rows))[0]
    law = stats.multivariate_normal(np.ones(3), cov, seed=1, abseps=1e-9, maxpts=20_000)
    expected = [
        law.cdf(np.log(x + 1.5), lower_limit=np.where(x > 0, np.log(x + 0.5), -20)) for x in rows
    ]
    np.testing.assert_allclose(found, np.log(expected), atol=0.01)


@pytest.mark.parametrize("case", ["regression", "poisson"])
def test_kernels_with_covariates(case):
    kernel, data, covariates, grid = {
        "regression": (oas.RegressionKernel(X, a0=4), Y, [1, 0.4], np.linspace(-90, 90, 36_001)),
        "poisson": (oas.PoissonKernel(exposure=np.arange(1.0, 7)), COUNTS, 2.5, np.arange(400)),
    }[case]
    model, idata = fitted(kernel, data)
    options = {"covariates": covariates, "model": model}
    density = oas.density(idata, grid, **options).values[0]
    expected = (
        density.cumsum(axis=1)
        if case == "poisson"
        else integrate.cumulative_simpson(density, x=grid, initial=0)
    )
    np.testing.assert_allclose(oas.cdf(idata, grid, **options)[0], expected, atol=1e-6)
    np.testing.assert_allclose(expected[:, -1], 1, atol=1e-6)
    found = oas.quantile(idata, 0.8, **options)[0, :, 0]
    np.testing.assert_allclose(found, grid[np.argmax(expected >= 0.8, axis=1)], atol=0.005)
    drawn = oas.predict(idata, 2000, random_seed=1, **options).values[0].T
    assert_means(
        drawn <= grid[len(grid) // 2 if case == "regression" else 5],
        expected[:, len(grid) // 2 if case == "regression" else 5],
    )


def test_leave_one_out_with_gaps_and_rounding():
    rows = np.array([-2, -1, 0, np.nan, 2, 3])
    model, idata = fitted(oas.NormalKernel(0, 0.2, 2, 0.7, resolution=1), rows, 20_000)

    def evidence(kept):
        def case(u):
            y, log_weight = by_hand.unknown_cells(u, kept - 0.5, kept + 0.5)
            marginal = by_hand.normal(y, 0, 0.2, 2, 0.7)
            return sum(
                eppf_of("dp")(exact.sizes_of(p))
                * np.exp(log_weight + sum(marginal(list(b)) for b in exact.blocks(p))).mean()
                for p in exact.partitions(len(kept))
            )

        columns = iter(stats.qmc.Sobol(6, seed=1).random(by_hand.POINTS).T)
        return case(lambda: next(columns))

    seen = np.delete(rows, 3)
    expected = [evidence(seen) / evidence(np.delete(seen, i)) for i in range(5)]
    found = oas.compute_log_likelihood(idata, model=model).log_likelihood["y"].values[0]
    assert_means(np.exp(-found) * np.insert(expected, 3, 1), 1)


def test_a_joint_model_is_a_density_regression():
    rng = np.random.default_rng(0)
    x = rng.uniform(-2.5, 2.5, 300)
    model, idata = fitted(
        oas.TableKernel(),
        pd.DataFrame({"x": x, "y": 2 * np.abs(x) + 0.2 * rng.normal(size=300)}),
        200,
    )
    medians = oas.quantile(idata, 0.5, given={"x": [-2, -1, 1, 2]}, model=model)
    np.testing.assert_allclose(medians.mean(["chain", "draw"]), [4, 2, 2, 4], atol=0.15)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda idata: oas.density(idata, FRAME, given="z"), "`given` must name"),
        (lambda idata: oas.density(idata, FRAME[["y"]], given="x"), "`at` has no value"),
        (lambda idata: oas.density(idata, FRAME, given=["x", "y"]), "every column"),
        (lambda idata: oas.density(idata, FRAME, given={"x": 1}), "`given` names columns"),
        (lambda idata: oas.density(idata, {"x": [1], "Y": [1]}), r"lacks.*\['y'\].*\['Y'\]"),
        (lambda idata: oas.cdf(idata, FRAME), "one column that is not in `given`"),
        (lambda idata: oas.quantile(idata, 0.5), "`column`"),
        (lambda idata: oas.quantile(idata, 50, column="x"), "`q`"),
        (lambda idata: oas.quantile(idata, 0.5, given="x"), "`given` is a table"),
    ],
)
def test_refusals(call, message):
    model, idata = small_fit()
    with model, pytest.raises((TypeError, ValueError), match=message):
        call(idata)


small_fit = functools.cache(lambda: fitted(oas.MvNormalKernel(), FRAME))


@pytest.mark.slow
def test_intervals_from_multiple_imputation_cover():
    """y is missing more often where x is large, so the complete rows alone are biased."""
    rng, n, m, covered, naive = np.random.default_rng(0), 150, 20, [], []
    for seed in range(120):
        x = rng.choice([-1.5, 1.5], n) + rng.normal(size=n)
        y = np.abs(x) + x + 0.7 * rng.normal(size=n)
        truth, hidden = stats.foldnorm(1.5).mean(), rng.random(n) < special.expit(0.8 * x - 0.8)
        with pm.Model() as model:
            oas.Mixture("y", observed=np.column_stack([x, np.where(hidden, np.nan, y)]))
            tables = np.array(
                oas.impute(sample(model, 200, 100, random_seed=seed), draws=m, random_seed=seed)
            )
        means, within = tables[:, :, 1].mean(axis=1), tables[:, :, 1].var(axis=1, ddof=1).mean() / n
        between = (1 + 1 / m) * means.var(ddof=1)  # Rubin's rules
        limit = stats.t.ppf(0.975, (m - 1) * (1 + within / between) ** 2) * np.sqrt(
            within + between
        )
        covered.append(abs(means.mean() - truth) < limit)
        naive.append(abs(y[~hidden].mean() - truth) < 1.96 * stats.sem(y[~hidden]))
    print(f"{np.mean(covered):.3f} with imputation, {np.mean(naive):.3f} without")
    assert stats.binomtest(int(sum(covered)), len(covered), 0.95).pvalue > 1e-5
    assert np.mean(naive) < 0.5
