"""Users' columns and tables as arrays of numbers, with a clear error for what cannot be used."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from acss_ppl.arrays import Array


def as_frame(table: Any, name: str) -> pd.DataFrame:
    if isinstance(table, pd.DataFrame | pd.Series):
        return pd.DataFrame(table).infer_objects()
    if hasattr(table, "columns"):  # polars, without needing pyarrow
        table = {column: table[column].to_list() for column in table.columns}
    if not isinstance(table, Mapping):
        if np.ma.isMaskedArray(table):
            table = np.ma.filled(table.astype(float), np.nan)
        table = np.asarray(table, dtype=object if isinstance(table, list | tuple) else None)
        if table.ndim not in (1, 2):
            raise ValueError(f"{name} must be a column or a table; it has shape {table.shape}.")
    return pd.DataFrame(table).infer_objects()


def require_complete(frame: pd.DataFrame, name: str) -> None:
    values = frame.to_numpy()
    if values.dtype.kind == "f" and np.isfinite(values).all():  # The usual case, without pandas.
        return
    numbers = frame.select_dtypes("number")
    bad = [
        *frame.columns[frame.isna().any()],
        *numbers.columns[np.isinf(numbers.to_numpy(float, na_value=0)).any(axis=0)],
    ]
    if bad:
        where = f"Column {bad[0]!r} of {name}" if frame.shape[1] > 1 else name
        raise ValueError(
            f"{where} has missing (NaN) or infinite values. Drop those rows or fill them in."
        )


def require_aligned(**tables: Any) -> None:
    (first, reference), *others = (
        (name, table) for name, table in tables.items() if table is not None
    )
    indices = {
        name: table.index
        for name, table in tables.items()
        if isinstance(table, pd.DataFrame | pd.Series)
    }
    for name, table in others:
        if _length(table) != _length(reference):
            raise ValueError(
                f"{first} and {name} differ in length: "
                f"{_length(reference)} and {_length(table)} rows."
            )
    if any(not index.equals(next(iter(indices.values()))) for index in indices.values()):
        raise ValueError(
            f"The pandas indexes of {', '.join(indices)} differ, so their rows may not match. "
            "Align them, or pass arrays."
        )


def _length(table: Any) -> int:
    return len(next(iter(table.values()))) if isinstance(table, Mapping) else len(table)


def as_column(values: Any, name: str) -> Array:
    """Numbers as they are; two categories as 0 and 1, in sorted order."""
    frame = as_frame(values, name)
    if frame.shape[1] != 1:
        raise ValueError(f"{name} must be one column; it has {frame.shape[1]}.")
    require_complete(frame, name)
    column = frame.iloc[:, 0]
    n_distinct = column.unique().size
    if n_distinct < 2:
        raise ValueError(f"{name} is constant, so there is nothing to test.")
    if pd.api.types.is_numeric_dtype(column):
        return column.to_numpy(float)
    if n_distinct > 2:
        raise ValueError(f"{name} has {n_distinct} categories; it must be numeric or have two.")
    return pd.factorize(column, sort=True)[0].astype(float)


def as_design(table: Any, intercept: bool, name: str = "z") -> tuple[Array, Array, bool]:
    """The design matrix, the source column of each of its columns, and whether to fit an intercept.

    Categories become indicators. A column of ones is taken for the intercept.
    """
    frame = as_frame(table, name)
    require_complete(frame, name)
    dtypes = frame.dtypes.tolist()
    is_numeric = {dtype: pd.api.types.is_numeric_dtype(dtype) for dtype in set(dtypes)}
    is_number = np.array([is_numeric[dtype] for dtype in dtypes], dtype=bool)
    numbers = frame.loc[:, is_number].to_numpy(float)
    is_ones, is_constant = np.zeros(is_number.size, bool), np.zeros(is_number.size, bool)
    is_ones[is_number], is_constant[is_number] = (
        (numbers == 1).all(axis=0),
        np.ptp(numbers, axis=0) == 0,
    )
    parts = dict(zip(np.flatnonzero(is_number), numbers.T[:, :, None], strict=True))
    for position in np.flatnonzero(~is_number):
        column = frame.iloc[:, position]
        if pd.api.types.is_datetime64_any_dtype(column):
            raise ValueError(
                f"Column {frame.columns[position]!r} of {name} holds dates. "
                "Turn them into numbers first."
            )
        codes = pd.factorize(column, sort=True)[0]
        parts[position], is_constant[position] = (
            (codes[:, None] == np.arange(1, codes.max() + 1)).astype(float),
            codes.max() == 0,
        )
    if (is_constant & ~is_ones).any():
        raise ValueError(
            f"Column {frame.columns[is_constant & ~is_ones][0]!r} of {name} is constant. Drop it."
        )
    kept = [parts[position] for position in np.flatnonzero(~is_ones)]
    sources = np.repeat(np.arange(len(kept)), [part.shape[1] for part in kept]).astype(int)
    return np.hstack([np.zeros((len(frame), 0)), *kept]), sources, intercept or bool(is_ones.any())
