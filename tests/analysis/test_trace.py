"""Result functions read a trace that has been worked on rightly, or refuse it."""

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr
from families import PAIRS
from harness import model_of, sample

import pymc_oas as oas
from pymc_oas._compat import PYMC_6, get_group
from pymc_oas.model.chains import in_order_of_appearance


def wrap(posterior):
    if PYMC_6:
        return xr.DataTree.from_dict({"posterior": posterior})
    return az.InferenceData(posterior=posterior)


@pytest.fixture(scope="module", params=[False, True], ids=["array", "pm.Data"])
def fitted(request):
    with pm.Model() as model:
        rows = pm.Data("rows", PAIRS) if request.param else PAIRS
        kernel = oas.MvNormalKernel(covariance="diagonal")
        oas.Mixture("y", oas.DirichletProcess(), kernel, observed=rows)
    return model, get_group(sample(model, 100, 0, chains=2), "posterior")


def pooled(posterior, model):
    idata = wrap(posterior)
    return [
        oas.similarity(idata),
        oas.partition(idata),
        oas.density(idata, PAIRS, model=model).mean(("chain", "draw")),
        oas.classify(idata, PAIRS, model=model),
        oas.cluster_summary(idata, model=model),
        oas.predict(idata, 2, random_seed=1, model=model).mean(("chain", "draw")),
        oas.compute_log_likelihood(idata, model=model).log_likelihood["y"].mean(("chain", "draw")),
        oas.summary(idata)["mean"],
    ]


def assert_same(first, second, model):
    for one, other in zip(pooled(first, model), pooled(second, model), strict=True):
        np.testing.assert_allclose(one, other)


def one_chain(posterior, keep):
    values = {name: (x.dims, x.values[keep][None]) for name, x in posterior.items()}
    return xr.Dataset(values, {"chain": [0], "draw": np.arange(keep.sum())})


@pytest.mark.parametrize("drop", [False, True])
def test_masked_draws_are_skipped(fitted, drop):
    model, posterior = fitted
    keep = posterior["y_n_clusters"] == 4
    masked = posterior.where(keep, drop=drop)
    assert_same(masked, one_chain(posterior, keep.values), model)
    density = oas.density(wrap(masked), PAIRS[:1], model=model)[..., 0]
    np.testing.assert_array_equal(density.isnull(), masked["y_deviance"].isnull())
    assert oas.plot_density(wrap(masked), columns=[0], model=model).lines


def test_joined_thinned_and_transposed_traces(fitted):
    model, posterior = fitted
    first, second = posterior.sel(chain=[0]), posterior.sel(chain=[1], draw=slice(0, None, 3))
    keep = np.array([np.full(100, True), np.arange(100) % 3 == 0])
    joined = xr.concat([first, second], "chain", join="outer")
    assert_same(joined, one_chain(posterior, keep), model)
    turned = posterior.transpose("y_column", "y_cluster", "y_obs", "draw", "chain")
    assert_same(turned, posterior, model)


def test_spare_slots_may_be_dropped(fitted):
    model, posterior = fitted
    few = posterior.where(posterior["y_n_clusters"] <= 4)
    assert_same(few.isel(y_cluster=slice(4)), few, model)


SPOILED = {
    "slots cut": lambda p: p.isel(y_cluster=slice(2)),
    "slots cut, with no k": lambda p: p[["y_weights", "y_mu", "y_sigma", "y_allocation"]].isel(
        y_cluster=slice(2)
    ),
    "slots reversed": lambda p: p.isel(y_cluster=slice(None, None, -1)),
    "one slot": lambda p: p.isel(y_cluster=0),
    "small weights masked": lambda p: p.assign(y_weights=p.y_weights.where(p.y_weights > 0.1)),
    "all masked by slot": lambda p: p.where(p.y_weights > 0.1),
    "all draws masked": lambda p: p.where(p.y_n_clusters > 9),
    "rows cut": lambda p: p.isel(y_obs=slice(3)),
    "rows reversed": lambda p: p.isel(y_obs=slice(None, None, -1)),
    "rows masked": lambda p: p.assign(y_allocation=p.y_allocation.where(p.y_obs > 1)),
    "columns swapped": lambda p: p.isel(y_column=[1, 0]),
    "one column": lambda p: p.isel(y_column=0),
    "stacked": lambda p: p.stack(sample=("chain", "draw")),
    "joined along a new dim": lambda p: xr.concat([p, p], "run"),
}


@pytest.mark.parametrize("how", SPOILED)
def test_a_spoiled_trace_is_refused(fitted, how):
    model, posterior = fitted
    with pytest.raises(ValueError, match=r"chain and draw|Every draw"):
        oas.cluster_summary(wrap(SPOILED[how](posterior)), model=model)


def test_some_rows_need_no_model(fitted):
    posterior, rows = fitted[1], [4, 1, 2]
    expected = oas.similarity(wrap(posterior)).values[np.ix_(rows, rows)]
    np.testing.assert_array_equal(oas.similarity(wrap(posterior.isel(y_obs=rows))), expected)
    for some in (rows, [5, 4, 3, 2, 1], [5]):
        cut = posterior.isel(y_obs=some)
        tidy = np.apply_along_axis(in_order_of_appearance, 2, cut["y_allocation"].values)
        expected = oas.partition(wrap(cut.assign(y_allocation=(cut["y_allocation"].dims, tidy))))
        np.testing.assert_array_equal(oas.partition(wrap(cut)), expected)


def test_fits_that_read_the_data_differently_cannot_be_joined():
    table = pd.DataFrame({"x": np.exp(np.random.default_rng(0).normal(size=40))})
    fits = [
        sample(model_of(None, oas.TableKernel(kind), table), 20, 20)
        for kind in ("positive", "positive", "real")
    ]

    def joined(*parts):
        names = ("posterior", "constant_data", "observed_data")
        groups = {x: xr.concat([get_group(y, x) for y in parts], "chain", "all") for x in names}
        return xr.DataTree.from_dict(groups)

    assert oas.density(joined(*fits[:2]), table[:1]).sizes["chain"] == 2
    with pytest.raises(ValueError, match="joins fits of 'y' that read the data in different"):
        oas.density(joined(*fits[1:]), table[:1])


def test_a_trace_that_is_read_in_chunks(fitted):
    model, posterior = fitted
    chunked = wrap(posterior.chunk(draw=30))
    expected = oas.summary(wrap(posterior), model=model)
    pd.testing.assert_frame_equal(oas.summary(chunked, model=model), expected)
    assert oas.groups(chunked, model=model).posterior.equals(
        oas.groups(wrap(posterior), model=model).posterior
    )
