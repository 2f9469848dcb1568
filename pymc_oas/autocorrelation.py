"""The integrated autocorrelation time, as the paper estimates it."""

import math
import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy
import xarray as xr

from pymc_oas._types import Array


@dataclass(frozen=True, repr=False)
class IAT:
    """What `iat` returns.

    Attributes
    ----------
    tau : float
        1/2 plus the sum of the autocorrelations. T draws are worth T / (2 tau) independent ones.
    standard_error : float
        Sokal's, the root of 2 (2 window + 1) tau^2 / T.
    window : int
        The first lag that is left out of the sum.
    """

    tau: float
    standard_error: float
    window: int

    def __repr__(self) -> str:
        error = f"standard_error={self.standard_error:.2g}"
        return f"IAT(tau={self.tau:.4g}, {error}, window={self.window})"


def estimate(chains: Array) -> tuple[IAT, str | None]:
    """The IAT of a chain by draw array, and what is wrong with it, if anything."""
    length = chains.shape[1]
    total = chains.size
    constant = np.ptp(chains, axis=1) == 0
    if np.ptp(chains) == 0:
        return IAT(math.nan, math.nan, 0), "The chain is constant, so it has no IAT."
    # About the mean of all chains, so that chains which disagree do not look well mixed.
    centred = chains - chains.mean()
    size = scipy.fft.next_fast_len(2 * length, real=True)
    centred /= np.abs(centred).max()
    power = sum(np.abs(scipy.fft.rfft(chain, size)) ** 2 for chain in centred)
    covariance = scipy.fft.irfft(power, size)[:length]
    correlation = covariance / covariance[0]
    small = np.abs(correlation[1:]) < 2 / math.sqrt(total)
    window = 1 + int(np.argmax(small)) if small.any() else length
    tau = 0.5 + float(correlation[1:window].sum())
    result = IAT(tau, abs(tau) * math.sqrt(2 * (2 * window + 1) / total), window)
    if constant.any():
        return result, f"Chain {np.argmax(constant)} is constant, so the IAT cannot be trusted."
    if length < 10 * window or total < 100 * tau:
        return result, (
            f"A chain of {length} draws is too short for a window of {window}, so the IAT is "
            "likely too low. Run it for longer."
        )
    return result, None


def iat(x: Any) -> IAT:
    """Estimate the integrated autocorrelation time.

    It is 1/2 plus the autocorrelations up to the first lag at which one is smaller in size than
    2 / sqrt(T), for T draws in all.

    Parameters
    ----------
    x : array-like or DataArray
        One chain, or several as chain by draw.

    Returns
    -------
    IAT
        With ``tau``, ``standard_error`` and ``window``.

    Warns
    -----
    RuntimeWarning
        If a chain is constant, or too short for its window. If all draws are equal, tau is NaN.

    References
    ----------
    Kalli, Griffin and Walker (2011). Slice sampling mixture models.
    Sokal (1997). Monte Carlo methods in statistical mechanics.
    """
    if isinstance(x, xr.DataArray) and "draw" in x.dims:
        if extra := [dim for dim in x.dims if dim not in ("chain", "draw")]:
            raise ValueError(f"`x` has the dims {extra} besides chain and draw. Select one entry.")
        x = x.transpose(..., "draw")
    try:
        chains: Array = np.atleast_2d(np.ma.filled(np.ma.asarray(x, dtype=float), np.nan))
    except (TypeError, ValueError):
        raise TypeError("`x` must hold numbers, in chains of equal length.") from None
    if chains.ndim > 2 or chains.shape[1] < max(2, len(chains)) or not len(chains):
        raise ValueError(
            f"`x` has shape {np.shape(x)}. Pass the draws of one quantity, as a vector or as chain "
            "by draw, with at least two draws and no more chains than draws."
        )
    if not np.isfinite(chains).all():
        raise ValueError("`x` has NaN or infinite values. Pass a quantity that every draw has.")
    result, problem = estimate(chains)
    if problem:
        warnings.warn(problem, RuntimeWarning, stacklevel=2)
    return result
