"""The little that is read from a Stan program's text. stanli parses the rest."""

from __future__ import annotations

import math
import re
from collections.abc import Sequence

import numpy as np

from acss_ppl.base.arrays import Array

_COMMENT = re.compile(r'"[^"\n]*"|//[^\n]*|/\*.*?\*/', re.S)


def _without_comments(code: str) -> str:
    return _COMMENT.sub(lambda found: found[0] if found[0].startswith('"') else " ", code)


def _after_the_data(code: str) -> str:
    return re.sub(r"(?<!transformed )\bdata\s*\{[^}]*\}", "", _without_comments(code), count=1)


def uses(code: str, name: str) -> bool:
    return bool(re.search(rf"\b{re.escape(name)}\b", _after_the_data(code)))


def indexes_with(code: str, name: str) -> bool:
    """As in `u[school]` or `u[school[n]]`."""
    return bool(re.search(rf"\w\s*\[([^\[\]]*,)?\s*{re.escape(name)}\b", _after_the_data(code)))


def without_bounds(code: str, names: Sequence[str]) -> str:
    """A copy may pass a bound that only the data's declaration has, as a normal's does zero."""
    code = _without_comments(code)
    for name in names:
        code = re.sub(
            rf"<[^<>;]*>(\s*(\[[^;]*\])?\s*\b{re.escape(name)}\s*;)", r" \1", code, count=1
        )
    return code


def places_by_name(columns: Sequence[str]) -> dict[str, Array]:
    """For each variable the positions of its columns, such as "y.2.1", in its own shape."""
    entries: dict[str, dict[tuple[int, ...], int]] = {}
    for position, column in enumerate(columns):
        name, *index = column.split(".")
        if all(map(str.isdigit, index)):  # Others are parts of tuples or of complex numbers.
            entries.setdefault(name, {})[tuple(map(int, index))] = position
    found = {}
    for name, own in entries.items():
        if len(own) == math.prod(shape := max(own)):
            found[name] = np.array([own[index] for index in sorted(own)]).reshape(shape)
    return found
