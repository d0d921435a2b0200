"""Takes columns out of whatever holds them: pandas, polars, Arrow, NumPy, dicts and lists."""

from __future__ import annotations

import sys
from collections.abc import Collection, Hashable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np
import pandas as pd
from scipy import sparse

from acss_ppl.base.arrays import Array
from acss_ppl.base.errors import listed
from acss_ppl.base.tables.cells import find_missing
from acss_ppl.base.tables.column import Column
from acss_ppl.base.tables.table import Table, require_aligned

_PANDAS_COLUMNS = (pd.Series, pd.Index, pd.api.extensions.ExtensionArray)


def read_table(given: Any, argument: str, *, frame: pd.DataFrame | None = None) -> Table:
    """Read any supported container as a table, or raise a `ValueError` that names the cause.

    `argument` is what messages call it, such as "covariates". A name, or a list of names, is looked up in
    `frame`.
    """
    if isinstance(given, Table):
        return given
    if isinstance(given, Column):
        return Table(argument, (given,), len(given), given.index)
    given = _unwrapped(_looked_up(given, argument, frame), argument)
    parts = _columns_by_name(given, argument)
    if not parts:
        index = given.index if isinstance(given, pd.DataFrame) else None
        return Table(argument, (), len(given), index)
    columns = []
    for name, part in parts:
        is_anonymous = len(parts) == 1 and name in (None, 0, "", argument)
        title = argument if is_anonymous else f"Column {name!r} of {argument}"
        columns.append(_column(argument if name in (None, "") else name, title, part))
    if isinstance(given, Mapping):
        require_aligned(**{f"{argument}[{column.name!r}]": column for column in columns})
    if not len(columns[0]):
        raise ValueError(f"{argument} has no rows.")
    index = next((column.index for column in columns if column.index is not None), None)
    return Table(argument, tuple(columns), len(columns[0]), index)


def read_column(
    given: Any,
    argument: str,
    *,
    frame: pd.DataFrame | None = None,
    shapes: Collection[tuple[int, ...]] = (),
) -> Column:
    """Read exactly one column, as `read_table` would. A table with one of `shapes` is flattened by rows."""
    table = read_table(given, argument, frame=frame)
    shape = (len(table), len(table.columns))
    if shape[1] == 1:
        return table.columns[0]
    if shape in shapes:
        cells = np.column_stack([column.cells for column in table]).ravel()
        is_missing = np.column_stack([column.is_missing for column in table]).ravel()
        return Column(argument, argument, cells, is_missing)
    raise ValueError(f"{argument} must be one column; it has shape {shape}.")


def _looked_up(given: Any, argument: str, frame: pd.DataFrame | None) -> Any:
    """Return the columns of `frame` that `given` names, or `given` itself if it holds no names."""
    names = [given] if isinstance(given, str) else given
    if not isinstance(names, list | tuple) or not all(isinstance(name, str) for name in names):
        return given
    if frame is None:
        if isinstance(given, str):
            raise ValueError(
                f"{argument}={given!r} is a name, but only a Bambi model has a data frame to look "
                f"it up in. Pass the column itself, such as data[{given!r}]."
            )
        return given
    unknown = [name for name in names if name not in frame.columns]
    if not unknown:
        return frame[list(names)]
    if len(names) == len(frame):  # A label for each row.
        return given
    raise ValueError(
        f"{argument} names {listed(unknown[:3])}, which the model's data frame lacks. "
        f"Its columns are {listed(frame.columns)}."
    )


def _unwrapped(given: Any, argument: str) -> Any:
    """Return the user's container as a pandas, Arrow or narwhals object, a mapping, or an array."""
    if isinstance(given, (pd.DataFrame, Mapping, np.ndarray, *_PANDAS_COLUMNS)):
        return given
    if sparse.issparse(given):
        raise ValueError(f"{argument} is a sparse matrix. Make it dense with .toarray().")
    if _is_arrow(given, "RecordBatchReader"):
        raise ValueError(f"{argument} is a stream of batches. Call .read_all() on it first.")
    if _is_arrow(given, "Table", "RecordBatch", "Array", "ChunkedArray"):
        return given
    wrapped = nw.from_native(given, pass_through=True, allow_series=True)
    if isinstance(wrapped, nw.LazyFrame):
        raise ValueError(f"{argument} is a lazy frame. Call .collect() or .compute() on it first.")
    if isinstance(wrapped, nw.DataFrame | nw.Series):
        return wrapped
    if hasattr(given, "get_value"):  # pm.Data
        return given.get_value()
    if hasattr(given, "data_vars"):  # An xarray Dataset.
        return {name: np.asarray(given[name]) for name in given.data_vars}
    if isinstance(given, Sequence) and not isinstance(given, str | bytes):
        return _from_sequence(given, argument)
    if hasattr(given, "__array__"):
        return np.asarray(given)
    raise ValueError(
        f"{argument} must be an array, a list, a column, a data frame or a dict of columns; "
        f"got {type(given).__name__}."
    )


def _is_arrow(given: Any, *kinds: str) -> bool:
    # pyarrow is not required. If nothing has imported it, this is none of its objects.
    arrow = sys.modules.get("pyarrow")
    return arrow is not None and isinstance(given, tuple(getattr(arrow, kind) for kind in kinds))


def _from_sequence(given: Sequence[Any], argument: str) -> Any:
    """Read a list of series as columns, and any other list as rows."""
    if len(given) and all(isinstance(item, pd.Series) for item in given):
        names = [item.name for item in given]
        are_distinct = None not in names and len(set(names)) == len(names)
        return dict(zip(names if are_distinct else range(len(given)), given, strict=True))
    if len(given) and all(isinstance(item, Mapping) for item in given):
        return pd.DataFrame(list(given))
    try:
        return np.array(given, dtype=object)
    except ValueError as error:
        raise ValueError(f"The rows of {argument} differ in shape.") from error


def _columns_by_name(given: Any, argument: str) -> list[tuple[Hashable, Any]]:
    """Split an unwrapped container into its columns. A matrix's are named by their positions."""
    if isinstance(given, pd.DataFrame):
        return list(given.items())
    if isinstance(given, Mapping):
        return [
            (name, _unwrapped(part, f"Column {name!r} of {argument}"))
            for name, part in given.items()
        ]
    if isinstance(given, nw.DataFrame):
        return [(name, given[name]) for name in given.columns]
    if _is_arrow(given, "Table", "RecordBatch"):
        return list(zip(given.column_names, given.columns, strict=True))
    if not isinstance(given, np.ndarray):
        return [(getattr(given, "name", None), given)]
    if given.dtype.names:
        return [(name, given[name]) for name in given.dtype.names]
    if given.ndim not in (1, 2):
        raise ValueError(f"{argument} must be a column or a table; it has shape {given.shape}.")
    if isinstance(given, np.matrix):
        given = np.asarray(given)
    return [(None, given)] if given.ndim == 1 else list(enumerate(given.T))


def _column(name: Hashable, title: str, part: Any) -> Column:
    """Copy one column of any supported library into a `Column`. Messages call it `title`."""
    if isinstance(part, nw.Series):
        part = _as_pandas(part)
    elif _is_arrow(part, "Array", "ChunkedArray"):
        part = pd.arrays.ArrowExtensionArray(part)
    if isinstance(part, _PANDAS_COLUMNS):
        return _from_pandas(name, title, part)
    if not isinstance(part, np.ndarray) or part.ndim != 1:
        raise ValueError(f"{title} must be one column; it has shape {np.shape(part)}.")
    cells = _supported(np.array(part), title)
    is_missing = find_missing(cells)
    if np.ma.isMaskedArray(part):
        is_missing |= np.ma.getmaskarray(part)
    return Column(name, title, cells, is_missing)


def _as_pandas(series: Any) -> Any:
    """Convert a narwhals series without its `to_pandas`, which needs pyarrow."""
    if series.dtype == nw.Enum:
        return pd.Categorical(series.to_list(), series.dtype.categories, ordered=True)
    if series.dtype == nw.Categorical:
        return pd.Categorical(series.to_list())
    is_plain = series.dtype.is_integer() or series.dtype.is_float() or series.dtype == nw.Datetime
    is_too_wide = series.dtype in (nw.Int128, nw.UInt128)  # For NumPy.
    if is_plain and not is_too_wide and not series.null_count():
        return series.to_numpy()
    return np.fromiter(series.to_list(), object, len(series))


def _from_pandas(name: Hashable, title: str, part: Any) -> Column:
    """Copy a pandas column into a `Column`, with its index and any declared categories."""
    index = part.index if isinstance(part, pd.Series) else None
    if isinstance(part.dtype, pd.ArrowDtype):
        part = _from_arrow(pd.array(part).__arrow_array__())
    is_numpy = isinstance(part.dtype, np.dtype)
    cells = _supported(np.array(part if is_numpy else part.astype(object)), title)
    column = Column(name, title, cells, find_missing(cells), index=index)
    if isinstance(part.dtype, pd.CategoricalDtype):
        declared = tuple(part.dtype.categories)
        return replace(column, declared=declared, is_ordered=bool(part.dtype.ordered))
    return column


def _from_arrow(chunks: Any) -> Any:
    """Convert an Arrow chunked array to a pandas Categorical if it is a dictionary, and else to NumPy."""
    pa = sys.modules["pyarrow"]
    if pa.types.is_dictionary(chunks.type):
        combined = chunks.unify_dictionaries().combine_chunks()
        # A dictionary may repeat a label, or hold a null. If unordered, its order is only chance.
        labels = (
            combined.dictionary.drop_null().unique().to_pylist() if chunks.type.ordered else None
        )
        return pd.Categorical(combined.to_pylist(), labels, chunks.type.ordered)
    is_number = pa.types.is_integer(chunks.type) or pa.types.is_floating(chunks.type)
    if (is_number or pa.types.is_timestamp(chunks.type)) and not chunks.null_count:
        return chunks.to_numpy()
    return np.fromiter(chunks.to_pylist(), object, len(chunks))


def _supported(cells: Array, title: str) -> Array:
    """Return the cells as numbers, times or objects. Refuse complex numbers, and cells that hold several."""
    if cells.dtype.kind in "biufmM":
        return cells
    cells = cells.astype(object)
    for kind in set(map(type, cells)):
        if issubclass(kind, complex | np.complexfloating):
            raise ValueError(f"{title} holds complex numbers. Give real ones.")
        if not issubclass(kind, Hashable) and kind is not type(np.ma.masked):
            raise ValueError(
                f"{title} holds a {kind.__name__} in a cell. Give each value a column of its own."
            )
    return cells
