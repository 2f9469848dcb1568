"""Binding `RegressionKernel` to units: the covariates' coordinates, and the priors' scales."""

import functools
from collections.abc import Hashable
from dataclasses import replace

import numpy as np
import pytensor.tensor as pt

from pymc_oas._types import Array
from pymc_oas.kernels.hyperparameters import Hyperparameters
from pymc_oas.kernels.normal.smoothing import SMOOTHING
from pymc_oas.kernels.regression.curves import Curves, ResidualSpread, products_by_unit
from pymc_oas.kernels.table.levels import LEAST_SHARE_OF_NOISE
from pymc_oas.tables.schema import Schema
from pymc_oas.tables.units import Units

_MOST_COVARIATES = 40  # since each unit has its own coefficients
_DEPENDENT = 1e-6  # the share of a column's length that the ones before it leave, at least
# The fit that sets the priors' scales may be rough, so it takes a sample of units and few steps.
_MOST_UNITS = 2000
_EM_STEPS = 50
_DEFAULT_A0 = 1.0  # a weak prior on the noise, worth two rows
_LEAST_RESIDUAL = 1e-12  # of the response's variance, so that an exact fit leaves some noise


def orthonormalising_root(X: Array, names: tuple[Hashable, ...]) -> Array:
    """Return R such that the columns of X / R are orthogonal, each with a mean square of 1.

    An intercept is taken first, so that the others are centred.
    """
    if X.shape[1] > _MOST_COVARIATES:
        raise ValueError(
            f"`X` has {X.shape[1]} columns, and with `units` the limit is {_MOST_COVARIATES}, as "
            "each unit has its own coefficients. Drop some."
        )
    varies = np.ptp(X, axis=0) > 0
    order = np.argsort(varies, kind="stable")
    factor = np.zeros((len(order), len(order)))  # square, also with fewer rows than columns
    factor[: len(X)] = np.linalg.qr(X[:, order] / np.sqrt(len(X)), mode="r")
    is_dependent = np.abs(np.diag(factor)) <= _DEPENDENT * np.linalg.norm(factor, axis=0)
    if is_dependent.any():
        name = names[order[is_dependent.argmax()]]
        raise ValueError(
            f"The column {name!r} of `X` follows from others, or "
            "nearly so, and a unit's coefficients could not be told apart. Drop it. If it is a "
            "power of a year, subtract the first year first."
        )
    root = np.empty(factor.shape)
    root[np.ix_(order, order)] = factor * np.sign(np.diag(factor))[:, None]
    return root


def _one_class(design: Array, response: Array, units: Units) -> tuple[Array, Array, float]:
    """Fit a single class by EM, with coefficients that vary independently between the units.

    Return the coefficients' means, their variances, and the variance of the noise.
    """
    chosen = np.random.default_rng(0).permutation(len(units))[:_MOST_UNITS]
    rows, units = units.select(chosen)
    design = design[rows]
    response = response[rows]

    # EM works on what one line through all the rows leaves.
    is_seen = ~np.isnan(response)
    pooled = np.linalg.lstsq(design[is_seen], response[is_seen])[0]
    response = response - design @ pooled
    products, pulls = products_by_unit(design, response, units)

    total = float(np.nanvar(response)) or 1.0
    mean = np.zeros(len(pooled))
    variances = np.full(len(pooled), total)
    noise = total / 2
    for _ in range(_EM_STEPS):
        # The posterior covariance and mean of each unit's coefficients.
        spreads = np.linalg.inv(products / noise + np.diag(1 / variances))
        centres = np.einsum("uij,uj->ui", spreads, pulls / noise + mean / variances)
        # The class that best explains those.
        mean = centres.mean(axis=0)
        variances = centres.var(axis=0) + np.diagonal(spreads, axis1=1, axis2=2).mean(axis=0)
        residuals = response - np.sum(design * centres[units.codes], axis=1)
        squares = np.nansum(residuals**2) + np.sum(products * spreads)
        noise = max(squares / is_seen.sum(), _LEAST_RESIDUAL * total)
    return pooled + mean, variances, noise


def _defaults(design: Array, units: Units, rows: Array) -> dict[str, Array]:
    """Return the hyperparameters that are scaled to the data, from the fit of a single class."""
    mean, variances, noise = _one_class(design, rows[:, 0], units)
    noise_of_a_unit = noise / units.sizes.mean()  # in each coefficient, roughly
    return {
        "mu0": mean,
        "variance": np.maximum(variances, noise_of_a_unit),
        "floor": np.maximum(SMOOTHING**2 * variances, LEAST_SHARE_OF_NOISE * noise_of_a_unit),
        "b0": np.array(_DEFAULT_A0 * noise),
    }


def bind_curves(
    schema: Schema, hyper: Hyperparameters, X: Array, names: tuple[Hashable, ...]
) -> Curves:
    """Return the kernel, and settle its hyperparameters. The base's scale is always learned."""
    assert hyper.units is not None
    given = hyper.inputs
    if "root" in given:
        raise ValueError(
            "`lam0` cannot go with `units`: how far the classes' coefficients spread is then "
            "learned. Omit it."
        )
    if hyper.observed is None:
        raise ValueError("With `units`, RegressionKernel needs `observed` data. Pass the response.")
    curves = Curves(schema, names=names, root=orthonormalising_root(X, names))
    if "beta0" in given:
        beta0 = given.pop("beta0")
        if isinstance(beta0, np.ndarray):
            curves.check_beta0(beta0.shape)
        given["mu0"] = pt.as_tensor(curves.root) @ (beta0 * np.ones(len(names)))
    hyper.learn_all()
    defaults = functools.partial(_defaults, curves.orthonormal(X), hyper.units)
    hyper.scale(defaults, "mu0", "variance", "floor", "b0")
    hyper.fix(a0=_DEFAULT_A0)
    curves.coefficients.settle(hyper, np.asarray)
    hyper.learn("within", ResidualSpread())
    return replace(curves, learned=hyper.learned)
