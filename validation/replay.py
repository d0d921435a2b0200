"""Runs a study with only the first replicates of each part, and notes what comes of them.

A p-value lies on a grid, and may stay as it is when a statistic changes. So each ranking that is
made on the way leaves a mark as well: one number, which moves if the data or any copy does.
"""

from __future__ import annotations

import sys
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any
from unittest import mock

import numpy as np

from validation.code_hashes import short_hash
from validation.tables import Rows, markdown

FEW = 2
_DIGITS = 6
_TOLERANCE = 1e-5
"""Above what round-off and a solver's stopping rule leave, in standard deviations or in shares."""
_MOST_VALUES, _MOST_MARKS = 40, 60
"""Kept of each part, so that the files stay small."""
_REST = "the table of these replicates"
Parts = dict[str, dict[str, Any]]


@dataclass
class Notes:
    parts: Parts = field(default_factory=dict)
    marks: list[float] = field(default_factory=list)
    """Since the last part ended."""

    def add(self, name: str, outcomes: Any) -> None:
        values = [_plain(value) for value in np.ravel(outcomes).tolist()]
        self.parts[name] = {"outcomes": _thinned(values, _MOST_VALUES), "marks": self.marks}
        self.marks = []


notes: Notes | None = None
"""Set while a study is replayed."""


def _plain(value: Any) -> float | str:
    return value if isinstance(value, str) else float(f"{value:.{_DIGITS + 1}g}")


def _thinned(values: list[Any], most: int) -> list[Any]:
    return values[:: -(-len(values) // most) or 1]


def mark_of(values: Any) -> float | None:
    """A shift or a change of units leaves it alone, as it does the p-value. None for a constant."""
    values = np.asarray(values, float)
    if np.ptp(values) <= 1e-9 * max(np.abs(values).max(), 1e-3):
        return None
    scores = (values - values.mean()) / values.std()
    return round(float(scores @ np.cos(np.arange(values.size)) / np.sqrt(values.size)), _DIGITS)


def _ranking_class() -> Any:
    """Found by its name, so that it may move within the package."""
    import acss_ppl

    for name, module in list(sys.modules.items()):
        if name.startswith(f"{acss_ppl.__name__}.") and "Ranking" in vars(module):
            return module.Ranking
    raise LookupError(
        "The package has no class Ranking any more. Name its heir in validation/replay.py."
    )


@contextmanager
def _noting() -> Iterator[Notes]:
    global notes
    ranking, taken = _ranking_class(), Notes()
    initialise = ranking.__init__

    def marked(self: Any, *args: Any, **kwargs: Any) -> None:
        initialise(self, *args, **kwargs)
        if (mark := mark_of(self.values)) is not None:
            taken.marks.append(mark)

    notes = taken
    try:
        with (
            mock.patch.object(ranking, "__init__", marked),
            # A ranking in another process would leave no mark.
            mock.patch.dict("os.environ", LOKY_MAX_CPU_COUNT="1"),
            warnings.catch_warnings(action="ignore"),
        ):
            yield taken
    finally:
        notes = None


def replay(study: Callable[[], Rows | str]) -> Parts:
    with _noting() as taken:
        taken.add(_REST, short_hash(markdown(study())))
    return taken.parts


def to_keep(parts: Parts) -> Parts:
    return {
        name: part | {"marks": _thinned(sorted(set(part["marks"])), _MOST_MARKS)}
        for name, part in parts.items()
    }


def _agree(old: float | str, new: float | str) -> bool:
    if isinstance(old, str) or isinstance(new, str):
        return old == new
    return bool(np.isclose(old, new, _TOLERANCE, 1e-9, equal_nan=True))


def _is_unchanged(old: dict[str, Any], new: dict[str, Any]) -> bool:
    """Rankings may come in another order, and there may be more of them."""
    gaps = np.abs(np.subtract.outer(old["marks"], new["marks"]))
    return (
        len(old["outcomes"]) == len(new["outcomes"])
        and all(map(_agree, old["outcomes"], new["outcomes"]))
        and bool((gaps <= _TOLERANCE).any(axis=1).all())
    )


def changed_parts(kept: Parts, replayed: Parts) -> list[str]:
    return [
        name
        for name in kept | replayed
        if name not in kept or name not in replayed or not _is_unchanged(kept[name], replayed[name])
    ]
