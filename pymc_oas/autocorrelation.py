"""The integrated autocorrelation time, as the paper estimates it."""

import math
import warnings
from dataclasses import dataclass

import numpy as np
import scipy
import xarray as xr
from numpy.typing import ArrayLike

from pymc_oas._types import Array

# An estimate is trusted only if each chain spans so many windows, and all draws so many taus.
_FEWEST_WINDOWS = 10
_FEWEST_TAUS = 100


@dataclass(frozen=True, repr=False)
class IAT:
    """An estimate of the integrated autocorrelation time, as `iat` returns it.

    Attributes
    ----------
    tau : float
        1/2 plus the sum of the autocorrelations. T draws are worth T / (2 tau) independent ones.
    standard_error : float
        Sokal's standard error of `tau`: the root of 2 (2 window + 1) tau^2 / T.
    window : int
        The first lag that is left out of the sum.
    """

    tau: float
    standard_error: float
    window: int

    def __repr__(self) -> str:
        error = f"standard_error={self.standard_error:.2g}"
        return f"IAT(tau={self.tau:.4g}, {error}, window={self.window})"


def _autocorrelations(chains: Array) -> Array:
    """Return the autocorrelation at each lag from 0, pooled over a chain by draw array."""
    length = chains.shape[1]
    # About the mean of all chains, so that chains which disagree do not look well mixed.
    centred = chains - chains.mean()
    centred /= np.abs(centred).max()  # so that no square overflows or underflows
    size = scipy.fft.next_fast_len(2 * length, real=True)  # padded, so that no lag wraps around
    power = sum(np.abs(scipy.fft.rfft(chain, size)) ** 2 for chain in centred)
    covariance = scipy.fft.irfft(power, size)[:length]
    return covariance / covariance[0]


def _problem_with(result: IAT, chains: Array) -> str | None:
    """Return why an estimate from these chains cannot be trusted, or None if it can."""
    is_constant = np.ptp(chains, axis=1) == 0
    if is_constant.any():
        return f"Chain {np.argmax(is_constant)} is constant, so the IAT cannot be trusted."
    length = chains.shape[1]
    if length < _FEWEST_WINDOWS * result.window or chains.size < _FEWEST_TAUS * result.tau:
        return (
            f"A chain of {length} draws is too short for a window of {result.window}, so the IAT "
            "is likely too low. Run it for longer."
        )
    return None


def estimate(chains: Array) -> tuple[IAT, str | None]:
    """Return the IAT of a chain by draw array, and what is wrong with it, if anything."""
    if np.ptp(chains) == 0:
        return IAT(math.nan, math.nan, 0), "The chain is constant, so it has no IAT."
    total = chains.size
    correlation = _autocorrelations(chains)
    is_small = np.abs(correlation[1:]) < 2 / math.sqrt(total)  # within two standard errors of 0
    window = 1 + int(np.argmax(is_small)) if is_small.any() else len(correlation)
    tau = 0.5 + float(correlation[1:window].sum())
    standard_error = abs(tau) * math.sqrt(2 * (2 * window + 1) / total)
    result = IAT(tau, standard_error, window)
    return result, _problem_with(result, chains)


def _as_chains(x: ArrayLike | xr.DataArray) -> Array:
    """Return the user's draws as a chain by draw array of finite floats, or refuse them."""
    if isinstance(x, xr.DataArray) and "draw" in x.dims:
        extra = [dim for dim in x.dims if dim not in ("chain", "draw")]
        if extra:
            raise ValueError(f"`x` has the dims {extra} besides chain and draw. Select one entry.")
        x = x.transpose(..., "draw")
    try:
        values: Array = np.ma.filled(np.ma.asarray(x, dtype=float), np.nan)
    except (TypeError, ValueError):
        raise TypeError("`x` must hold numbers, in chains of equal length.") from None
    chains: Array = np.atleast_2d(values)
    n_chains, n_draws = chains.shape[:2]
    if chains.ndim > 2 or n_chains == 0 or n_draws < max(2, n_chains):
        raise ValueError(
            f"`x` has shape {np.shape(x)}. Pass the draws of one quantity, as a vector or as chain "
            "by draw, with at least two draws and no more chains than draws."
        )
    if not np.isfinite(chains).all():
        raise ValueError("`x` has NaN or infinite values. Pass a quantity that every draw has.")
    return chains


def iat(x: ArrayLike | xr.DataArray) -> IAT:
    """Estimate the integrated autocorrelation time of a quantity's draws.

    It is 1/2 plus the autocorrelations up to the first lag at which one is smaller in size than
    2 / sqrt(T), for T draws in all. So it is 1/2 for independent draws, and larger for a chain that
    mixes slowly.

    Parameters
    ----------
    x : array-like or DataArray
        The draws of one quantity: a vector for one chain, or an array of chain by draw for
        several. A variable of a trace, such as `idata.posterior["y_n_clusters"]`, must have no dims
        besides `chain` and `draw`. All values must be finite.

    Returns
    -------
    IAT
        A record with the estimate `tau`, its `standard_error`, and `window`, the first lag that is
        left out of the sum. T draws are worth T / (2 `tau`) independent ones.

    Warns
    -----
    RuntimeWarning
        If a chain is constant, or too short for its window. If all draws are equal, `tau` is NaN.

    References
    ----------
    Kalli, Griffin and Walker (2011). Slice sampling mixture models.
    Sokal (1997). Monte Carlo methods in statistical mechanics.

    Examples
    --------
    This chain repeats each value four times, so four of its draws are worth one independent draw.

    >>> rng = np.random.default_rng(1)
    >>> draws = np.repeat(rng.normal(size=20_000), 4)
    >>> round(2 * oas.iat(draws).tau)
    4
    """
    result, problem = estimate(_as_chains(x))
    if problem:
        warnings.warn(problem, RuntimeWarning, stacklevel=2)
    return result
