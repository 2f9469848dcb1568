"""What a prior says of the number of clusters, before any data."""

import math
from collections.abc import Sequence

import numpy as np
import scipy
import xarray as xr

from pymc_oas._types import Array, Seed
from pymc_oas.analysis.fit.fit import Fit
from pymc_oas.analysis.fit.from_model import site_of
from pymc_oas.inputs.parameters import real_number, whole_number
from pymc_oas.model.simulation import simulate_counts
from pymc_oas.priors.base import Prior

_LARGEST_K = 1000  # the cost of a draw grows as the square of its k
# A fit's prior is drawn from so often that the draws times the largest k squared are `_WORK`.
_WORK = 2e7
_FEWEST_DRAWS = 500
_MOST_DRAWS = 20_000
_MARGIN = 1e-9  # relative. No finite concentration gives a mean of just 1 or n clusters
_LARGEST_LOG = 60  # in size, of the concentration plus the discount: the root lies within this


def shares_up_to(counts: Array, top: int) -> Array:
    """Return the share of `counts` that has each value from 1 to `top`."""
    capped = np.minimum(counts, top + 1).astype(int)
    tallies = np.bincount(capped, minlength=top + 2)
    return tallies[1:-1] / len(counts)


def _recorded_shares(tallies: Sequence[int], largest: int, top: int) -> Array:
    """Return the share of each value from 1 to `top` in some tallies, with NaN past `largest`."""
    counts = np.repeat(np.arange(len(tallies)), tallies)
    return np.where(np.arange(top) < largest, shares_up_to(counts, top), np.nan)


def prior_shares(fit: Fit, top: int) -> list[Array]:
    """Return a fit's prior probabilities of k, and then of m, for the values from 1 to `top`.

    They are NaN beyond what the trace records.
    """
    prior = fit.records.prior()
    if isinstance(prior, dict):  # tallies of draws from a prior with hyperpriors
        return [_recorded_shares(x, prior["largest"], top) for x in (prior["k"], prior["m"])]
    if prior is None:
        site = site_of(fit)
        prior = site.prior
        inputs = site.prior_inputs
    else:
        inputs = prior.inputs()
    draws = int(np.clip(_WORK // top**2, _FEWEST_DRAWS, _MOST_DRAWS))
    rng = np.random.default_rng(0)
    k, m = simulate_counts(prior, inputs, fit.n, draws, min(top, fit.n), rng)
    return [shares_up_to(k, top), shares_up_to(m, top)]


def prior_n_clusters(
    prior: Prior, n: int, *, draws: int = 50_000, random_seed: Seed = None
) -> xr.DataArray:
    """Return the prior distribution of the number of clusters among n rows, by simulation.

    Parameters
    ----------
    prior : prior on the weights
        Such as `DirichletProcess()`. Random hyperparameters are drawn from their hyperpriors,
        2,000 times at most.
    n : int
        The number of rows.
    draws : int, default 50,000
        How many partitions to simulate.
    random_seed : int or Generator, optional
        The seed of the simulation.

    Returns
    -------
    DataArray with dim `n_clusters`
        The probability of each k. It stops at 1,000, so the sum falls short of 1 by P(k > 1000).

    Examples
    --------
    >>> chances = oas.prior_n_clusters(oas.DirichletProcess(1.0), 82, random_seed=1)
    >>> mean = (chances * chances["n_clusters"]).sum()
    >>> round(float(mean))
    5
    """
    if not isinstance(prior, Prior):
        raise TypeError(f"`prior` must be a prior such as oas.DirichletProcess(), not {prior!r}.")
    n = whole_number("n", n)
    draws = whole_number("draws", draws)
    largest = min(n, _LARGEST_K)
    rng = np.random.default_rng(random_seed)
    k, _ = simulate_counts(prior, prior.inputs(), n, draws, largest, rng)
    shares = np.bincount(k)[1 : largest + 1] / draws
    values_of_k = np.arange(1, len(shares) + 1)
    return xr.DataArray(shares, [("n_clusters", values_of_k)], name="probability")


def _mean_k(room: float, discount: float, n: int) -> float:
    """Return E[k] under a Pitman-Yor process whose concentration is `room` less the discount."""
    terms = 1 / (room + (1 - discount) + np.arange(n - 1))
    if discount == 0:
        return 1 + room * terms.sum()
    return 1 + room * math.expm1(np.log1p(discount * terms).sum()) / discount


def concentration_for(n_clusters: float, n: int, *, discount: float = 0.0) -> float:
    """Return the concentration at which n rows have this many clusters on average, a priori.

    Parameters
    ----------
    n_clusters : float
        The prior mean that you want for the number of clusters, strictly between 1 and n.
    n : int
        The number of rows.
    discount : float, default 0
        The discount of a `PitmanYor`, or 0 for a `DirichletProcess`.

    Returns
    -------
    float
        The concentration to give that prior.

    Examples
    --------
    >>> concentration = oas.concentration_for(5, n=82)
    >>> prior = oas.DirichletProcess(concentration)
    >>> round(concentration, 1)
    1.0
    """
    n = whole_number("n", n)
    discount = real_number("discount", discount)
    if not 0 <= discount < 1:
        raise ValueError(f"`discount` must be at least 0 and below 1, not {discount}.")
    if not 1 + _MARGIN < real_number("n_clusters", n_clusters) < n * (1 - _MARGIN):
        raise ValueError(f"`n_clusters` must lie strictly between 1 and n = {n}, not {n_clusters}.")

    def excess(log_room: float) -> float:
        return _mean_k(math.exp(log_room), discount, n) - n_clusters

    log_room = scipy.optimize.brentq(excess, -_LARGEST_LOG, _LARGEST_LOG)
    return math.exp(log_room) - discount
