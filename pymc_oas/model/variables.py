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
from pymc_oas.kernels.compiled import CompiledKernel
from pymc_oas.model import simulation, starts, unit_densities
from pymc_oas.model.declaration import Declaration
from pymc_oas.model.given import Given
from pymc_oas.model.layout import Layout


def _no_density(value: Tensor, given: Given) -> Tensor:
    """Zero, for a variable whose density another one carries. NUTS needs it in the graph."""
    return pt.gt(value, np.inf).sum().astype("float64")


def _count_clusters(given: Given) -> Tensor:
    return given.allocation.max().astype("int64") + 1


def _count_slots(given: Given) -> Tensor:
    return given.slots


def _count_rows(given: Given) -> Tensor:
    return given.allocation.shape[0] if given.n is None else given.n


def _occupied(values: Tensor, given: Given) -> Tensor:
    # A slice, because a `switch` over the NaN in spare slots would give NaN gradients.
    return values[: _count_clusters(given)]


def _learned_logp(law: Hyperprior, value: Tensor, given: Given) -> Tensor:
    return law.logp(value, given.hyper)


def _learned_start(law: Hyperprior, given: Given) -> Tensor:
    return pt.as_tensor(law.start(given.hyper))


def _drawn(given: Given) -> Tensor:
    return given.drawn


class Variables:
    """Adds the variables in turn."""

    def __init__(self, model: pm.Model, mixture: Declaration, layout: Layout) -> None:
        self.model = model
        self.mixture = mixture
        self.layout = layout
        self.sizes = Given(n=layout.n, slots=layout.slots)
        self.data = None
        if mixture.frame is not None and mixture.rows is not None:
            shape = mixture.kernel.schema.row_shape
            source = mixture.frame.source
            if source is None:
                self.data = pt.constant(mixture.rows.reshape(-1, *shape).astype(mixture.dtype))
            elif source.ndim == 1 + len(shape):
                self.data = source
            else:
                self.data = source[:, None] if shape else source[:, 0]

    def _python(
        self, function: Callable[[Declaration, Given], object], *types: pt.TensorType
    ) -> Callable[[Given], Tensor]:
        """A function of tensors that calls a function of arrays."""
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
        label = "Atoms" if role in self.mixture.kernel.atom_dims else role.title().replace("_", "")
        flat = inputs.flat()
        op = Declared(label, list(flat), Given.from_flat, kind, draw, logp, start, self.mixture)
        lengths = {self.layout.cluster_dim: _count_slots, self.layout.row_dims[0]: _count_rows}
        op.length = lengths.get(dims[0]) if dims else None
        self.mixture.roles.append(role)
        variable = self.model.register_rv(op(*flat.values()), self.mixture[role], dims=dims)
        return _printable(variable, label)

    def add(self) -> Tensor:
        """Add all, and return the variable of the rows."""
        allocation = self._add_partition()
        self._name_random_inputs()
        hyper = self._add_learned(self.mixture.inputs, self.mixture.kernel.learned)
        given = Given(allocation=allocation, hyper=hyper)
        given = given.but(atoms=self._add_atoms(given))
        rows = self._add_rows(given)
        only_labels = Given(allocation=allocation)
        self._add(
            "n_clusters", pt.lscalar, None, only_labels, _count_clusters, draw=_count_clusters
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
        """Results need these in each draw, so an expression becomes a variable of the trace."""
        mixture = self.mixture
        for key, tensor in mixture.inputs.items():
            if self.model.root.named_vars.get(tensor.name) is tensor:
                mixture.sources[key] = tensor.name
            elif mixture.kernel.is_conjugate and is_random(tensor):
                mixture.sources[key] = pm.Deterministic(
                    mixture[f"hyper_{key}"], tensor, self.model
                ).name

    def _add_learned(self, inputs: Values, learned: Mapping[str, Hyperprior]) -> dict[str, Tensor]:
        """A variable for each hyperparameter that a family learns. Return them with its inputs."""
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
        """The allocation, m, the weights and their summary, which are drawn together."""
        prior = self.mixture.prior
        layout = self.layout
        count = prior.count
        hyper = prior.inputs() | self._add_learned(prior.parameters, prior.learned)
        labels = pt.TensorType(layout.label_dtype, (layout.static_n,))
        m_type = pt.TensorType(count.dtype if count.is_random else "float64", ())
        weights_type = pt.TensorType("float64", (layout.static_slots,))
        summary_type = pt.TensorType("float64", (len(prior.summary_names),))
        draw = self._python(simulation.partition, labels, m_type, weights_type, summary_type)
        drawn = draw(self.sizes.but(seed=random_seed(), hyper=hyper))
        scatter = self._python(starts.allocation, labels)
        allocation = self._add(
            "allocation",
            labels,
            layout.row_dims[:1],
            self.sizes.but(drawn=drawn[0], hyper=count.parameters, data=self.data),
            start=lambda given: scatter(given.but(seed=random_seed())),
        )
        given = self.sizes.but(allocation=allocation, hyper=hyper)
        if count.is_random:
            m = self._add(
                "n_components",
                m_type,
                None,
                given.but(drawn=drawn[1], hyper=count.parameters),
                start=self._python(starts.count, m_type),
                logp=lambda m, given: count.logp(m, given.hyper),
            )
            given = given.but(m=m)
        has_summary = any(is_random(pt.as_tensor(value)) for value in prior.parameters.values())

        def logp(weights: Tensor, given: Given, summary: Tensor = None) -> Tensor:
            m = given.m if count.is_random else count.largest({}, 0)
            m = None if not count.is_random and m == np.inf else pt.cast(m, "float64")
            return prior.logp(given.hyper, _occupied(weights, given), m, summary)

        def weights_logp(weights: Tensor, given: Given) -> Tensor:
            by_row = pt.log(
                pt.maximum(weights[self.mixture.by_member(given.allocation)], 5e-324)
            ).sum()
            return by_row if has_summary else by_row + logp(pt.maximum(weights, 5e-324), given)

        weights = self._add(
            "weights",
            weights_type,
            (layout.cluster_dim,),
            given.but(drawn=drawn[2]),
            start=self._python(starts.weights, weights_type),
            logp=weights_logp,
        )
        if has_summary:
            names = np.array(prior.summary_names)
            self._add(
                "weight_summary",
                summary_type,
                (layout.add_dim("weight_statistic", len(names), names),),
                given.but(drawn=drawn[3], weights=weights),
                start=self._python(starts.summary, summary_type),
                logp=lambda summary, given: logp(given.weights, given, summary),
            )
        return allocation

    def _add_atoms(self, given: Given) -> dict[str, Tensor]:
        """A variable for each part of the atoms. The last carries the density of all."""
        kernel = self.mixture.kernel
        layout = self.layout
        given = given.but(n=layout.n, slots=layout.slots)
        flat_type = pt.TensorType("float64", (layout.static_slots, kernel.atom_size))
        fit = self._python(starts.FirstAtoms(), flat_type)
        drawn = self._python(simulation.atoms, flat_type)(given.but(seed=random_seed()))
        drawn = kernel.shown(kernel.split(drawn), given.hyper)
        last = list(kernel.atom_dims)[-1]

        def start(name: str, given: Given) -> Tensor:
            return kernel.shown(kernel.split(fit(given.but(atoms={}))), given.hyper)[name]

        def logp(value: Tensor, given: Given) -> Tensor:
            parts = {k: _occupied(v, given) for k, v in {**given.atoms, last: value}.items()}
            return kernel.atom_logp(given.hyper, kernel.own(parts)).sum()

        atoms: dict[str, Tensor] = {}
        for name, shape in kernel.atom_shapes.items():
            inputs = given.but(drawn=drawn[name], data=self.data)
            atoms[name] = self._add(
                name,
                pt.TensorType("float64", (layout.static_slots, *shape)),
                layout.atom_dims(name),
                inputs.but(atoms=atoms) if name == last else inputs,
                start=functools.partial(start, name),
                logp=logp if name == last else _no_density,
            )
        return atoms

    def _add_rows(self, given: Given) -> Tensor:
        mixture = self.mixture
        kernel = self.mixture.kernel
        # NUTS moves a latent row, and takes only PyTensor's own precision.
        is_moved = self.data is None and mixture.dtype == "float64"
        dtype = pytensor.config.floatX if is_moved else mixture.dtype
        kind = pt.TensorType(dtype, (self.layout.static_n, *kernel.schema.row_shape))
        hyper = {key: given.hyper[key] for key in (*kernel.likelihood_keys, *kernel.shared_keys)}
        flat = given.but(seed=random_seed(), hyper=hyper).flat()
        draw = self._python(simulation.rows, kind)

        def logp(rows: Tensor, given: Given) -> Tensor:
            per_row = {name: x[given.allocation] for name, x in kernel.own(given.atoms).items()}
            if isinstance(kernel, CompiledKernel) and kernel.has_levels:
                inputs = Given(allocation=given.allocation, atoms=given.atoms, hyper=given.hyper)
                return self._python(unit_densities.by_row, pt.dvector)(inputs.but(rows=rows))
            if isinstance(kernel, CompiledKernel) and mixture.is_incomplete:
                return kernel.any_row_logp(given.hyper, rows.astype(mixture.dtype), per_row)
            return kernel.row_logp(given.hyper, rows.astype(mixture.dtype), per_row)

        op = Declared(
            "Mixture",
            list(flat),
            Given.from_flat,
            kind,
            functools.partial(simulation.rows, mixture),
            logp,
            lambda given: draw(given.but(seed=pt.constant(0))),
            mixture,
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
    """Give a variable the `str_repr` that PyMC 5 prints a model with."""

    def str_repr(formatting: str = "plain", include_params: bool = True) -> str:
        if "latex" not in formatting:
            return f"{variable.name} ~ {text}"
        name, body = (part.replace("_", r"\_") for part in (variable.name, text))
        return rf"$\text{{{name}}} \sim \text{{{body}}}$"

    variable.str_repr = str_repr
    return variable
