"""What the conjugate kernels share: gaps, learned hyperparameters, and exact margins."""

import math
from abc import abstractmethod
from collections.abc import Mapping
from typing import Any, Self

import numpy as np
import pytensor.tensor as pt

from pymc_oas.graph.ops import call
from pymc_oas.inputs.data import NO_GAPS_IN_DATA, Array, Table, in_column_order, read_table
from pymc_oas.inputs.parameters import Values
from pymc_oas.kernels.base import Kernel
from pymc_oas.kernels.laws import Cells, Laws


class CompiledKernel(Kernel):
    """Base of the kernels with a closed form. Their rows may have gaps."""

    _incomplete = False  # whether the data have gaps or intervals
    _gaps: tuple[int, int]  # how many cells are missing, and of how many

    def _accept_given(self, **ndims: int) -> None:
        for name, ndim in ndims.items():
            if self._arguments[name] is not None:
                self._accept(name, self._arguments[name], ndim)

    def _fix(self, **defaults: Any) -> None:
        """Give these values to the hyperparameters that are neither given nor learned."""
        self._parameters |= {k: v for k, v in defaults.items() if self._lacks(k)}

    def _lacks(self, name: str) -> bool:
        return name not in self._parameters and name not in self._learned

    def _hand_hyperpriors(self, native: Any, **fields: str) -> None:
        """Tell the compiled form the log-normal priors of those of these that are learned."""
        for name, target in fields.items():
            if name in self._learned:
                getattr(native, target).set(**self._learned[name].fields())  # type: ignore[attr-defined]
        native.learns = bool(self._learned)

    def _bind(self, data: Any, shape: tuple[int, ...]) -> tuple[Self, Table | None]:
        bound, table = super()._bind(data, shape)
        bound._gaps = (0, 0) if table is None else (np.isnan(table.values).sum(), table.values.size)
        if bound._gaps[0]:
            bound._incomplete, bound._dtype = True, "float64"
        return bound, table

    def _notes(self) -> list[str]:
        missing, cells = self._gaps
        return [f"{missing:,} of {cells:,} cells are missing, and are integrated out."] * bool(
            missing
        )

    def _in_column_order(self, argument: str, data: Any) -> Any:
        return in_column_order(argument, data, self._column_labels, absent=True)

    def _check_rows(self, rows: Array) -> Array:
        if not self._incomplete:
            read_table("observed", rows, NO_GAPS_IN_DATA)
        return super()._check_rows(rows)

    def _row_logp(self, values: Values, rows: Any, atoms: Values) -> Any:
        if not self._incomplete:
            return self._complete_row_logp(values, rows, atoms)
        # No gradient is needed: the atoms never move by one, and nothing else here is random.
        inputs = {("atom", name): part for name, part in atoms.items()} | {("rows", ""): rows}
        inputs |= {("covariate", key): values[key] for key in self._likelihood_keys}
        return call(self._incomplete_row_logp, inputs, pt.dvector)

    def _incomplete_row_logp(self, inputs: Mapping[tuple[str, str], Array]) -> Array:
        atoms, covariates = (
            {k: v for (kind, k), v in inputs.items() if kind == wanted}
            for wanted in ("atom", "covariate")
        )
        rows, flat = inputs["rows", ""], self._join(atoms)
        points, result = Cells(rows.reshape(len(rows), -1), covariates, True), np.empty(len(rows))
        _, first, labels = np.unique(flat.sum(axis=1), return_index=True, return_inverse=True)
        for j, i in enumerate(first):
            laws = self._laws(self._split(flat[i : i + 1]))
            result[labels == j] = laws.log_density(points[labels == j])[0]
        return result

    def _bounds(self, rows: Array) -> tuple[Array, Array, float] | None:
        """Bounds on the first of `_engine_rows`, if they are not exact, and the log Jacobian."""
        return None

    def _from_engine(self, native: Any, values: Values, numbers: Array) -> Array:
        """The inverse of `_engine_rows`, with a column axis."""
        return numbers[:, : math.prod(self._row_shape)]

    def _complete_row_logp(self, values: Values, rows: Any, atoms: Values) -> Any:
        """`_row_logp`, for exact values and no gaps."""
        raise NotImplementedError

    @abstractmethod
    def _laws(self, atoms: Values) -> Laws:
        """The law of a row under each atom."""

    @abstractmethod
    def _base_laws(self, values: Values) -> Laws:
        """That of a row in a new cluster. Each hyperparameter has a first axis, of one per law."""
