"""A table of each group's size, weight and parameters, with their intervals."""

import numpy as np
import pandas as pd

from pymc_oas._types import Array
from pymc_oas.analysis.fit.fit import Fit
from pymc_oas.analysis.groups import own_rows
from pymc_oas.analysis.groups.grouping import Grouping
from pymc_oas.analysis.groups.pooling import Pool
from pymc_oas.analysis.groups.responsibilities import obstacle_to_weighing
from pymc_oas.inputs.parameters import warn

_SPREADS = ("sigma", "cov")  # the parts of an atom that come last in a table


def _rows_give_parameters(fit: Fit) -> bool:
    """Return whether the trace has its rows, and the kernel's centres are means of rows."""
    if obstacle_to_weighing(fit):
        return False
    return bool(fit.kernel.as_centres(fit.rows[:1]))


def _draws(grouping: Grouping) -> tuple[Array, dict[str, Array]]:
    """Return the groups' weights and atoms, each as draw by group first."""
    if grouping.cuts_across:
        if _rows_give_parameters(grouping.fit):
            return own_rows.bootstrapped(grouping)
        warn(
            "`partition` cuts across the clusters, and the trace's rows do not give the "
            "parameters. So these are means over the clusters that hold each label's rows, and "
            "not the labels' own. To compare a label with the groups, use oas.groups(idata).relate."
        )
    pool = Pool(grouping.matching)
    return pool.weight, own_rows.with_blanks(grouping, pool.atoms())


def _entries(fit: Fit, atom: str) -> dict[str, tuple[int, ...]]:
    """Return where each entry of a part lies, by its name. A symmetric matrix gives one half."""
    kinds = fit.kernel.atom_dims[atom]
    is_symmetric = len(kinds) == 2 and kinds[1] == f"{kinds[0]}_bis"
    dims = fit.description.dims[f"{fit.name}_{atom}"][1:]
    labels = [fit.description.coords[dim] for dim in dims]
    entries = {}
    for place in np.ndindex(*map(len, labels)):
        if is_symmetric and place[0] > place[1]:
            continue
        inside = ", ".join(str(along[i]) for along, i in zip(labels, place, strict=True))
        name = f"{atom}[{inside}]" if place else atom
        entries[name] = place
    return entries


def _is_of_another_column(fit: Fit, atom: str, place: tuple[int, ...]) -> bool:
    """Return whether this entry of a `CategoricalKernel` is for a label that its column lacks."""
    if fit.kernel.atom_dims[atom] != ("column", "category"):
        return False
    column, code = place
    return fit.schema.kept[column].levels[code] is None


def estimates_of(grouping: Grouping, tails: tuple[float, float]) -> dict[str, Array]:
    """Return each parameter's median and the ends of its interval, as those three by group."""
    fit = grouping.fit
    levels = (0.5, *tails)
    weights, atoms = _draws(grouping)
    estimates = {"weight": np.quantile(weights, levels, axis=0)}
    for atom in sorted(fit.kernel.summary_dims, key=lambda name: name in _SPREADS):
        quantiles = np.quantile(atoms[atom], levels, axis=0)  # level by group by entry
        by_entry = np.moveaxis(quantiles, (0, 1), (-2, -1))
        for name, place in _entries(fit, atom).items():
            if not _is_of_another_column(fit, atom, place):
                estimates[name] = by_entry[place]
    for name, column in zip(fit.schema.labels, fit.schema.kept, strict=True):
        key = f"mu[{name}]"
        if column.clock and key in estimates:  # a date or a duration is shown as one
            estimates[key] = column.decode(estimates[key])
    return estimates


def as_table(grouping: Grouping, estimates: dict[str, Array]) -> pd.DataFrame:
    """Return a row for each group: its size, the medians, and then their intervals."""
    columns = {"size": grouping.sizes}
    columns |= {name: median for name, (median, _, _) in estimates.items()}
    for name, (_, lower, upper) in estimates.items():
        columns |= {f"{name}_lower": lower, f"{name}_upper": upper}
    return pd.DataFrame(columns, pd.Index(grouping.names, name="cluster")).infer_objects()
