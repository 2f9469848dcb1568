"""The groups' shares and parameters, draw by draw, as a Dataset."""

import numpy as np
import xarray as xr

from pymc_oas import _compat
from pymc_oas._types import Array
from pymc_oas.analysis.groups import own_rows
from pymc_oas.analysis.groups.grouping import Grouping
from pymc_oas.analysis.groups.pooling import Pool
from pymc_oas.kernels.profiles import Profile

# A variable's values, draw by group first, and the labels along each further dim.
_Variable = tuple[Array, dict[str, Array]]

_TAKEN = ("weight", "chain", "draw", "cluster")  # a `CustomKernel`'s atom may have such a name


def _of_a_table(grouping: Grouping, pool: Pool, profile: Profile) -> dict[str, _Variable]:
    """Return the groups' `mean` and `sd` of each numeric column, and `share` of each label."""
    is_blank = np.isnan(own_rows.examples(grouping))
    variables = {}
    if profile.numeric:
        variance = pool.mean(profile.variance + pool.offsets(profile.mean) ** 2)
        columns = {"column": grouping.fit.schema.labels[profile.numeric]}
        for name, values in {"mean": pool.mean(profile.mean), "sd": np.sqrt(variance)}.items():
            with_blanks = np.where(is_blank[:, profile.numeric], np.nan, values)
            variables[name] = with_blanks, columns
    if profile.labels:
        _compat.let_arviz_summarise_labels()
        shares = np.where(is_blank[:, profile.label_columns], np.nan, pool.mean(profile.share))
        variables["share"] = shares, {"label": np.array(profile.labels)}
    return variables


def _atoms(grouping: Grouping, pool: Pool) -> dict[str, _Variable]:
    """Return a variable for each part of the groups' atoms."""
    fit = grouping.fit
    variables = {}
    for name, values in own_rows.with_blanks(grouping, pool.atoms()).items():
        in_trace = fit.description.dims[f"{fit.name}_{name}"][1:]
        dims = zip(fit.kernel.atom_dims[name], in_trace, strict=True)
        key = f"{fit.name}_{name}" if name in _TAKEN else name
        variables[key] = values, {dim: fit.description.coords[own] for dim, own in dims}
    return variables


def posterior_of(grouping: Grouping) -> xr.Dataset:
    """Return each group's weight, and its profile if the data are a table, or else its atom."""
    pool = Pool(grouping.matching)
    profile = grouping.fit.kernel.profile(pool.members)
    variables: dict[str, _Variable] = {"weight": (pool.weight, {})}
    if profile is None:
        variables |= _atoms(grouping, pool)
    else:
        variables |= _of_a_table(grouping, pool, profile)
    arrays = {}
    for name, (values, further) in variables.items():
        coords = {"cluster": grouping.names, **further}
        arrays[name] = pool.matching.places.by_draw(values, tuple(coords), **coords)
    return xr.Dataset(arrays)
