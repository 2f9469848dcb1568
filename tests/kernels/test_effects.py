"""Effects that all clusters share, against enumeration on six rows."""

import functools

import exact
import integrated as by_hand
import numpy as np
import pandas as pd
import pymc as pm
import pytest
from checks import assert_batches, assert_means, assert_partitions
from harness import METHODS, chain_of, flat, model_of, run, sample, slow_but_for
from scipy import special, stats

import pymc_oas as oas
from pymc_oas.engine import schedules, state

DP, NAN = exact.pitman_yor(0, 1), np.nan
X, Y = np.array([-1.2, 0.9, NAN, -0.7, 1.4, 0.5]), np.array([-0.3, 0.8, 0.1, -1.1, 1.9, 1.0])
KIND = np.array([0, 1, 2, 0, 1, -1])
WET = np.array([0, 1, -1, 0, 1, 1])


def category(u, codes, numbers):
    """Draw the missing label evenly. The shifts by column, the likelihood, and the label."""
    counts = np.bincount(codes[codes >= 0]) + 0.5
    frequencies, label = counts / counts.sum(), (u() * len(counts)).astype(int)
    prior_counts, effects = frequencies[:, None] * by_hand.lognormal(u, 2, 2), []
    for column in numbers:
        spread = by_hand.lognormal(u, 0.2, 1.25) * np.nanstd(column)
        raw = np.array([spread * special.ndtri(u()) for _ in counts])
        effects.append(raw - frequencies @ raw)
    each = [
        by_hand.classes(np.where(codes < 0, v, codes), prior_counts) for v in range(len(counts))
    ]
    shifts = [
        [own[code] if code >= 0 else np.choose(label, own) for code in codes] for own in effects
    ]
    return np.array(shifts), lambda rows: np.choose(label, [f(rows) for f in each]), label, effects


def less(values, shifts):
    return [value - shift for value, shift in zip(values, shifts, strict=True)]


def two_categories(u):
    """One number, which a row lacks together with a label."""
    (x, weight), seen = by_hand.unknown_cells(u, X, X), X[~np.isnan(X)]
    (first, kinds, _, effects), (second, wets, wet, _) = (category(u, c, [X]) for c in (KIND, WET))
    lam0, a0 = by_hand.lognormal(u, 0.1), (1 + by_hand.lognormal(u, 2)) / 2
    b0 = a0 * by_hand.independent_scale(u, seen)
    normal = by_hand.normal(less(x, first[0] + second[0]), seen.mean(), lam0, a0, b0)
    found = {"effect": np.tanh(effects[0][1]), "gap": np.tanh(x[2]), "wet": wet}
    return DP, by_hand.product(normal, kinds, wets), weight, found


def two_numbers(u):
    """With a full covariance. One is rounded, and the other has a gap."""
    x, weight = by_hand.unknown_cells(u, X, X)
    y, _ = by_hand.unknown_cells(u, Y - 0.4, Y + 0.4)
    (shifts, kinds, _, effects), seen = category(u, KIND, [X, Y]), X[~np.isnan(X)]
    lam0, nu0 = by_hand.lognormal(u, 0.1), 2 + by_hand.lognormal(u, 3)
    _, scale, more = by_hand.wishart_scale(u, seen, Y)
    block = by_hand.bivariate(
        less(x, shifts[0]),
        less(y, shifts[1]),
        [seen.mean(), Y.mean()],
        lam0,
        nu0,
        [nu0 * s for s in scale],
    )
    found = {"effect": np.tanh(effects[0][1]), "gap": np.tanh(x[2])}
    return DP, by_hand.product(block, kinds), weight + more, found


def labels(codes):
    return pd.Categorical.from_codes(codes, list("abc")[: codes.max() + 1])


CASES = {
    two_categories: ({"x": X, "kind": labels(KIND), "wet": labels(WET)}, {"x": 0}),
    two_numbers: ({"x": X, "y": Y, "kind": labels(KIND)}, {"x": 0, "y": 0.8}),
}
expected_of = functools.cache(by_hand.integrate)


def declared(case):
    columns, widths = CASES[case]
    kernel = oas.TableKernel(
        dict.fromkeys(widths, "real"), resolution=widths, smoothing=0, effects=True
    )
    return model_of("dp", kernel, pd.DataFrame(columns))


@pytest.mark.parametrize("case", CASES, ids=lambda case: case.__name__)
def test_the_partitions(case, monkeypatch):
    monkeypatch.setattr(state, "BLOCK_ROWS", 4)
    model = declared(case)
    for method in METHODS[:3]:
        assert_partitions(run(*chain_of(model, method=method), 60_000)[0], expected_of(case)[0])
    monkeypatch.setattr(schedules, "LARGE", 1)
    monkeypatch.setattr(schedules, "MANY", 1)
    assert_partitions(run(*chain_of(model), 40_000)[0], expected_of(case)[0])


@pytest.mark.parametrize(
    "case", slow_but_for(two_categories, CASES), ids=lambda case: case.__name__
)
def test_the_effects_and_the_imputations(case):
    idata, expected = sample(declared(case), 20_000), expected_of(case)[1]
    effect = idata.posterior["y_effects"].sel(y_level="kind=b", y_numeric="x").values[0]
    assert_means(np.tanh(effect), *expected["effect"])
    drawn = pd.concat(oas.impute(idata, draws=1000, random_seed=1)).loc[2]
    assert_means(np.tanh(drawn["x"]), *expected["gap"])
    if "wet" in expected:
        assert_means(drawn["wet"] == "b", *expected["wet"])


def test_the_effects_are_drawn_as_their_density_says():
    model = declared(two_categories)
    point, logp = model.initial_point(1), model.compile_logp([model["y_effects"]])
    effects, scale = pm.draw([model["y_effects"], model["y_effect_scale"]], 2000, random_seed=1)
    spreads = scale[..., 0] * np.nanstd(X)
    contrasts = (
        effects[..., 0]
        @ np.array([[1, -1, 0, 0, 0], [1, 1, -2, 0, 0], [0, 0, 0, 1, -1]]).T
        / np.sqrt([2, 6, 2])
    )
    assert_means((contrasts / spreads[:, [0, 0, 1]]) ** 2, 1)
    found = logp(point | {"y_effects": effects[0], "y_effect_scale": scale[0]})
    assert found == pytest.approx(stats.norm.logpdf(contrasts[0], 0, spreads[0, [0, 0, 1]]).sum())


def regression(rng, n=400):
    table = pd.DataFrame(
        np.c_[rng.integers(0, 2, (n, 4)), rng.normal(size=(n, 3))], columns=list("tuvwabc")
    )
    y = table @ [0.5, 0.5, 0.5, 0.5, 1, 1, 1] + rng.normal(size=n)
    return table.assign(y=y.where(rng.random(n) > 0.4))


def slopes(table):
    table = table.dropna()
    return np.linalg.lstsq(table.drop(columns="y").assign(one=1), table["y"])[0][:4]


def test_imputed_rows_keep_the_effects_of_categories_and_else_a_warning_says_so():
    table = regression(np.random.default_rng(0))
    with pytest.warns(UserWarning, match=r"shift \['y'\].*effects=True"):
        oas.impute(sample(model_of("dp", oas.TableKernel(), table), 200), draws=2)
    idata = sample(model_of("dp", oas.TableKernel(effects=True), table), 400)
    found = np.array([[slopes(x).mean()] for x in oas.impute(idata, draws=50, random_seed=1)])
    # The prior may take a twentieth.
    assert_batches(found, 0.975 * slopes(table).mean(), 0.025 * 0.5 / 4)


def test_useless_labels_get_no_effects_and_draw_no_warning():
    rng = np.random.default_rng(0)
    table = pd.DataFrame(
        {
            "x": rng.normal(size=600),
            "town": rng.integers(40, size=600).astype(str).astype(object) + "th",
        }
    )
    table = table.assign(town="t" + table["town"]).mask(rng.random(table.shape) < 0.2)
    oas.impute(sample(model_of("dp", oas.TableKernel(), table), 200), draws=2)
    idata = sample(model_of("dp", oas.TableKernel(effects=True), table), 300)
    # Plain means of a dozen rows would be spread by 0.29.
    assert flat(idata, "y_effects").mean(axis=0).std() < 0.29 / 4
