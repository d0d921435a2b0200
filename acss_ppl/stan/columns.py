"""Labels for the columns of a program's data matrices, by which reports name the covariates.

Stan knows a matrix's columns only by number. Their names come from the data frame that the user
passed, and follow the columns into `transformed data` through centring and scaling.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from acss_ppl.base.arrays import Array
from acss_ppl.stan.names import Namespace, StanVariable
from acss_ppl.stan.nodes import ScalarGraph

ColumnNames = Mapping[str, Sequence[str]]
"""The names of the columns of each variable that was passed as a data frame."""

_AFFINE_TOLERANCE = 1e-12
"""The largest 1 − |correlation| of a column with an affine map of it. It allows only for round-off."""


def column_names_in(data: Mapping[str, Any]) -> ColumnNames:
    """Return the column names, as text, of each data frame among the user's data.

    A frame whose columns are only numbered from 0 is left out, since Stan counts from 1.
    """
    return {
        name: [str(column) for column in values.columns]
        for name, values in data.items()
        if isinstance(values, pd.DataFrame) and list(values.columns) != list(range(values.shape[1]))
    }


def column_labels(
    dag: ScalarGraph, names: Namespace, matrix: StanVariable, column_names: ColumnNames
) -> list[str] | list[int]:
    """Return a distinct label for each column of a two-dimensional data variable.

    A column takes the name of the frame's column that it is, or is an affine map of. Failing that
    it takes the name of the vector that it was copied from, and otherwise one such as "X[:, 2]".
    """
    from_frames = _names_from_frames(dag, names, matrix, column_names)
    labels = []
    for k, name in enumerate(from_frames):
        if name is None or from_frames.count(name) > 1:
            name = _vector_name(names, matrix.nodes[:, k]) or f"{matrix.name}[:, {k + 1}]"
        labels.append(name)
    if len(set(labels)) < len(labels):
        return list(range(1, len(labels) + 1))
    return labels


def _vector_name(names: Namespace, column: Array) -> str | None:
    for variable in names.in_blocks("data", "transformed data"):
        if variable.nodes.ndim == 1 and np.array_equal(variable.nodes, column):
            return variable.name
    return None


def _names_from_frames(
    dag: ScalarGraph, names: Namespace, matrix: StanVariable, column_names: ColumnNames
) -> list[str | None]:
    """Return for each column the name of the frame's column that it stands for, if there is one."""
    n_rows, n_columns = matrix.nodes.shape
    frames = [
        variable
        for variable in names.in_blocks("data")
        if variable.nodes.shape == (n_rows, len(column_names.get(variable.name, ())))
    ]
    if not frames:
        return [None] * n_columns
    sources = np.hstack([frame.nodes for frame in frames])
    source_names = [name for frame in frames for name in column_names[frame.name]]
    is_read = dag.ancestors(matrix.nodes)[sources].all(axis=0)
    correlations = _standardised(dag.value[matrix.nodes]).T @ _standardised(dag.value[sources])
    is_affine = is_read & (np.abs(correlations) > 1 - _AFFINE_TOLERANCE)

    result: list[str | None] = []
    for column, is_image in zip(matrix.nodes.T, is_affine, strict=True):
        candidates = np.flatnonzero(sources[0] == column[0])
        matches = [k for k in candidates if np.array_equal(sources[:, k], column)]
        if not matches and is_image.sum() > 1:  # Two indicators of a factor are each other's image.
            is_image = is_image & dag.ancestors(column)[sources].all(axis=0)
        matches = matches or list(np.flatnonzero(is_image))
        result.append(source_names[matches[0]] if matches else None)
    return result


def _standardised(columns: Array) -> Array:
    """Return the columns centred and of length one. A constant column becomes NaN."""
    with np.errstate(all="ignore"):
        centred = np.where(np.ptp(columns, axis=0) > 0, columns - columns.mean(axis=0), np.nan)
        return centred / np.linalg.norm(centred, axis=0)
