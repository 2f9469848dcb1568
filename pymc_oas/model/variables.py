"""Adds a mixture's variables to a PyMC model.

Every variable is a free one that the mixture's step sets, and the log density covers the occupied
components alone. The others are integrated out, so they cannot pin the hyperparameters.
"""

import functools
from collections.abc import Callable, Mapping

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt

from pymc_oas._types import Tensor, Values
from pymc_oas.graph.ops import Declared, random_seed
from pymc_oas.graph.values import is_random
from pymc_oas.inputs.hyperpriors import Hyperprior
from pymc_oas.kernels.base import Bound
from pymc_oas.kernels.compiled import CompiledKernel
from pymc_oas.model import simulation, starts, unit_densities
from pymc_oas.model.declaration import Declaration
from pymc_oas.model.given import Given
from pymc_oas.model.layout import Layout
from pymc_oas.priors.base import Prior

_LEAST_WEIGHT = 5e-324  # the least positive float, for a weight that has underflowed to 0


def _no_density(value: Tensor, given: Given) -> Tensor:
    """Return zero, for a variable whose density another carries. NUTS needs it in the graph."""
    return pt.gt(value, np.inf).sum().astype("float64")


def _count_clusters(given: Given) -> Tensor:
    return given.allocation.max().astype("int64") + 1


def _count_slots(given: Given) -> Tensor:
    return given.slots


def _count_rows(given: Given) -> Tensor:
    return given.allocation.shape[0] if given.n is None else given.n


def _occupied(values: Tensor, given: Given) -> Tensor:
    """Return the entries of the slots that hold clusters."""
    # A slice, because a `switch` over the NaN in spare slots would give NaN gradients.
    return values[: _count_clusters(given)]


def _learned_logp(law: Hyperprior, value: Tensor, given: Given) -> Tensor:
    return law.logp(value, given.hyper)


def _learned_start(law: Hyperprior, given: Given) -> Tensor:
    return pt.as_tensor(law.start(given.hyper))


def _drawn(given: Given) -> Tensor:
    return given.drawn


def _prior_logp(prior: Prior, weights: Tensor, given: Given, summary: Tensor | None) -> Tensor:
    """Return the log density of the partition and its weights, less the sum of log p over rows."""
    if prior.count.is_random:
        m = pt.cast(given.m, "float64")
    else:
        fixed_m = prior.count.largest({}, 0)
        m = None if fixed_m == np.inf else pt.cast(fixed_m, "float64")
    return prior.logp(given.hyper, _occupied(weights, given), m, summary)


def _weights_logp(mixture: Declaration, has_summary: bool, weights: Tensor, given: Given) -> Tensor:
    """Return the sum of log p over the rows, with the prior's term unless a summary has that."""
    own_weights = weights[mixture.by_member(given.allocation)]
    of_allocation = pt.log(pt.maximum(own_weights, _LEAST_WEIGHT)).sum()
    if has_summary:
        return of_allocation
    positive = pt.maximum(weights, _LEAST_WEIGHT)
    return of_allocation + _prior_logp(mixture.prior, positive, given, None)


def _summary_logp(prior: Prior, summary: Tensor, given: Given) -> Tensor:
    return _prior_logp(prior, given.weights, given, summary)


def _atoms_logp(kernel: Bound, name: str, value: Tensor, given: Given) -> Tensor:
    """Return the log density of the occupied atoms. `value` is the part that `given` lacks."""
    parts = {**given.atoms, name: value}
    occupied = {key: _occupied(part, given) for key, part in parts.items()}
    return kernel.atom_logp(given.hyper, kernel.own(occupied)).sum()


def _rows_logp(mixture: Declaration, rows: Tensor, given: Given) -> Tensor:
    """Return the log density of each row under its own cluster."""
    kernel = mixture.kernel
    if isinstance(kernel, CompiledKernel) and kernel.has_levels:
        inputs = Given(allocation=given.allocation, rows=rows, atoms=given.atoms, hyper=given.hyper)
        return inputs.call(functools.partial(unit_densities.by_row, mixture), pt.dvector)
    per_row = {name: part[given.allocation] for name, part in kernel.own(given.atoms).items()}
    if isinstance(kernel, CompiledKernel) and mixture.is_incomplete:
        return kernel.any_row_logp(given.hyper, rows.astype(mixture.dtype), per_row)
    return kernel.row_logp(given.hyper, rows.astype(mixture.dtype), per_row)


def _observed_tensor(mixture: Declaration) -> Tensor | None:
    """Return the observed rows in the shape of the model's variable, or None if they are latent."""
    if mixture.frame is None or mixture.rows is None:
        return None
    row_shape = mixture.kernel.schema.row_shape
    source = mixture.frame.source
    if source is None:
        return pt.constant(mixture.rows.reshape(-1, *row_shape).astype(mixture.dtype))
    if source.ndim == 1 + len(row_shape):
        return source
    # A single column came as a vector where a matrix is needed, or the other way round.
    return source[:, None] if row_shape else source[:, 0]


class Variables:
    """The builder of one mixture's variables. `add` puts them in the model, in turn."""

    def __init__(self, model: pm.Model, mixture: Declaration, layout: Layout) -> None:
        self.model = model
        self.mixture = mixture
        self.layout = layout
        self.sizes = Given(n=layout.n, slots=layout.slots)
        self.data = _observed_tensor(mixture)

    def _python(
        self, function: Callable[[Declaration, Given], object], *types: pt.TensorType
    ) -> Callable[[Given], Tensor]:
        """Return a function of tensors that calls one of arrays, whose results have these types."""
        bound = functools.partial(function, self.mixture)
        return lambda given: given.call(bound, *types)

    def _add(
        self,
        role: str,
        kind: pt.TensorType,
        dims: tuple[str, ...] | None,
        inputs: Given,
        start: Callable[[Given], Tensor],
        logp: Callable[[Tensor, Given], Tensor] = _no_density,
        draw: Callable[[Given], Tensor] = _drawn,
    ) -> Tensor:
        """Add a free variable that is named after its role, and return it.

        `start` and `logp` take the inputs as tensors. `draw` takes them as arrays, and returns a
        draw from the prior.
        """
        label = "Atoms" if role in self.mixture.kernel.atom_dims else role.title().replace("_", "")
        flat = inputs.flat()
        op = Declared(label, list(flat), Given.from_flat, kind, draw, logp, start, self.mixture)
        lengths = {self.layout.cluster_dim: _count_slots, self.layout.row_dims[0]: _count_rows}
        op.length = lengths.get(dims[0]) if dims else None
        self.mixture.roles.append(role)
        variable = self.model.register_rv(op(*flat.values()), self.mixture[role], dims=dims)
        return _printable(variable, label)

    def add(self) -> Tensor:
        """Add all the variables, and return that of the rows."""
        allocation = self._add_partition()
        self._name_random_inputs()
        hyper = self._add_learned(self.mixture.inputs, self.mixture.kernel.learned)
        given = Given(allocation=allocation, hyper=hyper)
        given = given.but(atoms=self._add_atoms(given))
        rows = self._add_rows(given)
        self._add(
            "n_clusters",
            pt.lscalar,
            None,
            Given(allocation=allocation),
            start=_count_clusters,
            draw=_count_clusters,
        )
        self._add(
            "deviance",
            pt.dscalar,
            None,
            given.but(rows=rows if self.data is None else self.data),
            start=lambda given: pt.constant(starts.DEFAULT_START, dtype="float64"),
            draw=functools.partial(simulation.deviance, self.mixture),
        )
        return rows

    def _name_random_inputs(self) -> None:
        """Note the variable behind each of the kernel's inputs, in the declaration's `sources`.

        Results need a random input in each draw, so an expression becomes a variable of the trace.
        """
        mixture = self.mixture
        for key, tensor in mixture.inputs.items():
            if self.model.root.named_vars.get(tensor.name) is tensor:
                mixture.sources[key] = tensor.name
            elif mixture.kernel.is_conjugate and is_random(tensor):
                variable = pm.Deterministic(mixture[f"hyper_{key}"], tensor, self.model)
                mixture.sources[key] = variable.name

    def _add_learned(self, inputs: Values, learned: Mapping[str, Hyperprior]) -> dict[str, Tensor]:
        """Add a variable for each learned hyperparameter. Return those together with `inputs`."""
        hyper = dict(inputs)
        for name, law in learned.items():
            kind = pt.TensorType(law.dtype, law.shape)
            hyper[name] = self._add(
                name,
                kind,
                self.layout.named(law.dims) or None,
                Given(seed=random_seed(), hyper={key: hyper[key] for key in law.needs}),
                start=functools.partial(_learned_start, law),
                logp=functools.partial(_learned_logp, law),
                draw=functools.partial(simulation.learned, law),
            )
        return hyper

    def _add_partition(self) -> Tensor:
        """Add the allocation, the weights, and any m and summary. Return the allocation."""
        prior = self.mixture.prior
        hyper = prior.inputs() | self._add_learned(prior.parameters, prior.learned)
        drawn_labels, drawn_m, drawn_weights, drawn_summary = self._draw_partition(hyper)
        allocation = self._add_allocation(drawn_labels)
        given = self.sizes.but(allocation=allocation, hyper=hyper)
        if prior.count.is_random:
            given = given.but(m=self._add_count(given, drawn_m))
        has_summary = any(is_random(pt.as_tensor(value)) for value in prior.parameters.values())
        weights = self._add_weights(given, drawn_weights, has_summary)
        if has_summary:
            self._add_summary(given.but(weights=weights), drawn_summary)
        return allocation

    def _draw_partition(self, hyper: Values) -> list[Tensor]:
        """Return one joint draw from the prior of the allocation, m, weights and summary."""
        prior = self.mixture.prior
        layout = self.layout
        labels_type = pt.TensorType(layout.label_dtype, (layout.static_n,))
        m_type = pt.TensorType(prior.count.dtype if prior.count.is_random else "float64", ())
        weights_type = pt.TensorType("float64", (layout.static_slots,))
        summary_type = pt.TensorType("float64", (len(prior.summary_names),))
        draw = self._python(simulation.partition, labels_type, m_type, weights_type, summary_type)
        return draw(self.sizes.but(seed=random_seed(), hyper=hyper))

    def _add_allocation(self, drawn: Tensor) -> Tensor:
        count = self.mixture.prior.count
        scatter = self._python(starts.allocation, drawn.type)
        return self._add(
            "allocation",
            drawn.type,
            self.layout.row_dims[:1],
            self.sizes.but(drawn=drawn, hyper=count.parameters, data=self.data),
            start=lambda given: scatter(given.but(seed=random_seed())),
        )

    def _add_count(self, given: Given, drawn: Tensor) -> Tensor:
        count = self.mixture.prior.count
        return self._add(
            "n_components",
            drawn.type,
            None,
            given.but(drawn=drawn, hyper=count.parameters),
            start=self._python(starts.count, drawn.type),
            logp=lambda m, given: count.logp(m, given.hyper),
        )

    def _add_weights(self, given: Given, drawn: Tensor, has_summary: bool) -> Tensor:
        return self._add(
            "weights",
            drawn.type,
            (self.layout.cluster_dim,),
            given.but(drawn=drawn),
            start=self._python(starts.weights, drawn.type),
            logp=functools.partial(_weights_logp, self.mixture, has_summary),
        )

    def _add_summary(self, given: Given, drawn: Tensor) -> None:
        """Add the statistics through which the weights inform the prior's random inputs."""
        prior = self.mixture.prior
        names = np.array(prior.summary_names)
        dim = self.layout.add_dim("weight_statistic", len(names), names)
        self._add(
            "weight_summary",
            drawn.type,
            (dim,),
            given.but(drawn=drawn),
            start=self._python(starts.summary, drawn.type),
            logp=functools.partial(_summary_logp, prior),
        )

    def _add_atoms(self, given: Given) -> dict[str, Tensor]:
        """Add a variable for each part of the atoms, and return them by name."""
        kernel = self.mixture.kernel
        layout = self.layout
        given = given.but(n=layout.n, slots=layout.slots)
        flat_type = pt.TensorType("float64", (layout.static_slots, kernel.atom_size))
        fit = self._python(starts.FirstAtoms(), flat_type)
        draw = self._python(simulation.atoms, flat_type)
        drawn_flat = draw(given.but(seed=random_seed()))
        drawn = kernel.shown(kernel.split(drawn_flat), given.hyper)
        last = list(kernel.atom_dims)[-1]

        def start(name: str, given: Given) -> Tensor:
            flat = fit(given.but(atoms={}))
            return kernel.shown(kernel.split(flat), given.hyper)[name]

        atoms: dict[str, Tensor] = {}
        for name, shape in kernel.atom_shapes.items():
            inputs = given.but(drawn=drawn[name], data=self.data)
            logp: Callable[[Tensor, Given], Tensor] = _no_density
            if name == last:  # it carries the density of all the parts
                inputs = inputs.but(atoms=atoms)
                logp = functools.partial(_atoms_logp, kernel, name)
            atoms[name] = self._add(
                name,
                pt.TensorType("float64", (layout.static_slots, *shape)),
                layout.atom_dims(name),
                inputs,
                start=functools.partial(start, name),
                logp=logp,
            )
        return atoms

    def _add_rows(self, given: Given) -> Tensor:
        """Add the variable of the rows, observed or latent, and return it."""
        mixture = self.mixture
        kernel = mixture.kernel
        # NUTS moves a latent row, and takes only PyTensor's own precision.
        is_moved = self.data is None and mixture.dtype == "float64"
        dtype = pytensor.config.floatX if is_moved else mixture.dtype
        kind = pt.TensorType(dtype, (self.layout.static_n, *kernel.schema.row_shape))
        hyper = {key: given.hyper[key] for key in (*kernel.likelihood_keys, *kernel.shared_keys)}
        flat = given.but(seed=random_seed(), hyper=hyper).flat()
        draw_tensor = self._python(simulation.rows, kind)
        op = Declared(
            "Mixture",
            list(flat),
            Given.from_flat,
            kind,
            draw=functools.partial(simulation.rows, mixture),
            logp=functools.partial(_rows_logp, mixture),
            start=lambda given: draw_tensor(given.but(seed=pt.constant(0))),
            owner=mixture,
        )
        op.ndim_supp = len(kernel.schema.row_shape)
        op.length = _count_rows
        variable = self.model.register_rv(
            op(*flat.values()),
            mixture.name,
            observed=self.data,
            dims=self.layout.row_dims,
            default_transform=kernel.transform() if self.data is None else None,
        )
        return _printable(variable, f"Mixture({mixture.prior!r}, {mixture.declared!r})")


def _printable(variable: Tensor, text: str) -> Tensor:
    """Give a variable the `str_repr` that PyMC 5 prints a model with, and return the variable."""

    def str_repr(formatting: str = "plain", include_params: bool = True) -> str:
        if "latex" not in formatting:
            return f"{variable.name} ~ {text}"
        name = variable.name.replace("_", r"\_")
        body = text.replace("_", r"\_")
        return rf"$\text{{{name}}} \sim \text{{{body}}}$"

    variable.str_repr = str_repr
    return variable
