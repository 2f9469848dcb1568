"""Missing and rounded cells, and mixed tables, against enumeration on six rows."""

import functools
import logging

import exact
import integrated as by_hand
import numpy as np
import pandas as pd
import pytest
from checks import assert_batches, assert_means, assert_partitions
from families import COUNTS, CUSTOM, PAIRS, REGRESSION, WISHART, X, Y
from harness import METHODS, chain_of, flat, model_of, run, sample, slow_but_for, steps_of, walk
from scipy import stats

import pymc_oas as oas
from pymc_oas.analysis.densities.gaps import _pooled
from pymc_oas.engine import schedules, state
from pymc_oas.engine.interfaces import Kernel
from pymc_oas.engine.moves.atoms import Summarise
from pymc_oas.engine.moves.collapsed import CollapsedAllocation
from pymc_oas.engine.moves.weights import DrawCountAndWeights
from pymc_oas.engine.runtime.native import compiled
from pymc_oas.engine.runtime.structs import Floats
from pymc_oas.kernels.normal.wishart_scan import ScannedNormals, _weigh_row

DP, NAN = exact.pitman_yor(0, 1), np.nan
HOLES = np.where([[0, 0], [1, 0], [0, 0], [0, 1], [1, 1], [0, 0]], NAN, PAIRS)
BINNED = np.array([[-2, 0.5], [-1, -1], [0, 1], [NAN, 0], [2, 2], [3, 0.5]])
TALLIES = np.column_stack([COUNTS, [2, NAN, 0, 5, NAN, 7]])
EXPOSURE = np.array([0.5, 1, 2, 1, 1.5, 3])
ANSWERS = pd.DataFrame({"a": ["x", None, "x", "z", "z", None], "b": [0, 0, 1, 1, NAN, 1]})
TABLE = pd.DataFrame(
    {
        "size": [0.2, 0.5, NAN, 2.0, 3.5, 6.0],
        "visits": [0, 1, 1, 4, NAN, 9],
        "kind": ["a", "a", "b", None, "b", "b"],
    }
)
MATRIX = WISHART[0], WISHART[1], WISHART[2], WISHART[3].ravel()[[0, 1, 3]]


def cells(u, rows, widths):
    columns = [
        by_hand.unknown_cells(u, x - w / 2, x + w / 2) for x, w in zip(rows.T, widths, strict=True)
    ]
    gaps = {(i, c): columns[c][0][i] for i, c in zip(*np.nonzero(np.isnan(rows)), strict=True)}
    return [values for values, _ in columns], sum(weight for _, weight in columns), gaps


def full(u, rows=HOLES, widths=(0, 0)):
    (x, y), log_weight, gaps = cells(u, rows, widths)
    return DP, by_hand.bivariate(x, y, *MATRIX), log_weight, gaps


def diagonal(u, rows=HOLES, widths=(0, 0)):
    (x, y), log_weight, gaps = cells(u, rows, widths)
    marginal = by_hand.product(
        by_hand.normal(x, 0.2, 0.3, 2, 0.6), by_hand.normal(y, 0.5, 0.3, 2, 0.25)
    )
    return DP, marginal, log_weight, gaps


def full_rounded(u):
    return full(u, BINNED, (1, 0.5))


def diagonal_rounded(u):
    return diagonal(u, BINNED, (1, 0.5))


def one_rounded(u):
    (y,), log_weight, gaps = cells(u, BINNED[:, :1], [1])
    return DP, by_hand.normal(y, *exact.HYPER), log_weight, gaps


def regression(u):
    marginal = exact.regression_marginal(Y, X, *REGRESSION)
    return (
        DP,
        lambda rows: np.log(marginal(seen)) if (seen := [i for i in rows if i != 2]) else 0.0,
        0 * u(),
        {},
    )


def poisson(u):
    return (
        DP,
        by_hand.product(*(by_hand.poisson(y, 1.5, 0.4, EXPOSURE) for y in TALLIES.T)),
        0 * u(),
        {},
    )


def categorical(u):
    codes = ANSWERS["a"].map({"x": 0, "z": 1}).to_numpy(float), ANSWERS["b"].to_numpy()
    return DP, by_hand.product(*(by_hand.classes(x, [0.6, 0.6]) for x in codes)), 0 * u(), {}


def table(u):
    size, visits = np.log(TABLE["size"].to_numpy()), TABLE["visits"].to_numpy()
    x, first = by_hand.unknown_cells(u, size, size)
    y, second = by_hand.unknown_cells(
        u, np.where(visits == 0, -np.inf, np.log(visits + 0.5)), np.log(visits + 1.5)
    )
    seen = [v[~np.isnan(v)] for v in (size, np.log1p(visits))]
    lam0, nu0, alpha = (
        by_hand.lognormal(u, 0.1),
        2 + by_hand.lognormal(u, 3),
        by_hand.lognormal(u, 2, 2),
    )
    _, scale, third = by_hand.wishart_scale(u, *seen)
    numbers = by_hand.bivariate(x, y, [v.mean() for v in seen], lam0, nu0, [nu0 * s for s in scale])
    labels = by_hand.classes(np.array([0, 0, 1, -1, 1, 1]), [alpha * 2.5 / 6, alpha * 3.5 / 6])
    # The manual caps a value on the log scale when it takes a mean.
    gaps = {
        (2, 0): np.exp(np.minimum(x[2], np.log(12))),
        (4, 1): np.round(np.expm1(np.clip(y[4], 0, np.log(21)))),
    }
    return DP, by_hand.product(numbers, labels), first + second + third, gaps


DIAGONAL = [0.2, 0.5], 0.3, 4, [1.2, 0.5], "diagonal"
CASES = {
    full: (lambda: oas.MvNormalKernel(*WISHART), HOLES),
    diagonal: (lambda: oas.MvNormalKernel(*DIAGONAL), HOLES),
    full_rounded: (lambda: oas.MvNormalKernel(*WISHART, resolution=[1, 0.5]), BINNED),
    diagonal_rounded: (lambda: oas.MvNormalKernel(*DIAGONAL, resolution=[1, 0.5]), BINNED),
    one_rounded: (lambda: oas.NormalKernel(*exact.HYPER, resolution=1), BINNED[:, 0]),
    regression: (lambda: oas.RegressionKernel(X, *REGRESSION), np.where(np.arange(6) == 2, NAN, Y)),
    poisson: (lambda: oas.PoissonKernel(1.5, 0.4, exposure=EXPOSURE), TALLIES),
    categorical: (lambda: oas.CategoricalKernel(0.6), ANSWERS),
    table: (lambda: oas.TableKernel({"size": "positive", "visits": "count"}, smoothing=0), TABLE),
}
expected_of = functools.cache(by_hand.integrate)


def declared(case):
    return model_of("dp", CASES[case][0](), CASES[case][1])


@pytest.mark.parametrize("case", slow_but_for(full_rounded, CASES), ids=lambda case: case.__name__)
def test_every_method(case, monkeypatch):
    monkeypatch.setattr(state, "BLOCK_ROWS", 4)
    model = declared(case)
    for method in METHODS[:-1]:
        assert_partitions(run(*chain_of(model, method=method), 40_000)[0], expected_of(case)[0])
    assert_partitions(
        walk(model, steps_of(model, "separate"), 8000)["allocation"], expected_of(case)[0]
    )
    chain = chain_of(model)[0]
    if chain.kernel.scanned_columns:
        moves = [Summarise, CollapsedAllocation, *schedules.parameters(chain)]
        assert_partitions(run(chain, moves, 40_000)[0], expected_of(case)[0])
    monkeypatch.setattr(schedules, "LARGE", 1)
    monkeypatch.setattr(schedules, "MANY", 1)
    assert_partitions(run(*chain_of(model), 30_000)[0], expected_of(case)[0])


@pytest.mark.parametrize(
    "case",
    slow_but_for(full, [full, diagonal, full_rounded, one_rounded, table]),
    ids=lambda case: case.__name__,
)
def test_imputed_means(case):
    model, gaps = declared(case), expected_of(case)[1]
    idata, expected = sample(model, 10_000), np.transpose(list(gaps.values()))

    def filled(table):
        return [np.asarray(table, object).reshape(6, -1)[at] for at in gaps]

    batches = (idata.isel(draw=slice(t, t + 200)) for t in range(0, 10_000, 200))
    assert_batches(
        np.array([filled(oas.impute(part, model=model)) for part in batches], float), *expected
    )
    drawn = np.array(
        [filled(x) for x in oas.impute(idata, draws=600, random_seed=1, model=model)], float
    )
    assert_means(np.minimum(drawn, [12, 20]) if case is table else drawn, *expected)


def test_a_gap_lets_its_row_move():
    """The move repeated, so that it has most of the say in where such rows are."""
    chain, moves = chain_of(declared(full), method="ordered")
    moves += schedules.completion(chain) * 3
    assert_partitions(run(chain, moves, 40_000)[0], expected_of(full)[0])


@compiled
def _never_trusted(kernel: Kernel, row: Floats, j: int, sign: float) -> bool:
    return False


@compiled
def _spoil_own(kernel: ScannedNormals, known: Floats, own: int, out: Floats) -> bool:
    _weigh_row(kernel, known, own, out)
    if own >= 0:
        out[own] += 3
    return own < 0


def test_the_scan_weighs_a_row_again_if_it_is_not_trusted():
    chain = chain_of(declared(full))[0]
    chain.kernel.offer(weigh_row=_spoil_own)
    moves = [Summarise, CollapsedAllocation, DrawCountAndWeights]
    assert_partitions(run(chain, moves, 150_000)[0], expected_of(full)[0])


@pytest.mark.parametrize("case", [full, diagonal, categorical], ids=lambda case: case.__name__)
@pytest.mark.parametrize("afresh", [False, True])
def test_the_scan_alone_draws_the_gaps(case, afresh):
    chain = chain_of(declared(case))[0]
    if afresh:
        chain.kernel.offer(redigest=_never_trusted)
    moves = [Summarise, CollapsedAllocation(chain, 0.5), DrawCountAndWeights]
    assert_partitions(run(chain, moves, 300_000)[0], expected_of(case)[0])


def test_a_thin_cluster_on_the_edge_of_a_cell_has_a_steady_deviance():
    """The cells' centres lie some 500 of its standard deviations away."""
    kernel = oas.NormalKernel(0.5, 1, 1e4, 1e-2, resolution=1)
    idata = sample(model_of(oas.FiniteDirichlet(1), kernel, np.arange(40.0) % 2), 200, 500)
    assert flat(idata, "y_deviance").std() < 2 * np.sqrt(2 * 40)  # twice a chi-square's


def test_imputed_counts_and_lines():
    """Given its cluster, a gap's mean is that of the conjugate posterior."""
    model, law, means = declared(poisson), expected_of(poisson)[0][0], []
    for labels in exact.partitions():
        fellows = (labels == labels[4]) & ~np.isnan(TALLIES[:, 1])
        means.append(
            EXPOSURE[4] * (1.5 + TALLIES[fellows, 1].sum()) / (0.4 + EXPOSURE[fellows].sum())
        )
    drawn = oas.impute(sample(model, 5000), draws=1000, random_seed=1, model=model)
    assert_means([x[4, 1] for x in drawn], law @ means)

    model, law, means, (beta0, precision) = (
        declared(regression),
        expected_of(regression)[0][0],
        [],
        REGRESSION[:2],
    )
    for labels in exact.partitions():
        own = (labels == labels[2]) & (np.arange(6) != 2)
        means.append(
            X[2]
            @ np.linalg.solve(precision + X[own].T @ X[own], precision @ beta0 + X[own].T @ Y[own])
        )
    drawn = oas.impute(sample(model, 5000), draws=1000, random_seed=1, model=model)
    assert_means([x[2] for x in drawn], law @ means)


def test_many_gaps_in_many_columns_have_the_right_margins():
    """Twenty columns span two sets of lanes."""
    rng = np.random.default_rng(0)
    rows = np.where(
        rng.random((40, 20)) < 0.3, NAN, rng.normal(size=(40, 20)) + rng.normal(size=(40, 1))
    )
    idata = sample(model_of(oas.FiniteDirichlet(1), oas.MvNormalKernel(learn=True), rows), 2, 5)
    mu, cov = (flat(idata, name)[-1, 0] for name in ("y_mu", "y_cov"))
    terms = [
        stats.multivariate_normal(mu[k], cov[np.ix_(k, k)]).logpdf(x[k])
        for x, k in zip(rows, ~np.isnan(rows), strict=True)
    ]
    assert flat(idata, "y_deviance")[-1] == pytest.approx(-2 * sum(terms))


@pytest.mark.parametrize(
    "data",
    [
        [1.0, None, 2, 9],
        np.ma.masked_equal([1, 0, 2, 9], 0),
        pd.Series([1, pd.NA, 2, 9], dtype="Int64"),
        pd.Series([1, pd.NA, 2, 9], dtype=object),
    ],
    ids=["None", "mask", "Int64", "object"],
)
def test_every_form_of_a_gap(data, caplog):
    with caplog.at_level(logging.INFO, "pymc"):
        found, expected = (sample(model_of("dp", y=y), 10, 0) for y in (data, [1, NAN, 2, 9]))
    np.testing.assert_array_equal(flat(found, "y_mu"), flat(expected, "y_mu"))
    assert caplog.text.count("1 of 4 cells are missing") == 2


def test_rounded_values_are_one_cluster_with_a_resolution():
    y = np.round(2 * np.random.default_rng(0).normal(size=2000)) / 2
    with pytest.warns(UserWarning, match="`resolution`"):
        model_of("dp", oas.NormalKernel(), y)
    for kernel in (oas.NormalKernel(resolution=0.5), oas.TableKernel()):
        with model_of("dp", kernel, y) as model:
            idata = sample(model, 200, 200, oas={"sweeps": 2})
            assert oas.partition(idata).max() == 0
            np.testing.assert_allclose(
                oas.density(idata, [0, 0.25]).mean(["chain", "draw"]), [0.40, 0.39], atol=0.025
            )
            assert np.all(oas.predict(idata, 5) % 0.5 == 0)


def test_counts_may_carry_rounding_error():
    claims, holders = np.arange(1.0, 50), np.full(49, 49.0)
    assert np.any(claims / holders * holders != claims)
    model = model_of("dp", oas.PoissonKernel(), claims / holders * holders)
    np.testing.assert_array_equal(sample(model, 2, 0).observed_data["y"], claims)


@pytest.mark.parametrize(
    ("declare", "message"),
    [
        (
            lambda: model_of("dp", oas.MvNormalKernel(), PAIRS * [1, NAN]),
            r"no observed value.*\[1\]",
        ),
        (lambda: model_of("dp", y=[NAN, NAN]), "no observed value"),
        (lambda: oas.RegressionKernel(HOLES), "`X` has missing.*TableKernel"),
        (
            lambda: model_of("dp", CUSTOM["custom-normal"][0](), HOLES[:, 0]),
            "CustomKernel takes no gaps",
        ),
        (lambda: oas.PoissonKernel(exposure=[1, 0]), "`exposure` must be positive"),
        (
            lambda: model_of("dp", oas.PoissonKernel(exposure=[1, 2]), COUNTS),
            "`exposure` has shape",
        ),
        (lambda: model_of("dp", oas.NormalKernel(resolution=-1)), "`resolution`"),
        (lambda: model_of("dp", oas.MvNormalKernel(resolution=[1, 1, 1]), PAIRS), "`resolution`"),
    ],
)
def test_refusals(declare, message):
    with pytest.raises(ValueError, match=message):
        declare()


def test_one_wandering_stretch_does_not_rule_an_imputed_mean():
    # By stretch: one cell that strays once, and one whose mean does lie beyond the data.
    means = np.array([[4, 14], [5, 14], [6, 14], [-90, 14]], float)[:, :, None]
    pooled = _pooled(means, np.full(4, 0.25), np.array([[1], [np.nan], [9]]))
    np.testing.assert_allclose(pooled[:, 0], [4, 14])
