"""Running chosen moves on their own, without PyMC's loop."""

import functools

import arviz as az
import exact
import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr
from scipy import stats

import pymc_oas as oas
from pymc_oas._compat import PYMC_6, get_group
from pymc_oas.engine.labels import relabel
from pymc_oas.engine.runner import Schedule, sweep
from pymc_oas.engine.runtime.native import entry
from pymc_oas.engine.runtime.structs import Matrix
from pymc_oas.engine.state import Move

_POISSON = exact.positive(stats.poisson(2.5))
_UNIFORM = exact.positive(stats.randint(2, 5))


def _beta_sticks(a, b, ends=lambda j: 0.0):
    return exact.independent_sticks(exact.beta_moment(a, b), ends)


# Each prior, and a function that gives its EPPF.
PRIORS = {
    "dp": (lambda: oas.DirichletProcess(), lambda: exact.pitman_yor(0, 1)),
    "dp-small": (lambda: oas.DirichletProcess(0.2), lambda: exact.pitman_yor(0, 0.2)),
    "py": (lambda: oas.PitmanYor(0.3, 0.7), lambda: exact.pitman_yor(0.3, 0.7)),
    "py-negative": (lambda: oas.PitmanYor(0.25, -0.15), lambda: exact.pitman_yor(0.25, -0.15)),
    "finite": (lambda: oas.FiniteDirichlet(3), lambda: exact.finite(3, 1)),
    "finite-sparse": (lambda: oas.FiniteDirichlet(5, 0.3), lambda: exact.finite(5, 0.3)),
    "gnedin": (
        lambda: oas.MixtureOfFiniteMixtures(oas.Gnedin(0.1)),
        lambda: exact.mixed_finite(exact.gnedin(0.1)),
    ),
    "gnedin-gamma": (
        lambda: oas.MixtureOfFiniteMixtures(oas.Gnedin(0.6), 0.4),
        lambda: exact.mixed_finite(exact.gnedin(0.6), lambda m: 0.4),
    ),
    "mfm-poisson": (
        lambda: oas.MixtureOfFiniteMixtures(pm.Poisson.dist(2.5), 1.7),
        lambda: exact.mixed_finite(_POISSON, lambda m: 1.7, 100),
    ),
    "mfm-sparse": (
        lambda: oas.MixtureOfFiniteMixtures(pm.Geometric.dist(0.2), lambda m: 1.5 / m),
        lambda: exact.mixed_finite(stats.geom(0.2).pmf, lambda m: 1.5 / m, 500),
    ),
    "ngg": (
        lambda: oas.NormalizedGeneralizedGamma(0.4, 1),
        lambda: exact.generalized_gamma(0.4, 1),
    ),
    "pym": (
        lambda: oas.PitmanYorMultinomial(4, 0.3, 0.7),
        lambda: exact.pitman_yor_multinomial(4, 0.3, 0.7),
    ),
    "pym-wide": (
        lambda: oas.PitmanYorMultinomial(15, 0.35, -0.1),
        lambda: exact.pitman_yor_multinomial(15, 0.35, -0.1),
    ),
    "geometric": (lambda: oas.GeometricProcess(), lambda: exact.geometric(1, 1)),
    "geometric-ab": (lambda: oas.GeometricProcess(3, 2), lambda: exact.geometric(3, 2)),
    "esb": (lambda: oas.ExchangeableStickBreaking(1, 2, 3), lambda: exact.exchangeable(1, 2, 3)),
    "sticks": (lambda: oas.StickBreaking(2, 3), lambda: _beta_sticks(2, 3)),
    "sticks-py": (
        lambda: oas.StickBreaking(0.8, lambda j: 0.9 + 0.2 * j),
        lambda: exact.pitman_yor(0.2, 0.9),
    ),
    "sticks-fixed": (
        lambda: oas.StickBreaking(lambda j: j / 2, 1.5, m=4),
        lambda: _beta_sticks(lambda j: j / 2, 1.5, lambda j: float(j == 4)),
    ),
    "sticks-random": (
        lambda: oas.StickBreaking(1.5, 2, m=pm.DiscreteUniform.dist(2, 4)),
        lambda: _beta_sticks(1.5, 2, exact.hazard(_UNIFORM)),
    ),
    "sticks-gnedin": (
        lambda: oas.StickBreaking(1, 2, m=oas.Gnedin(0.4)),
        lambda: _beta_sticks(1, 2, exact.hazard(exact.gnedin(0.4))),
    ),
    "probit": (
        lambda: oas.ProbitStickBreaking(-0.3, 1.4),
        lambda: exact.independent_sticks(exact.probit_moment(-0.3, 1.4)),
    ),
}
SIZE_BIASED = list(PRIORS)[:11]  # those with an urn scheme, which the multinomial lacks
INDEXED = list(PRIORS)[13:]


@functools.cache
def eppf_of(name):
    return functools.cache(PRIORS[name][1]())


@functools.cache
def law_of(name):
    return exact.posterior(eppf_of(name))


def model_of(prior, kernel=None, y=exact.Y, **options):
    prior = PRIORS[prior][0]() if isinstance(prior, str) else prior
    with pm.Model() as model:
        oas.Mixture("y", prior, kernel or oas.NormalKernel(*exact.HYPER), observed=y, **options)
    return model


def chain_of(model, **options):
    """The engine's chain at a starting point, and the moves of the chosen method."""
    step = oas.OrderedAllocationSampler(model=model, rng=1, **options)
    chain = step._bridge.read(model.initial_point(random_seed=1))
    step.stop_tuning()
    return chain, step._moves(chain)


@entry
def _record(schedule: Schedule, out: Matrix) -> None:
    chain = schedule.chain
    for t in range(len(out)):
        sweep(schedule, 1)
        relabel(schedule.labeller)
        for i in range(chain.n):
            out[t, i] = chain.labels[i]
        out[t, chain.n] = chain.clusters.log_weights[0]
        out[t, chain.n + 1] = chain.clusters.m
        for c in range(chain.kernel.atom_size):
            out[t, chain.n + 2 + c] = chain.atoms[0, c]


def run(chain, moves, sweeps=150_000):
    """Per sweep: the allocation, the first row's weight, m, and the first row's atom.

    A move may be given as its class.
    """
    schedule = Schedule(chain, [m if isinstance(m, Move) else m(chain) for m in moves])
    chain.tuner.tuning = True
    sweep(schedule, 1000)
    chain.tuner.tuning = False
    out = np.empty((sweeps, chain.n + 2 + chain.kernel.atom_size))
    _record(schedule, out)
    return out[:, : chain.n], np.exp(out[:, chain.n]), out[:, chain.n + 1], out[:, chain.n + 2 :]


def sample(model, draws=1000, tune=200, chains=1, random_seed=1, **options):
    options = {"cores": 1, "progressbar": False, "compute_convergence_checks": False} | options
    return pm.sample(
        draws, tune=tune, chains=chains, model=model, random_seed=random_seed, **options
    )


def flat(idata, name):
    """A posterior variable with its chains end to end."""
    values = idata.posterior[name].values
    return values.reshape(-1, *values.shape[2:])


def without_records(idata):
    """As format 1 would have it, so that every answer comes from the model."""
    groups = {name: get_group(idata, name) for name in ("posterior", "observed_data")}
    return xr.DataTree.from_dict(groups) if PYMC_6 else az.InferenceData(**groups)


def slow_but_for(quick, cases):
    """Parameters for a test, marked as slow but for one of them, or a set."""
    quick = quick if isinstance(quick, set) else {quick}
    return [pytest.param(case, marks=[pytest.mark.slow] * (case not in quick)) for case in cases]


# One of each family. The slow tests have the rest.
EACH_PRIOR = slow_but_for({"py", "gnedin", "ngg", "pym", "geometric-ab", "esb", "sticks"}, PRIORS)


def walk(model, steps, draws, tune=300):
    """Step by hand. Every variable of the point, by its name without the mixture's."""
    point, points = model.initial_point(1), []
    for _ in range(tune + draws):
        for step in steps:
            point = step.step(point)[0]
        points.append(point)
    return {name[2:]: np.array([p[name] for p in points[tune:]]) for name in point}


def steps_of(model, method):
    """The whole sampler under a method, or the "separate" steps."""
    if method != "separate":
        return [oas.OrderedAllocationSampler(model=model, rng=1, method=method, sweeps=3)]
    steps = oas.gibbs_steps(model["y"], model=model)
    for step in steps:
        step._start_chain(np.random.default_rng(1))
    return steps


METHODS = ["auto", "ordered", "marginal", "slice", "separate"]


def codebook_of(**rows):
    """A codebook with these cells, and all others empty. A row may be just its kind."""
    rows = {name: {"kind": row} if isinstance(row, str) else row for name, row in rows.items()}
    fields = ["kind", "resolution", "lower", "upper", "spikes", "follows"]
    return pd.DataFrame.from_dict(rows, "index", object, fields)
