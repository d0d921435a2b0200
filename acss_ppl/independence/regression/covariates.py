"""A table as the right-hand side of a regression."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import linalg

from acss_ppl.base.arrays import Array
from acss_ppl.base.tables import Table, read_column, read_table
from acss_ppl.independence.regression.splines import curvature_basis

_MOST_COLUMNS_FOR_GRAM = 3_000
"""Their Gram matrix takes 72 MB."""
_MOST_REQUIRED = 300
"""Columns that remedies add. With a hundred thousand rows they take 240 MB."""


@dataclass(frozen=True, eq=False)
class Covariates:
    """A table, and the design `matrix` that is made from it, of shape (n, d), with no intercept's column."""

    table: Table
    """The user's columns, without any column of ones."""
    matrix: Array
    sources: Array
    """For each column of the matrix, the position in the table of the column that it came from."""
    is_curvature: Array
    """For each column of the matrix, whether it is a spline or a product beyond the straight line."""
    is_required: Array
    """For each column of the matrix, whether a remedy added it, so that no selection may drop it."""
    intercept: bool
    warnings: tuple[str, ...] = ()
    whole: tuple[Covariates, Array] | None = None
    """Wider covariates whose factorisations these reuse, and the positions of these in them."""

    @property
    def degrees_of_freedom(self) -> int:
        """The degrees of freedom that the intercept leaves."""
        return len(self.matrix) - self.intercept

    @property
    def is_given(self) -> Array:
        """For each column of the matrix, whether it is one of the user's columns, or its indicator."""
        return ~self.is_curvature & ~self.is_required

    @cached_property
    def unit(self) -> Array:
        """The columns with unit norm, and centred if there is an intercept. A zero column stays so."""
        if self.whole is not None:
            return self.whole[0].unit[:, self.whole[1]]
        centred = self.matrix
        if self.intercept:
            centred = (centred - centred.mean(axis=0)) * (np.ptp(centred, axis=0) > 0)
        norms = np.linalg.norm(centred, axis=0)
        return centred / np.where(norms > 0, norms, 1)

    @cached_property
    def gram(self) -> Array | None:
        """The Gram matrix of `unit`, of shape (d, d); None where it would be too large."""
        if self.whole is not None and (gram := self.whole[0].gram) is not None:
            return gram[np.ix_(self.whole[1], self.whole[1])]
        return self.unit.T @ self.unit if len(self.sources) <= _MOST_COLUMNS_FOR_GRAM else None

    @cached_property
    def basis(self) -> Array:
        """Orthonormal columns with the span of the matrix and the intercept."""
        n = len(self.matrix)
        columns = np.column_stack([np.full((n, int(self.intercept)), n**-0.5), self.unit])
        if not columns.size:
            return columns
        if self.whole is None:
            return linalg.orth(columns)
        wider = self.whole[0].basis
        return wider @ linalg.orth(wider.T @ columns, rcond=n * np.finfo(float).eps)

    def only(self, columns: Array) -> Covariates:
        """Return the covariates with only these columns of the matrix. The table stays whole."""
        return replace(
            self,
            matrix=self.matrix[:, columns],
            sources=self.sources[columns],
            is_curvature=self.is_curvature[columns],
            is_required=self.is_required[columns],
            whole=None,
        )

    def without(self, position: int) -> Covariates:
        """Return the covariates without one column of the table, and all that was made from it."""
        kept = np.flatnonzero(self.sources != position)
        rest = self.only(kept)
        return replace(
            rest,
            table=self.table.without(position),
            sources=rest.sources - (rest.sources > position),
            whole=(self, kept),
        )

    def head(self, n_rows: int) -> Covariates:
        """Return the same columns on the first `n_rows` rows."""
        return self if n_rows == len(self.matrix) else self.on_rows(slice(n_rows))

    def on_rows(self, rows: slice) -> Covariates:
        """Return the same columns on some of the rows."""
        return replace(self, table=self.table.take(rows), matrix=self.matrix[rows], whole=None)

    def named_by(self, smooth: bool | Hashable | Sequence[Hashable]) -> list[bool]:
        """Return, for each column of the table, whether the option `smooth` asks for its spline."""
        if isinstance(smooth, bool | np.bool_ | None):
            return [bool(smooth) and not column.is_categorical for column in self.table]
        names = list(smooth) if np.iterable(smooth) and not isinstance(smooth, str) else [smooth]  # type: ignore[call-overload]
        numeric = [column.name for column in self.table if not column.is_categorical]
        if unknown := [name for name in names if name not in numeric]:
            raise ValueError(
                f"smooth must be True, False or names of numeric columns of "
                f"{self.table.argument}, which are {numeric}; got {unknown}."
            )
        return [column.name in names and not column.is_categorical for column in self.table]

    def smoothed(self, smooth: bool | Hashable | Sequence[Hashable]) -> Covariates:
        """Return the covariates with cubic splines for the named columns, or for every numeric one."""
        wanted = np.flatnonzero(self.named_by(smooth))
        parts = [curvature_basis(self.table.columns[k].numbers()) for k in wanted]
        if not parts:
            return self
        sources = np.repeat(wanted, [part.shape[1] for part in parts])
        return self._appended(np.hstack(parts), sources, is_curvature=True, is_required=False)

    def with_terms(self, columns: Array, source: int) -> Covariates:
        """Return these covariates with a remedy's spline or product, filed under column `source`."""
        return self._appended(columns, source, is_curvature=True, is_required=True)

    def with_variable(self, name: str, columns: Array) -> Covariates:
        """Return these covariates with a remedy's variable: `columns` holds it, and then its splines."""
        variable = replace(read_column(columns[:, 0], name), name=name)
        table = replace(self.table, columns=(*self.table.columns, variable))
        is_curvature = np.arange(columns.shape[1]) > 0
        extended = self._appended(columns, len(self.table.columns), is_curvature, is_required=True)
        return replace(extended, table=table)

    def n_spare_columns(self, is_linear_model: bool) -> int:
        """Return how many more columns remedies may add.

        An eighth of the degrees of freedom is left even after x and y have picked among many columns.
        A linear model may instead give up a third of those that z leaves.
        """
        n_required = int(self.is_required.sum())
        n_left = self.degrees_of_freedom - (len(self.sources) - n_required)
        max_columns = max(self.degrees_of_freedom // 8, n_left // 3 if is_linear_model else 0)
        return max(min(max_columns, _MOST_REQUIRED) - n_required, 0)

    def _appended(
        self, columns: Array, sources: Array | int, is_curvature: Array | bool, is_required: bool
    ) -> Covariates:
        """Return these covariates with `columns`, of shape (n, k), added to the matrix.

        `sources` says from which of the table's columns each was made. That and the two marks may be one
        value for all.
        """
        count = columns.shape[1]
        return replace(
            self,
            matrix=np.hstack([self.matrix, columns]),
            sources=np.append(self.sources, np.broadcast_to(sources, count)),
            is_curvature=np.append(self.is_curvature, np.broadcast_to(is_curvature, count)),
            is_required=np.append(self.is_required, np.full(count, is_required)),
            whole=None,
        )


def read_covariates(z: Any, intercept: bool, argument: str = "z") -> Covariates:
    """Read a table as covariates. Categories become indicators, and a column of ones the intercept."""
    if isinstance(z, Covariates):
        return z
    table = read_table(z, argument)
    # Numbers and indicators as a `matrix`, with each column's position in the table in `sources`.
    design = table.design()
    varies = np.zeros(len(table.columns), bool)
    varies[design.sources] = np.ptp(design.matrix, axis=0) > 0
    for position in np.flatnonzero(~varies):
        column = table.columns[position]
        if column.is_categorical or column.numbers()[0] != 1:
            raise ValueError(f"{column.title} is constant. Drop it.")
    kept = varies[design.sources]
    columns = tuple(column for column, keep in zip(table, varies, strict=True) if keep)
    return Covariates(
        table=replace(table, columns=columns),
        matrix=design.matrix[:, kept],
        sources=np.unique(design.sources[kept], return_inverse=True)[1],
        is_curvature=np.zeros(kept.sum(), bool),
        is_required=np.zeros(kept.sum(), bool),
        intercept=bool(intercept) or not varies.all(),
        warnings=design.warnings,
    )
