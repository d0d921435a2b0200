"""A report's findings as JSON and one group of arrays: all that its words and its plots are made from."""

from __future__ import annotations

from dataclasses import fields
from typing import Any

from acss_ppl.checks.built_in import BUILT_IN
from acss_ppl.checks.evidence import Evidence
from acss_ppl.checks.subject import Subject
from acss_ppl.results.findings import Findings, Row
from acss_ppl.results.stored import Groups, Header
from acss_ppl.results.stored_values import get_values, put_values

_GROUP = "report"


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
    return put_values(groups, _GROUP, parts)


def get_findings(groups: Groups, header: Header) -> tuple[Findings, dict[str, Any]]:
    parts = get_values(groups, _GROUP, header)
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
