"""Data in every form, awkward data, and what is refused."""

import functools

import exact
import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr
from checks import assert_partitions
from families import PAIRS, X
from harness import PRIORS, chain_of, flat, model_of, run, sample

import pymc_oas as oas

CLEAN = np.array([3.0, 1, 4, 15, 9, 26, 5, 35, 8, 9, 7, 32])


def allocations(data, kernel=oas.NormalKernel):
    with pm.Model() as model:
        observed = data() if callable(data) else data
        oas.Mixture("y", oas.DirichletProcess(), kernel(), observed=observed)
    return flat(sample(model, 20, 0), "y_allocation")


reference = functools.cache(lambda: allocations(CLEAN))

FORMS = {
    "list": CLEAN.tolist(),
    "integers": CLEAN.astype(np.uint8),
    "float32": CLEAN.astype(np.float32),
    "big-endian": CLEAN.astype(">f8"),
    "strided": np.repeat(CLEAN, 3)[::3],
    "column": CLEAN[:, None],
    "unmasked": np.ma.masked_invalid(CLEAN),
    "series": pd.Series(CLEAN, index=list("zyxwvutsrqpo")),
    "repeated-index": pd.Series(CLEAN, index=[5] * 12),
    "multi-index": pd.Series(CLEAN, index=pd.MultiIndex.from_product([[1, 2], range(6)])),
    "dates": pd.Series(CLEAN, index=pd.date_range("2020-01-01", periods=12, tz="UTC")),
    "Int64": pd.Series(CLEAN, dtype="Int64"),
    "Float64-frame": pd.DataFrame({"v": CLEAN}, dtype="Float64"),
    "xarray": xr.DataArray(CLEAN, {"star": np.arange(12) * 10}),
    "data": lambda: pm.Data("values", CLEAN),
    "data-column": lambda: pm.Data("values", CLEAN[:, None].astype(int)),
    "times-1e9": CLEAN * 1e9,
    "times-1e-9": CLEAN * 1e-9,
    "plus-1e9": CLEAN + 1e9,
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_result_of_the_clean_array(form):
    np.testing.assert_array_equal(allocations(FORMS[form]), reference())


def test_units_of_each_column_do_not_matter():
    pairs = np.column_stack([CLEAN, CLEAN[::-1] ** 2])
    for covariance in ("full", "diagonal"):
        kernel = functools.partial(oas.MvNormalKernel, covariance=covariance)
        moved = allocations(pairs * [1e-9, 1] + [0, 1e9], kernel)
        np.testing.assert_array_equal(moved, allocations(pairs, kernel))
    design = np.column_stack([np.ones(12), pairs[:, 1]])
    moved = allocations(CLEAN * 1e9, lambda: oas.RegressionKernel(design + np.array([0, 1e6])))
    np.testing.assert_array_equal(moved, allocations(CLEAN, lambda: oas.RegressionKernel(design)))


def test_labels_and_dims_reach_the_trace():
    for form, dim, first in [("series", "y_obs", "z"), ("xarray", "star", 0)]:
        posterior = sample(model_of("dp", y=FORMS[form]), 2, 0).posterior
        assert posterior["y_allocation"][dim].values[0] == first
    with pm.Model(coords={"town": list("abcdef")}) as model:
        oas.Mixture("y", oas.DirichletProcess(), oas.NormalKernel(), observed=exact.Y, dims="town")
    assert sample(model, 2, 0).posterior["y_allocation"].sel(town="a").sum() == 0


AWKWARD = {
    "one": [3.0],
    "two": [1.0, 2.0],
    "ties": [1, 1, 1, 2, 2, 2, 2],
    "constant": [5.0] * 20,
    "zeros": [0.0] * 20,
    "outlier": [*np.linspace(-1, 1, 30), 1e12],
}


@pytest.mark.parametrize("data", AWKWARD)
@pytest.mark.parametrize("prior", ["dp", "gnedin", "geometric-ab", "probit"])
def test_awkward_data(data, prior):
    model = model_of(prior, oas.NormalKernel(), AWKWARD[data])
    for method in oas.steps.sampler.methods_for(PRIORS[prior][0]()):
        labels, weight, _, atom = run(*chain_of(model, method=method), 500)
        assert np.isfinite(atom).all()
        assert ((weight > 0) & (weight <= 1)).all()
        if data == "outlier":
            assert (labels[:, -1] > labels[:, :-1].max(axis=1)).all()
    assert np.isfinite(flat(sample(model, 5, 0), "y_deviance")).all()


def test_a_discount_near_one():
    law = exact.posterior(exact.pitman_yor(0.9, 0.5))
    for method in ("auto", "ordered", "marginal"):
        model = model_of(oas.PitmanYor(0.9, 0.5))
        assert_partitions(run(*chain_of(model, method=method), 60_000)[0], law)


@pytest.mark.parametrize("method", ["auto", "ordered", "marginal"])
def test_gnedin_when_every_point_is_alone(method):
    model = model_of("gnedin", oas.NormalKernel(0, 1e-12, 50, 1e-3), np.arange(10) * 1e3)
    idata = sample(model, 3000, oas={"method": method})
    assert (flat(idata, "y_n_clusters") == 10).all()
    assert flat(idata, "y_n_components").min() >= 10
    assert flat(idata, "y_n_components").max() > 2**63


@pytest.mark.parametrize("method", ["auto", "ordered"])
def test_a_tiny_geometric_stick_needs_no_storage(method):
    idata = sample(model_of(oas.GeometricProcess(100, 1e8)), 300, oas={"method": method})
    assert np.nanmax(flat(idata, "y_weights")) < 1e-5
    assert flat(idata, "y_n_clusters").mean() > 5.9


@pytest.mark.parametrize(
    ("prior", "options"),
    [
        (oas.StickBreaking(100, 1e8), {}),
        (oas.ExchangeableStickBreaking(1, 100, 1e8), {"method": "ordered"}),
        (oas.ProbitStickBreaking(-4.8, 0.01), {"method": "ordered"}),
        (oas.GeometricProcess(100, 1e8), {"method": "slice"}),
        (oas.PitmanYor(0.9, 1), {"method": "slice"}),
        (oas.PitmanYor(0.9, 1), {"size_biased": False}),
    ],
    ids=str,
)
def test_too_many_sticks_is_a_clear_error(prior, options):
    with pytest.raises(ValueError, match="more than 1,000,000 sticks"):
        sample(model_of(prior), oas=options)


@pytest.mark.parametrize(
    ("data", "message"),
    [
        ([1.0, -np.inf], "infinite.*row 1"),
        (["1.5", "2"], "text"),
        (pd.Series([1, "a"]), "text.*row 1"),
        (pd.Series(pd.date_range("2020-01-01", periods=2)), "real numbers"),
        ([1j, 2], "real numbers"),
        ([], "empty"),
        (3.0, "Pass a vector"),
        ("galaxy.csv", "Pass a vector"),
        (PAIRS, "MvNormalKernel"),
        (np.zeros((2, 2, 2)), r"shape \(2, 2, 2\)"),
        ([[1, 2], [3]], "differ in length"),
        (None, "`observed`"),
    ],
)
def test_bad_data_are_refused_and_leave_the_model_as_it_was(data, message):
    with pm.Model() as model, pytest.raises((ValueError, TypeError), match=message):
        oas.Mixture("y", oas.DirichletProcess(), oas.NormalKernel(), observed=data)
    assert not model.named_vars
    assert not model.coords


@pytest.mark.parametrize(
    ("declare", "message"),
    [
        (lambda: oas.DirichletProcess(0), "`concentration`.*positive"),
        (lambda: oas.DirichletProcess(np.nan), "`concentration`"),
        (lambda: oas.DirichletProcess("1"), "`concentration`.*numeric"),
        (lambda: oas.DirichletProcess([1, 2]), "`concentration`.*scalar"),
        (lambda: oas.DirichletProcess(pm.Gamma.dist(1, 1)), "model variable"),
        (lambda: oas.PitmanYor(1, 1), "`discount`"),
        (lambda: oas.PitmanYor(0.3, -0.3), "`concentration`.*minus the discount"),
        (lambda: oas.FiniteDirichlet(2.5), "`m`.*whole number"),
        (lambda: oas.FiniteDirichlet(3, -1), "`gamma`"),
        (lambda: oas.Gnedin(1), "`lam`"),
        (lambda: oas.MixtureOfFiniteMixtures(3), "FiniteDirichlet"),
        (lambda: oas.MixtureOfFiniteMixtures(pm.Normal.dist()), "`m`.*discrete"),
        (lambda: oas.MixtureOfFiniteMixtures(pm.DiscreteUniform.dist(-3, 0)), "`m`.*mass"),
        (lambda: oas.MixtureOfFiniteMixtures(oas.Gnedin(0.5), lambda m: -1), "`gamma`.*positive"),
        (lambda: oas.GeometricProcess(b=0), "`b`"),
        (lambda: oas.ExchangeableStickBreaking(np.inf), "`concentration`"),
        (lambda: oas.StickBreaking(lambda j: j - 1, 1), "`a`.*positive"),
        (lambda: oas.ProbitStickBreaking(sigma=0), "`sigma`"),
        (lambda: oas.NormalKernel(lam0=-1), "`lam0`"),
        (lambda: oas.RegressionKernel(X, lam0=[1, 2, 3]), "`lam0`"),
        (lambda: model_of(oas.DirichletProcess), "`prior`.*parentheses"),
        (lambda: model_of("dp", "normal"), "`kernel`"),
        (lambda: model_of("dp", max_clusters=0), "`max_clusters`"),
        (lambda: model_of("dp", shape=5), "`shape`"),
        (lambda: oas.Mixture("y", oas.DirichletProcess(), oas.NormalKernel()), "needs a model"),
    ],
)
def test_bad_arguments_are_refused(declare, message):
    with pytest.raises((ValueError, TypeError), match=message):
        declare()


def test_a_function_that_turns_bad_while_sampling_gives_its_error():
    with pytest.raises(ValueError, match=r"`b` of StickBreaking must be positive.* at 4"):
        sample(model_of(oas.StickBreaking(1, lambda j: 4 - j)))


def test_reprs():
    assert repr(oas.PitmanYor(0.3, 0.7)) == "PitmanYor(discount=0.3, concentration=0.7)"
    assert repr(oas.NormalKernel(a0=2)) == "NormalKernel(a0=2)"
    assert "Gnedin(lam=0.1)" in repr(oas.MixtureOfFiniteMixtures(oas.Gnedin(0.1)))
    model = model_of("dp")
    assert "y ~ Mixture(" in model.str_repr()
    assert "method='auto'" in repr(oas.OrderedAllocationSampler(model=model))


def test_datasets():
    assert oas.datasets.galaxy().shape == (82,)
    assert oas.datasets.faithful().shape == (272, 2)
    for simulate in (oas.datasets.bimodal, oas.datasets.leptokurtic):
        np.testing.assert_array_equal(simulate(3), simulate(3))
        assert simulate(3).shape == (100,)
        assert not np.array_equal(simulate(3), simulate(4))
