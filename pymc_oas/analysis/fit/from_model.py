"""What a trace lacks, from the model: a `CustomKernel`, or anything in formats 1 and 2."""

from dataclasses import replace

import numpy as np
from pytensor.graph.basic import Constant

from pymc_oas._types import Array
from pymc_oas.analysis.fit.draws import FIRST_WITH_MODEL, Draws
from pymc_oas.kernels.table.kernel import TableKernel
from pymc_oas.model.declaration import Declaration, Site, declarations_in
from pymc_oas.model.mixture import declare
from pymc_oas.model.records import Description, describe
from pymc_oas.tables.frames import read_frame

_ROUNDING = 1e-11  # the relative difference that two machines' arithmetic might make
_DRAWS_TO_CHECK = 500  # in which a trace that has lost rows is likely to show it


def declaration_of(draws: Draws) -> Declaration | None:
    """Return the model's mixture that has the name of these draws, if there is one at hand."""
    mixtures = [] if draws.model is None else declarations_in(draws.model)
    return next((mixture for mixture in mixtures if mixture.name == draws.name), None)


def site_of(draws: Draws) -> Site:
    """Return the mixture as it stands in its model, for a call that cannot do without that."""
    if (mixture := declaration_of(draws)) is None:
        raise TypeError(
            f"This needs the model that declares {draws.name!r}, as the trace does not hold it: it "
            "has a CustomKernel, is of an earlier release, or has lost its `constant_data`. "
            "Pass `model=`, or make the call inside `with model:`."
        )
    return Site(mixture, draws.model)


def _as_format_2_read_it(draws: Draws, mixture: Declaration) -> Declaration:
    """Return the mixture declared again with the reading that a trace of format 2 records.

    The guesses and defaults for a table may have changed since, or the model's `kinds`. For any
    other trace, this returns `mixture` itself.
    """
    reading = draws.records["reading"] if draws.records.format == 2 else None
    frame = mixture.frame
    if frame is not None and frame.source is not None and draws.name in draws.data:
        frame = read_frame("observed", draws.data[draws.name])
    if reading is None or frame is None or len(frame.names) != len(reading["columns"]):
        return mixture
    columns = dict(zip(frame.names, reading["columns"], strict=True))
    kernel = TableKernel(
        {name: column["kind"] for name, column in columns.items()},
        resolution={name: column["resolution"] for name, column in columns.items()},
        covariance=reading["covariance"],
        smoothing=0,
    )
    return declare(mixture.name, mixture.prior, kernel, frame, (len(frame),))


def _covariates_by_position(mixture: Declaration) -> dict[str, Array]:
    """Return the fixed covariates, matched to the rows by position as they were before format 3."""
    keys = mixture.kernel.likelihood_keys
    if not keys or mixture.frame is None:
        return {}
    frame = replace(mixture.frame, labelled=False)
    inputs = declare(mixture.name, mixture.prior, mixture.declared, frame, (len(frame),)).inputs
    return {key: inputs[key].data for key in keys if isinstance(inputs[key], Constant)}


def _has_all_rows(draws: Draws, n: int) -> bool:
    """Return whether the trace's n rows seem to be all that were sampled.

    `pm.set_data` may have changed the model since, so the trace must speak for itself.
    """
    if draws.name in draws.data and len(draws.data[draws.name]) != n:
        return False
    if not (draws.has("allocation") and draws.has("n_clusters")):
        return True
    # With all rows, the first is always in cluster 0, and some row is in the last cluster.
    some = draws.thinned(_DRAWS_TO_CHECK)
    allocation = some.whole("allocation")
    if allocation[:, 0].any():
        return False
    return all(allocation.max(axis=1) == some["n_clusters"] - 1)


def _are_the_same(recorded: Array, rows: Array) -> bool:
    """Return whether two tables differ by no more than two machines' arithmetic might."""
    if recorded.size != rows.size:
        return False
    one = np.reshape(recorded, (len(rows), -1)).astype(float)
    other = np.reshape(rows, (len(rows), -1)).astype(float)
    # A value near 0 may be the difference of large ones, so each column's largest sets the scale.
    scales = np.nan_to_num(np.abs(other)).max(axis=0)
    is_close = np.abs(one - other) <= _ROUNDING * scales
    return bool(np.all(is_close | (np.isnan(one) & np.isnan(other))))


def _with_kernel_of(mixture: Declaration, description: Description) -> Description:
    """Return the description with the kernel of a mixture that has been declared again."""
    name = mixture.name
    kernel = mixture.kernel
    data_dims = description.dims[name]
    dims = {name: data_dims}
    for atom, own in kernel.atom_dims.items():
        dims[f"{name}_{atom}"] = tuple(f"{name}_{dim}" for dim in ("cluster", *own))
    coords = description.coords | {f"{name}_{dim}": x for dim, x in kernel.coords.items()}
    has_columns = len(data_dims) > 1
    if has_columns and len(coords[data_dims[1]]) != len(kernel.schema.kept):
        coords[data_dims[1]] = kernel.schema.labels
    return replace(
        description,
        kernel=kernel,
        fixed={key: tensor.data for key, tensor in mixture.inputs.items()},
        varying={key: mixture[key] for key in kernel.learned},
        dims=dims,
        coords=coords,
    )


def _with_rows_as_sampled(draws: Draws, site: Site, description: Description) -> Description:
    """Return the description with the trace's number of rows, if `pm.set_data` has changed that."""
    row_dim = description.dims[draws.name][0]
    in_model = len(description.coords[row_dim])
    n = draws.posterior.sizes.get(row_dim)
    if not n:
        recorded = draws.data.get(draws.name)
        n = in_model if recorded is None else len(recorded)
    if n != in_model and not isinstance(site.n, Constant) and _has_all_rows(draws, n):
        return replace(description, coords=description.coords | {row_dim: np.arange(n)})
    return description


def describe_from_model(draws: Draws) -> tuple[Description, Declaration]:
    """Return a mixture's description and declaration from its model, which must be as sampled."""
    site = site_of(draws)
    description = describe(site, draws.data)
    mixture = _as_format_2_read_it(draws, site.declaration)
    if mixture is site.declaration:
        rows = site.rows.data if isinstance(site.rows, Constant) else None
    else:
        rows = mixture.rows
        description = _with_kernel_of(mixture, description)

    is_old = draws.records.format < FIRST_WITH_MODEL
    has_row_labels = mixture.frame is not None and mixture.frame.labelled
    if is_old and has_row_labels and mixture.kernel.is_conjugate:
        fixed = {**description.fixed, **_covariates_by_position(mixture)}
        description = replace(description, fixed=fixed)

    recorded = draws.data.get(draws.name)
    if rows is not None and recorded is not None and not _are_the_same(recorded, rows):
        raise ValueError(
            f"The model's data for {draws.name!r} differ from the trace's. "
            "Pass as `model` the one that was sampled, and keep all of the trace's rows."
        )
    return _with_rows_as_sampled(draws, site, description), mixture


def random_inputs_of(draws: Draws) -> dict[str, Array]:
    """Return the kernel's inputs that another step moved, computed for each draw."""
    site = site_of(draws)
    in_trace = [x for x in site.model.deterministics if x.name in draws.posterior]
    known = [*in_trace, *site.model.free_RVs]
    evaluator, data = site.evaluator(site.random_inputs, draws.data, *known)
    varying = {name: draws.flat(name) for name in evaluator.input_names if name not in data}
    by_draw = []
    for t in range(len(draws)):
        point = {name: values[t] for name, values in varying.items()}
        by_draw.append(evaluator({**data, **point}))
    return {key: np.array([inputs[key] for inputs in by_draw]) for key in by_draw[0]}
