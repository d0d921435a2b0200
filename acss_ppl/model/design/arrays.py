"""How an array in a model's graph lines up with the entries of a response."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pytensor.tensor as pt

from acss_ppl.base.arrays import Array
from acss_ppl.engine.graphs.derivatives import Graph
from acss_ppl.model.reading.layout import Block

_MAX_COLUMNS = 200
"""A wider array is a basis or a set of indicators, which no report could name to any use."""
_MIN_ROWS = 4
"""A shorter vector may be a shape."""


@dataclass(frozen=True)
class Alignment:
    """An array read as columns, each of which broadcasts against the response.

    The response's shape is `response_shape`, with any missing entries in their places.
    """

    shape: tuple[int, ...]
    response_shape: tuple[int, ...]
    column_shape: tuple[int, ...]
    """That of one column, with length 1 along each of the response's axes on which it is constant."""
    column_axis: int | None
    """The axis along which the columns lie; None if the array is one column."""
    missing: tuple[int, ...] = ()
    """The flat positions in `response_shape` that have no response."""

    @property
    def n_columns(self) -> int:
        """The number of columns that the array gives for each entry of the response."""
        return 1 if self.column_axis is None else self.shape[self.column_axis]

    @property
    def is_of_alternatives(self) -> bool:
        """Whether each column has one more axis than the response, for the alternatives of a choice."""
        return len(self.column_shape) > len(self.response_shape)

    def column(self, array: Any, position: int) -> Any:
        """Return one column of the array, or of a graph like it with any number of rows."""
        if self.column_axis is not None:
            array = array[(slice(None),) * self.column_axis + (position,)]
        if array.ndim == len(self.column_shape) == 1:
            return array
        has_rows = self.column_shape[0] > 1
        return array.reshape((-1 if has_rows else 1, *self.column_shape[1:]))

    def on_entries(self, array: Array) -> list[Array]:
        """Return each column with one value, or one row of alternatives, for each tested entry."""
        tail = self.column_shape[len(self.response_shape) :]
        columns = []
        for position in range(self.n_columns):
            column = np.broadcast_to(self.column(array, position), self.response_shape + tail)
            columns.append(np.delete(column.reshape(-1, *tail), list(self.missing), axis=0))
        return columns

    def put(self, array: Array, position: int, on_entries: Array) -> None:
        """Undo `on_entries` in place, for one column. Entries with no response keep their values."""
        tail = self.column_shape[len(self.response_shape) :]
        whole = np.broadcast_to(self.column(array, position), self.response_shape + tail).copy()
        flat = whole.reshape(-1, *tail)
        flat[np.delete(np.arange(len(flat)), list(self.missing))] = on_entries
        column = whole[tuple(slice(length) for length in self.column_shape)]
        index = ... if self.column_axis is None else (slice(None),) * self.column_axis + (position,)
        array[index] = column.reshape(array[index].shape)

    def joined(self, columns: Sequence[Graph]) -> Graph:
        """Undo `column`: return the array's graph from those of its columns."""
        inner = [length for axis, length in enumerate(self.shape) if axis != self.column_axis]
        if self.column_shape[0] > 1:
            inner[next(axis for axis, length in enumerate(inner) if length > 1)] = -1
        parts = [column.reshape(inner) for column in pt.broadcast_arrays(*columns)]
        return parts[0] if self.column_axis is None else pt.stack(parts, axis=self.column_axis)


def alignment_of(
    shape: tuple[int, ...],
    block: Block,
    response_shape: tuple[int, ...] | None = None,
    *,
    is_matrix: bool = False,
    n_alternatives: int = 0,
) -> Alignment | None:
    """Return how an array of this shape lines up with a response, or None if it does not.

    `response_shape` is the one that the user declared, if it has missing entries. An array that
    `is_matrix` is multiplied by a vector of coefficients, so its last axis is never the response's.
    """
    if block.missing:
        whole = response_shape or (block.size + len(block.missing),)
        if math.prod(shape) == math.prod(whole):
            whole = shape
        aligned = _aligned(shape, whole, is_matrix, n_alternatives)
        if aligned is not None:
            return Alignment(shape, whole, *aligned, block.missing)
    aligned = _aligned(shape, block.shape, is_matrix, n_alternatives)
    return None if aligned is None else Alignment(shape, block.shape, *aligned)


def _aligned(
    shape: tuple[int, ...], response: tuple[int, ...], is_matrix: bool, n_alternatives: int
) -> tuple[tuple[int, ...], int | None] | None:
    """Return the shape of a column, and the axis of the columns.

    The axis is None if the array is one column. The whole result is None if it does not line up.
    """
    if not response or math.prod(shape) <= 1:
        return None
    if n_alternatives and shape[:2] == (*response, n_alternatives):
        if len(shape) == 3:
            return shape[:2], 2
        if len(shape) == 2 and not is_matrix:
            return shape, None
    fits = len(shape) == len(response) and all(
        length in (1, wanted) for length, wanted in zip(shape, response, strict=True)
    )
    if fits and not (is_matrix and len(shape) > 1):
        return shape, None
    n_rows = response[0]
    long_axes = [axis for axis, length in enumerate(shape) if length > 1]
    row_axis = next((axis for axis in long_axes if shape[axis] == n_rows), None)
    if row_axis is None and len(response) == 2 and shape == response[1:]:
        return (1, *shape), None
    if row_axis is None or len(long_axes) > 2 or n_rows < _MIN_ROWS:
        return None
    column_axis = next((axis for axis in long_axes if axis != row_axis), None)
    if column_axis is not None and shape[column_axis] > min(_MAX_COLUMNS, n_rows - 1):
        return None
    return (n_rows,) + (1,) * (len(response) - 1), column_axis
