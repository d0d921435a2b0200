"""Traces the columns of a program's data to what the user passed, whose names and units reports use.

Stan knows a matrix's columns only by number. Their names come from the user's data frame. A column that
`transformed data` centres or scales is written as a map of the user's own, so it keeps their units.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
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
_ROUND_OFF = 1e-11
"""As a share of a column's range."""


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
    names: Namespace, matrix: StanVariable, column_names: ColumnNames
) -> list[str] | list[int]:
    """Return a distinct label for each column of a two-dimensional data variable.

    A column takes the name of the frame's column that it is. Failing that it takes the name of the
    vector that it was copied from, and otherwise one such as "X[:, 2]".

    If two labels would still be the same, the columns are numbered from 1 instead.
    """
    from_frames = _names_from_frames(names, matrix, column_names)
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
    names: Namespace, matrix: StanVariable, column_names: ColumnNames
) -> list[str | None]:
    """Return for each column the name of the frame's column that it is, if there is one."""
    by_nodes = {
        column.tobytes(): name
        for frame in names.in_blocks("data")
        if frame.nodes.ndim == 2
        for name, column in zip(column_names.get(frame.name, ()), frame.nodes.T, strict=False)
    }
    return [by_nodes.get(column.tobytes()) for column in matrix.nodes.T]


@dataclass(frozen=True)
class AffineImage:
    """A column of transformed data, as shift + scale × one column of a data variable."""

    source: StanVariable
    position: int
    """Of that column; 0 if the source is a vector."""
    shift: float
    scale: float


def affine_images(
    dag: ScalarGraph, variable: StanVariable, data: Sequence[StanVariable]
) -> list[AffineImage | None]:
    """Return for each column of a vector or a matrix how it is made from a column of `data`, or None."""
    columns = _columns_of(variable)
    is_read = dag.ancestors(variable.nodes)
    sources = [
        (source, position, nodes)
        for source in data
        if source.nodes.ndim in (1, 2) and len(source.nodes) == len(variable.nodes)
        for position, nodes in enumerate(_columns_of(source).T)
        if is_read[nodes].all()
    ]
    if not sources:
        return [None] * columns.shape[1]
    originals = np.column_stack([nodes for _, _, nodes in sources])
    correlations = _standardised(dag.value[columns]).T @ _standardised(dag.value[originals])
    images: list[AffineImage | None] = []
    for column, is_image in zip(
        columns.T, np.abs(correlations) > 1 - _AFFINE_TOLERANCE, strict=True
    ):
        if is_image.sum() > 1:  # Two indicators of a factor are each other's image.
            is_image = is_image & dag.ancestors(column)[originals].all(axis=0)
        # With no image this picks the first source, which is then not used.
        source, position, nodes = sources[int(is_image.argmax())]
        line = _line_through(dag.value[nodes], dag.value[column]) if is_image.any() else None
        images.append(None if line is None else AffineImage(source, position, *line))
    return images


def _columns_of(variable: StanVariable) -> Array:
    return variable.nodes.reshape(len(variable.nodes), -1)


def _line_through(x: Array, y: Array) -> tuple[float, float] | None:
    """Return a and b with y = a + b x, or None unless that holds to round-off, and keeps each y's sign."""
    low, high = x.argmin(), x.argmax()
    scale = (y[high] - y[low]) / (x[high] - x[low])
    nearest_zero = np.abs(y).argmin()
    shift = y[nearest_zero] - scale * x[nearest_zero]
    image = shift + scale * x
    is_exact = np.allclose(image, y, rtol=0, atol=_ROUND_OFF * np.ptp(y))
    keeps_signs = np.array_equal(np.sign(image), np.sign(y))
    return (float(shift), float(scale)) if is_exact and keeps_signs else None


def _standardised(columns: Array) -> Array:
    """Return the columns centred and of length one. A constant column becomes NaN."""
    with np.errstate(all="ignore"):
        centred = np.where(np.ptp(columns, axis=0) > 0, columns - columns.mean(axis=0), np.nan)
        return centred / np.linalg.norm(centred, axis=0)
