"""Any PyMC distribution as the kernel."""

import inspect
import logging
import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions import transforms
from pymc.distributions.shape_utils import change_dist_size
from pytensor.graph.basic import Variable
from pytensor.graph.replace import clone_replace

from pymc_oas.graph.rounding import less_its_error
from pymc_oas.graph.template import Template, hoist, with_checks_by_row
from pymc_oas.graph.values import (
    Sampler,
    interpret,
    is_draw,
    random_inputs,
    refuse_named_axes,
    typical_values,
    with_shapes_inferred,
)
from pymc_oas.inputs.data import Array, Table, check_whole, read_numbers
from pymc_oas.inputs.parameters import Values, describe
from pymc_oas.kernels.base import Kernel
from pymc_oas.kernels.custom import native as custom_native
from pymc_oas.kernels.custom.base import Base, check_base

_log = logging.getLogger("pymc.oas")

_RESERVED = ("allocation", "weights", "weight_summary", "n_clusters", "n_components", "deviance")
_RESERVED_DIMS = ("cluster", "obs", "column")


class CustomKernel(Kernel):
    """Any PyMC likelihood, with any continuous base distributions.

    Parameters
    ----------
    likelihood : callable
        Takes the atoms by keyword, and returns a PyMC ``.dist()`` for all rows. Each argument holds
        one value per row, along its first axis. It may use covariates and other variables of the
        model, but a row must depend on no other row's atom.
    **base : PyMC distributions
        An unnamed ``.dist()`` for each atom, scalar or not. It may depend on variables of the
        model, and on another of these distributions.

    Examples
    --------
    >>> kernel = oas.CustomKernel(
    ...     lambda mu, sigma: pm.StudentT.dist(4, mu=mu, sigma=sigma),
    ...     mu=pm.Normal.dist(20, 10),
    ...     sigma=pm.HalfNormal.dist(3),
    ... )
    """

    _conjugate = False
    _positive_atoms = ()

    def __init__(self, likelihood: Callable[..., Any], **base: Any) -> None:
        super().__init__(likelihood=likelihood, **base)
        if not callable(likelihood) or not base:
            raise TypeError(
                "CustomKernel needs a function as `likelihood`, and a base for each of its "
                "arguments: CustomKernel(lambda mu: pm.Normal.dist(mu), mu=pm.Normal.dist(0, 10))."
            )
        try:
            inspect.signature(likelihood).bind(**base)
        except TypeError as error:
            raise TypeError(
                f"`likelihood` must take just the bases {list(base)} as arguments: {error}."
            ) from None
        for name, dist in base.items():
            if name in _RESERVED + _RESERVED_DIMS:
                raise ValueError(f"The mixture uses the name `{name}` itself. Rename that base.")
            check_base(name, dist)
        self._likelihood, self._dists = likelihood, base
        self._cache: dict[Any, Any] = {}

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_cache": {}}

    def _cached(self, key: Any, make: Callable[[], Any]) -> Any:
        if key not in self._cache:
            self._cache[key] = make()
        return self._cache[key]

    def _read(self, argument: str, data: Any) -> Table:
        remedy = "CustomKernel takes no gaps. Drop those rows, or use TableKernel or another."
        table = read_numbers(argument, data, remedy)
        if table.values.shape[1:] == (1,) and getattr(self, "_row_shape", ()) == ():
            table = table.as_vector(argument, "")
        if self._dtype == "int64":
            return replace(
                table, values=check_whole(argument, table.values, "The likelihood is discrete.")
            )
        return table

    def _complete(self, table: Table | None, n: int) -> None:
        self._base = base = Base(self._dists)
        self._cache = {}  # not that of another mixture with this kernel
        self._atom_dims, self._coords = {}, {}
        for name, shape in base.shapes.items():
            self._atom_dims[name] = tuple(f"{name}_dim_{axis}" for axis in range(len(shape)))
            self._coords |= dict(zip(self._atom_dims[name], map(np.arange, shape), strict=True))
        self._trace_likelihood(n)
        self._parameters = base.template.outer | self._template.outer
        self._likelihood_keys = tuple(self._template.outer)
        values = typical_values(self._parameters)
        ones = [np.ones(shape) for shape in base.shapes.values()]
        with np.errstate(all="ignore"):
            shapes = base.free_shapes(*ones, *map(values.get, base.template.outer))
        self._free_shapes = [tuple(map(int, shape)) for shape in shapes]
        if table is not None and self._dtype == "int64":
            table.values[:] = check_whole("observed", table.values, "The likelihood is discrete.")
        self._check_rows_are_separate(values, None if table is None else table.values, n)

    def _trace_likelihood(self, n: int) -> None:
        atoms = {name: batch.type() for name, batch in self._base.atoms.items()}
        try:
            dist = self._likelihood(**atoms)
        except (ValueError, AssertionError) as error:
            raise self._misfit(n, error) from error
        refuse_named_axes("likelihood(...)", dist)
        if not (isinstance(dist, Variable) and random_inputs([dist])) or dist.name is not None:
            raise TypeError(
                f"`likelihood` must return an unnamed distribution such as pm.Normal.dist(mu), "
                f"not {describe(dist)}."
            )
        if dist.ndim != 1 + len(self._row_shape):
            raise ValueError(
                f"`likelihood` returns {dist.ndim} dimension(s), but the data have shape "
                f"{(n, *self._row_shape)}. Each argument has the rows on its first axis."
            )
        self._dtype = "float64" if dist.dtype.startswith("float") else "int64"
        self._template = template = Template({"dist": dist}, atoms, "likelihood:", rows=n)
        rows = template.inputs["rows:"] = pt.tensor(dtype=self._dtype, shape=(None,) * dist.ndim)
        logp = pm.logp(template.outputs["dist"], rows, warn_rvs=False)
        logp = with_checks_by_row(logp, list(atoms.values()))
        if random_inputs([logp]):  # PyMC 5 leaves a mixture's components in, for their shapes
            logp = with_shapes_inferred(logp)
        if random_inputs([logp]):
            raise TypeError(
                "`likelihood` has an unnamed `.dist()` or a `pm.Minibatch` as a parameter. Make "
                "the one a base, and give all rows for the other."
            )
        template.outputs["logp"] = logp.sum(axis=tuple(range(1, logp.ndim)))

    def _misfit(self, n: int, cause: Any) -> ValueError:
        return ValueError(
            f"`likelihood` does not fit data of shape {(n, *self._row_shape)}. Check that every "
            f"covariate has {n} rows, and that the rows lie on the first axis. The cause: "
            + str(cause).splitlines()[0]
        )

    def _check_rows_are_separate(self, values: Values, rows: Array | None, n: int) -> None:
        """Change the atoms of some rows, and see that the other rows do not notice."""
        template, rng = self._template, np.random.default_rng(0)
        logp = interpret(list(template.inputs.values()), template.outputs["logp"])
        pool = self._draw_pool(values, rng)

        def log_likelihood(which: Array) -> Array:
            given = {**values, **self._split(pool[which]), "rows:": data}
            return logp(*(np.asarray(given[k], root.dtype) for k, root in template.inputs.items()))

        which = rng.integers(len(pool), size=n)
        try:
            with np.errstate(all="ignore"):
                data = rows
                if data is None:
                    data = np.ones((n, *self._row_shape))
                reference = log_likelihood(which)
        except (ValueError, AssertionError, IndexError, TypeError) as error:
            raise self._misfit(n, error) from error
        if reference.shape != (n,):
            raise self._misfit(n, f"its log density has shape {reference.shape}.")
        # Any two rows differ in some bit of their number, so every pair is tried both ways.
        for bit, value in np.ndindex((n - 1).bit_length(), 2):
            changed = (np.arange(n) >> bit) & 1 == value
            with np.errstate(all="ignore"):
                result = log_likelihood(np.where(changed, rng.integers(len(pool), size=n), which))
            if not np.allclose(result[~changed], reference[~changed], 1e-11, 0, equal_nan=True):
                raise ValueError(
                    "In `likelihood`, a row depends on the atoms of other rows, so this is not a "
                    "mixture. Do not sum, sort or shift along the first axis of an argument."
                )

    def _transform(self) -> Any:
        dist = self._template.outputs["dist"]
        transform = transforms._default_transform(dist.owner.op, dist) if is_draw(dist) else None
        if not isinstance(transform, transforms.IntervalTransform):
            return transform
        bounds = transform.args_fn(*dist.owner.inputs)
        try:
            return transforms.Interval(
                *(b if b is None else b.eval(mode="FAST_COMPILE").item() for b in bounds)
            )
        except Exception:
            raise ValueError(
                "The support of a latent mixture must not depend on atoms or other variables. "
                "Give `likelihood` constant bounds."
            ) from None

    def _covariates(self, values: Values, n: int) -> dict[str, str]:
        outer = self._template.outer
        per_row = [key for key in outer if n > 1 and n in np.shape(values[key])]
        if any(len(values[key]) != n for key in per_row):
            raise ValueError(
                f"`likelihood` uses an array with the {n} rows on a later axis, so it cannot be "
                "evaluated at other points. Put the rows of every covariate on its first axis."
            )
        return {outer[key].name or f"covariate_{i}": key for i, key in enumerate(per_row)}

    def _atom_logp(self, values: Values, atoms: Values) -> Any:
        return self._base.template("logp", {**values, **atoms})

    def _row_logp(self, values: Values, rows: Any, atoms: Values) -> Any:
        return self._template("logp", {**values, **atoms, "rows:": rows})

    def _draw_pool(self, values: Values, rng: np.random.Generator) -> Array:
        base = self._base
        inputs = [base.template.inputs[key] for key in base.template.outer]
        draw = self._cached("base", lambda: Sampler(inputs, base.draws(custom_native.POOL_SIZE)))
        parts = draw(rng, *map(values.get, base.template.outer))
        return self._join(dict(zip(base.shapes, parts, strict=True)))

    def _draw_atoms(self, values: Values, count: int, seed: Any) -> Array:
        rng, pools = np.random.default_rng(int(seed)), -(-count // custom_native.POOL_SIZE)
        return np.concatenate([self._draw_pool(values, rng) for _ in range(pools)])[:count]

    def _draw_rows(self, values: Values, atoms: Values, rng: np.random.Generator) -> Array:
        template, n = self._template, len(next(iter(atoms.values())))
        keys = [key for key in template.inputs if key != "rows:"]

        def make() -> Sampler:
            dist = template.outputs["dist"]
            if is_draw(dist) and dist.owner.op.ndim_supp == 0:
                dist = change_dist_size(dist, (n, *self._row_shape))
            return Sampler([template.inputs[key] for key in keys], [dist])

        return self._cached(("rows", n), make)(rng, *map({**values, **atoms}.get, keys))[0]

    def _build(self) -> custom_native.GraphKernel:
        native = custom_native.GraphKernel(self._atom_size, sum(map(math.prod, self._free_shapes)))
        native.normalised = self._base.is_normalised
        return native

    def _configure(self, native: Any, values: Values) -> None:
        template = self._base.template
        shapes = {template.inputs[key]: np.shape(values[key]) for key in template.outer}

        def make() -> Any:
            atoms, steps = pt.dmatrix(), pt.dmatrix()
            result = self._base.displaced(steps, self._free_shapes)
            result = clone_replace(result, self._parts(template, atoms))
            return custom_native.compile_displace(result, [atoms, steps], shapes)

        native.displace = self._cached(("displace", *shapes.values()), make)
        native.base_inputs = custom_native.flatten([values[key] for key in template.outer])
        native.draw_with(lambda rng: self._draw_pool(values, rng))

    def _parts(self, template: Template, flat: Any) -> dict[Any, Any]:
        """Replacements for a template's atoms, from a tensor of flat ones."""
        columns, parts = self._atom_columns(), self._split(flat)
        for name, shape in self._base.shapes.items():
            parts[name] = parts[name] if shape else flat[:, columns[name].start]
        return {
            template.inputs[k]: template.inputs[k].type.filter_variable(parts[k]) for k in parts
        }

    def _engine_rows(self, native: Any, values: Values, rows: Array) -> Array:
        template, n = self._template, len(rows)
        keys = [key for key in template.inputs if key not in self._atom_dims]

        def hoisted() -> Any:
            parts = hoist(template.outputs["logp"], [template.inputs[k] for k in self._atom_dims])
            inputs = [template.inputs[key] for key in keys]
            return parts, interpret(inputs, parts, allow_input_downcast=True)

        parts, function = self._cached("hoisted", hoisted)
        try:
            with np.errstate(all="ignore"):
                inputs = function(*map({**values, "rows:": rows}.get, keys))
        except (ValueError, AssertionError, IndexError, TypeError) as error:
            raise self._misfit(n, error) from error

        def make() -> Any:
            _log.info("Compiling the likelihood of a CustomKernel, which takes some seconds.")
            self._check_rows_are_separate(values, rows, n)  # `pm.set_data` may have changed shapes
            per_row = pt.tensor(dtype="float64", shape=(self._atom_size, n))
            stand_ins = {part: part.type() for part in parts}
            logp = clone_replace(template.outputs["logp"], stand_ins)
            logp = clone_replace(logp, self._parts(template, per_row.T))
            logp = less_its_error(logp, [per_row])
            packed = dict(zip(stand_ins.values(), map(np.shape, inputs), strict=True))
            return custom_native.compile_likelihood(logp, per_row, packed)

        native.evaluate = self._cached(("likelihood", n, *map(np.shape, inputs)), make)
        native.set(likelihood_inputs=custom_native.flatten(inputs), row_logp=np.empty(n))
        native.per_row = np.ones((self._atom_size, n))
        return np.arange(n)[:, None]
