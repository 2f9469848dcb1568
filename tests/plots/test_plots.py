"""Every plot for every kind of kernel."""

import functools

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from families import COUNTS, KERNELS, PAIRS, Y
from harness import flat, model_of, sample
from matplotlib import pyplot as plt
from scipy import integrate

import pymc_oas as oas
from pymc_oas.analysis.densities import points

PLOTS = [getattr(oas, name) for name in oas.__all__ if name.startswith("plot_")]
CASES = {name: KERNELS[name][:2] for name in KERNELS if name[:6] != "custom" or "binomial" in name}
CASES["three-columns"] = oas.MvNormalKernel, np.column_stack([PAIRS, Y**2])
CASES["gaps"] = oas.MvNormalKernel, np.where(np.eye(6, 2), np.nan, PAIRS)
CASES["counts"] = oas.PoissonKernel, np.column_stack([COUNTS, COUNTS[::-1]])
CASES["one-row"] = oas.NormalKernel, [1.0]


# The groups of six rows may well be a close call. No other warning may come.
@pytest.mark.filterwarnings("error", "ignore:These groups are a close call")
@pytest.mark.parametrize("case", CASES)
def test_each_plot_draws_on_the_given_axes(case):
    make, data = CASES[case]
    model = model_of("dp", make(), data)
    idata = sample(model, 100, 50)
    for plot in PLOTS:
        ax = plt.subplots()[1]
        assert plot(idata, ax=ax, model=model) is ax
        assert ax.has_data()
        assert ax.get_xlabel() or ax.get_ylabel()


def test_the_curves_show_the_numbers():
    model, grid = model_of("mfm-poisson"), np.linspace(-40, 40, 2001)
    idata = sample(model, 500)
    with model:
        expected = oas.density(idata, grid).mean(["chain", "draw"])
        np.testing.assert_allclose(oas.plot_density(idata, at=grid).lines[0].get_ydata(), expected)
        total, *slots = (line.get_ydata() for line in oas.plot_components(idata, at=grid).lines)
        bars = oas.plot_n_clusters(idata).containers
    assert integrate.trapezoid(total, grid) == pytest.approx(1, abs=1e-3)
    share = np.mean(flat(idata, "y_allocation") == 1)
    assert integrate.trapezoid(slots[1], grid) == pytest.approx(share, abs=1e-3)
    for drawn, name in zip(bars, ["y_n_clusters", "y_n_components"], strict=True):
        assert drawn[2].get_height() == np.mean(flat(idata, name) == 3)


def test_a_latent_mixture():
    with pm.Model() as model:
        effect = oas.Mixture("u", oas.DirichletProcess(), oas.NormalKernel(1, 2, 4, 3), shape=6)
        pm.Normal("z", effect, 1.5, observed=Y)
    idata = sample(model, 50, 50, step=[pm.Metropolis([effect], model=model)])
    assert all(plot(idata, model=model).has_data() for plot in PLOTS)


def test_choosing_columns():
    model = model_of("dp", oas.MvNormalKernel(), oas.datasets.faithful())
    idata = sample(model, 50, 50)
    with model:
        assert oas.plot_density(idata, columns="waiting").get_xlabel() == "waiting"
        assert oas.plot_clusters(idata, columns=[1, 0]).get_ylabel() == "eruptions"
        with pytest.raises(ValueError, match="`columns`"):
            oas.plot_density(idata, columns=["depth"])


@functools.cache
def penguins():
    with pm.Model() as model:
        oas.Mixture("y", observed=oas.datasets.penguins())
    return model, sample(model, 100, 200)


def test_a_table():
    model, idata = penguins()
    grid = np.linspace(2500, 6500, 9)
    with model:
        ax = oas.plot_density(idata, columns="body_mass_g", given="sex", at=grid)
        expected = oas.density(idata, {"body_mass_g": grid, "sex": "male"}, given="sex")
        np.testing.assert_allclose(ax.lines[1].get_ydata(), expected.mean(["chain", "draw"]))
        assert ax.lines[1].get_label() == "sex = male" and len(ax.collections) == 2

        groups = oas.partition(idata, n_clusters=3)
        names = [x.get_text() for x in oas.plot_profiles(idata, partition=groups).get_yticklabels()]
        assert names[0] == "species" and set(names[-2:]) == {"sex", "year"}
        assert oas.plot_clusters(idata, partition=groups).get_xlabel() == "bill_length_mm"
        assert oas.plot_clusters(idata, columns=[2, 3, 4, "sex"]).shape == (3, 3)
        labels = [
            x.get_text() for x in oas.plot_similarity(idata, partition=groups).get_yticklabels()
        ]
        assert labels == ["group 0 (n = 152)", "group 1 (n = 124)", "group 2 (n = 68)"]
        assert oas.plot_profiles(idata).get_xlabel() == "cluster"  # of the plain partition
        _, *curves = oas.plot_components(idata, partition=groups, columns="body_mass_g").lines
        areas = [integrate.trapezoid(*curve.get_data()[::-1]) for curve in curves]
        np.testing.assert_allclose(areas, np.array([152, 124, 68]) / 344, atol=0.01)


def test_the_legend_names_the_largest_clusters_and_covers_nothing():
    model, idata = penguins()
    ax = oas.plot_clusters(idata, partition=np.arange(344) % 25, model=model)
    ax.figure.canvas.draw()
    texts = [text.get_text() for text in ax.get_legend().get_texts()]
    assert texts[:17] == [*(f"{c} (n = 14)" for c in range(16)), "and 9 smaller"]
    assert ax.get_legend().get_window_extent().x0 >= ax.get_window_extent().x1


def test_skewed_and_rounded_columns():
    rng = np.random.default_rng(0)
    model = model_of("dp", oas.TableKernel(), pd.Series(rng.lognormal(0, 1.5, 200), name="crime"))
    ax = oas.plot_density(sample(model, 100, 100), model=model)
    x, y = ax.lines[0].get_data()
    assert (ax.get_xscale(), ax.get_xlabel()) == ("log", "crime")
    assert integrate.trapezoid(y, np.log10(x)) == pytest.approx(1, abs=0.02)

    model = model_of("dp", oas.NormalKernel(resolution=0.5), np.round(2 * rng.normal(size=500)) / 2)
    bars = oas.plot_density(sample(model, 20, 20), model=model).containers[0]
    assert {(bar.get_x() % 0.5, bar.get_width()) for bar in bars} == {(0.25, 0.5)}


@pytest.mark.slow
def test_censored_times(monkeypatch):
    rng = np.random.default_rng(0)
    end, t = rng.uniform(3, 15, 200), np.r_[2 * rng.weibull(3, 100), 10 * rng.weibull(5, 100)]
    with pm.Model() as model:
        up = pm.Data("up", end)
        kernel = oas.CustomKernel(
            lambda a, b: pm.Censored.dist(pm.Weibull.dist(a, b), lower=None, upper=up),
            a=pm.LogNormal.dist(1, 0.6),
            b=pm.LogNormal.dist(1.5, 1),
        )
        oas.Mixture("y", oas.DirichletProcess(), kernel, observed=np.minimum(t, end))
        idata, grid, weighed = sample(model, 200, 300), np.linspace(0.01, 30, 600), []
        uncensored = oas.density(idata, grid, covariates={"up": np.inf}).mean(["chain", "draw"])
        assert integrate.trapezoid(uncensored, grid) == pytest.approx(1, abs=0.01)
        with pytest.raises(ValueError, match=r"CustomKernel has none.*oas\.predict"):
            oas.cdf(idata, grid, covariates={"up": np.inf})
        evaluate = points.log_likelihoods
        monkeypatch.setattr(
            points, "log_likelihoods", lambda *args: (weighed.append(args[2].size), evaluate(*args))
        )
        oas.plot_density(idata)
    assert sum(weighed) < 2e7
