"""Declares a mixture's variables in a PyMC model.

Every variable is a free one that the mixture's step sets, and the log density covers the occupied
components alone. The others are integrated out, so they cannot pin the hyperparameters.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from pymc_oas import simulation
from pymc_oas.data import Table
from pymc_oas.declaration import Declaration
from pymc_oas.graph.ops import Declared, call, random_seed
from pymc_oas.graph.values import evaluate, is_random, random_inputs
from pymc_oas.kernels.base import Kernel
from pymc_oas.layout import Layout, current, read_dims, read_shape
from pymc_oas.parameters import Values
from pymc_oas.priors.base import Prior


def Mixture(
    name: str,
    prior: Prior,
    kernel: Kernel,
    *,
    observed: Any = None,
    shape: int | Sequence[int] | None = None,
    dims: str | Sequence[str] | None = None,
    max_clusters: int | None = None,
) -> pt.TensorVariable:
    """Add a mixture with an unknown number of components to the model in context.

    Parameters
    ----------
    name : str
        Of the variable. For ``"y"``, the trace also gets ``y_allocation``, ``y_weights``, an entry
        such as ``y_mu`` for each of the kernel's atoms, ``y_n_clusters``, ``y_deviance`` and, if m
        is random, ``y_n_components``. Slots past the last cluster hold NaN.
    prior : prior on the weights
        Such as ``DirichletProcess()``.
    kernel : kernel
        Such as ``NormalKernel()``.
    observed : array-like or pm.Data, optional
        One row per observation. Without it the mixture is latent, and needs `shape` or `dims`.
    shape : int or tuple, optional
        The rows, or the rows and columns, of a latent mixture.
    dims : str or tuple of str, optional
        The dims of the rows and columns.
    max_clusters : int, optional
        How many clusters the trace has room for. By default the number of rows, which is exact,
        unless that would take too much memory. Sampling warns if the limit is ever reached.

    Returns
    -------
    TensorVariable
        The variable `name`.

    Examples
    --------
    >>> with pm.Model():
    ...     oas.Mixture("y", oas.DirichletProcess(), oas.NormalKernel(), observed=data)
    ...     idata = pm.sample()
    """
    model = pm.Model.get_context(error_if_none=False)
    if model is None:
        raise TypeError("oas.Mixture needs a model. Call it inside `with pm.Model():`.")
    _check_kinds(name, prior, kernel)
    dims = read_dims(dims)
    latent_shape = read_shape(model, shape, dims) if observed is None else []
    kernel, table = kernel._bind(observed, current(latent_shape))
    if table is None:
        n = latent_shape[0]
    else:
        n = len(table.values) if table.source is None else table.source.shape[0]
        if shape is not None and current(read_shape(model, shape, None)) != table.values.shape:
            raise ValueError(
                f"`shape` is {shape}, but the data have {table.values.shape}. Omit it."
            )
    declaration = Declaration(model.name_for(name), prior, kernel)
    _check_against_model(model, declaration)
    layout = Layout(model, declaration.name, kernel, table, n, dims, max_clusters)
    return _Builder(model, declaration, layout, table).build()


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
    roles = ("allocation", "weights", "n_clusters", "deviance", *kernel._atom_dims)
    roles += ("n_components",) * mixture.prior._count._random
    for name in (mixture.name, *(mixture[role] for role in roles)):
        if name in model.named_vars:
            raise ValueError(f"The mixture needs the name {name!r}, which is taken. Rename one.")
    for family, inputs in ((mixture.prior, mixture.prior._inputs()), (kernel, kernel._parameters)):
        tensors = {key: pt.as_tensor(value) for key, value in inputs.items()}
        for rv in random_inputs(tensors.values()):
            if rv not in model.basic_RVs:
                raise ValueError(
                    f"{type(family).__name__} uses {rv.name!r}, a variable of another model. "
                    "Create it, and the mixture's prior and kernel, in this one."
                )
        family._check(
            {k: evaluate(tensor) for k, tensor in tensors.items() if not is_random(tensor)}
        )


def _no_density(value: Any, given: Values) -> Any:
    """Zero, for a variable whose density another one carries. NUTS needs it in the graph."""
    return pt.gt(value, np.inf).sum().astype("float64")


def _occupied(values: Any, given: Values) -> Any:
    # A slice, because a `switch` over the NaN in spare slots would give NaN gradients.
    return values[: given["allocation:"].max().astype("int64") + 1]


def _drawn(given: Values) -> Any:
    return given["drawn:"]


class _Builder:
    """Adds the variables in turn. Input keys with a colon are ours, the rest hyperparameters."""

    def __init__(
        self, model: pm.Model, mixture: Declaration, layout: Layout, table: Table | None
    ) -> None:
        self.model, self.mixture, self.layout = model, mixture, layout
        self.sizes = {"n:": layout.n, "slots:": layout.slots}
        self.data = {}
        if table is not None:
            constant = pt.constant(table.values.astype(mixture.kernel._dtype))
            self.data = {"data:": constant if table.source is None else table.source}

    def _python(self, function: Callable[[Declaration, Values], Any], kind: Any) -> Any:
        """A function of tensors that calls one of `simulation`."""
        bound = functools.partial(function, self.mixture)
        return lambda given: call(bound, {k: v for k, v in given.items() if k != "drawn:"}, kind)

    def _add(
        self,
        role: str,
        kind: Any,
        dims: tuple[str, ...] | None,
        inputs: Values,
        start: Callable[[Values], Any],
        logp: Callable[[Any, Values], Any] = _no_density,
        draw: Callable[[Values], Any] = _drawn,
    ) -> Any:
        label = "Atoms" if role in self.mixture.kernel._atom_dims else role.title().replace("_", "")
        op = Declared(label, list(inputs), kind, draw, logp, start, self.mixture)
        self.mixture.roles.append(role)
        variable = self.model.register_rv(op(*inputs.values()), self.mixture[role], dims=dims)
        return _printable(variable, label)

    def build(self) -> Any:
        allocation = self._add_partition()
        given = {"allocation:": allocation, **self.mixture.kernel._parameters}
        atoms = self._add_atoms(given)
        rows = self._add_rows(allocation, atoms)
        self._add(
            "n_clusters",
            pt.lscalar,
            None,
            {"allocation:": allocation},
            start=lambda given: given["allocation:"].max().astype("int64") + 1,
            draw=lambda given: int(given["allocation:"].max()) + 1,
        )
        self._add(
            "deviance",
            pt.dscalar,
            None,
            {"rows:": self.data.get("data:", rows), **atoms, **given},
            start=lambda given: pt.zeros(()),
            draw=functools.partial(simulation.deviance, self.mixture),
        )
        return rows

    def _add_partition(self) -> Any:
        """The allocation, m, the weights and their summary, which are drawn together."""
        mixture, prior, layout = self.mixture, self.mixture.prior, self.layout
        count, parameters = prior._count, prior._inputs()
        labels = pt.TensorType(layout.label_dtype, (layout.static_n,))
        m_type = pt.TensorType(count._dtype if count._random else "float64", ())
        weights_type = pt.TensorType("float64", (layout.static_slots,))
        summary_type = pt.TensorType("float64", (len(prior._summary_names),))
        drawn = call(
            functools.partial(simulation.partition, mixture),
            {"seed:": random_seed(), **self.sizes, **parameters},
            *(labels, m_type, weights_type, summary_type),
        )
        scatter = self._python(simulation.first_allocation, labels)
        allocation = self._add(
            "allocation",
            labels,
            layout.row_dims[:1],
            {"drawn:": drawn[0], **self.sizes, **count._parameters, **self.data},
            start=lambda given: scatter({**given, "seed:": random_seed()}),
        )
        given = {"allocation:": allocation, **self.sizes}
        if count._random:
            given["m:"] = self._add(
                "n_components",
                m_type,
                None,
                {"drawn:": drawn[1], **given, **count._parameters},
                start=self._python(simulation.first_count, m_type),
                logp=count._logp,
            )
        given |= parameters
        has_summary = any(is_random(pt.as_tensor(value)) for value in prior._parameters.values())

        def logp(weights: Any, given: Values, summary: Any = None) -> Any:
            m = given.get("m:", getattr(count, "m", None))
            m = None if not count._random and m == np.inf else pt.cast(m, "float64")
            return prior._logp(given, _occupied(weights, given), m, summary)

        def weights_logp(weights: Any, given: Values) -> Any:
            by_row = pt.log(pt.maximum(weights[given["allocation:"]], 5e-324)).sum()
            return by_row if has_summary else by_row + logp(pt.maximum(weights, 5e-324), given)

        weights = self._add(
            "weights",
            weights_type,
            (layout.cluster_dim,),
            {"drawn:": drawn[2], **given},
            start=self._python(simulation.first_weights, weights_type),
            logp=weights_logp,
        )
        if has_summary:
            names = np.array(prior._summary_names)
            self._add(
                "weight_summary",
                summary_type,
                (layout.add_dim("weight_statistic", len(names), names),),
                {"drawn:": drawn[3], "weights:": weights, **given},
                start=self._python(simulation.first_summary, summary_type),
                logp=lambda summary, given: logp(given["weights:"], given, summary),
            )
        return allocation

    def _add_atoms(self, given: Values) -> dict[str, Any]:
        """A variable for each part of the atoms. The last carries the density of all."""
        kernel, layout = self.mixture.kernel, self.layout
        given = {**given, **self.sizes}
        flat_type = pt.TensorType("float64", (layout.static_slots, kernel._atom_size))
        fit = self._python(simulation.first_atoms, flat_type)
        drawn = self._python(simulation.atoms, flat_type)({**given, "seed:": random_seed()})
        *earlier, last = kernel._atom_dims

        def start(name: str, given: Values) -> Any:
            return kernel._split(fit({k: given[k] for k in given if not k.startswith("atom:")}))[
                name
            ]

        def logp(value: Any, given: Values) -> Any:
            parts = {name: given[f"atom:{name}"] for name in earlier} | {last: value}
            return kernel._atom_logp(
                given, {k: _occupied(v, given) for k, v in parts.items()}
            ).sum()

        atoms: dict[str, Any] = {}
        for name, shape in kernel._atom_shapes().items():
            inputs = {"drawn:": kernel._split(drawn)[name], **given, **self.data}
            atoms[f"atom:{name}"] = self._add(
                name,
                pt.TensorType("float64", (layout.static_slots, *shape)),
                layout.atom_dims(name),
                inputs | atoms if name == last else inputs,
                start=functools.partial(start, name),
                logp=logp if name == last else _no_density,
            )
        return atoms

    def _add_rows(self, allocation: Any, atoms: Values) -> Any:
        mixture, kernel = self.mixture, self.mixture.kernel
        kind = pt.TensorType(kernel._dtype, (self.layout.static_n, *kernel._row_shape))
        inputs = {"seed:": random_seed(), "allocation:": allocation, **atoms}
        inputs |= {key: kernel._parameters[key] for key in kernel._likelihood_keys}
        draw = self._python(simulation.rows, kind)

        def logp(rows: Any, given: Values) -> Any:
            per_row = {k: given[f"atom:{k}"][given["allocation:"]] for k in kernel._atom_dims}
            return kernel._row_logp(given, rows, per_row)

        op = Declared(
            "Mixture",
            list(inputs),
            kind,
            functools.partial(simulation.rows, mixture),
            logp,
            lambda given: draw({**given, "seed:": pt.constant(0)}),
            mixture,
        )
        op.ndim_supp = len(kernel._row_shape)
        observed = self.data.get("data:")
        variable = self.model.register_rv(
            op(*inputs.values()),
            mixture.name,
            observed=observed,
            dims=self.layout.row_dims,
            default_transform=kernel._transform() if observed is None else None,
        )
        return _printable(variable, f"Mixture({mixture.prior!r}, {kernel!r})")


def _printable(variable: Any, text: str) -> Any:
    """Give a variable the `str_repr` that PyMC 5 prints a model with."""

    def str_repr(formatting: str = "plain", include_params: bool = True) -> str:
        if "latex" not in formatting:
            return f"{variable.name} ~ {text}"
        name, body = (part.replace("_", r"\_") for part in (variable.name, text))
        return rf"$\text{{{name}}} \sim \text{{{body}}}$"

    variable.str_repr = str_repr
    return variable
