"""Symbolic special functions."""

import pytensor.tensor as pt

from pymc_oas._types import Tensor

_STIRLING_FROM = 1e4  # from here on, a difference of log Gammas loses more digits than the series


def log_rising(x: Tensor, n: Tensor) -> Tensor:
    """Return the log of Gamma(x + n) / Gamma(x), accurately also where x dwarfs n."""
    small = pt.minimum(x, _STIRLING_FROM)
    large = pt.maximum(x, _STIRLING_FROM)
    stirling = (large - 0.5) * pt.log1p(n / large) + n * (pt.log(large + n) - 1)
    stirling -= n / (12 * large) / (large + n)
    return pt.switch(x < _STIRLING_FROM, pt.gammaln(small + n) - pt.gammaln(small), stirling)


def log_beta_densities(
    count: Tensor, log_v: Tensor, log_rest: Tensor, a: Tensor, b: Tensor
) -> Tensor:
    """Return the joint log density of `count` independent draws v from Beta(a, b).

    `log_v` is the sum of their log v, and `log_rest` the sum of their log(1 - v).
    """
    return (a - 1) * log_v + (b - 1) * log_rest - count * (pt.gammaln(a) - log_rising(b, a))
