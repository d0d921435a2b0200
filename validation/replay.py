"""Runs a study with only the first replicates of each part, and notes what comes of them.

A *part* is one named call of `calibrated`, `replicated` or `remembered`. Its outcomes are often
p-values, which lie on a grid and may stay as they are when a statistic changes. So each ranking that
is made on the way also leaves a *mark*: a checksum that moves if the data or any copy does.
"""

from __future__ import annotations

import math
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
"""The replicates of each part that a replay runs."""
_DIGITS = 6
_TOLERANCE = 1e-5
"""Above what round-off and a solver's stopping rule leave, in standard deviations or in shares."""
# So many are kept of each part, so that the files stay small.
_MAX_OUTCOMES = 40
_MAX_MARKS = 60
_FINAL_PART = "the table of these replicates"
Parts = dict[str, dict[str, Any]]
"""By each part's name, its "outcomes" and its "marks"."""


@dataclass
class Notes:
    """What a replay has seen so far."""

    parts: Parts = field(default_factory=dict)
    marks: list[float] = field(default_factory=list)
    """Since the last part ended."""

    def add(self, name: str, outcomes: Any) -> None:
        """End the part `name`, with these outcomes and the marks made since the last part."""
        values = [_rounded(value) for value in np.ravel(outcomes).tolist()]
        self.parts[name] = {"outcomes": _thinned(values, _MAX_OUTCOMES), "marks": self.marks}
        self.marks = []


notes: Notes | None = None
"""Set while a study is replayed."""


def _rounded(value: Any) -> float | str:
    return value if isinstance(value, str) else float(f"{value:.{_DIGITS + 1}g}")


def _thinned(values: list[Any], max_length: int) -> list[Any]:
    step = math.ceil(len(values) / max_length)
    return values[:: step or 1]


def mark_of(values: Any) -> float | None:
    """Return a checksum of a statistic's values, or None if they are constant.

    It projects the standardised values on a fixed vector. So a shift or a change of units leaves it
    alone, as it does the p-value.
    """
    values = np.asarray(values, float)
    if np.ptp(values) <= 1e-9 * max(np.abs(values).max(), 1e-3):
        return None
    scores = (values - values.mean()) / values.std()
    return round(float(scores @ np.cos(np.arange(values.size)) / np.sqrt(values.size)), _DIGITS)


def _ranking_class() -> Any:
    """Find the class `Ranking` by its name, so that it may move within the package."""
    import acss_ppl

    for name, module in list(sys.modules.items()):
        if name.startswith(f"{acss_ppl.__name__}.") and "Ranking" in vars(module):
            return module.Ranking
    raise LookupError(
        "The package has no class Ranking any more. Name its heir in validation/replay.py."
    )


@contextmanager
def _noting() -> Iterator[Notes]:
    """Put the studies into replay mode, and note a mark for every ranking that is made."""
    global notes
    ranking = _ranking_class()
    new_notes = Notes()
    initialise = ranking.__init__

    def marked(self: Any, *args: Any, **kwargs: Any) -> None:
        initialise(self, *args, **kwargs)
        if (mark := mark_of(self.values)) is not None:
            new_notes.marks.append(mark)

    notes = new_notes
    try:
        with (
            mock.patch.object(ranking, "__init__", marked),
            # A ranking in another process would leave no mark.
            mock.patch.dict("os.environ", LOKY_MAX_CPU_COUNT="1"),
            warnings.catch_warnings(action="ignore"),
        ):
            yield new_notes
    finally:
        notes = None


def replay(study: Callable[[], Rows | str]) -> Parts:
    """Run the first replicates of a study, and return its parts. The last is a hash of its table."""
    with _noting() as new_notes:
        new_notes.add(_FINAL_PART, short_hash(markdown(study())))
    return new_notes.parts


def to_keep(parts: Parts) -> Parts:
    """Return the parts as a baseline holds them, with their marks thinned."""
    return {
        name: part | {"marks": _thinned(sorted(set(part["marks"])), _MAX_MARKS)}
        for name, part in parts.items()
    }


def _agree(old: float | str, new: float | str) -> bool:
    if isinstance(old, str) or isinstance(new, str):
        return old == new
    return bool(np.isclose(old, new, _TOLERANCE, 1e-9, equal_nan=True))


def _is_unchanged(old: dict[str, Any], new: dict[str, Any]) -> bool:
    """Return whether a part's outcomes agree, and every old mark is among the new ones.

    Rankings may come in another order, and there may be more of them.
    """
    gaps = np.abs(np.subtract.outer(old["marks"], new["marks"]))
    return (
        len(old["outcomes"]) == len(new["outcomes"])
        and all(map(_agree, old["outcomes"], new["outcomes"]))
        and bool((gaps <= _TOLERANCE).any(axis=1).all())
    )


def changed_parts(kept: Parts, replayed: Parts) -> list[str]:
    """Return the names of the parts that differ, or that only one of the two has."""
    return [
        name
        for name in kept | replayed
        if name not in kept or name not in replayed or not _is_unchanged(kept[name], replayed[name])
    ]
