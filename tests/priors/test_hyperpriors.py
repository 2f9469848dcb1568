"""Random hyperparameters against enumeration and quadrature."""

import functools

import exact
import numpy as np
import pymc as pm
import pytest
from checks import assert_means, assert_partitions
from harness import flat, sample
from scipy import stats

import pymc_oas as oas

# A prior as a function of h ~ Beta(2, 2), and its EPPF.
PRIORS = {
    "concentration": (lambda h: oas.DirichletProcess(4 * h), lambda h: exact.pitman_yor(0, 4 * h)),
    "discount": (lambda h: oas.PitmanYor(h, 0.3), lambda h: exact.pitman_yor(h, 0.3)),
    "gamma": (lambda h: oas.FiniteDirichlet(4, 2 * h), lambda h: exact.finite(4, 2 * h)),
    "law-of-m": (
        lambda h: oas.MixtureOfFiniteMixtures(pm.Poisson.dist(6 * h), lambda m: 4 * h / m),
        lambda h: exact.mixed_finite(
            exact.positive(stats.poisson(6 * h)), lambda m: 4 * h / m, largest=50
        ),
    ),
    "geometric": (
        lambda h: oas.GeometricProcess(3, 1 + 6 * h),
        lambda h: exact.geometric(3, 1 + 6 * h),
    ),
    "sticks": (
        lambda h: oas.StickBreaking(2, 6 * h, m=5),
        lambda h: exact.independent_sticks(exact.beta_moment(2, 6 * h), lambda j: float(j == 5), 5),
    ),
    "probit": (
        lambda h: oas.ProbitStickBreaking(1 - 2 * h, 0.5 + h),
        lambda h: exact.independent_sticks(exact.probit_moment(1 - 2 * h, 0.5 + h), largest=80),
    ),
}


def check(model, joint_given, draws=10_000, **options):
    nodes, weights, joints = exact.over(stats.beta(2, 2), joint_given, points=16)
    joints *= weights[:, None] / (weights @ joints).sum()
    idata = sample(model, draws, 500, **options)
    assert_partitions(flat(idata, "y_allocation"), joints.sum(axis=0))
    # The last of these shows whether h and the partition inform one another as they should.
    h, k = flat(idata, "h"), exact.partitions().max(axis=1) + 1
    both = (h - 0.5) * (flat(idata, "y_n_clusters") - joints.sum(axis=0) @ k)
    together = (nodes - 0.5) @ joints @ (k - joints.sum(axis=0) @ k)
    expected = [nodes @ joints.sum(axis=1), nodes**2 @ joints.sum(axis=1), together]
    assert_means(np.column_stack([h, h**2, both]), expected)
    return idata


@pytest.mark.slow
@pytest.mark.parametrize("name", PRIORS)
def test_random_hyperparameter_of_the_prior(name):
    prior, eppf = PRIORS[name]
    with pm.Model() as model:
        h = pm.Beta("h", 2, 2)
        oas.Mixture("y", prior(h), oas.NormalKernel(*exact.HYPER), observed=exact.Y)
    marginal = functools.cache(exact.normal_marginal(exact.Y))
    idata = check(model, lambda h: exact.joint(eppf(h), marginal))
    assert "step_size" in idata.sample_stats  # NUTS
    if name == "concentration":
        check(model, lambda h: exact.joint(eppf(h), marginal), oas={"method": "slice"})


@pytest.mark.slow
def test_random_hyperparameters_of_the_kernel():
    with pm.Model() as model:
        h = pm.Beta("h", 2, 2)
        kernel = oas.NormalKernel(2 * h - 1, 0.2, 2, 3 * h)
        oas.Mixture("y", oas.DirichletProcess(), kernel, observed=exact.Y)

    def joint_given(h):
        marginal = exact.normal_marginal(exact.Y, 2 * h - 1, 0.2, 2, 3 * h)
        return exact.joint(exact.pitman_yor(0, 1), marginal)

    check(model, joint_given)


def test_unoccupied_components_do_not_slow_a_hyperparameter():
    """If spare slots were in the logp, 82 of them would pin b0 far more tightly than 15 do."""
    y, values = oas.datasets.galaxy(), []
    for slots in (15, 82):
        with pm.Model() as model:
            kernel = oas.NormalKernel(20, 0.01, 2, pm.Gamma("b0", 2, 1))
            oas.Mixture("y", oas.DirichletProcess(), kernel, observed=y, max_clusters=slots)
        point = model.initial_point(random_seed=1)
        values.append(model.compile_logp(mode="FAST_COMPILE")(point))
    assert np.isfinite(values[0])
    assert values[0] == pytest.approx(values[1])
