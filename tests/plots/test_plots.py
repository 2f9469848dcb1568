"""Every plot for every kind of kernel."""

import numpy as np
import pymc as pm
import pytest
from families import KERNELS, PAIRS, Y
from harness import flat, model_of, sample
from matplotlib import pyplot as plt
from scipy import integrate

import pymc_oas as oas

PLOTS = [getattr(oas, name) for name in oas.__all__ if name.startswith("plot_")]
CASES = {name: KERNELS[name][:2] for name in KERNELS if name[:6] != "custom" or "binomial" in name}
CASES["three-columns"] = oas.MvNormalKernel, np.column_stack([PAIRS, Y**2])
CASES["one-row"] = oas.NormalKernel, [1.0]


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


@pytest.mark.filterwarnings("error")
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
