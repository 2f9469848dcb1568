"""`CustomKernel` against the same model in plain PyMC, truncated to 20 sticks, under NUTS."""

import time

import numpy as np
import pandas as pd
import pymc as pm
from measure import DATA, PRIORS, Run, describe_machine, model_of, pooled, sample, show
from scipy import stats

import pymc_oas as oas

Y = DATA["galaxy"]
STICKS = 20


def timed(model, draws, tune):
    """The trace, its sampling time, and the rest of `pm.sample`, which is mostly compiling."""
    start = time.perf_counter()
    idata = sample(model, draws, tune)
    sampling = idata.posterior.attrs["sampling_time"]
    return idata, sampling, time.perf_counter() - start - sampling


def ours():
    kernel = oas.CustomKernel(
        lambda mu, sigma: pm.Normal.dist(mu, sigma),
        mu=pm.Normal.dist(20, 10),
        sigma=pm.LogNormal.dist(0, 0.7),
    )
    idata, sampling, rest = timed(model_of(Y, PRIORS["DP"], kernel), 10_000, 1000)
    k, deviance = (idata.posterior[name].values[0] for name in ("y_n_clusters", "y_deviance"))
    return pooled([Run(k, deviance, sampling)]) | {"sampling s": sampling, "compiling s": rest}


def truncated():
    """NUTS sums the allocation out, so k comes from drawing it afterwards, which is not timed."""
    with pm.Model() as model:
        weights = pm.StickBreakingWeights("w", 1.0, STICKS - 1)
        mu = pm.Normal("mu", 20, 10, shape=STICKS)
        sigma = pm.LogNormal("sigma", 0, 0.7, shape=STICKS)
        pm.NormalMixture("y", weights, mu, sigma=sigma, observed=Y)
    idata, sampling, rest = timed(model, 10_000, 1000)
    w, mu, sigma = (idata.posterior[name].values[0][:, None] for name in ("w", "mu", "sigma"))
    likelihood = stats.norm.pdf(Y[:, None], mu, sigma)
    labels = (w * likelihood / np.random.default_rng(0).exponential(size=likelihood.shape)).argmax(
        2
    )
    shares = np.eye(STICKS)[labels].mean(axis=1, keepdims=True)
    deviance = -2 * np.log((shares * likelihood).sum(axis=2)).sum(axis=1)
    scores = pooled([Run((shares > 0).sum(axis=(1, 2)), deviance, sampling)])
    divergences = float(idata.sample_stats["diverging"].sum())
    return scores | {"sampling s": sampling, "compiling s": rest, "divergences": divergences}


if __name__ == "__main__":
    describe_machine()
    table = pd.DataFrame({"CustomKernel": ours(), "20 sticks, NUTS": truncated()}).T
    show("Galaxy, one chain", table.assign(ratio=table["ESS(k)/s"] / table["ESS(k)/s"].iloc[1]))
