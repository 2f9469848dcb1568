"""`select=True`, against enumeration over the partitions of six rows and the subsets of columns."""

import functools
import itertools

import exact
import integrated as by_hand
import numpy as np
import pandas as pd
import pytest
from checks import assert_means, assert_partitions
from harness import METHODS, chain_of, flat, model_of, run, sample, steps_of, walk
from joint import assert_sweeps_keep_the_joint_law
from scipy import special, stats

import pymc_oas as oas
from pymc_oas.engine import schedules, state
from pymc_oas.kernels.table.selection import fees
from pymc_oas.model.declaration import declarations_in

DP, NAN = exact.pitman_yor(0, 1), np.nan
X, Y = np.array([-1.2, 0.9, NAN, -0.7, 1.4, 0.5]), np.array([-0.3, 0.8, 0.1, -1.1, 1.9, 1.0])
KIND = np.array([0, 1, 2, 0, 1, -1])
EVERY_ROW = list(range(6))
SUBSETS = np.array(list(itertools.product([0, 1], repeat=3))[1:])  # of x, y and kind


@functools.cache
def declared():
    table = pd.DataFrame({"x": X, "y": Y, "kind": pd.Categorical.from_codes(KIND, list("abc"))})
    widths = {"x": 0, "y": 0.8}
    kinds = dict.fromkeys(widths, "real")
    return model_of(
        "dp", oas.TableKernel(kinds, resolution=widths, smoothing=0, select=True), table
    )


def inputs_of(model):
    return {key: tensor.data for key, tensor in declarations_in(model)[0].inputs.items()}


def of_numbers(u, x, y):
    """For neither, x, y and both: the clusters' evidence, and a log weight with the idle law's."""
    seen, scale = (X[~np.isnan(X)], Y), inputs_of(declared())["idle_scale"]
    means, lam0 = [column.mean() for column in seen], by_hand.lognormal(u, 0.1)
    of_all = by_hand.bivariate(x, y, means, 2, 4, scale.ravel()[[0, 1, 3]])(EVERY_ROW)
    found = [(lambda rows: 0 * lam0, of_all)]
    for c, column in enumerate((x, y)):
        nu0 = 1 + by_hand.lognormal(u, 2)
        own, weight = by_hand.lone_wishart_scale(u, seen[c].var(), by_hand.floor_of(seen[c]))
        alone = by_hand.normal(column, means[c], 2, 3 / 2, scale[c, c] / 2)(EVERY_ROW)
        clusters = by_hand.normal(column, means[c], lam0, nu0 / 2, nu0 * own / 2)
        found.append((clusters, weight + of_all - alone))
    nu0 = 2 + by_hand.lognormal(u, 3)
    _, own, weight = by_hand.wishart_scale(u, *seen)
    return [*found, (by_hand.bivariate(x, y, means, lam0, nu0, [nu0 * s for s in own]), weight)]


def three_columns(u):
    """One number has a gap, the other is rounded, and a label is missing."""
    subset = SUBSETS[(u() * len(SUBSETS)).astype(int)].T
    x, weight = by_hand.unknown_cells(u, X, X)
    y, _ = by_hand.unknown_cells(u, Y - 0.4, Y + 0.4)
    which = subset[0] + 2 * subset[1]
    clusters, weights = zip(*of_numbers(u, x, y), strict=True)

    counts = np.bincount(KIND[:-1]) + 0.5
    frequencies, label = counts / counts.sum(), (u() * 3).astype(int)
    prior_counts = frequencies[:, None] * by_hand.lognormal(u, 2, 2)
    completed = [np.append(KIND[:-1], v) for v in range(3)]
    idle = np.choose(label, [by_hand.classes(x, 3 * frequencies)(EVERY_ROW) for x in completed])

    def log_marginal(rows):
        kinds = np.choose(label, [by_hand.classes(x, prior_counts)(rows) for x in completed])
        return np.choose(which, [each(rows) for each in clusters]) + subset[2] * kinds

    inputs = inputs_of(declared())
    weight += np.choose(which, weights) + (1 - subset[2]) * idle
    weight -= np.log(special.comb(3, subset.sum(axis=0))) + inputs["size_fees"][subset[:2].sum(0)]
    weight -= subset[2] * inputs["label_fees"][0]
    found = {"x": subset[0], "y": subset[1], "kind": subset[2], "both": subset[0] * subset[1]}
    return DP, log_marginal, weight, found | {"gap": np.tanh(x[2]), "label": label == 0}


expected = functools.cache(lambda: by_hand.integrate(three_columns))


@pytest.mark.slow
@pytest.mark.parametrize("method", [*METHODS[:4], "large"])
def test_the_partitions(method, monkeypatch):
    monkeypatch.setattr(state, "BLOCK_ROWS", 4)
    if method == "large":
        monkeypatch.setattr(schedules, "LARGE", 1)
        monkeypatch.setattr(schedules, "MANY", 1)
    moves = chain_of(declared(), method=method.replace("large", "auto"))
    assert_partitions(run(*moves, 60_000)[0], expected()[0])


def assert_subsets(relevant):
    series = dict(zip(("x", "y", "kind"), relevant.T, strict=True))
    series["both"] = series["x"] * series["y"]
    means = [expected()[1][name] for name in series]
    assert_means(np.transpose(list(series.values())), *np.transpose(means))


def test_the_subsets_and_the_imputations():
    idata = sample(declared(), 20_000)
    assert_subsets(flat(idata, "y_relevant"))
    drawn = pd.concat(oas.impute(idata, draws=1000, random_seed=1)).loc[[2, 5]]
    assert_means(np.tanh(drawn.loc[2, "x"]), *expected()[1]["gap"])
    assert_means(drawn.loc[5, "kind"] == "a", *expected()[1]["label"])


@pytest.mark.slow
def test_the_separate_steps():
    points = walk(declared(), steps_of(declared(), "separate"), 15_000)
    assert_partitions(points["allocation"], expected()[0])
    assert_subsets(points["relevant"])


def statistics(learned, atom):
    relevant = learned["relevant"]
    bounded = [atom["mu"][0, 0], atom["mu"][0, -1], atom["cov"][0, 0, -1], learned["idle_mu"][1]]
    bounded += [learned["idle_slopes"][0, 1] ** 2, learned["psi0"][0, 1] ** 2]
    positive = [learned[x] for x in ("lam0", "nu0", "psi0_df")] + [atom["cov"][0, 1, 1]]
    found = [*relevant, relevant.sum() ** 2, *np.tanh(bounded), *np.log(positive)]
    return [*found, atom["p"][0, 0] ** 2, np.log(learned["alpha"][0])]


@pytest.mark.slow
@pytest.mark.parametrize("effects", [False, True])
def test_sweeps_keep_the_joint_law_of_many_columns(effects, monkeypatch):
    # Without its fees, the prior has subsets of every size.
    monkeypatch.setattr(fees, "size_fees", lambda n, d: np.zeros(d + 1))
    rng = np.random.default_rng(0)
    table = pd.DataFrame(rng.normal(size=(12, 5)) + rng.normal(size=(12, 1)), columns=list("abcde"))
    table = table.assign(f=list("pqr") * 4, g=list("uv") * 6)
    kinds = dict.fromkeys("abcde", "real") | dict.fromkeys("fg", "category")
    model = model_of(
        "dp", oas.TableKernel(kinds, resolution=0, select=True, effects=effects), table
    )
    changes = assert_sweeps_keep_the_joint_law(model, statistics, 4000, gaps=0.1)
    assert np.all(np.mean(changes != 0, axis=0) > 0.03)


def test_the_prior_of_the_subsets_is_drawn_as_its_density_says():
    law, values = (
        declarations_in(declared())[0].kernel.learned["relevant_parts"],
        inputs_of(declared()),
    )
    chances = np.exp([law.log_density(subset, values) for subset in SUBSETS])
    assert chances.sum() == pytest.approx(1)
    rng = np.random.default_rng(0)
    drawn = np.array([law.draw(values, rng) for _ in range(3000)])
    assert_means((drawn[:, None] == SUBSETS).all(axis=2), chances)


def test_the_idle_law_has_the_density_of_a_conditioned_normal_inverse_wishart():
    """The joint density of a mean and a covariance is that of the margin, times the idle law's."""
    learned, values = declarations_in(declared())[0].kernel.learned, inputs_of(declared())
    mean, cov, scale = (
        np.array([0.3, -0.2]),
        np.array([[1.3, 0.4], [0.4, 0.8]]),
        values["idle_scale"],
    )
    slope, offset = cov[0, 1] / cov[0, 0], mean[0] - values["mu0"][0]
    values |= {
        "relevant_parts": np.array([1, 0, 0]),
        "idle_cov": np.diag([0, cov[1, 1] - slope * cov[0, 1]]),
        "idle_slopes": np.array([[1, slope], [0, 0]]),
        "idle_mu": mean - offset * np.array([1, slope]),
    }
    found = sum(
        learned[x].log_density(values[x], values) for x in ("idle_cov", "idle_slopes", "idle_mu")
    )
    joint = stats.invwishart.logpdf(cov, 4, scale)
    joint += stats.multivariate_normal.logpdf(mean, values["mu0"], cov / 2)
    margin = stats.invwishart.logpdf(cov[0, 0], 3, scale[0, 0])
    margin += stats.norm.logpdf(offset, 0, np.sqrt(cov[0, 0] / 2))
    assert found == pytest.approx(joint - margin + np.log(cov[0, 0]))


def test_the_size_fee_is_what_one_law_loses_against_its_true_parameters():
    rng, n, losses = np.random.default_rng(0), 400, []
    for _ in range(400):
        x, y = rows = rng.normal(size=(2, n))
        scale = 2 * np.cov(rows, ddof=0).ravel()[[0, 1, 3]]
        evidence = by_hand.bivariate(x, y, rows.mean(axis=1), 2, 4, scale)(list(range(n)))
        losses.append(stats.norm.logpdf(rows).sum() - evidence)
    assert_means(losses, fees.size_fees(n, 2)[2])
