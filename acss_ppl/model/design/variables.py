"""The kinds of variable in a design. Each has one value for each of the response's n entries."""

from __future__ import annotations

from collections.abc import Container
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from acss_ppl.base.arrays import Array

MODEL = "model"
"""The source of a variable that the model holds under a name of the user's."""
UNNAMED = "unnamed"
"""The source of one that the model holds as a bare constant, or as a column with no label."""
ARGUMENT = "argument"
"""The source of one that was passed beside the model."""

_MAX_STEPS_A_TIME = 10
"""A grid on which fewer than one step in ten is filled is no calendar, only a unit of rounding."""
_GRID_TOLERANCE = 0.11
"""In steps. It lets months of 28 to 31 days be one step each."""


@dataclass(frozen=True, eq=False)
class Covariate:
    """A numeric variable, a factor, or an attribute of the alternatives in a choice."""

    name: str
    values: Array
    """In the user's units, of shape (n,). A factor has codes from 0, or -1 where it does not apply.
    An attribute has shape (n, alternatives)."""
    labels: tuple[str, ...] = ()
    """A factor's levels."""
    source: str = MODEL
    indicator_names: tuple[str, ...] = ()
    """For each level, the name of its column, if the user wrote the factor as indicators."""
    no_effect_because: str = ""
    """Why the mean cannot be worked out at other values of it, if that is so."""
    in_missing_rows: Array | None = None
    """Its values in the rows that have no response, where an argument gave them."""
    made_of: tuple[str, ...] = ()
    """For a term of a formula that counts as a variable, such as `I(x > 5)`, the variables that it reads."""

    @property
    def is_factor(self) -> bool:
        """Whether its values are codes of labels."""
        return bool(self.labels)

    @property
    def is_attribute(self) -> bool:
        """Whether it has a value for each alternative of a choice."""
        return self.values.ndim == 2

    @cached_property
    def n_distinct(self) -> int:
        """The number of different values that it takes."""
        return int(np.unique(self.values).size)

    def level_name(self, code: int) -> str:
        """Return the name of one level's indicator, such as "site[north]"."""
        if self.indicator_names and self.indicator_names[code]:
            return self.indicator_names[code]
        return f"{self.name}[{self.labels[code]}]"

    def indicators(self) -> dict[str, Array]:
        """Return a factor's 0-1 columns by name, for each level that occurs but the first."""
        codes = np.unique(self.values[self.values >= 0])
        return {self.level_name(code): 1.0 * (self.values == code) for code in codes[1:]}

    def as_grouping(self) -> Grouping:
        """Return the groups of entries that share a value."""
        if self.is_factor:
            return Grouping(self.name, self.values, self.labels)
        distinct, codes = np.unique(self.values, return_inverse=True)
        return Grouping(self.name, codes, tuple(f"{value:.10g}" for value in distinct))


@dataclass(frozen=True, eq=False)
class Grouping:
    """A label for each entry, such as its subject or its school."""

    name: str
    codes: Array
    """For each entry its group, or -1 for none."""
    labels: tuple[str, ...]
    is_modelled: bool = False
    """Whether the model has a latent effect for each group, which takes up the groups' means."""
    is_an_axis: bool = False
    """Whether it is only an axis of the data's array."""
    in_missing_rows: Array | None = None
    """Its codes in the rows that have no response, where an argument gave them."""

    def as_factor(self) -> Covariate:
        """Return it as a covariate."""
        return Covariate(self.name, self.codes, self.labels, in_missing_rows=self.in_missing_rows)

    def means_of(self, values: Array) -> Array:
        """Return the mean of `values` in each group. An empty group gets the overall mean."""
        is_used = self.codes >= 0
        counts = np.bincount(self.codes[is_used], minlength=len(self.labels))
        totals = np.bincount(self.codes[is_used], values[is_used], len(self.labels))
        return np.where(counts > 0, totals / np.maximum(counts, 1), values.mean())


@dataclass(frozen=True, eq=False)
class Time:
    """When each entry was observed, with the real spacing."""

    name: str
    values: Array
    """In the user's units. Dates count days or months from 1970."""
    unit: str = ""
    """It is "days" or "months" for dates, and otherwise not known."""
    in_missing_rows: Array | None = None

    @cached_property
    def ranks(self) -> Array:
        """Each entry's place among the distinct times, from 0."""
        return np.unique(self.values, return_inverse=True)[1]

    @cached_property
    def grid_step(self) -> float | None:
        """The step of the even grid on which the times lie, perhaps with gaps. None if there is none."""
        distinct = np.unique(self.values)
        if distinct.size < 2:
            return 1.0
        gaps = np.diff(distinct)
        step = float(np.mean(gaps[gaps < 1.5 * gaps.min()]))
        n_steps = np.round(gaps / step)
        is_even = np.abs(gaps / step - n_steps).max() <= _GRID_TOLERANCE
        if not is_even or n_steps.sum() > _MAX_STEPS_A_TIME * distinct.size:
            return None
        return float(np.ptp(distinct) / n_steps.sum())

    @property
    def step(self) -> float:
        """The grid's step, or else the mean gap between distinct times."""
        return self.grid_step or float(np.ptp(self.values) / self.ranks.max())

    @cached_property
    def steps(self) -> Array:
        """Each entry's time as the nearest whole number of steps after the first."""
        return np.round((self.values - self.values.min()) / self.step).astype(int)

    def as_covariate(self) -> Covariate:
        """Return it as a numeric variable."""
        return Covariate(self.name, self.values.astype(float), in_missing_rows=self.in_missing_rows)

    def duration_in_words(self, duration: float) -> str:
        """Return a phrase such as "12 steps" or "7 days"."""
        number = f"{duration:.0f}" if duration >= 1000 else f"{duration:.3g}"
        if self.unit:
            return f"{number} {self.unit}"
        plural = "" if number == "1" else "s"
        return f"{number} " + (
            f"step{plural}" if self.grid_step == 1 else f"unit{plural} of {self.name}"
        )

    def moment_in_words(self, value: float) -> str:
        """Return a time as a date, if the user gave dates, and else the empty string."""
        if not self.unit:
            return ""
        return str(np.datetime64(round(value), "M" if self.unit == "months" else "D"))

    def subset(self, entries: Array | slice) -> Time:
        """Return the times of some entries."""
        return replace(self, values=self.values[entries])


def are_one_grouping(codes: Array, others: Array | None) -> bool:
    """Tell whether two arrays of codes part the entries alike, whatever they call the groups."""
    return others is not None and np.array_equal(pd.factorize(codes)[0], pd.factorize(others)[0])


def varies(values: Array) -> bool:
    """Tell whether values differ by more than rounding error."""
    return bool(values.size and np.ptp(values) > 1e-9 * np.abs(values).max())


def unused_name(name: str, taken: Container[str]) -> str:
    """Return `name`, or else the first of "name (2)", "name (3)", … that is not in `taken`."""
    candidate = name
    count = 1
    while candidate in taken:
        count += 1
        candidate = f"{name} ({count})"
    return candidate
