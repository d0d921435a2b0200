"""A report's findings as JSON and one group of arrays: all that its words and its plots are made from."""

from __future__ import annotations

from dataclasses import fields
from typing import Any

import numpy as np
import pandas as pd

from acss_ppl.base.arrays import Array
from acss_ppl.checks.battery import BUILT_IN
from acss_ppl.checks.evidence import Evidence
from acss_ppl.checks.given import Grouping
from acss_ppl.checks.ranks import Ranking
from acss_ppl.checks.subject import Subject
from acss_ppl.model.reading.layout import Block
from acss_ppl.model.residuals.stack import Stack
from acss_ppl.model.structure.kinds import Family
from acss_ppl.results.findings import Findings, Row
from acss_ppl.results.stored import Groups, Header, arrays_in, group_of

_GROUP = "report"
# A file names these by key, so it can make nothing else. Their fields are part of the format.
_RECORDS: dict[str, Any] = {
    "block": Block, "family": Family, "grouping": Grouping, "ranking": Ranking, "stack": Stack,
}  # fmt: skip


def put_findings(groups: Groups, findings: Findings, others: dict[str, Any]) -> Header:
    levels = list(findings.levels.values())
    subjects = [*findings.subjects.values(), findings.whole, *(each.subject for each in levels)]
    parts = {
        "subjects": [_fields_of(subject) for subject in subjects],
        "levels": [each.stack for each in levels],
        "kept": findings.kept(),
        "weights": findings.weights,
        "is_battery": findings.is_battery,
        "rows": [
            vars(row) | {"check": row.check and (row.check.name, subjects.index(row.check.subject))}
            for row in findings.rows
        ],
        "others": others,
    }
    arrays: list[Array] = []
    header = _encoded(parts, arrays)
    groups[_GROUP] = group_of({f"array_{k}": values for k, values in enumerate(arrays)})
    return header


def get_findings(groups: Groups, header: Header) -> tuple[Findings, dict[str, Any]]:
    parts = _decoded(header, arrays_in(groups, _GROUP))
    subjects, count = (
        list(map(_subject_of, parts["subjects"])),
        len(parts["subjects"]) - len(parts["levels"]),
    )
    if count == 2:  # One variable is the whole.
        subjects[1] = subjects[0]
    rows = [
        Row(
            **row | {"check": row["check"] and BUILT_IN[row["check"][0]](subjects[row["check"][1]])}
        )
        for row in parts["rows"]
    ]
    levels = {
        s.name: Evidence(s, stack)
        for s, stack in zip(subjects[count:], parts["levels"], strict=True)
    }
    by_name = {subject.name: subject for subject in subjects[: count - 1]}
    kept, weights, is_battery = parts["kept"], parts["weights"], parts["is_battery"]
    return Findings(
        rows, by_name, subjects[count - 1], lambda: kept, levels, weights, is_battery
    ), parts["others"]


def _fields_of(subject: Subject) -> dict[str, Any]:
    labels = list(map(subject.label_of, range(subject.size)))
    are_positions = all(label == str(k) for k, label in enumerate(labels))
    found = {field.name: getattr(subject, field.name) for field in fields(subject)}
    return found | {
        "label_of": None if are_positions else labels,
        "span": (subject.span.start, subject.span.stop),
    }


def _subject_of(found: dict[str, Any]) -> Subject:
    labels = found["label_of"]
    found["label_of"], found["span"] = (
        str if labels is None else labels.__getitem__,
        slice(*found["span"]),
    )
    return Subject(**found)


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
        return {"frame": each([columns, value.index])}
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
        return pd.DataFrame(
            {k: list(v) if isinstance(v, tuple) else v for k, v in content[0].items()}, content[1]
        )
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
