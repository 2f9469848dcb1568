"""What a trace lacks, from the model: a `CustomKernel`, or anything in formats 1 and 2."""

from dataclasses import replace

import numpy as np
from pytensor.graph.basic import Constant

from pymc_oas._types import Array
from pymc_oas.analysis.fit.draws import Draws
from pymc_oas.kernels.table.kernel import TableKernel
from pymc_oas.model.declaration import Declaration, Site, declarations_in
from pymc_oas.model.mixture import declare
from pymc_oas.model.records import Description, describe
from pymc_oas.tables.frames import read_frame

_ROUNDING = 1e-11  # relative


def declaration_of(draws: Draws) -> Declaration | None:
    """The model's mixture of this name."""
    mixtures = [] if draws.model is None else declarations_in(draws.model)
    return next((mixture for mixture in mixtures if mixture.name == draws.name), None)


def site_of(draws: Draws) -> Site:
    """The same as it stands there, for a call that cannot do without it."""
    if (mixture := declaration_of(draws)) is None:
        raise TypeError(
            f"This needs the model that declares {draws.name!r}, as the trace does not hold it: it "
            "has a CustomKernel, is of an earlier release, or has lost its `constant_data`. "
            "Pass `model=`, or make the call inside `with model:`."
        )
    return Site(mixture, draws.model)


def _as_format_2_read_it(draws: Draws, mixture: Declaration) -> Declaration:
    """A table's guesses and defaults may have changed since, or the model's `kinds`."""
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
    """As they were matched to the rows before format 3."""
    if not (keys := mixture.kernel.likelihood_keys) or mixture.frame is None:
        return {}
    frame = replace(mixture.frame, labelled=False)
    inputs = declare(mixture.name, mixture.prior, mixture.declared, frame, (len(frame),)).inputs
    return {key: inputs[key].data for key in keys if isinstance(inputs[key], Constant)}


def _has_all_rows(draws: Draws, n: int) -> bool:
    """`pm.set_data` may have changed the model since, so the trace must speak for itself."""
    if draws.name in draws.data and len(draws.data[draws.name]) != n:
        return False
    if not all(f"{draws.name}_{role}" in draws.posterior for role in ("allocation", "n_clusters")):
        return True
    some = draws.thinned(500)
    allocation = some.whole("allocation")
    return not (allocation[:, 0].any() or any(allocation.max(axis=1) != some["n_clusters"] - 1))


def _are_the_same(recorded: Array, rows: Array) -> bool:
    """Return whether two tables differ by no more than two machines' arithmetic might."""
    if recorded.size != rows.size:
        return False
    one, other = (np.reshape(x, (len(rows), -1)).astype(float) for x in (recorded, rows))
    # A value near 0 may be the difference of large ones, so each column's largest sets the scale.
    scales = np.nan_to_num(np.abs(other)).max(axis=0)
    is_close = np.abs(one - other) <= _ROUNDING * scales
    return bool(np.all(is_close | (np.isnan(one) & np.isnan(other))))


def describe_from_model(draws: Draws) -> tuple[Description, Declaration]:
    """The model must be the one that was sampled."""
    site = site_of(draws)
    description = describe(site, draws.data)
    recorded = draws.data.get(draws.name)
    mixture = _as_format_2_read_it(draws, site.declaration)
    dims = description.dims[draws.name]
    rows = site.rows.data if isinstance(site.rows, Constant) else None
    coords = description.coords
    if mixture is not site.declaration:
        kernel = mixture.kernel
        rows = mixture.rows
        named = {
            f"{draws.name}_{atom}": [f"{draws.name}_{x}" for x in ("cluster", *own)]
            for atom, own in kernel.atom_dims.items()
        }
        coords |= {f"{draws.name}_{dim}": labels for dim, labels in kernel.coords.items()}
        if dims[1:] and len(coords[dims[1]]) != len(kernel.schema.kept):
            coords[dims[1]] = kernel.schema.labels
        description = replace(
            description,
            kernel=kernel,
            fixed={key: tensor.data for key, tensor in mixture.inputs.items()},
            varying={key: mixture[key] for key in kernel.learned},
            dims={draws.name: dims} | {name: tuple(own) for name, own in named.items()},
        )
    if (
        draws.records.format < 3
        and mixture.frame
        and mixture.kernel.is_conjugate
        and mixture.frame.labelled
    ):
        description = replace(
            description, fixed={**description.fixed, **_covariates_by_position(mixture)}
        )
    if rows is not None and recorded is not None and not _are_the_same(recorded, rows):
        raise ValueError(
            f"The model's data for {draws.name!r} differ from the trace's. "
            "Pass as `model` the one that was sampled, and keep all of the trace's rows."
        )
    n = draws.posterior.sizes.get(dims[0]) or (
        len(coords[dims[0]]) if recorded is None else len(recorded)
    )
    if n != len(coords[dims[0]]) and not isinstance(site.n, Constant) and _has_all_rows(draws, n):
        coords[dims[0]] = np.arange(n)
    return description, mixture


def random_inputs_of(draws: Draws) -> dict[str, Array]:
    """The kernel's inputs that another step moved, computed for each draw."""
    site = site_of(draws)
    drawn = [v for v in site.model.deterministics if v.name in draws.posterior]
    evaluator, data = site.evaluator(site.random_inputs, draws.data, *drawn, *site.model.free_RVs)
    varying = {name: draws.flat(name) for name in evaluator.input_names if name not in data}
    each = [evaluator({**data, **{k: v[t] for k, v in varying.items()}}) for t in range(len(draws))]
    return {key: np.array([values[key] for values in each]) for key in each[0]}
