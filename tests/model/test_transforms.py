"""A mixture follows its model through what PyMC can do to one."""

import exact
import numpy as np
import pymc as pm
import pytensor
import pytest
from checks import assert_partitions
from harness import flat, law_of, model_of, sample
from pymc.model.transform import optimization
from pymc.model.transform.conditioning import change_value_transforms
from scipy import stats

import pymc_oas as oas

GALAXY = oas.datasets.galaxy()


def declare(kernel, rows, as_data=False, prior=None, **options):
    with pm.Model() as model:
        rows = pm.Data("rows", rows) if as_data else rows
        oas.Mixture("y", prior or oas.DirichletProcess(), kernel, observed=rows, **options)
    return model


@pytest.mark.parametrize("as_data", [False, True])
def test_observe_refuses_stale_defaults(as_data):
    model = declare(oas.NormalKernel(), GALAXY, as_data)
    with pytest.raises(ValueError, match=r"pm.observe.*default hyperparameters.*pm.set_data"):
        sample(pm.observe(model, {"y": GALAXY * 1000}))
    same = sample(pm.observe(model, {"y": GALAXY}), 5, 0)
    np.testing.assert_array_equal(flat(same, "y_mu"), flat(sample(model, 5, 0), "y_mu"))


def test_observe_refuses_other_lengths_and_recoded_categories():
    with pytest.raises(ValueError, match="has 9 rows, but the mixture was declared with 82"):
        sample(pm.observe(declare(oas.NormalKernel(0, 1, 2, 2), GALAXY, True), {"y": GALAXY[:9]}))
    model = declare(oas.CategoricalKernel(), [1, 2, 3, 3])
    with pytest.raises(ValueError, match="positions in the list of categories"):
        sample(pm.observe(model, {"y": np.array([1, 1, 2, 2])}))


@pytest.mark.parametrize("declared", [{"rows": exact.Y * 9}, {"rows": None, "shape": 6}])
def test_observe_with_given_hyperparameters(declared):
    model = pm.observe(declare(oas.NormalKernel(*exact.HYPER), **declared), {"y": exact.Y})
    assert_partitions(flat(sample(model, 8000), "y_allocation"), law_of("dp"))


def test_do_on_the_data_brings_the_defaults_along():
    model = pm.do(declare(oas.NormalKernel(), GALAXY, True), {"rows": GALAXY * 1000})
    fresh = declare(oas.NormalKernel(), GALAXY * 1000, True)
    np.testing.assert_allclose(*(flat(sample(m, 5, 0), "y_mu") for m in (model, fresh)))


@pytest.mark.parametrize("name", ["freeze_dims_and_data", "freeze_model"])
def test_frozen_models(name):
    if not hasattr(optimization, name):
        pytest.skip(f"this PyMC has no {name}")
    model = declare(oas.NormalKernel(), GALAXY, True)
    frozen = getattr(optimization, name)(model)
    idata = sample(frozen, 5, 0)
    np.testing.assert_array_equal(flat(idata, "y_mu"), flat(sample(model, 5, 0), "y_mu"))
    np.testing.assert_array_equal(*(oas.density(idata, 20, model=m) for m in (model, frozen)))


def test_a_nested_mixture_with_a_hyperprior_from_the_parent():
    with pm.Model() as model:
        b0 = pm.Gamma("b0", 2, 2)
        with pm.Model("inner") as inner:
            oas.Mixture("y", oas.DirichletProcess(), oas.NormalKernel(b0=b0), observed=exact.Y)
    options = {"compile_kwargs": {"mode": "FAST_COMPILE"}}
    idata = sample(model, 5, 0, step=pm.Metropolis([b0], model=model, **options), **options)
    np.testing.assert_array_equal(*(oas.density(idata, 0, model=m) for m in (model, inner)))


@pytest.mark.slow
def test_single_precision():
    with pytensor.config.change_flags(floatX="float32"), pm.Model() as model:
        rows = np.array([-5.1, -4.9, -5.0, 5.2, 4.9, 5.0])
        effect = oas.Mixture("u", oas.DirichletProcess(), oas.NormalKernel(0, 0.01, 3, 1), shape=6)
        pm.Normal("z", effect, 0.2, observed=rows)
        spread, shift = pm.Gamma.dist(20, 4), pm.Normal("shift", 0, 0.1)
        kernel = oas.CustomKernel(
            lambda mu, spread: pm.Normal.dist(mu + shift, spread / 10),
            mu=pm.Normal.dist(0, spread),
            spread=spread,
        )
        oas.Mixture("y", oas.DirichletProcess(), kernel, observed=pm.Data("rows", rows))
        idata = sample(model, 200, 200)
        for name in ("u", "y"):
            assert oas.partition(idata, var_name=name).values.tolist() == [0, 0, 0, 1, 1, 1]
            low, high = oas.density(idata, [0, 5], var_name=name).mean(("chain", "draw"))
            assert high > 5 * low
            assert np.isfinite(oas.predict(idata, var_name=name)).all()


def test_a_zarr_trace_keeps_the_dims():
    zarr = pytest.importorskip("zarr")
    from pymc.backends.zarr import ZarrTrace

    try:
        trace = ZarrTrace(store=zarr.storage.MemoryStore(), draws_per_chunk=20)
    except RuntimeError:
        pytest.skip("this PyMC needs an older zarr")
    model = model_of("dp")
    idata = sample(model, 20, 0, trace=trace)
    assert idata.posterior["y_mu"].dims == ("chain", "draw", "y_cluster")
    assert list(oas.summary(idata).index) == ["y_n_clusters", "y_deviance"]
    expected = oas.density(sample(model, 20, 0), 0, model=model)
    np.testing.assert_array_equal(oas.density(idata, 0), expected)
    assert model.coords["y_cluster"] is None


def test_shapes_need_no_prior_draw():
    model = declare(oas.NormalKernel(), GALAXY, True, oas.DirichletProcess(50), max_clusters=8)
    with model:
        pm.Deterministic("twice", 2 * model["y_mu"])
    source = pm.model_to_graphviz(model).source
    assert "y_cluster (8)" in source and "y_obs (82)" in source
    assert model.eval_rv_shapes()["y_mu"] == (8,)


def test_what_the_sampler_cannot_follow_is_refused():
    model = model_of("dp")
    with pytest.raises(ValueError, match="'y_sigma' has been given a transform"):
        sample(change_value_transforms(model, {"y_sigma": pm.distributions.transforms.log}))
    with pytest.raises(ValueError, match="do not prune"):
        sample(pm.do(model, {}, prune_vars=True))
    with pytest.raises(TypeError, match="`observed` is random"):
        declare(oas.NormalKernel(), pm.Minibatch(GALAXY, batch_size=10))


@pytest.mark.filterwarnings("ignore:.*experimental")
def test_variables_with_named_axes_are_taken_by_their_values():
    import pymc.dims as pmd

    with pm.Model(coords={"row": range(6)}) as model:
        scale, rows = pmd.HalfNormal("scale"), pmd.Data("rows", exact.Y, dims="row")
        with pytest.raises(TypeError, match=r"`concentration`.*pymc.dims.*`.values`"):
            oas.DirichletProcess(scale)
        with pytest.raises(TypeError, match=r"`observed`.*pymc.dims.*`.values`"):
            oas.Mixture("y", oas.DirichletProcess(), oas.NormalKernel(), observed=rows)
        kernel = oas.CustomKernel(
            lambda mu: pm.Normal.dist(mu, scale.values), mu=pm.Normal.dist(0, 3)
        )
        oas.Mixture("y", oas.DirichletProcess(scale.values), kernel, shape=6)
    point = model.initial_point(1) | {"scale_log__": np.log(3.0)}
    logp = model.compile_logp(model["y"], mode="FAST_COMPILE")(point)
    mu = point["y_mu"][point["y_allocation"]]
    assert logp == pytest.approx(stats.norm.logpdf(point["y"], mu, 3).sum())
