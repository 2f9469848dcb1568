"""Any PyMC distribution as the kernel."""

import inspect
from collections.abc import Callable, Mapping
from dataclasses import replace

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.basic import Variable

from pymc_oas._types import Tensor, Values
from pymc_oas.graph.template import Template, with_checks_by_row
from pymc_oas.graph.values import (
    random_inputs,
    refuse_named_axes,
    typical_values,
    with_shapes_inferred,
)
from pymc_oas.inputs.parameters import describe
from pymc_oas.kernels.base import Kernel
from pymc_oas.kernels.custom.base import Base, check_base
from pymc_oas.kernels.custom.bound import NO_GAPS, ROWS_KEY, Graphs, misfit
from pymc_oas.kernels.hyperparameters import Hyperparameters
from pymc_oas.tables import reading
from pymc_oas.tables.frames import Frame
from pymc_oas.tables.scales import COUNTS
from pymc_oas.tables.schema import Schema

# A part of an atom cannot have the name of one of the mixture's own variables or dims.
_RESERVED = ("allocation", "weights", "weight_summary", "n_clusters", "n_components", "deviance")
_RESERVED_DIMS = ("cluster", "obs", "column")


def _as_counts(schema: Schema) -> Schema:
    """Return the schema with every column read as whole numbers."""
    columns = [replace(x, kind="integer", scale=COUNTS, whole=True) for x in schema.columns]
    return replace(schema, columns=tuple(columns))


def _free_shapes(base: Base, values: Values) -> list[tuple[int, ...]]:
    """Return the shape of each part of an atom in unconstrained coordinates."""
    any_atom = [np.ones(shape) for shape in base.shapes.values()]
    with np.errstate(all="ignore"):  # it may lie outside the support
        shapes = base.free_shapes(*any_atom, *map(values.get, base.template.outer))
    return [tuple(map(int, shape)) for shape in shapes]


def _logp_by_row(dist: Tensor, rows: Tensor, atoms: Mapping[str, Tensor]) -> Tensor:
    """Return the log density of each row under the likelihood's distribution."""
    logp = pm.logp(dist, rows, warn_rvs=False)
    logp = with_checks_by_row(logp, list(atoms.values()))
    if random_inputs([logp]):  # PyMC 5 leaves a mixture's components in, for their shapes
        logp = with_shapes_inferred(logp)
    if random_inputs([logp]):
        raise TypeError(
            "`likelihood` has an unnamed `.dist()` or a `pm.Minibatch` as a parameter. Make "
            "the one a base, and give all rows for the other."
        )
    return logp.sum(axis=tuple(range(1, logp.ndim)))


class CustomKernel(Kernel):
    """Any PyMC likelihood, with any continuous base distributions.

    Parameters
    ----------
    likelihood : callable
        Takes the atoms by keyword, and returns a PyMC `.dist()` for all rows. Each argument holds
        one value per row, along its first axis. It may use covariates and other variables of the
        model, but a row must depend on no other row's atom.
    **base : PyMC distributions
        An unnamed `.dist()` for each argument of `likelihood`, scalar or not: the law from which a
        cluster draws its value. It must be continuous and proper. It may depend on variables of
        the model, and on another of these distributions.

    Examples
    --------
    Clusters with heavy tails:

    >>> kernel = oas.CustomKernel(
    ...     lambda mu, sigma: pm.StudentT.dist(4, mu=mu, sigma=sigma),
    ...     mu=pm.Normal.dist(20, 10),
    ...     sigma=pm.HalfNormal.dist(3),
    ... )
    >>> with pm.Model():
    ...     y = oas.Mixture("y", kernel=kernel, observed=oas.datasets.galaxy())
    ...     idata = pm.sample(random_seed=1)
    >>> idata.posterior["y_sigma"].dims
    ('chain', 'draw', 'y_cluster')
    """

    def __init__(self, likelihood: Callable[..., Tensor], **base: Tensor) -> None:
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
        self._likelihood = likelihood
        self._dists = base

    def read(self, frame: Frame) -> Schema:
        return reading.numbers(frame.refuse_gaps(NO_GAPS))

    def bind(self, schema: Schema, hyper: Hyperparameters, n: int, frame: Frame | None) -> Graphs:
        if hyper.units is not None:
            raise ValueError(
                "CustomKernel cannot take `units`. Give each unit one row, with a column for each "
                "visit, and let `likelihood` return the law of that row. Or use another kernel."
            )
        base = Base(self._dists)
        template = self._trace_likelihood(base, (n, *schema.row_shape))
        if template.inputs[ROWS_KEY].dtype == "int64":
            schema = _as_counts(schema)
        hyper.inputs |= base.template.outer | template.outer
        values = typical_values(hyper.inputs)
        bound = Graphs(schema, base=base, template=template, free_shapes=_free_shapes(base, values))
        rows = bound.read_rows(schema, frame) if frame else None
        bound.check_rows_are_separate(values, rows, n)
        return bound

    def _trace_likelihood(self, base: Base, shape: tuple[int, ...]) -> Template:
        """Return the likelihood of data of this shape, as a template of "dist" and "logp"."""
        atoms = {name: batch.type() for name, batch in base.atoms.items()}
        dist = self._call_likelihood(atoms, shape)
        template = Template({"dist": dist}, atoms, "likelihood:", rows=shape[0])
        dtype = "float64" if dist.dtype.startswith("float") else "int64"
        rows = pt.tensor(dtype=dtype, shape=(None,) * dist.ndim)
        template.inputs[ROWS_KEY] = rows
        template.outputs["logp"] = _logp_by_row(template.outputs["dist"], rows, atoms)
        return template

    def _call_likelihood(self, atoms: Mapping[str, Tensor], shape: tuple[int, ...]) -> Tensor:
        """Return the user's distribution at these atoms, if it can be that of such data."""
        try:
            dist = self._likelihood(**atoms)
        except (ValueError, AssertionError) as error:
            raise misfit(shape, error) from error
        refuse_named_axes("likelihood(...)", dist)
        is_distribution = isinstance(dist, Variable) and bool(random_inputs([dist]))
        if not is_distribution or dist.name is not None:
            raise TypeError(
                f"`likelihood` must return an unnamed distribution such as pm.Normal.dist(mu), "
                f"not {describe(dist)}."
            )
        if dist.ndim != len(shape):
            raise ValueError(
                f"`likelihood` returns {dist.ndim} dimension(s), but the data have shape "
                f"{shape}. Each argument has the rows on its first axis."
            )
        return dist
