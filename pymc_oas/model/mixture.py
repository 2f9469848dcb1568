"""The call that declares a mixture."""

from collections.abc import Hashable, Sequence
from dataclasses import replace

import pymc as pm
import pytensor.tensor as pt

from pymc_oas._types import ColumnKey, LabelsLike, TableLike, Values
from pymc_oas.graph.column_names import column_names
from pymc_oas.graph.values import evaluate, is_random, random_inputs
from pymc_oas.inputs.parameters import Ranged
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
    observed: TableLike | None = None,
    shape: int | Sequence[int] | None = None,
    dims: str | Sequence[str] | None = None,
    max_clusters: int | None = None,
    units: ColumnKey | LabelsLike | None = None,
) -> pt.TensorVariable:
    """Add a mixture with an unknown number of components to the model in context.

    Parameters
    ----------
    name : str
        The name of the variable for the rows. The mixture's other variables are named after it.
    prior : prior on the weights, optional
        How the rows are shared among clusters. By default `DirichletProcess()`.
    kernel : kernel, optional
        The law of a row within its cluster. By default `TableKernel()`, which takes numbers, labels
        and gaps as they come.
    observed : array-like, table or pm.Data, optional
        One row per observation, from NumPy, pandas, xarray, Polars or Arrow. Without it the mixture
        is latent, and needs `shape` or `dims`.
    shape : int or tuple, optional
        The number of rows, or of rows and columns, of a latent mixture.
    dims : str or tuple of str, optional
        The model's dims for the rows and the columns. By default those of the data, or else
        `y_obs` and `y_column` for a mixture named `"y"`.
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
        The variable for the rows, which is named `name`.

    Notes
    -----
    For a mixture named `"y"`, the trace also gets:

    - `y_allocation`, each row's cluster
    - `y_weights`, each cluster's weight
    - a variable such as `y_mu` for each part of the kernel's atoms
    - `y_n_clusters` and `y_deviance`
    - `y_n_components`, if the number of components is random
    - a variable such as `y_psi0` for each hyperparameter that is learned

    The weights and the atoms have `max_clusters` slots. Those past the last cluster hold NaN.

    Examples
    --------
    With no prior and no kernel, it takes a table as it comes.

    >>> with pm.Model():
    ...     y = oas.Mixture("y", observed=oas.datasets.penguins())
    ...     idata = pm.sample(random_seed=1)
    >>> idata.posterior["y_allocation"].dims
    ('chain', 'draw', 'y_obs')

    This is a Dirichlet process mixture of normal laws, with room for 30 clusters.

    >>> velocities = oas.datasets.galaxy()
    >>> with pm.Model():
    ...     prior = oas.DirichletProcess()
    ...     kernel = oas.NormalKernel()
    ...     y = oas.Mixture("y", prior, kernel, observed=velocities, max_clusters=30)
    ...     idata = pm.sample(random_seed=1)
    >>> idata.posterior["y_mu"].sizes["y_cluster"]
    30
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
        sizes = read_shape(model, shape, dims)
    else:
        frame = read_frame("observed", observed)
        sizes = [len(frame) if frame.source is None else frame.source.shape[0]]
    row_units = None
    if units is not None:
        sizes[0] = current(sizes)[0]  # the rows can then be changed, but not their number
        row_units = read_units(units, frame, sizes[0])
        refuse_one_unit(row_units)

    mixture = declare(model.name_for(name), prior, kernel, frame, current(sizes), row_units)
    if frame is not None and shape is not None:
        data_shape = (*current(sizes[:1]), *mixture.kernel.schema.row_shape)
        if current(read_shape(model, shape, None)) != data_shape:
            raise ValueError(f"`shape` is {shape}, but the data have {data_shape}. Omit it.")
    mixture.data_columns = _data_columns(model, mixture)
    mixture.texts = records.texts_of(mixture)

    # Whatever can fail must do so before the model is changed.
    _check_names_are_free(model, mixture)
    _check_inputs(model, prior, prior.inputs())
    _check_inputs(model, mixture.kernel, mixture.inputs)
    n = sizes[0]
    layout = Layout(model, mixture.name, mixture.kernel, frame, n, dims, max_clusters, row_units)
    return Variables(model, mixture, layout).add()


def declare(
    name: str,
    prior: Prior,
    kernel: Kernel,
    frame: Frame | None,
    shape: tuple[int, ...],
    units: Units | None = None,
) -> Declaration:
    """Return a declaration with the kernel bound to the data, or else to a latent `shape`."""
    if frame is None:
        schema = kernel.read_latent(shape[1:])
        data = None
    else:
        frame = replace(frame, units=units)
        schema = kernel.read_observed(frame)
        data = Data(schema.encode(frame), frame.source)
    hyper = Hyperparameters(kernel, data, units)
    bound = kernel.bind(schema, hyper, shape[0], frame)
    inputs = {key: pt.as_tensor(value) for key, value in hyper.inputs.items()}
    rows = bound.check_rows("observed", data.values) if data else None
    return Declaration(name, prior, kernel, bound, inputs, hyper.follows_data, frame, rows, units)


def _data_columns(model: pm.Model, mixture: Declaration) -> dict[str, list[Hashable]]:
    """Return the names of the columns of each `pm.Data` among the covariates and the rows."""
    covariates = mixture.kernel.likelihood_keys
    variables = {key: mixture.inputs[key] for key in covariates if key in mixture.inputs}
    if mixture.frame is not None and mixture.frame.source is not None:
        variables[ROWS] = mixture.frame.source
    columns = {}
    for key, variable in variables.items():
        if names := column_names(model, variable):
            columns[key] = names
    return columns


def _check_kinds(name: object, prior: object, kernel: object) -> None:
    """Refuse a name, a prior or a kernel of the wrong type."""
    if not isinstance(name, str):
        raise TypeError(f"`name` must be a string, not {name!r}. It comes before the prior.")
    _check_kind("prior", prior, Prior, example="DirichletProcess")
    _check_kind("kernel", kernel, Kernel, example="NormalKernel")


def _check_kind(argument: str, value: object, kind: type, example: str) -> None:
    if not isinstance(value, kind):
        raise TypeError(
            f"`{argument}` must be a {argument} such as oas.{example}(), with the "
            f"parentheses, not {value!r}."
        )


def _check_names_are_free(model: pm.Model, mixture: Declaration) -> None:
    """Refuse a mixture whose variables or records clash with the model's, or with each other."""
    kernel = mixture.kernel
    roles = ["allocation", "weights", "n_clusters", "deviance", *kernel.atom_dims]
    if mixture.prior.count.is_random:
        roles.append("n_components")
    roles += [*mixture.prior.learned, *kernel.learned, *records.ROLES]
    names = [mixture.name, *(mixture[role] for role in roles)]
    for name in names:
        if name in model.root.named_vars or names.count(name) > 1:
            raise ValueError(f"The mixture needs the name {name!r}, which is taken. Rename one.")


def _check_inputs(model: pm.Model, family: Ranged, inputs: Values) -> None:
    """Refuse inputs of a prior or a kernel that come from another model, or are out of range."""
    tensors = {key: pt.as_tensor(value) for key, value in inputs.items()}
    for rv in random_inputs(tensors.values()):
        if rv not in model.root.basic_RVs:
            raise ValueError(
                f"{family.title} uses {rv.name!r}, a variable of another model. "
                "Create it, and the mixture's prior and kernel, in this one."
            )
    fixed = {key: evaluate(tensor) for key, tensor in tensors.items() if not is_random(tensor)}
    family.check(fixed)
