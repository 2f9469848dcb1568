"""The call that declares a mixture."""

from collections.abc import Hashable, Sequence
from dataclasses import replace
from typing import Any

import pymc as pm
import pytensor.tensor as pt

from pymc_oas.graph.column_names import column_names
from pymc_oas.graph.values import evaluate, is_random, random_inputs
from pymc_oas.kernels.base import Kernel
from pymc_oas.kernels.hyperparameters import Data, Hyperparameters
from pymc_oas.kernels.table.kernel import TableKernel
from pymc_oas.model import records
from pymc_oas.model.declaration import ROWS, Declaration
from pymc_oas.model.layout import Layout, current, read_dims, read_shape
from pymc_oas.model.variables import Variables
from pymc_oas.priors.base import Prior
from pymc_oas.priors.pitman_yor import DirichletProcess
from pymc_oas.tables.frames import Frame, read_frame
from pymc_oas.tables.unit_labels import read_units, refuse_one_unit
from pymc_oas.tables.units import Units


def Mixture(
    name: str,
    prior: Prior | None = None,
    kernel: Kernel | None = None,
    *,
    observed: Any = None,
    shape: int | Sequence[int] | None = None,
    dims: str | Sequence[str] | None = None,
    max_clusters: int | None = None,
    units: Any = None,
) -> pt.TensorVariable:
    """Add a mixture with an unknown number of components to the model in context.

    Parameters
    ----------
    name : str
        Of the variable. For ``"y"``, the trace also gets ``y_allocation``, ``y_weights``, an entry
        such as ``y_mu`` for each of the kernel's atoms, ``y_n_clusters``, ``y_deviance`` and, if m
        is random, ``y_n_components``, and one such as ``y_psi0`` for each hyperparameter that is
        learned. Slots past the last cluster hold NaN.
    prior : prior on the weights, optional
        By default ``DirichletProcess()``.
    kernel : kernel, optional
        By default ``TableKernel()``, which takes numbers, labels and gaps as they come.
    observed : array-like, table or pm.Data, optional
        One row per observation, from NumPy, pandas, xarray, Polars or Arrow. Without it the mixture
        is latent, and needs `shape` or `dims`.
    shape : int or tuple, optional
        The rows, or the rows and columns, of a latent mixture.
    dims : str or tuple of str, optional
        The dims of the rows and columns.
    max_clusters : int, optional
        How many clusters the trace has room for. By default the number of rows, which is exact,
        unless that would take too much memory. Sampling warns if the limit is ever reached.
    units : name or array-like, optional
        For repeated measures: the column that says whose each row is, or a label for each row. A
        unit's rows then share one cluster, and sizes and weights count units. Under `TableKernel`
        each unit has its own levels, and under `RegressionKernel` its own coefficients.

    Returns
    -------
    TensorVariable
        The variable `name`.

    Examples
    --------
    >>> with pm.Model():
    ...     oas.Mixture("y", observed=oas.datasets.penguins())
    ...     idata = pm.sample()
    """
    model = pm.Model.get_context(error_if_none=False)
    if model is None:
        raise TypeError("oas.Mixture needs a model. Call it inside `with pm.Model():`.")
    prior = DirichletProcess() if prior is None else prior
    kernel = TableKernel() if kernel is None else kernel
    _check_kinds(name, prior, kernel)
    dims = read_dims(dims)
    if observed is None:
        frame = None
        size = read_shape(model, shape, dims)
    else:
        frame = read_frame("observed", observed)
        size = [len(frame) if frame.source is None else frame.source.shape[0]]
    if units is not None:
        size[0] = current(size)[0]  # the rows can then be changed, but not their number
        units = read_units(units, frame, size[0])
        refuse_one_unit(units)
    mixture = declare(model.name_for(name), prior, kernel, frame, current(size), units)
    found = (*current(size[:1]), *mixture.kernel.schema.row_shape)
    if frame and shape is not None and current(read_shape(model, shape, None)) != found:
        raise ValueError(f"`shape` is {shape}, but the data have {found}. Omit it.")
    mixture.data_columns = _data_columns(model, mixture)
    mixture.texts = records.texts_of(mixture)
    _check_against_model(model, mixture)
    layout = Layout(model, mixture.name, mixture.kernel, frame, size[0], dims, max_clusters, units)
    return Variables(model, mixture, layout).add()


def declare(
    name: str,
    prior: Prior,
    kernel: Kernel,
    frame: Frame | None,
    shape: tuple[int, ...],
    units: Units | None = None,
) -> Declaration:
    """Bind the kernel to the data, or else to the shape of a latent mixture."""
    frame = replace(frame, units=units) if frame else None
    schema = kernel.read_observed(frame) if frame else kernel.read_latent(shape[1:])
    data = Data(schema.encode(frame), frame.source) if frame else None
    hyper = Hyperparameters(kernel, data, units)
    bound = kernel.bind(schema, hyper, shape[0], frame)
    inputs = {key: pt.as_tensor(value) for key, value in hyper.inputs.items()}
    rows = bound.check_rows("observed", data.values) if data else None
    return Declaration(name, prior, kernel, bound, inputs, hyper.follows_data, frame, rows, units)


def _data_columns(model: pm.Model, mixture: Declaration) -> dict[str, list[Hashable]]:
    variables = {
        key: mixture.inputs[key] for key in mixture.kernel.likelihood_keys if key in mixture.inputs
    }
    if mixture.frame is not None and mixture.frame.source is not None:
        variables[ROWS] = mixture.frame.source
    return {key: names for key, x in variables.items() if (names := column_names(model, x))}


def _check_kinds(name: Any, prior: Any, kernel: Any) -> None:
    if not isinstance(name, str):
        raise TypeError(f"`name` must be a string, not {name!r}. It comes before the prior.")
    wanted = {
        "prior": (prior, Prior, "DirichletProcess"),
        "kernel": (kernel, Kernel, "NormalKernel"),
    }
    for argument, (value, kind, example) in wanted.items():
        if not isinstance(value, kind):
            raise TypeError(
                f"`{argument}` must be a {argument} such as oas.{example}(), with the "
                f"parentheses, not {value!r}."
            )


def _check_against_model(model: pm.Model, mixture: Declaration) -> None:
    """Whatever can fail must do so before the model is changed."""
    kernel = mixture.kernel
    roles = ("allocation", "weights", "n_clusters", "deviance", *kernel.atom_dims)
    roles += ("n_components",) * mixture.prior.count.is_random
    roles += (*mixture.prior.learned, *kernel.learned, *records.ROLES)
    names = [mixture.name, *(mixture[role] for role in roles)]
    for name in names:
        if name in model.root.named_vars or names.count(name) > 1:
            raise ValueError(f"The mixture needs the name {name!r}, which is taken. Rename one.")
    for family, inputs in ((mixture.prior, mixture.prior.inputs()), (kernel, mixture.inputs)):
        tensors = {key: pt.as_tensor(value) for key, value in inputs.items()}
        for rv in random_inputs(tensors.values()):
            if rv not in model.root.basic_RVs:
                raise ValueError(
                    f"{family.title} uses {rv.name!r}, a variable of another model. "
                    "Create it, and the mixture's prior and kernel, in this one."
                )
        family.check(
            {k: evaluate(tensor) for k, tensor in tensors.items() if not is_random(tensor)}
        )
