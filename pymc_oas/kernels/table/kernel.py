"""One kernel for a table of numbers, labels and gaps."""

import json
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from pymc_oas.engine import interfaces
from pymc_oas.inputs.data import Array, Table, describe_table, in_column_order, storable
from pymc_oas.inputs.frames import as_frame
from pymc_oas.inputs.hyperpriors import LogNormalAbove
from pymc_oas.inputs.parameters import Values
from pymc_oas.inputs.scales import Scale
from pymc_oas.kernels.categorical.family import CategoricalFamily
from pymc_oas.kernels.compiled import CompiledKernel
from pymc_oas.kernels.laws import Independent, Laws
from pymc_oas.kernels.normal.multivariate import MvNormalKernel
from pymc_oas.kernels.table.columns import Column, read_columns
from pymc_oas.kernels.table.native import Product

MOST_COLUMNS, MOST_LEVELS = 500, 1000
MOST_CORRELATED = 40  # beyond this, a trace of full covariances would take many gigabytes


class _Numbers(MvNormalKernel):
    _column = "numeric"


class _Labels(CategoricalFamily):
    """A column's probabilities are Dirichlet(alpha times its own frequencies).

    So alpha grows for a column that tells nothing, until every cluster has those frequencies.
    """

    def __init__(self, columns: Sequence[Column], codes: Array) -> None:
        super().__init__(learn=True)
        self._sizes = np.array([len(column.levels) for column in columns])
        counts = [
            np.bincount(x[x >= 0].astype(int), minlength=size) + 0.5
            for x, size in zip(codes.T, self._sizes, strict=True)
        ]
        self._shape = np.concatenate([count / count.sum() for count in counts])
        self._atom_dims = {"p": ("level",)}
        self._coords = {
            "level": np.array([f"{c.name}={level}" for c in columns for level in c.levels]),
            "categorical": storable([column.name for column in columns]),
        }

    def _complete(self, table: Table | None, n: int) -> None:
        self._learn("alpha", LogNormalAbove(2.0, 2.0, dims=("categorical",), shape=self._row_shape))


class TableKernel(CompiledKernel):
    """For a table as it comes: numbers, labels and gaps. It learns all its hyperparameters.

    Within a cluster, the numeric columns are jointly normal, each on its own scale, and the
    categorical ones are independent. The atoms are ``mu`` and ``cov`` (or ``sigma``) on those
    scales, and ``p``. Sampling logs how each column was read.

    Parameters
    ----------
    kinds : dict, optional
        Maps a column to "real", "positive" (on the log scale), "count" (whole, on the scale of
        log(1 + x)), "category" or "ignore". The others are guessed.
    resolution : dict, optional
        Maps a column to the width that its values are rounded to, or to 0 if they are exact. The
        others are guessed.
    covariance : {"auto", "full", "diagonal"}, default "auto"
        "auto" is "full" for up to 40 numeric columns.

    Examples
    --------
    >>> with pm.Model():
    ...     kernel = oas.TableKernel({"species": "ignore"})
    ...     oas.Mixture("y", kernel=kernel, observed=oas.datasets.penguins())
    ...     idata = pm.sample()
    """

    def __init__(
        self, kinds: Any = None, *, resolution: Any = None, covariance: str = "auto"
    ) -> None:
        if covariance not in ("auto", "full", "diagonal"):
            raise ValueError(
                f'`covariance` must be "auto", "full" or "diagonal", not {covariance!r}.'
            )
        if not (kinds is None or isinstance(kinds, Mapping | pd.Series | str)):
            raise TypeError(
                f'`kinds` must map columns to kinds, as in {{"age": "count"}}, not {kinds!r}.'
            )
        super().__init__(kinds=kinds, resolution=resolution, covariance=covariance)
        self._reading: list[Column] = []

    @property
    def _columns(self) -> list[Column]:
        """Those that the model holds."""
        return [column for column in self._reading if column.kind != "ignore"]

    def _read_first(self, data: Any) -> Table:
        table, data = describe_table("observed", data)
        frame = as_frame(data)
        if table.name is not None and len(data.shape) == 1:
            frame.columns = [table.name]
        kinds, resolution = self._arguments["kinds"], self._arguments["resolution"]
        ignored = list(dict(kinds).values()).count("ignore") if isinstance(kinds, Mapping) else 0
        _check_limit(frame.shape[1] - ignored, MOST_COLUMNS, "columns")
        self._reading = read_columns(frame, kinds, resolution, table.source is not None)
        _check_limit(sum(len(c.levels) for c in self._reading), MOST_LEVELS, "categories in all")
        if not self._columns:
            raise ValueError('`kinds` says "ignore" for every column. Keep at least one.')
        values = self._encode("observed", frame, True)
        if len(data.shape) == 1:
            return replace(table, values=values[:, 0])
        labels = storable([column.name for column in self._columns])
        is_plain = table.labels[1] is None and self._columns == self._reading
        return replace(table, values=values, labels=(table.labels[0], None if is_plain else labels))

    def _encode(self, argument: str, frame: pd.DataFrame, observed: bool) -> Array:
        """The frame has either all the first table's columns, or those that the model holds."""
        columns = self._reading if frame.shape[1] == len(self._reading) else self._columns
        if frame.shape[1] != len(columns):
            raise ValueError(
                f"`{argument}` has {frame.shape[1]} column(s), but the data have {len(columns)}. "
                "Pass one row per item, in a table with the data's column names."
            )
        pairs = ((c, column) for c, column in enumerate(columns) if column.kind != "ignore")
        return np.column_stack([x.encode(argument, frame.iloc[:, c], observed) for c, x in pairs])

    def _read(self, argument: str, data: Any) -> Table:
        if not self._reading:
            return self._read_first(data)
        table, data = describe_table(argument, data)
        values = self._encode(argument, as_frame(data), argument != "at")
        return replace(table, values=values.reshape(len(values), *self._row_shape))

    def _in_column_order(self, argument: str, data: Any) -> Any:
        return in_column_order(argument, data, self._table_labels()[0], absent=True)

    def _table_labels(self) -> tuple[Array | None, list[int]]:
        labels = None if self._column_labels is None else storable([c.name for c in self._reading])
        return labels, [c for c, column in enumerate(self._reading) if column.kind != "ignore"]

    def _scale(self, c: int) -> Scale:
        positions, numbers = self._parts[0]
        return numbers._scale(positions.index(c))

    def _read_rows(self, argument: str, data: Any) -> Array:
        if (
            self._row_shape
            and isinstance(data, list | tuple | np.ndarray)
            and np.asarray(data, object).shape == (len(self._reading),)
        ):
            data = [list(data)]  # one row, with the ignored columns
        return super()._read_rows(argument, data)

    def _check_rows(self, rows: Array) -> Array:
        return self._read_rows("observed", rows) if self._from_data else rows

    def _complete(self, table: Table | None, n: int) -> None:
        if table is None:
            raise ValueError(
                "TableKernel, the default `kernel`, needs `observed` data. For a latent mixture, "
                "pass a kernel such as NormalKernel(mu0=0, b0=1)."
            )
        columns, matrix = self._columns, table.as_matrix()
        self._from_data, self._incomplete = table.source is not None, True
        self._parts: list[tuple[list[int], CompiledKernel]] = []
        numeric = [c for c, column in enumerate(columns) if column.kind != "category"]
        if numeric:
            covariance = self._arguments["covariance"]
            if covariance == "auto":
                covariance = "full" if 1 < len(numeric) <= MOST_CORRELATED else "diagonal"
            _check_limit(
                len(numeric) * (covariance == "full"), 100, 'numeric columns with covariance="full"'
            )
            numbers = _Numbers(covariance=covariance, learn=True)
            numbers._scales = [
                Scale.of(matrix.values[:, c], columns[c].kind, columns[c].resolution)
                for c in numeric
            ]
            self._add_part(numeric, numbers, matrix)
        if labelled := [c for c in range(len(columns)) if c not in numeric]:
            labels = _Labels([columns[c] for c in labelled], matrix.values[:, labelled])
            self._add_part(labelled, labels, matrix)

    def _add_part(self, positions: list[int], part: CompiledKernel, matrix: Table) -> None:
        part._row_shape = (len(positions),)
        part._column_labels = storable([self._columns[c].name for c in positions])
        part._complete(replace(matrix, values=matrix.values[:, positions]), len(matrix.values))
        self._parts.append((positions, part))
        self._atom_dims = {**getattr(self, "_atom_dims", {}), **part._atom_dims}
        self._coords = {**self._coords, **part._coords}
        self._parameters |= part._parameters
        self._follows_data = True
        self._learned = self._learned | part._learned

    def _notes(self) -> list[str]:
        by_reading: dict[str, list[str]] = {}
        for column in self._reading:
            by_reading.setdefault(str(column), []).append(str(column.name))
        lines = [f"\n  {', '.join(names)}: {reading}" for reading, names in by_reading.items()]
        if "sigma" in self._atom_dims and len(self._coords["numeric"]) > 1:
            lines.append("\n  The covariance is diagonal.")
        return [
            "the columns are read as follows. `kinds` changes that." + "".join(lines),
            *super()._notes(),
        ]

    def _records(self) -> dict[str, str]:
        columns = [
            {k: getattr(c, k) for k in ("name", "kind", "resolution", "levels")}
            for c in self._reading
        ]
        covariance = "full" if "cov" in self._atom_dims else "diagonal"
        return {"reading": json.dumps({"covariance": covariance, "columns": columns}, default=str)}

    def _as_recorded(self, record: str) -> "TableKernel | None":
        """A kernel that reads the data as a trace says they were read. None if this one does."""
        reading, own = json.loads(record), json.loads(self._records()["reading"])
        if reading == own or [c["name"] for c in reading["columns"]] != [
            c["name"] for c in own["columns"]
        ]:
            return None
        pairs = list(zip(self._reading, reading["columns"], strict=True))
        return TableKernel(
            {column.name: old["kind"] for column, old in pairs},
            resolution={column.name: old["resolution"] for column, old in pairs},
            covariance=reading["covariance"],
        )

    def _pieces(self, rows: Array) -> Iterator[tuple[CompiledKernel, Array]]:
        return ((part, rows.reshape(len(rows), -1)[:, at]) for at, part in self._parts)

    def _natives(self, native: Any) -> Iterator[tuple[CompiledKernel, Any]]:
        natives = [native.normals, native.classes] if len(self._parts) > 1 else [native]
        return zip((part for _, part in self._parts), natives, strict=True)

    def _assemble(self, pieces: Sequence[Array]) -> Array:
        """The inverse of `_pieces`, with a column axis."""
        order = np.argsort([c for positions, _ in self._parts for c in positions])
        return np.column_stack(pieces).astype(float)[:, order]

    def _levels(self, c: int) -> list[Any] | None:
        return list(self._columns[c].levels) or None

    def _decode(self, rows: Array) -> Array:
        if not self._row_shape:
            return self._columns[0].decode(rows)
        columns = [column.decode(rows[..., c]) for c, column in enumerate(self._columns)]
        is_mixed = len({column.dtype for column in columns}) > 1 and any(
            c.levels for c in self._columns
        )
        return np.stack([x.astype(object) for x in columns] if is_mixed else columns, axis=-1)

    def _describe(self, atoms: Values) -> dict[str, Array]:
        described = dict(atoms)
        for _, part in self._parts:
            described |= part._describe({name: atoms[name] for name in part._atom_dims})
        return described

    def _atom_logp(self, values: Values, atoms: Values) -> Any:
        return sum(part._atom_logp(values, atoms) for _, part in self._parts)

    def _draw_rows(self, values: Values, atoms: Values, rng: np.random.Generator) -> Array:
        rows = self._assemble([part._draw_rows(values, atoms, rng) for _, part in self._parts])
        return rows.reshape(len(rows), *self._row_shape)

    def _build(self) -> interfaces.Kernel:
        natives: list[Any] = [part._build() for _, part in self._parts]
        return Product(*natives) if len(natives) > 1 else natives[0]

    def _configure(self, native: Any, values: Values) -> None:
        for part, own in self._natives(native):
            part._configure(own, values)

    def _read_learned(self, native: Any) -> dict[str, Any]:
        parts = (part._read_learned(own) for part, own in self._natives(native))
        return {name: value for found in parts for name, value in found.items()}

    def _engine_rows(self, native: Any, values: Values, rows: Array) -> Array:
        return np.column_stack([p._engine_rows(None, values, x) for p, x in self._pieces(rows)])

    def _from_engine(self, native: Any, values: Values, numbers: Array) -> Array:
        pieces = np.split(numbers, [len(self._parts[0][0])], axis=1)
        pairs = zip(self._parts, pieces, strict=False)
        return self._assemble([part._from_engine(None, values, x) for (_, part), x in pairs])

    def _bounds(self, rows: Array) -> tuple[Array, Array, float] | None:
        part, piece = next(self._pieces(rows))
        return part._bounds(piece)

    def _laws(self, atoms: Values) -> Laws:
        return Independent([(at, part._laws(atoms)) for at, part in self._parts])

    def _base_laws(self, values: Values) -> Laws:
        return Independent([(at, part._base_laws(values)) for at, part in self._parts])


def _check_limit(count: int, limit: int, what: str) -> None:
    if count > limit:
        raise ValueError(
            f"`observed` has {count:,} {what}, and TableKernel's limit is {limit:,}. Drop or pool "
            "some, or reduce them to principal components."
        )
