"""Joint-distribution tests (Geweke, 2004).

A step that redraws the data from the likelihood runs beside the samplers. If all are right, the
chain follows the prior, whose moments are known.
"""

import numpy as np
import pymc as pm
import pytest
from checks import assert_means
from harness import flat, sample
from pymc.step_methods.compound import BlockedStep

import pymc_oas as oas
from pymc_oas._compat import ChainSetup

N = 5
COVARIATE = np.linspace(-1, 1, N)
MEAN_K = (1 / np.arange(1, N + 1)).sum()  # under DirichletProcess(1)


class Redraw(ChainSetup, BlockedStep):
    """Sets one variable to `draw(point, rng)`."""

    stats_dtypes_shapes = {}
    default_blocked = True

    def __init__(self, vars, draw, model):
        self.vars, self.draw = [model.rvs_to_values[vars[0]]], draw

    def _start_chain(self, rng):
        self.rng = rng

    def step(self, point):
        return point | {self.vars[0].name: self.draw(point, self.rng)}, [{}]


def redraw(model, name, draw):
    return Redraw([model[name]], draw=draw, model=model)


@pytest.mark.slow
def test_a_latent_mixture():
    with pm.Model() as model:
        effect = oas.Mixture("u", oas.DirichletProcess(), oas.NormalKernel(1, 2, 4, 3), shape=N)
        pm.Normal("z", effect, 1.5)
    step = redraw(model, "z", lambda point, rng: rng.normal(point["u"], 1.5))
    idata = sample(model, 20_000, 500, step=[step])
    u, z, mu = flat(idata, "u") - 1, flat(idata, "z") - 1, flat(idata, "u_mu")[:, 0] - 1
    # E[sigma^2] = 1 and Var(mu) = 1/2. Two rows share a cluster half of the time.
    moments = [
        (flat(idata, "u_n_clusters"), MEAN_K),
        (flat(idata, "u_weights")[:, 0], 0.5),
        (flat(idata, "u_sigma")[:, 0] ** 2, 1),
        (mu**2, 0.5),
        (u.mean(axis=1), 0),
        ((u**2).mean(axis=1), 1.5),
        (u[:, 0] * u[:, 4], 0.25),
        ((u * z).mean(axis=1), 1.5),
        (mu * u[:, 0], 0.5),
    ]
    assert_means(np.column_stack([series for series, _ in moments]), [mean for _, mean in moments])


@pytest.mark.slow
def test_a_kernel_with_shared_parameters():
    with pm.Model() as model:
        slope, scale = pm.Normal("slope", 0.5, 1), pm.LogNormal("scale", 0, 0.3)
        spread = pm.LogNormal("spread", 0, 0.3)
        kernel = oas.CustomKernel(
            lambda level: pm.Normal.dist(level + slope * COVARIATE, scale),
            level=pm.Normal.dist(0, spread),
        )
        oas.Mixture("y", oas.DirichletProcess(), kernel, shape=N)

    def draw(point, rng):
        mean = point["y_level"][point["y_allocation"]] + point["slope"] * COVARIATE
        return rng.normal(mean, np.exp(point["scale_log__"]))

    idata = sample(model, 15_000, 500, step=[redraw(model, "y", draw)])
    slope, level, y = flat(idata, "slope") - 0.5, flat(idata, "y_level")[:, 0], flat(idata, "y")
    logs = np.log([flat(idata, "scale"), flat(idata, "spread")])
    variance = np.exp(2 * 0.3**2)
    moments = [
        (flat(idata, "y_n_clusters"), MEAN_K),
        (slope, 0),
        (slope**2, 1),
        *((values, 0) for values in logs),
        *((values**2, 0.09) for values in logs),
        (level**2, variance),
        (level * y[:, 0], variance),
        (level * y[:, 2], variance / 2),
        (slope * y[:, 4], 1),
        (y[:, 2] ** 2, 2 * variance),
    ]
    assert_means(np.column_stack([series for series, _ in moments]), [mean for _, mean in moments])


@pytest.mark.slow
def test_the_hyperparameters_of_exchangeable_sticks():
    """Its EPPF has no formula to enumerate with."""
    with pm.Model() as model:
        h = pm.LogNormal("h", 0, 0.5, shape=2)
        prior = oas.ExchangeableStickBreaking(h[0], 3 * h[1], 2)
        oas.Mixture("y", prior, oas.NormalKernel(1, 2, 4, 3), shape=N)

    def draw(point, rng):
        return rng.normal(*(point[name][point["y_allocation"]] for name in ("y_mu", "y_sigma")))

    logs = np.log(flat(sample(model, 15_000, 500, step=[redraw(model, "y", draw)]), "h"))
    assert_means(np.column_stack([logs, logs**2, logs.prod(axis=1)]), [0, 0, 0.25, 0.25, 0])
