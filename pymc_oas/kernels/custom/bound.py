"""A `CustomKernel`, bound: the graphs of its likelihood and its base, and their compiled forms."""

import logging
import math
from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass, field
from typing import Any, TypeVar

import numpy as np
import pytensor.tensor as pt
from pymc.distributions import transforms
from pymc.distributions.shape_utils import change_dist_size
from pymc.logprob.transforms import Transform
from pytensor.graph.replace import clone_replace

from pymc_oas._types import Array, TableLike, Tensor, Values
from pymc_oas.engine.runtime.native import Native
from pymc_oas.graph.rounding import less_its_error
from pymc_oas.graph.template import Template, hoist
from pymc_oas.graph.values import Sampler, interpret, is_draw
from pymc_oas.kernels.base import BoundKernel
from pymc_oas.kernels.custom import native as custom_native
from pymc_oas.kernels.custom.base import Base
from pymc_oas.tables.columns import check_whole
from pymc_oas.tables.frames import Frame
from pymc_oas.tables.schema import Schema

_log = logging.getLogger("pymc.oas")
T = TypeVar("T")
NO_GAPS = "CustomKernel takes no gaps. Drop those rows, or use TableKernel or another."
ROWS_KEY = "rows:"  # of the rows among the likelihood's inputs. No argument has a colon in its name
# What a graph raises when the shapes of its inputs do not agree.
_SHAPE_ERRORS = (ValueError, AssertionError, IndexError, TypeError)
_ROUNDING = 1e-11  # a relative change in a log likelihood that rounding alone may cause


def misfit(shape: tuple[int, ...], cause: object) -> ValueError:
    """Return the error for a likelihood that cannot be evaluated on data of this shape."""
    return ValueError(
        f"`likelihood` does not fit data of shape {shape}. Check that every covariate has "
        f"{shape[0]} rows, and that the rows lie on the first axis. The cause: "
        + str(cause).splitlines()[0]
    )


@dataclass(frozen=True, eq=False, kw_only=True)
class Graphs(BoundKernel[custom_native.GraphKernel]):
    """`CustomKernel`, bound. It holds PyTensor graphs, so a trace cannot record it."""

    base: Base
    template: Template  # of the likelihood, with the outputs "dist" and "logp"
    free_shapes: list[tuple[int, ...]]  # of each part of an atom, in unconstrained coordinates
    _cache: dict[Hashable, Any] = field(default_factory=dict)  # of functions, which are not pickled

    positive_atoms = ()
    title = "CustomKernel"

    def __getstate__(self) -> dict[str, object]:
        return self.__dict__ | {"_cache": {}}

    def _cached(self, key: Hashable, make: Callable[[], T]) -> T:
        """Return the result of `make`, which is called only the first time for each key."""
        if key not in self._cache:
            self._cache[key] = make()
        return self._cache[key]

    @property
    def atom_dims(self) -> Mapping[str, tuple[str, ...]]:
        return {
            name: tuple(f"{name}_dim_{axis}" for axis in range(len(shape)))
            for name, shape in self.base.shapes.items()
        }

    @property
    def coords(self) -> Mapping[str, Array]:
        coords = {}
        for name, dims in self.atom_dims.items():
            for dim, size in zip(dims, self.base.shapes[name], strict=True):
                coords[dim] = np.arange(size)
        return coords

    @property
    def likelihood_keys(self) -> tuple[str, ...]:
        return tuple(self.template.outer)

    def read_rows(self, schema: Schema, frame: Frame) -> Array:
        return schema.encode(frame.refuse_gaps(NO_GAPS), absent=False)

    def read_covariate(
        self, data: TableLike, like: Array, beside: Frame | None, **options: bool
    ) -> Array:
        values = super().read_covariate(data, like, beside, infinite=True)
        if like.dtype.kind == "f":
            return values
        whole = check_whole("covariates", values, "The observed ones are whole numbers.")
        return whole.astype(np.int64)

    def check_rows_are_separate(self, values: Values, rows: Array | None, n: int) -> None:
        """Refuse a likelihood that does not fit n rows, or in which a row feels another's atom.

        It changes the atoms of some rows, and sees that the other rows do not notice. `rows` is
        None for a latent mixture.
        """
        inputs = self.template.inputs
        logp = interpret(list(inputs.values()), self.template.outputs["logp"])
        rng = np.random.default_rng(0)
        pool = self._draw_pool(values, rng)
        shape = (n, *self.schema.row_shape)
        data = np.ones(shape) if rows is None else rows.reshape(shape)

        def log_likelihood(picks: Array) -> Array:
            """Return each row's log likelihood under the atom of the pool that it picks."""
            given = {**values, **self.split(pool[picks]), ROWS_KEY: data}
            with np.errstate(all="ignore"):
                return logp(*(np.asarray(given[key], root.dtype) for key, root in inputs.items()))

        first_picks = rng.integers(len(pool), size=n)
        try:
            reference = log_likelihood(first_picks)
        except _SHAPE_ERRORS as error:
            raise misfit(shape, error) from error
        if reference.shape != (n,):
            raise misfit(shape, f"its log density has shape {reference.shape}.")

        # Any two rows differ in some bit of their number, so every pair is tried both ways.
        for bit, value in np.ndindex((n - 1).bit_length(), 2):
            changed = ((np.arange(n) >> bit) & 1) == value
            new_picks = rng.integers(len(pool), size=n)
            result = log_likelihood(np.where(changed, new_picks, first_picks))
            kept = ~changed
            if not np.allclose(result[kept], reference[kept], _ROUNDING, atol=0, equal_nan=True):
                raise ValueError(
                    "In `likelihood`, a row depends on the atoms of other rows, so this is not a "
                    "mixture. Do not sum, sort or shift along the first axis of an argument."
                )

    def transform(self) -> Transform | None:
        dist = self.template.outputs["dist"]
        if not is_draw(dist):
            return None
        transform = transforms._default_transform(dist.owner.op, dist)
        if not isinstance(transform, transforms.IntervalTransform):
            return transform
        # PyMC reads these bounds from the variable's own inputs, which a mixture's are not.
        bounds = transform.args_fn(*dist.owner.inputs)
        try:
            numbers = [None if x is None else x.eval(mode="FAST_COMPILE").item() for x in bounds]
            return transforms.Interval(*numbers)
        except Exception:
            raise ValueError(
                "The support of a latent mixture must not depend on atoms or other variables. "
                "Give `likelihood` constant bounds."
            ) from None

    def covariates(self, values: Values, n: int) -> dict[str, str]:
        outer = self.template.outer
        per_row = [key for key in outer if n > 1 and n in np.shape(values[key])]
        if any(len(values[key]) != n for key in per_row):
            raise ValueError(
                f"`likelihood` uses an array with the {n} rows on a later axis, so it cannot be "
                "evaluated at other points. Put the rows of every covariate on its first axis."
            )
        return {outer[key].name or f"covariate_{i}": key for i, key in enumerate(per_row)}

    def atom_logp(self, values: Values, atoms: Values) -> Tensor:
        return self.base.template("logp", {**values, **atoms})

    def row_logp(self, values: Values, rows: Tensor, atoms: Values) -> Tensor:
        return self.template("logp", {**values, **atoms, ROWS_KEY: rows})

    # Draws.

    def _base_sampler(self) -> Sampler:
        """Return a function that draws a pool of atoms, given what the base uses of the model."""
        template = self.base.template
        inputs = [template.inputs[key] for key in template.outer]
        return Sampler(inputs, self.base.draws(custom_native.POOL_SIZE))

    def _draw_pool(self, values: Values, rng: np.random.Generator) -> Array:
        """Draw `POOL_SIZE` flat atoms from the base, and return them one per row."""
        draw = self._cached("base", self._base_sampler)
        parts = draw(rng, *map(values.get, self.base.template.outer))
        return self.join(dict(zip(self.base.shapes, parts, strict=True)))

    def draw_atoms(self, values: Values, count: int, seed: int | np.integer) -> Array:
        rng = np.random.default_rng(int(seed))
        pools = math.ceil(count / custom_native.POOL_SIZE)
        return np.concatenate([self._draw_pool(values, rng) for _ in range(pools)])[:count]

    def _row_sampler(self, keys: list[str], n: int) -> Sampler:
        """Return a function that draws n rows, given the likelihood's inputs of these keys."""
        dist = self.template.outputs["dist"]
        if is_draw(dist) and dist.owner.op.ndim_supp == 0:
            dist = change_dist_size(dist, (n, *self.schema.row_shape))
        return Sampler([self.template.inputs[key] for key in keys], [dist])

    def draw_rows(self, values: Values, atoms: Values, rng: np.random.Generator) -> Array:
        n = len(next(iter(atoms.values())))
        keys = [key for key in self.template.inputs if key != ROWS_KEY]
        draw = self._cached(("rows", n), lambda: self._row_sampler(keys, n))
        given = {**values, **atoms}
        rows = draw(rng, *map(given.get, keys))[0]
        return np.reshape(rows, (n, -1))

    # The compiled form.

    def build(self) -> custom_native.GraphKernel:
        free_size = sum(map(math.prod, self.free_shapes))
        native = custom_native.GraphKernel(self.atom_size, free_size)
        native.normalised = self.base.is_normalised
        return native

    def configure(self, native: custom_native.GraphKernel, values: Values) -> None:
        template = self.base.template
        shapes = {template.inputs[key]: np.shape(values[key]) for key in template.outer}
        cache_key = ("displace", *shapes.values())
        native.displace = self._cached(cache_key, lambda: self._compile_displace(shapes))
        native.base_inputs = custom_native.flatten([values[key] for key in template.outer])
        native.draw_with(lambda rng: self._draw_pool(values, rng))

    def _compile_displace(self, shapes: custom_native.Shapes) -> Native:
        """Compile the steps of the atoms, for inputs of the base that have these shapes."""
        atoms = pt.dmatrix()
        steps = pt.dmatrix()
        result = self.base.displaced(steps, self.free_shapes)
        result = clone_replace(result, self._parts(self.base.template, atoms))
        return custom_native.compile_displace(result, [atoms, steps], shapes)

    def _parts(self, template: Template, flat: Tensor) -> dict[Tensor, Tensor]:
        """Return replacements for a template's atoms, from a tensor with a flat atom per row."""
        replacements = {}
        for name, part in self.split(flat).items():
            if not self.base.shapes[name]:  # a scalar part needs no reshaping
                part = flat[:, self.atom_columns[name].start]
            root = template.inputs[name]
            replacements[root] = root.type.filter_variable(part)
        return replacements

    def engine_rows(self, native: custom_native.GraphKernel, values: Values, rows: Array) -> Array:
        """Hand the compiled form the likelihood of these rows, and return the rows' numbers."""
        n = len(rows)
        shape = (n, *self.schema.row_shape)
        rows = rows.reshape(shape)

        keys = [key for key in self.template.inputs if key not in self.atom_dims]
        hoisted, compute = self._cached("hoisted", lambda: self._hoist(keys))
        given = {**values, ROWS_KEY: rows}
        try:
            with np.errstate(all="ignore"):
                inputs = compute(*map(given.get, keys))
        except _SHAPE_ERRORS as error:
            raise misfit(shape, error) from error
        shapes = [np.shape(value) for value in inputs]

        def check_and_compile() -> Native:
            _log.info("Compiling the likelihood of a CustomKernel, which takes some seconds.")
            self.check_rows_are_separate(values, rows, n)  # `pm.set_data` may have changed shapes
            return self._compile_likelihood(hoisted, shapes, n)

        native.evaluate = self._cached(("likelihood", n, *shapes), check_and_compile)
        native.likelihood_inputs = custom_native.flatten(inputs)
        native.row_logp = np.empty(n)
        native.per_row = np.ones((self.atom_size, n))
        return np.arange(n)[:, None]

    def _hoist(self, keys: list[str]) -> tuple[list[Tensor], Callable[..., list[Array]]]:
        """Return the parts of the likelihood that no atom changes, and a function to compute them.

        The function takes the likelihood's inputs of these keys.
        """
        template = self.template
        atoms = [template.inputs[name] for name in self.atom_dims]
        hoisted = hoist(template.outputs["logp"], atoms)
        inputs = [template.inputs[key] for key in keys]
        return hoisted, interpret(inputs, hoisted, allow_input_downcast=True)

    def _compile_likelihood(
        self, hoisted: list[Tensor], shapes: list[tuple[int, ...]], n: int
    ) -> Native:
        """Compile the log likelihood of n rows, whose hoisted parts are inputs of these shapes."""
        per_row = pt.tensor(dtype="float64", shape=(self.atom_size, n))
        stand_ins = {part: part.type() for part in hoisted}
        logp = clone_replace(self.template.outputs["logp"], stand_ins)
        logp = clone_replace(logp, self._parts(self.template, per_row.T))
        logp = less_its_error(logp, [per_row])
        packed = dict(zip(stand_ins.values(), shapes, strict=True))
        return custom_native.compile_likelihood(logp, per_row, packed)
