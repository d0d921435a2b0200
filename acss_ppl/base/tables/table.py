"""A user's table, its design matrix, and the check that tables describe the same rows."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import product
from typing import Any

import numpy as np
import pandas as pd

from acss_ppl.base.arrays import Array
from acss_ppl.base.errors import listed
from acss_ppl.base.tables.column import Column

MAX_INDICATORS = 2_000
"""A regression on more takes minutes, since its cost grows with their square."""
MAX_INDICATOR_CELLS = 250_000_000
"""Rows times indicators: 2 GB of floats."""


@dataclass(frozen=True, eq=False)
class Design:
    """A table as numbers. Each category but the first of its column has an indicator."""

    matrix: Array
    names: tuple[str, ...]
    """Such as "age" and "site[north]"."""
    sources: Array
    """For each column of the matrix, the position in the table of the column that it came from."""
    warnings: tuple[str, ...]


@dataclass(frozen=True, eq=False)
class Table:
    """Columns of one length, with the pandas index that they came with, if any."""

    argument: str
    """What messages call it, such as "covariates"."""
    columns: tuple[Column, ...]
    n_rows: int
    index: pd.Index | None = None

    def __len__(self) -> int:
        return self.n_rows

    def __iter__(self) -> Iterator[Column]:
        return iter(self.columns)

    @property
    def names(self) -> list[Any]:
        """The columns' names, in order."""
        return [column.name for column in self.columns]

    def take(self, rows: Array | slice) -> Table:
        """Return the table with only these rows."""
        return Table(
            self.argument,
            tuple(column.take(rows) for column in self.columns),
            np.arange(self.n_rows)[rows].size,
            None if self.index is None else self.index[rows],
        )

    def without(self, position: int) -> Table:
        """Return the table without the column at this position."""
        return replace(self, columns=self.columns[:position] + self.columns[position + 1 :])

    def followed_by(self, more: Table) -> Table:
        """Return the table with further rows, whose columns are matched by name."""
        if self.names != more.names:
            if set(self.names) != set(more.names) or len(set(self.names)) < len(self.names):
                raise ValueError(
                    f"{more.argument} must have the same columns as {self.argument}: "
                    f"{listed(self.names)}. It has {listed(more.names)}."
                )
            by_name = dict(zip(more.names, more.columns, strict=True))
            more = replace(more, columns=tuple(by_name[name] for name in self.names))
        columns = tuple(map(stacked, self.columns, more.columns))
        return Table(self.argument, columns, self.n_rows + more.n_rows)

    def numbers(self) -> Array:
        """Return floats of shape (rows, columns). Every column must hold quantities."""
        return np.column_stack([np.zeros((self.n_rows, 0)), *(c.numbers() for c in self.columns)])

    def design(self) -> Design:
        """Return the design matrix, with no intercept. Refuse a column that cannot be a covariate."""
        for column in self.columns:
            column.require_covariate()
        self._require_few_indicators()
        parts: list[Array] = []
        names: list[str] = []
        sources: list[int] = []
        for position, column in enumerate(self.columns):
            if column.is_categorical:
                codes, labels = column.categories()
                parts.append(codes[:, None] == np.arange(1, len(labels)))
                names += [f"{column.name}[{label}]" for label in labels[1:]]
            else:
                parts.append(column.numbers())
                names.append(str(column.name))
            sources += [position] * (len(names) - len(sources))
        return Design(
            np.column_stack([np.zeros((self.n_rows, 0)), *parts]),
            tuple(names),
            np.array(sources, dtype=int),
            tuple(text for column in self.columns for text in column.warnings),
        )

    def _require_few_indicators(self) -> None:
        """Raise if expanding the categorical columns into indicators would make too large a matrix."""
        counts = {c: len(c.categories()[1]) - 1 for c in self.columns if c.is_categorical}
        total = sum(counts.values())
        limit = min(MAX_INDICATORS, MAX_INDICATOR_CELLS // max(self.n_rows, 1))
        # A column of two labels is no wider as an indicator than it came.
        if total - len(counts) > limit:
            widest = max(counts, key=lambda column: counts[column])
            raise ValueError(
                f"The categories of {self.argument} need {total:,} indicator columns; with "
                f"{self.n_rows:,} rows they may add at most {limit:,} to the table. {widest.title} "
                f"has {counts[widest] + 1:,} categories: merge the rare ones, or drop it."
            )


def stacked(first: Column, second: Column) -> Column:
    """Return one column's rows followed by the other's. Refuse labels that follow quantities."""
    first.require_complete()
    second.require_complete()
    kinds = {first.cells.dtype.kind, second.cells.dtype.kind}
    if len(kinds) == 1 or kinds <= set("biuf"):
        cells = np.concatenate([first.cells, second.cells])
    else:
        cells = np.concatenate([pd.Series(c.cells).to_numpy(object) for c in (first, second)])
    declared = first.declared
    if declared is not None:
        declared = tuple(dict.fromkeys([*declared, *second.categories()[1]]))
    both = Column(
        name=first.name,
        title=first.title,
        cells=cells,
        is_missing=np.zeros(len(cells), bool),
        declared=declared,
        is_ordered=first.is_ordered and declared == first.declared,
    )
    if both.is_categorical and not first.is_categorical:
        raise ValueError(
            f"{second.title} holds values such as {second.cells[0]!r}, which are not all of the "
            f"same kind as {first.cells[0]!r} in the rows before."
        )
    return both


def require_aligned(**tables: Table | Column | pd.DataFrame | None) -> None:
    """Refuse different lengths, and pandas indexes that differ. The keywords name them."""
    given = [(name, table) for name, table in tables.items() if table is not None]
    for (first, reference), (name, table) in product(given[:1], given):
        if len(table) != len(reference):
            raise ValueError(
                f"{first} and {name} differ in length: {len(reference)} and {len(table)} rows."
            )
    indexes = [(name, table.index) for name, table in given if table.index is not None]
    for (first, reference_index), (name, index) in product(indexes[:1], indexes):
        if not index.equals(reference_index):
            raise ValueError(
                f"The pandas indexes of {first}, {name} differ, so their rows may not match. "
                "Align them with .loc or .reindex, or pass arrays to match rows by position."
            )
