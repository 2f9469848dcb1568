"""Effects that all clusters share, against enumeration on six rows."""

import functools

import arviz as az
import exact
import integrated as by_hand
import numpy as np
import pandas as pd
import pymc as pm
import pytest
from checks import assert_batches, assert_means, assert_partitions
from harness import METHODS, chain_of, flat, model_of, run, sample, slow_but_for
from matplotlib import pyplot as plt
from scipy import special, stats

import pymc_oas as oas
from pymc_oas.analysis.densities import gaps as imputing
from pymc_oas.engine import schedules, state
from pymc_oas.kernels.table.effects import laws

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
        spread = (scale := by_hand.lognormal(u, 0.2, 1.25)) * np.nanstd(column)
        raw = np.array([spread * special.ndtri(u()) for _ in counts])
        effects.append(raw - frequencies @ raw)
    each = [
        by_hand.classes(np.where(codes < 0, v, codes), prior_counts) for v in range(len(counts))
    ]
    shifts = [
        [own[code] if code >= 0 else np.choose(label, own) for code in codes] for own in effects
    ]
    return (
        np.array(shifts),
        lambda rows: np.choose(label, [f(rows) for f in each]),
        label,
        (effects, scale),
    )


def less(values, shifts):
    return [value - shift for value, shift in zip(values, shifts, strict=True)]


def two_categories(u):
    """One number, which a row lacks together with a label."""
    (x, weight), seen = by_hand.unknown_cells(u, X, X), X[~np.isnan(X)]
    (first, kinds, _, (effects, scale)), (second, wets, wet, _) = (
        category(u, c, [X]) for c in (KIND, WET)
    )
    lam0, a0 = by_hand.lognormal(u, 0.1), (1 + by_hand.lognormal(u, 2)) / 2
    b0 = a0 * by_hand.independent_scale(u, seen)
    normal = by_hand.normal(less(x, first[0] + second[0]), seen.mean(), lam0, a0, b0)
    found = {"effect": np.tanh(effects[0][1]), "gap": np.tanh(x[2]), "wet": wet}
    found["scale"] = np.log(scale)
    return DP, by_hand.product(normal, kinds, wets), weight, found


def two_numbers(u):
    """With a full covariance. One is rounded, and the other has a gap."""
    x, weight = by_hand.unknown_cells(u, X, X)
    y, _ = by_hand.unknown_cells(u, Y - 0.4, Y + 0.4)
    (shifts, kinds, _, (effects, _)), seen = category(u, KIND, [X, Y]), X[~np.isnan(X)]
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


@pytest.mark.slow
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
        scale = idata.posterior["y_effect_scale"].sel(y_categorical="kind").values[0, :, 0]
        assert_means(np.log(scale), *expected["scale"])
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


@pytest.mark.slow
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


@pytest.mark.slow
@pytest.mark.parametrize("covariance", ["full", "diagonal"])
def test_every_result_takes_effects_beside_spikes_and_totals(covariance, tmp_path):
    rng = np.random.default_rng(0)
    side, town = rng.integers(2, size=200), rng.integers(20, size=(2, 200))
    whole = pd.DataFrame(rng.normal(size=(200, 2)) + 3 * side[:, None], columns=["a", "b"])
    whole = whole.assign(total=whole.sum(axis=1), side=np.array(["left", "right"])[side], code=side)
    whole = whole.assign(hours=np.where(rng.random(200) < 0.3, 40, rng.normal(35, 5, 200)))
    whole = whole.assign(home=[f"h{x}" for x in town[0]], work=[f"w{x}" for x in town[1]])
    table = whole.mask(rng.random(whole.shape) < 0.1)
    model = model_of("dp", oas.TableKernel(effects=True, covariance=covariance), table)
    idata = sample(model, 30, 100, chains=2)
    assert np.isfinite(model.compile_logp()(model.initial_point(1)))
    with model:
        replicate = pm.sample_posterior_predictive(
            idata, progressbar=False, random_seed=1
        ).posterior_predictive["y"]
    a, labels = (replicate.sel(y_column=name).values for name in ("a", "side"))
    assert a[labels == 1].mean() - a[labels == 0].mean() == pytest.approx(3, abs=0.5)
    idata.to_netcdf(tmp_path / "fit.nc")
    idata = az.from_netcdf(tmp_path / "fit.nc")

    # With both towns absent, the labels' combinations are too many to sum.
    medians = oas.quantile(idata, 0.5, column="total", given={"side": ["left", "right"]})
    np.testing.assert_allclose(medians.mean(["chain", "draw"]), [0, 6], atol=0.5)
    assert (
        oas.density(idata, {"a": [3.0], "b": 3.0, "side": "right"}, given=["a", "b"]).mean() > 0.99
    )
    for filled in (oas.impute(idata), oas.impute(idata, table), *oas.impute(idata, table, draws=1)):
        np.testing.assert_allclose(filled["total"], filled["a"] + filled["b"], atol=1e-6)
        assert (filled["side"] == whole["side"]).mean() > 0.98
    summary = oas.cluster_summary(idata, partition=np.zeros(200))
    assert summary["mu[a]"].item() == pytest.approx(whole["a"].mean(), abs=0.3)
    assert np.isfinite(oas.compute_log_likelihood(idata).log_likelihood["y"]).all()
    np.testing.assert_allclose(oas.classify(idata, table[:5]).sum("cluster"), 1)
    assert oas.predict(idata, 2).shape == (2, 30, 2, 8)
    assert oas.summary(idata)["density_agreement"].max() > 0.8
    oas.plot_density(idata, columns="a", given="side")
    for plot in (oas.plot_profiles, oas.plot_clusters, oas.plot_similarity, oas.plot_n_clusters):
        plot(idata)
    oas.plot_components(idata, columns="a")
    plt.close("all")


def test_effects_need_labels_and_numbers_but_no_gaps():
    numbers = pd.DataFrame({"x": Y, "y": Y**2})
    assert "y_effects" not in model_of("dp", oas.TableKernel(effects=True), numbers).named_vars
    kernel = oas.TableKernel(resolution=0, effects=True)
    idata = sample(model_of("dp", kernel, numbers[["x"]].assign(wet=Y > 0.5)), 20)
    w, mu, sigma, p = (flat(idata, f"y_{name}")[-1] for name in ("allocation", "mu", "sigma", "p"))
    shifts, wet, k = flat(idata, "y_effects")[-1, :, 0], (Y > 0.5) * 1, w.max() + 1
    each = stats.norm.pdf(Y - shifts[wet], mu[:k], sigma[:k]) * p[:k, wet]
    assert flat(idata, "y_deviance")[-1] == pytest.approx(
        -2 * np.log(np.bincount(w) / 6 @ each).sum()
    )
    with pytest.raises(TypeError, match="`effects` must be True or False"):
        oas.TableKernel(effects=["wet"])


@pytest.mark.parametrize("rows", [1, 8])
def test_absent_labels_are_summed_over(rows):
    rng = np.random.default_rng(0)
    kind, town = rng.integers(3, size=200), rng.integers(4, size=200)
    table = pd.DataFrame(
        {"x": 3 * kind + town + rng.normal(0, 0.3, 200), "kind": kind, "town": town}
    )
    kernel = oas.TableKernel({"kind": "category", "town": "category"}, effects=True)
    idata, x = sample(model_of("dp", kernel, table), 20), np.linspace(1, 8, rows)
    each = sum(
        oas.density(idata, {"x": x, "kind": k, "town": t}) for k in range(3) for t in range(4)
    )
    np.testing.assert_allclose(oas.density(idata, {"x": x}), each, rtol=1e-4)


@pytest.mark.slow
def test_a_few_picks_stand_for_many_absent_labels(monkeypatch):
    """Twelve combinations, beside two wide intervals."""
    rng = np.random.default_rng(0)
    table = pd.DataFrame(
        {x: rng.choice(list("abc")[:m], 80) for x, m in zip("stu", (2, 2, 3), strict=True)}
    )
    base = (table == "a").sum(axis=1) + rng.normal(size=80)
    table = table.assign(**{x: (base + rng.normal(size=80)).round() for x in "xyz"})
    kernel = oas.TableKernel(dict.fromkeys("xyz", "real"), resolution=1, effects=True)
    idata, new = (
        sample(model_of("dp", kernel, table), 600),
        table[:4].assign(s=None, t=None, u=None, z=NAN),
    )

    def answers():
        batches = (idata.isel(draw=slice(t, t + 20)) for t in range(0, 600, 20))
        return np.array([[*oas.impute(x, new)["z"]] for x in batches])

    picked, drawn = answers(), [x["z"] for x in oas.impute(idata, new, draws=600, random_seed=1)]
    for module in (laws, imputing):
        monkeypatch.setattr(module, "FEW_TERMS", 100)
    whole = answers()
    # The picks have no bias, and add less error than the draws themselves bring.
    assert_batches(picked - whole, 0)
    assert 0 < (picked - whole).var(axis=0).mean() < whole.var(axis=0).mean()
    assert_means(drawn, oas.impute(idata, new)["z"].to_numpy())
