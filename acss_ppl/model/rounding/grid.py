"""The values that an instrument or a clerk could have recorded.

A grid numbers those values with consecutive integers. A strictly increasing map, `position`, takes
any real x to that numbering, so that x is recorded as the value number ⌊position(x) + reach_below⌋.
The map is piecewise linear on the scale where the rounding was done, such as exp(x) for data that
were rounded and then logged.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from acss_ppl.base.arrays import Array

TO_NEAREST = 0.5
DOWN = 0.0
UP = 1.0


@dataclass(frozen=True)
class Scale:
    """A strictly increasing map from the data to the scale on which they were rounded."""

    forward: Callable[[Array], Array]
    backward: Callable[[Array], Array]


IDENTITY = Scale(np.asarray, np.asarray)


@dataclass(frozen=True, eq=False)
class Grid:
    """The recorded values, in increasing order, and the number that each has on the grid."""

    values: Array
    numbers: Array
    scale: Scale = IDENTITY
    step: float | None = None
    """The distance between neighbours, if it is the same everywhere in the data's own units."""
    reach_below: float = TO_NEAREST
    """How far a value's rounding interval reaches below it, in steps."""

    def position(self, x: Array) -> Array:
        """Return each x's place on the grid's numbering, as a real number."""
        knots = self.scale.forward(self.values)
        with np.errstate(all="ignore"):
            return _extrapolate(self.scale.forward(x), knots, self.numbers)

    def number_of(self, x: Array) -> Array:
        """Return the number of the value that each x would be recorded as."""
        return np.floor(self.position(x) + self.reach_below)

    def value_at(self, position: Array) -> Array:
        """Invert `position`. A value that occurs in the data comes back to the last bit."""
        knots = self.scale.forward(self.values)
        with np.errstate(all="ignore"):
            computed = self.scale.backward(_extrapolate(position, self.numbers, knots))
        nearest = np.searchsorted(self.numbers, position).clip(max=self.numbers.size - 1)
        return np.where(self.numbers[nearest] == position, self.values[nearest], computed)

    def holds(self, x: Array, tolerance: float) -> Array:
        """Say which x lie within `tolerance` steps of a value of the grid."""
        position = self.position(x)
        return np.abs(position - np.round(position)) < tolerance

    def describe(self) -> str:
        """Return the words that complete "the data are rounded ..."."""
        if self.step is None:
            return "to an uneven grid"
        direction = {TO_NEAREST: "", DOWN: "down ", UP: "up "}[self.reach_below]
        return f"{direction}to steps of {self.step:.3g}"


def _extrapolate(x: Array, knots: Array, heights: Array) -> Array:
    """Interpolate linearly, and continue the first and the last piece beyond the knots."""
    slopes = np.diff(heights) / np.diff(knots)
    below = np.minimum(x - knots[0], 0) * slopes[0]
    above = np.maximum(x - knots[-1], 0) * slopes[-1]
    return np.interp(x, knots, heights) + below + above
