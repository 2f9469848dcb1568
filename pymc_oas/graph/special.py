"""Symbolic special functions."""

import pytensor.tensor as pt

from pymc_oas._types import Tensor


def log_rising(x: Tensor, n: Tensor) -> Tensor:
    """log of Gamma(x + n) / Gamma(x), accurate also where x dwarfs n."""
    small = pt.minimum(x, 1e4)
    large = pt.maximum(x, 1e4)
    stirling = (large - 0.5) * pt.log1p(n / large) + n * (pt.log(large + n) - 1)
    stirling -= n / (12 * large) / (large + n)
    return pt.switch(x < 1e4, pt.gammaln(small + n) - pt.gammaln(small), stirling)


def log_beta_densities(
    count: Tensor, log_v: Tensor, log_rest: Tensor, a: Tensor, b: Tensor
) -> Tensor:
    """The log density of iid Beta(a, b) draws, from the sums of log v and of log(1 - v)."""
    return (a - 1) * log_v + (b - 1) * log_rest - count * (pt.gammaln(a) - log_rising(b, a))
