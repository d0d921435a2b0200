"""How a data set was rounded, and the same rounding R applied to other data sets.

If unrounded data X and copies X* are exchangeable, so are R(X) and R(X*). A point mass of the model,
such as a censoring limit, is never moved, and no value is rounded out of the model's support.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from acss_ppl.base.arrays import Array
from acss_ppl.model.reading.layout import Block, Layout
from acss_ppl.model.reading.support import Support
from acss_ppl.model.rounding.detection import (
    ON_THE_GRID,
    distinct_values,
    find_grids,
    has_widespread_ties,
)
from acss_ppl.model.rounding.grid import Grid

_FEWEST_ROWS_A_COLUMN = 30
"""A table with so many rows shows each column's own grid, as when they are in different units."""
_DRAWS_TO_SEE_A_CONSTRAINT = 8


@dataclass(frozen=True, eq=False)
class RoundedEntries:
    """A variable, or a column of one, with its grids and the share of its values on each."""

    name: str
    entries: Array
    """Their positions in the flat x."""
    grids: list[tuple[Grid, float]]
    is_constrained: bool
    """Whether its rows have a fixed sum, which rounding each entry would break."""

    def describe(self) -> str:
        """Say in a clause how it is rounded."""
        grid, share = self.grids[0]
        return f"{self.name!r} is {'' if share == 1 else 'partly '}rounded {grid.describe()}"


@dataclass(frozen=True, eq=False)
class Rounding:
    """The rounding of a flat data set."""

    parts: list[RoundedEntries]
    support: Support
    has_drawn_limits: bool
    """Whether censoring is told by a flag, so that an event may be recorded at a censoring time."""

    def __call__(self, x: Array, rng: np.random.Generator) -> Array:
        """Round data sets, one a row, as the observed one was."""
        rounded = x.copy()
        is_atom = self.support.is_atom(x)
        for part in self.parts:
            if part.is_constrained:
                continue
            exact = x[:, part.entries]
            recorded = exact
            # One uniform draw picks each entry's grid. Beyond the sum of the shares it stays exact.
            chance = rng.random(exact.shape)
            for grid, share in part.grids:
                is_chosen = (chance >= 0) & (chance < share) & ~is_atom[:, part.entries]
                recorded = np.where(is_chosen, self._on_grid(exact, grid, part.entries), recorded)
                chance -= share
            rounded[:, part.entries] = recorded
        return rounded

    def _on_grid(self, exact: Array, grid: Grid, entries: Array) -> Array:
        """Round `exact`, the values of `entries`, to `grid` without leaving the support.

        A value that would round onto or past a censoring limit stops at the limit. One that would round to
        an impossible value takes the next grid point, or else stays exact.
        """
        numbers = grid.number_of(exact)
        recorded = grid.value_at(numbers)
        for limit in (self.support.lower, self.support.upper):
            # A bound with a point mass is a censoring limit, unless it is zero, as a hurdle's is.
            is_censoring = self.support.is_atom(limit)[entries] & (limit[entries] != 0)
            passes_it = (recorded - limit[entries]) * (exact - limit[entries]) <= 0
            at_the_limit = exact if self.has_drawn_limits else limit[entries]
            recorded = np.where(is_censoring & passes_it, at_the_limit, recorded)
        # A positive time that would round to zero is recorded as one step.
        for inwards in (1, -1):
            is_possible = self._is_possible(recorded, grid, entries)
            recorded = np.where(is_possible, recorded, grid.value_at(numbers + inwards))
        return np.where(self._is_possible(recorded, grid, entries), recorded, exact)

    def _is_possible(self, values: Array, grid: Grid, entries: Array) -> Array:
        """Tell which of `values` could be recorded at `entries`: those inside the support.

        A bound itself is possible if the data hold it, or if it is a censoring limit.
        """
        lower = self.support.lower[entries]
        upper = self.support.upper[entries]
        margin = 1e-9 * np.diff(grid.values).min()
        is_possible = (values > lower + margin) & (values < upper - margin)
        for bound, whole in ((lower, self.support.lower), (upper, self.support.upper)):
            is_censoring = self.support.is_atom(whole)[entries] & (bound != 0)
            is_possible |= (values == bound) & (is_censoring | np.isin(bound, grid.values))
        return is_possible

    def intervals(self, observed: Array, rng: np.random.Generator) -> tuple[Array, Array]:
        """Return the ends of the interval in which each entry lay before it was rounded.

        An entry that was not rounded has an interval of no length. A value that lies on both grids of
        heaped data is assigned to one at random, by Bayes' rule.
        """
        low = observed.copy()
        high = observed.copy()
        is_open = ~self.support.is_atom(observed)
        for part in self.parts:
            values = observed[part.entries]
            ends = np.array([self._ends(values, grid, part.entries) for grid, _ in part.grids])
            weights = np.array(
                [share * grid.holds(values, ON_THE_GRID) for grid, share in part.grids]
            )
            weights = (weights * (ends[:, 1] - ends[:, 0])).cumsum(axis=0)
            chosen = np.argmax(weights > rng.random(values.size) * weights[-1], axis=0)
            is_rounded = (weights[-1] > 0) & is_open[part.entries]
            lows, highs = ends[chosen, :, np.arange(values.size)].T
            low[part.entries] = np.where(is_rounded, lows, values)
            high[part.entries] = np.where(is_rounded, highs, values)
        return low, high

    def _ends(self, values: Array, grid: Grid, entries: Array) -> list[Array]:
        """Return the lower and the upper ends of the intervals that round to `values` on `grid`.

        The outermost possible grid points reach to the bounds of the support of `entries`.
        """
        numbers = np.round(grid.position(values))
        ends = []
        for outwards, reach, bound in (
            (-1, -grid.reach_below, self.support.lower[entries]),
            (1, 1 - grid.reach_below, self.support.upper[entries]),
        ):
            end = grid.value_at(numbers + reach)
            is_last = ~self._is_possible(grid.value_at(numbers + outwards), grid, entries)
            end = np.where(is_last & np.isfinite(bound), bound, end)
            ends.append(np.where(np.isfinite(end), end, values))
        return ends

    def towards(self, reach_below: float) -> Rounding:
        """Return the same grids, with values rounded down, up or to the nearest.

        `reach_below` is 0, 1 or ½ for those three.
        """
        parts = [
            replace(
                part,
                grids=[
                    (replace(grid, reach_below=reach_below), share) for grid, share in part.grids
                ],
            )
            for part in self.parts
        ]
        return replace(self, parts=parts)

    def describe(self) -> str:
        """Say in a clause which variables are rounded, and how."""
        return "; ".join(dict.fromkeys(part.describe() for part in self.parts))


def may_be_rounded(layout: Layout, observed: Array) -> bool:
    """Say, quickly and without a fit, whether `find_rounding` could find anything."""
    return any(
        has_widespread_ties(distinct_values(observed[entries])[1])
        for block in layout.blocks
        for entries in _columns_of(block)
    )


def find_rounding(
    layout: Layout, observed: Array, support: Support, draws: Array, has_drawn_limits: bool
) -> Rounding | None:
    """Return how the data were rounded, if they were. `draws` are data sets of the fitted model."""
    parts = []
    is_free = ~support.is_atom(observed)
    is_free_in_a_draw = ~support.is_atom(draws[0])
    for block in layout.blocks:
        for entries in _columns_of(block):
            drawn = draws[0, entries[is_free_in_a_draw[entries]]]
            if has_widespread_ties(distinct_values(drawn)[1]):  # The model does its own rounding.
                continue
            grids = find_grids(observed[entries[is_free[entries]]])
            if grids:
                parts.append(
                    RoundedEntries(block.name, entries, grids, _has_fixed_sums(block, draws))
                )
    return Rounding(parts, support, has_drawn_limits) if parts else None


def _columns_of(block: Block) -> Iterator[Array]:
    """Yield the sets of entries of a continuous variable that may each have a grid."""
    if block.is_discrete:
        return
    entries = np.arange(block.span.start, block.span.stop)
    if len(block.shape) == 2 and block.shape[0] >= max(_FEWEST_ROWS_A_COLUMN, block.shape[1]):
        yield from entries.reshape(block.shape).T
    else:
        yield entries


def _has_fixed_sums(block: Block, draws: Array) -> bool:
    """Tell whether a variable's sums over its last axis are the same in all `draws`, as on a simplex."""
    if not block.shape:
        return False
    some = draws[:_DRAWS_TO_SEE_A_CONSTRAINT, block.span].reshape(-1, *block.shape)
    return bool(np.ptp(some.sum(axis=-1), axis=0).max() < 1e-6 * np.ptp(some, axis=0).max())
