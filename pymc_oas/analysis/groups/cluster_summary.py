"""A table of what each cluster is like."""

from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
from scipy import sparse

from pymc_oas._types import Array, Values
from pymc_oas.analysis.display import Displayed
from pymc_oas.analysis.fit.components import Components
from pymc_oas.analysis.fit.covariates import observed_covariates
from pymc_oas.analysis.fit.fit import Fit
from pymc_oas.analysis.groups.glance import glance_at
from pymc_oas.analysis.groups.reference import Reference, shares
from pymc_oas.inputs.parameters import tails

_MOST_NUMBERS = 20_000_000  # in the atoms of all draws used
_SPREADS = ("sigma", "cov")


def _atom_names(fit: Fit) -> list[str | None]:
    """A name for each entry of a flat atom, or None where it mirrors another."""
    names: list[str | None] = []
    for atom, kinds in fit.kernel.atom_dims.items():
        dims = fit.description.dims[f"{fit.name}_{atom}"][1:]
        labels = [fit.description.coords[dim] for dim in dims]
        for at in np.ndindex(*map(len, labels)):
            entry = ", ".join(str(along[i]) for along, i in zip(labels, at, strict=True))
            is_mirror = len(kinds) == 2 and kinds[1] == f"{kinds[0]}_bis" and at[0] > at[1]
            names.append(None if is_mirror else f"{atom}[{entry}]" if at else atom)
    return names


def _members(tables: list[Array]) -> sparse.coo_array:
    """The share of each component in each cluster of each draw, as a sparse matrix."""
    blocks = []
    for table in tables:
        is_member = np.zeros(table.shape, bool)
        is_member[np.arange(len(table)), table.argmax(axis=1)] = True
        is_member[table.argmax(axis=0), np.arange(table.shape[1])] = True
        blocks.append((table * is_member / (table * is_member).sum(axis=0)).T)
    found = [np.nonzero(block) for block in blocks]
    firsts = np.cumsum([0, *map(len, tables)])
    cluster = np.concatenate([c + t * len(blocks[0]) for t, (c, _) in enumerate(found)])
    component = np.concatenate([j + first for (_, j), first in zip(found, firsts, strict=False)])
    values = np.concatenate([block[at] for block, at in zip(blocks, found, strict=True)])
    return sparse.coo_array(
        (values, (cluster, component)), (len(tables) * len(blocks[0]), firsts[-1])
    )


def _pool(fit: Fit, atoms: Values, members: sparse.coo_array) -> dict[str, Array]:
    """The mean of each part, but a spread also takes in how far the members' centres lie apart."""
    by_pair = sparse.csr_array((members.data, (members.row, np.arange(members.nnz))))

    def mean(values: Array) -> Array:
        return (by_pair @ values.reshape(len(values), -1)).reshape(-1, *values.shape[1:])

    each = {name: part[members.col] for name, part in atoms.items()}
    pooled = {name: mean(part) for name, part in each.items()}
    if fit.kernel.is_conjugate and (spread := next((x for x in _SPREADS if x in atoms), None)):
        centre = "mu" if "mu" in atoms else "beta"
        offset = each[centre] - pooled[centre][members.row]
        if spread == "cov":
            pooled["cov"] += mean(offset[:, None] * offset[:, :, None])
        else:
            squares = offset**2
            if centre == "beta":
                X = observed_covariates(fit)["X"].reshape(fit.n, -1)
                squares = np.sum(offset @ (X.T @ X / len(X)) * offset, axis=1)
            pooled["sigma"] = np.sqrt(mean(each["sigma"] ** 2 + squares))
    return pooled


def cluster_summary(
    idata: Any,
    *,
    partition: Any = None,
    prob: float = 0.95,
    var_name: str | None = None,
    model: pm.Model | None = None,
) -> pd.DataFrame:
    """The size, weight and parameters of each cluster of a partition, free of label switching.

    In each draw, a cluster pools the sampled clusters that lie mostly within it, or else takes
    the one that holds most of its rows. So its mean and spread are those of the whole group, in the
    units of the data. Each sampled weight is shared out in proportion to the rows.

    Parameters
    ----------
    idata : InferenceData or DataTree
    partition : array-like, optional
        A label for each row. By default ``oas.partition(idata)``.
    prob : float, default 0.95
        The probability of the equal-tailed intervals.
    var_name, model
        As in `density`.

    Returns
    -------
    DataFrame
        A row for each cluster. After ``size`` come the posterior medians of the weight, the centres
        and the rest, as in ``mu``. Then come their intervals, as in ``mu_lower`` and ``mu_upper``.
        Printed, it shows each cluster's size, centres and likeliest labels.
    """
    fit, levels = Fit(idata, var_name, model), (0.5, *tails(prob))
    kernel, numbers = (
        fit.kernel,
        Components(fit.thinned(1)).numbers_each * (fit["allocation"][0].max() + 1.0),
    )
    reference = Reference(fit, partition, max(int(_MOST_NUMBERS / numbers), 200))
    parts, tables = Components(reference.fit), reference.overlaps
    weights = np.add.reduceat(shares(tables) * parts.weights[:, None], parts.starts[:-1])
    pooled = _pool(fit, kernel.in_user_units(parts.named(slice(None))), _members(tables))
    flat = np.dstack([pooled[name].reshape(*weights.shape, -1) for name in kernel.atom_dims])
    entries = np.quantile(flat, levels, axis=0)
    estimates = {"weight": np.quantile(weights, levels, axis=0)}
    named = zip(_atom_names(fit), np.moveaxis(entries, 2, 0), strict=True)
    # A category that a column lacks is always 0.
    shown = [(name, values) for name, values in named if name is not None and values.any()]
    estimates |= sorted(shown, key=lambda entry: entry[0].split("[")[0] in _SPREADS)
    for name, column in zip(fit.schema.labels, fit.schema.kept, strict=True):
        if column.clock and (key := f"mu[{name}]") in estimates:
            estimates[key] = column.decode(estimates[key])
    columns = {"size": reference.sizes} | {name: values[0] for name, values in estimates.items()}
    for name, (_, lower, upper) in estimates.items():
        columns |= {f"{name}_lower": lower, f"{name}_upper": upper}
    table = pd.DataFrame(columns, pd.Index(reference.names, name="cluster")).infer_objects()
    return Displayed.of(table, glance_at(fit.schema, list(estimates)[1:]))
