"""One of a user's columns, read as numbers, as categories or as an order."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from acss_ppl.base.arrays import Array
from acss_ppl.base.errors import listed
from acss_ppl.base.tables.cells import (
    as_floats,
    as_quantities,
    is_local_number,
    parse_numbers,
    parse_text,
    plain_spelling,
)

_FEW_LABELS = 10
"""Up to this many distinct labels are plausible categories, whatever they look like."""
_FEWEST_ROWS_A_CATEGORY = 2
"""On average. Matched pairs have two; with fewer, a column names its rows and groups nothing."""
_STANDS_FOR_MISSING = frozenset({"?", ".", "-", "--", "na", "n/a", "#n/a", "null", "inf", "-inf"})
"""Among numbers written as text, these are no further category."""


@dataclass(frozen=True, eq=False)
class Column:
    """One column of cells, as the user gave them.

    The cells are checked only when they are first used, so that unwanted rows can be left out beforehand.
    """

    name: Hashable
    """In the user's table; a position where the table has no names."""
    title: str
    """How a message names it, such as "Column 'age' of z"."""
    cells: Array
    is_missing: Array
    """Marks the cells that are missing or infinite."""
    declared: tuple[Any, ...] | None = None
    """The categories of a categorical type, in its order."""
    is_ordered: bool = False
    index: pd.Index | None = None

    def __len__(self) -> int:
        return len(self.cells)

    def take(self, rows: Array | slice) -> Column:
        """Return the column with only these rows."""
        return replace(
            self,
            cells=self.cells[rows],
            is_missing=self.is_missing[rows],
            index=None if self.index is None else self.index[rows],
        )

    def require_complete(self) -> None:
        """Refuse a column with a missing or infinite cell, and name the first such row."""
        if self.is_missing.any():
            rows = np.flatnonzero(self.is_missing)
            first = rows[0] if self.index is None else self.index[rows[0]]
            raise ValueError(
                f"{self.title} has missing (NaN) or infinite values: {rows.size} of {len(self)}, "
                f"the first in row {first}. Drop those rows or fill them in."
            )

    @cached_property
    def is_categorical(self) -> bool:
        """Whether, as a covariate, it is labels and not a quantity."""
        if self._quantities is not None:
            return False
        if self.declared is not None or self._parsed is None:
            return True
        # Text that spells fractions is a quantity.
        if self._parsed.dtype.kind == "f" and np.any(self._parsed % 1):
            return False
        # Whole numbers and a few dates in text may be codes, such as postcodes or a survey's waves.
        return self._parsed.dtype.kind != "M" or len(self.categories()[1]) <= _FEW_LABELS

    @property
    def warnings(self) -> list[str]:
        """Say what had to be guessed to read it as a covariate.

        Each guess takes the finer reading. Indicators of all the distinct labels span any function of the
        column that was meant, so a guess can cost power but leaves a p-value valid.
        """
        if not self.is_categorical:
            return []
        if self.declared is not None or self._parsed is None or len(self.categories()[1]) <= 2:
            return self.spelling_warnings
        return [
            f"{self.title} holds numbers or dates written as text, which were read as "
            f"{len(self.categories()[1])} categories. Convert it to numbers or dates, or to a "
            "categorical type, to say which is meant.",
            *self.spelling_warnings,
        ]

    @property
    def spelling_warnings(self) -> list[str]:
        """Name the first labels that are probably one. They stay apart, since "AA" and "Aa" may be two."""
        spellings: dict[str, list[str]] = {}
        for label in self.categories()[1]:
            if isinstance(label, str):
                spellings.setdefault(plain_spelling(label), []).append(label)
        return [
            f"{self.title} has labels that differ only by case or spaces, such as {listed(alike)}. "
            "They were read as different categories. Give each category one spelling, as "
            ".str.strip().str.lower() does, or rename them if they do differ."
            for alike in spellings.values()
            if len(alike) > 1
        ][:1]

    def numbers(self) -> Array:
        """Return floats: dates as days since 1970, durations as days, and periods by their count."""
        quantities = self._parsed if self._quantities is None else self._quantities
        if quantities is None:
            self._refuse_stray_text()
            raise ValueError(
                f"{self.title} must hold numbers; it holds labels such as {self.cells[0]!r}."
            )
        return as_floats(quantities)

    @property
    def holds_dates(self) -> bool:
        """Whether its cells are dates or times of day, or text that spells them."""
        quantities = self._parsed if self._quantities is None else self._quantities
        return quantities is not None and quantities.dtype.kind == "M"

    def categories(self) -> tuple[Array, tuple[Any, ...]]:
        """Return a code for each row, from 0, and the label of each code. Any column can be read so."""
        return self._categories

    def ranks(self) -> Array:
        """Return each row's place among the distinct values, from 0. Refuse labels that have no order."""
        if not self.is_ordered and self._quantities is None:
            if self._parsed is None:
                self._refuse_stray_text()
                raise ValueError(
                    f"{self.title} holds labels with no order, such as {self.cells[0]!r}. Give "
                    "numbers, dates, or ordered categories: pd.Categorical(..., ordered=True) or "
                    "pl.Enum."
                )
            return np.unique(self._parsed, return_inverse=True)[1]
        return self.categories()[0]

    def to_pandas(self) -> pd.Series:
        """Return the cells as a series, which is categorical if the column was declared so."""
        if self.declared is not None:
            return pd.Series(pd.Categorical(self.cells, self.declared, self.is_ordered), self.index)
        return pd.Series(self.cells, self.index).infer_objects()

    def require_covariate(self) -> None:
        """Refuse labels that are more likely to be damaged numbers, or the names of the rows."""
        if not self.is_categorical:
            return
        if self.declared is None:
            self._refuse_stray_text()
        count = len(self.categories()[1])
        if count > max(_FEW_LABELS, len(self) / _FEWEST_ROWS_A_CATEGORY):
            raise ValueError(
                f"{self.title} has {count} different labels in {len(self)} rows, such as "
                f"{self.cells[0]!r}: too many for categories. Drop it if it is an identifier, or "
                "convert it if it holds numbers or dates as text."
            )

    @cached_property
    def _quantities(self) -> Array | None:
        """The cells as numbers or times, or None if they are text or declared categories."""
        self.require_complete()
        return None if self.declared is not None else as_quantities(self.cells)

    @cached_property
    def _parsed(self) -> Array | None:
        """The numbers or dates that its labels spell, or None unless all of them do."""
        self.require_complete()
        quantities = as_quantities(self.cells)
        return parse_text(self.cells) if quantities is None else quantities

    @cached_property
    def _categories(self) -> tuple[Array, tuple[Any, ...]]:
        """The labels are in their declared order, or else sorted: by value if they have one, or as text."""
        if self._quantities is not None:
            _, first, codes = np.unique(self._quantities, return_index=True, return_inverse=True)
            return codes, tuple(pd.Series(self.cells[first]).tolist())
        codes, labels = pd.factorize(self.cells)
        if self.declared is not None:
            position_of = {label: k for k, label in enumerate(self.declared)}
            keys = np.array([position_of[label] for label in labels])
        elif self._parsed is not None:
            keys = self._parsed[np.unique(codes, return_index=True)[1]]
        else:
            keys = np.array([str(label) for label in labels])
        order = np.argsort(keys, kind="stable")
        return np.argsort(order)[codes], tuple(labels[order].tolist())

    def _refuse_stray_text(self) -> None:
        """Refuse text that is probably numbers, in a local spelling or with marks for missing values."""
        labels = np.fromiter(self.categories()[1], object)
        strays = labels[np.isnan(parse_numbers(labels))]
        n_numbers = labels.size - strays.size
        local = [label for label in strays if is_local_number(label)]
        n_marks = sum(str(label).strip().lower() in _STANDS_FOR_MISSING for label in strays)
        is_mostly_numbers = len(local) + n_marks + n_numbers > labels.size / 2
        if local and is_mostly_numbers:
            raise ValueError(
                f"{self.title} holds numbers as text with a decimal comma or a thousands mark, "
                f"such as {local[0]!r}. Convert it to numbers, as pd.read_csv(..., decimal=',') "
                "or thousands= does. If they are labels, give it a categorical type."
            )
        if not strays.size or not n_numbers:
            return
        if n_marks == strays.size or n_numbers > max(_FEW_LABELS, strays.size):
            raise ValueError(
                f"{self.title} mixes numbers with text such as {strays[0]!r}. If that marks a "
                "missing value, drop those rows or fill them in, and convert the column to "
                "numbers. If all are labels, give it a categorical type."
            )
