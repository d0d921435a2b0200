"""What an optimiser is given, and what it reports.

A batch is m functions f₁, …, fₘ of d variables: usually one loss on m data sets. They share each
NumPy call, but the path taken on fᵢ depends on fᵢ and its start alone. So an estimate is the same
function of each data set, whether or not it converges, as a rank test needs.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from enum import IntEnum

import numpy as np

from acss_ppl.base.arrays import Array

Evaluate = Callable[[Array, Array], tuple[Array, Array]]
"""(items, points) ↦ (values, gradients), of shapes (k,), (k, d) ↦ (k,), (k, d).

`items` holds, in rising order, the positions in the batch of the k ≥ 1 functions that are wanted. A
value that is not finite marks a point outside the function's domain.
"""


class Status(IntEnum):
    """Why the search on one function ended."""

    CONVERGED = 0
    """The squared Newton decrement fell below the tolerance, or the caller's own test was met."""
    STALLED = 1
    """No step lowered the function, as at a kink, at the domain's edge or under rounding error."""
    OUT_OF_STEPS = 2
    """It used all its steps. While a search runs, this marks the functions that are unfinished."""
    NOT_FINITE = 3
    """The function was not finite at the start, or no finite step could be computed."""


@dataclass(frozen=True, eq=False)
class Minimum:
    """Where the search on each of m functions ended. A failed search keeps its lowest point."""

    points: Array
    """Of shape (m, d)."""
    values: Array
    """The functions at those points, of shape (m,)."""
    status: Array
    """A `Status` for each function."""
    decrements: Array
    """The last squared Newton decrement gᵀH⁻¹g of each function; infinite if there was none.

    If f is minus a log density, it estimates the squared distance from the mode in standard errors,
    and twice the fall in f that is still to be had.
    """

    @property
    def converged(self) -> Array:
        """Whether each search converged."""
        return self.status == Status.CONVERGED

    def put(self, items: Array | slice, other: Minimum) -> None:
        """Overwrite the results of the functions `items` with those of another search."""
        self.points[items] = other.points
        self.values[items] = other.values
        self.status[items] = other.status
        self.decrements[items] = other.decrements


def at_the_start(evaluate: Evaluate, start: Array) -> tuple[Minimum, Array]:
    """Return the record that a search updates in place, and the gradients at `start`.

    A function counts as out of steps until the search finds another reason to leave it.
    """
    points = np.array(start, dtype=float)
    count = len(points)
    values, gradients = evaluate(np.arange(count), points) if count else (np.zeros(0), points)
    status = np.where(np.isfinite(values), Status.OUT_OF_STEPS, Status.NOT_FINITE)
    minimum = Minimum(points, np.array(values, dtype=float), status, np.full(count, np.inf))
    return minimum, np.array(gradients, dtype=float)
