"""What a prior says of the number of clusters, before any data."""

import math
from typing import Any

import numpy as np
import scipy
import xarray as xr

from pymc_oas._types import Array
from pymc_oas.analysis.fit.fit import Fit
from pymc_oas.analysis.fit.from_model import site_of
from pymc_oas.inputs.parameters import real_number, whole_number
from pymc_oas.model.simulation import simulate_counts
from pymc_oas.priors.base import Prior

_LARGEST_K = 1000  # the cost of a draw grows as the square of its k


def shares_up_to(counts: Array, top: int) -> Array:
    """Of the values from 1 to `top`."""
    return np.bincount(np.minimum(counts, top + 1).astype(int), minlength=top + 2)[1:-1] / len(
        counts
    )


def prior_shares(fit: Fit, top: int) -> list[Array]:
    """The same for k and m under a fit's prior. NaN beyond what its trace records."""
    prior = fit.records.prior()
    if isinstance(prior, dict):
        drawn = [np.repeat(np.arange(len(prior[name])), prior[name]) for name in "km"]
        return [
            np.where(np.arange(top) < prior["largest"], shares_up_to(x, top), np.nan) for x in drawn
        ]
    if prior is None:
        site = site_of(fit)
    prior, inputs = (site.prior, site.prior_inputs) if prior is None else (prior, prior.inputs())
    draws = int(np.clip(2e7 // top**2, 500, 20_000))
    rng = np.random.default_rng(0)
    return [
        shares_up_to(x, top)
        for x in simulate_counts(prior, inputs, fit.n, draws, min(top, fit.n), rng)
    ]


def prior_n_clusters(
    prior: Prior, n: int, *, draws: int = 50_000, random_seed: Any = None
) -> xr.DataArray:
    """The prior distribution of the number of clusters among n rows, by simulation.

    Parameters
    ----------
    prior : prior on the weights
        Random hyperparameters are drawn from their hyperpriors, 2,000 times at most.
    n : int
    draws : int, default 50,000
    random_seed : int or Generator, optional

    Returns
    -------
    DataArray with dim ``n_clusters``
        The probability of each k. It stops at 1,000, so the sum falls short of 1 by P(k > 1000).
    """
    if not isinstance(prior, Prior):
        raise TypeError(f"`prior` must be a prior such as oas.DirichletProcess(), not {prior!r}.")
    n = whole_number("n", n)
    draws = whole_number("draws", draws)
    largest = min(n, _LARGEST_K)
    rng = np.random.default_rng(random_seed)
    k = simulate_counts(prior, prior.inputs(), n, draws, largest, rng)[0]
    shares = np.bincount(k)[1 : largest + 1] / draws
    return xr.DataArray(shares, [("n_clusters", np.arange(1, len(shares) + 1))], name="probability")


def _mean_k(room: float, discount: float, n: int) -> float:
    """E[k] under a Pitman-Yor process whose concentration is `room` less the discount."""
    terms = 1 / (room + (1 - discount) + np.arange(n - 1))
    if discount == 0:
        return 1 + room * terms.sum()
    return 1 + room * math.expm1(np.log1p(discount * terms).sum()) / discount


def concentration_for(n_clusters: float, n: int, *, discount: float = 0.0) -> float:
    """The concentration at which n rows have this many clusters on average, a priori.

    Parameters
    ----------
    n_clusters : float
        Strictly between 1 and n.
    n : int
    discount : float, default 0
        0 for `DirichletProcess`, else that of `PitmanYor`.

    Returns
    -------
    float

    Examples
    --------
    >>> prior = oas.DirichletProcess(oas.concentration_for(5, n=82))
    """
    n = whole_number("n", n)
    discount = real_number("discount", discount)
    if not 0 <= discount < 1:
        raise ValueError(f"`discount` must be at least 0 and below 1, not {discount}.")
    if not 1 + 1e-9 < real_number("n_clusters", n_clusters) < n * (1 - 1e-9):
        raise ValueError(f"`n_clusters` must lie strictly between 1 and n = {n}, not {n_clusters}.")
    log_room = scipy.optimize.brentq(
        lambda x: _mean_k(math.exp(x), discount, n) - n_clusters, -60, 60
    )
    return math.exp(log_room) - discount
