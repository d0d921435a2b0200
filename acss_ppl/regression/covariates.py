"""A table as the right-hand side of a regression."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from acss_ppl.arrays import Array
from acss_ppl.tables import Table, read_table


@dataclass(frozen=True, eq=False)
class Covariates:
    table: Table
    """Without any column of ones."""
    matrix: Array
    sources: Array
    """For each column of the matrix, the position in the table of the column that it came from."""
    intercept: bool
    warnings: tuple[str, ...] = ()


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
        Table(table.argument, columns, len(table), table.index),
        design.matrix[:, kept],
        np.unique(design.sources[kept], return_inverse=True)[1],
        intercept or not varies.all(),
        design.warnings,
    )
