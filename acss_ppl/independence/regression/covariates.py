"""A table as the right-hand side of a regression."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import linalg

from acss_ppl.base.arrays import Array
from acss_ppl.base.tables import Table, read_table
from acss_ppl.independence.regression.splines import bends

_MOST_COLUMNS_FOR_GRAM = 3_000
"""Their Gram matrix takes 72 MB."""


@dataclass(frozen=True, eq=False)
class Covariates:
    table: Table
    """Without any column of ones."""
    matrix: Array
    sources: Array
    """For each column of the matrix, the position in the table of the column that it came from."""
    is_bend: Array
    """For each column of the matrix, whether it is a smooth term beyond the straight line."""
    intercept: bool
    warnings: tuple[str, ...] = ()
    whole: tuple[Covariates, Array] | None = None
    """Wider covariates whose factorisations these reuse, and the positions of these in them."""

    @property
    def freedom(self) -> int:
        """The degrees of freedom that the intercept leaves."""
        return len(self.matrix) - self.intercept

    @cached_property
    def unit(self) -> Array:
        """Centred if there is an intercept, and of unit norm. A column that is then zero stays so."""
        if self.whole is not None:
            return self.whole[0].unit[:, self.whole[1]]
        centred = self.matrix
        if self.intercept:
            centred = (centred - centred.mean(axis=0)) * (np.ptp(centred, axis=0) > 0)
        norms = np.linalg.norm(centred, axis=0)
        return centred / np.where(norms > 0, norms, 1)

    @cached_property
    def gram(self) -> Array | None:
        """Of `unit`; None where it would be too large."""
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
        """Some columns of the matrix."""
        return replace(
            self,
            matrix=self.matrix[:, columns],
            sources=self.sources[columns],
            is_bend=self.is_bend[columns],
            whole=None,
        )

    def without(self, position: int) -> Covariates:
        """Without one column of the table."""
        kept = np.flatnonzero(self.sources != position)
        rest = self.only(kept)
        return replace(
            rest,
            table=self.table.without(position),
            sources=rest.sources - (rest.sources > position),
            whole=(self, kept),
        )

    def head(self, n_rows: int) -> Covariates:
        if n_rows == len(self.matrix):
            return self
        rows = slice(n_rows)
        return replace(self, table=self.table.take(rows), matrix=self.matrix[rows], whole=None)

    def smoothed(self, smooth: bool | Hashable | Sequence[Hashable]) -> Covariates:
        """With cubic splines for the named columns, or for every numeric one."""
        if isinstance(smooth, bool | np.bool_):
            wanted = [bool(smooth) and not column.is_categorical for column in self.table]
        else:
            names = (
                list(smooth) if np.iterable(smooth) and not isinstance(smooth, str) else [smooth]
            )  # type: ignore[call-overload]
            numeric = [column.name for column in self.table if not column.is_categorical]
            if unknown := [name for name in names if name not in numeric]:
                raise ValueError(
                    f"smooth must be True, False or names of numeric columns of "
                    f"{self.table.argument}, which are {numeric}; got {unknown}."
                )
            wanted = [c.name in names and not c.is_categorical for c in self.table]
        parts = {k: bends(self.table.columns[k].numbers()) for k in np.flatnonzero(wanted)}
        if not parts:
            return self
        sources = np.repeat(list(parts), [part.shape[1] for part in parts.values()])
        return replace(
            self,
            matrix=np.column_stack([self.matrix, *parts.values()]),
            sources=np.concatenate([self.sources, sources]),
            is_bend=np.concatenate([self.is_bend, np.ones(sources.size, bool)]),
            whole=None,
        )


def read_covariates(z: Any, intercept: bool, argument: str = "z") -> Covariates:
    """Categories become indicators. A column of ones is taken for the intercept."""
    if isinstance(z, Covariates):
        return z
    table = read_table(z, argument)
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
        replace(table, columns=columns),
        design.matrix[:, kept],
        np.unique(design.sources[kept], return_inverse=True)[1],
        np.zeros(kept.sum(), bool),
        bool(intercept) or not varies.all(),
        design.warnings,
    )
