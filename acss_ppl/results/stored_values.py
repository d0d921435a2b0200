"""Nested values as JSON, with their arrays in one group. Nothing is pickled."""

from __future__ import annotations

from dataclasses import fields
from typing import Any

import numpy as np
import pandas as pd

from acss_ppl.base.arrays import Array
from acss_ppl.checks.given import Columns, Grouping
from acss_ppl.checks.ranks import Ranking
from acss_ppl.model.reading.layout import Block
from acss_ppl.model.reading.view import DataView, Part
from acss_ppl.model.residuals.stack import Stack
from acss_ppl.model.structure.kinds import Family
from acss_ppl.results.stored import Groups, arrays_in, group_of

# A file names these by key, so it can make nothing else. Their fields are part of the format.
_RECORDS: dict[str, Any] = {
    "block": Block, "family": Family, "grouping": Grouping, "ranking": Ranking, "stack": Stack,
    "columns": Columns, "view": DataView, "part": Part,
}  # fmt: skip


def put_values(groups: Groups, name: str, value: Any) -> Any:
    arrays: list[Array] = []
    header = _encoded(value, arrays)
    groups[name] = group_of({f"array_{k}": values for k, values in enumerate(arrays)})
    return header


def get_values(groups: Groups, name: str, header: Any) -> Any:
    return _decoded(header, arrays_in(groups, name))


def _encoded(value: Any, arrays: list[Array]) -> Any:
    def each(items: Any) -> list[Any]:
        return [_encoded(item, arrays) for item in items]

    if isinstance(value, np.ndarray):
        arrays.append(np.array(value))
        return {"array": len(arrays) - 1}
    if isinstance(value, dict):
        return {"dict": list(zip(value, each(value.values()), strict=True))}
    if isinstance(value, list | tuple):
        return each(value)
    if isinstance(value, pd.DataFrame):
        columns = {k: v.to_numpy() if v.dtype.kind == "f" else list(v) for k, v in value.items()}
        return {"frame": each([columns, value.index, value.attrs])}
    if isinstance(value, pd.Series):
        return {"series": each([value.to_numpy(), value.index, value.name])}
    if isinstance(value, pd.Index):
        return {"index": each(_level_of(value, k) for k in range(value.nlevels))}
    for key, kind in _RECORDS.items():
        if isinstance(value, kind):
            return {key: _encoded({f.name: getattr(value, f.name) for f in fields(value)}, arrays)}
    return value.item() if isinstance(value, np.generic) else value


def _decoded(value: Any, arrays: dict[str, Array]) -> Any:
    if isinstance(value, list):
        return tuple(_decoded(item, arrays) for item in value)
    if not isinstance(value, dict):
        return value
    ((key, content),) = value.items()
    if key == "array":
        return arrays[f"array_{content}"]
    if key == "dict":
        return {name: _decoded(item, arrays) for name, item in content}
    content = _decoded(content, arrays)
    if key == "frame":
        columns = {k: list(v) if isinstance(v, tuple) else v for k, v in content[0].items()}
        frame = pd.DataFrame(columns, content[1])
        frame.attrs = content[2] if len(content) > 2 else {}
        return frame
    if key == "series":
        return pd.Series(content[0], content[1], name=content[2])
    if key == "index":
        levels = [_index_of(*level) for level in content]
        return levels[0] if len(levels) == 1 else pd.MultiIndex.from_arrays(levels)
    return _RECORDS[key](**content)


def _level_of(index: pd.Index, level: int) -> tuple[Any, str | None, str]:
    """Numbers and dates keep their type. Any other label becomes text."""
    labels = index.get_level_values(level)
    name = None if labels.name is None else str(labels.name)
    if isinstance(labels.dtype, np.dtype) and labels.dtype.kind in "biuf":
        return labels.to_numpy(), name, ""
    if isinstance(labels, pd.DatetimeIndex):
        return labels.asi8, name, str(labels.dtype)
    return list(map(str, labels)), name, ""


def _index_of(labels: Any, name: str | None, kind_of_date: str) -> pd.Index:
    if kind_of_date:
        return pd.DatetimeIndex(labels, dtype=kind_of_date, name=name)
    return pd.Index(list(labels) if isinstance(labels, tuple) else labels, name=name)
