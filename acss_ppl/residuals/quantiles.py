"""Normal scores of independent entries: from PyMC's `logcdf`, or from the density itself."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pymc as pm

from acss_ppl.arrays import Array, batches
from acss_ppl.graphs.derivatives import Graph
from acss_ppl.likelihood.likelihood import Likelihood
from acss_ppl.parallel import stop_if_cancelled
from acss_ppl.reading.layout import Block
from acss_ppl.reading.support import Support
from acss_ppl.residuals.scores import (
    Scorer,
    enough_to_judge,
    is_uniform,
    normal_quantile,
    scores_from_cdf,
    spread,
)
from acss_ppl.structure.kinds import derived, has_tested_parent, value_of

LARGE = 5_000
"""From this many entries on, scores are looked up in tables and kept in single precision."""
_MOST_CELLS = 100_000_000
"""In one table: 400 MB."""
_MOST_COUNTS = 400
"""A wider table of counts costs more than the distribution function on every copy."""
_CELLS_TO_INTERPOLATE = 40
_CELLS_TO_INTEGRATE = 400
"""The first leaves errors near 0.005 in a score, and the second near 0.001."""
_LARGEST_ERROR = 0.02
"""Root mean square, of a table's scores. It would add 0.04% to their variance."""
_REACH = 4.0
"""Half of a grid's knots lie within this many standard deviations."""


@dataclass(frozen=True, eq=False)
class Fitted:
    """One tested variable at the fit. `draws` are of all tested variables."""

    likelihood: Likelihood
    block: Block
    rv: Graph
    theta: Array
    draws: Array
    jitter: Array

    @property
    def own_draws(self) -> Array:
        return self.draws[:, self.block.span]

    @cached_property
    def support(self) -> Support:
        return self.likelihood.support_at(self.theta)

    def among_the_rest(self, values: Array) -> Array:
        """Whole data sets that hold these values of the variable."""
        if values.shape[1] == self.draws.shape[1]:
            return values
        x = np.repeat(self.draws[:1], len(values), axis=0)
        x[:, self.block.span] = values
        return x

    def density(self) -> Scorer:
        rows = self.likelihood.rows.bind(theta=self.theta)
        span = self.likelihood.layout.row_span(self.block)
        return lambda values: np.nan_to_num(np.exp(rows(x=self.among_the_rest(values))[0][:, span]))


def independent_scorer(fitted: Fitted) -> Scorer | None:
    """The cheapest that agrees with the model's own draws; None if there is none."""
    if has_tested_parent(fitted.likelihood, fitted.rv):
        return _from_logcdf(fitted)
    if fitted.block.is_discrete:
        return _from_probabilities(fitted) or _from_logcdf(fitted)
    exact = _from_logcdf(fitted)
    if np.isfinite(fitted.support.atoms[:, fitted.block.span]).any():
        return exact
    if exact is None:
        return _from_density(fitted)
    return _tabulated(fitted, exact) if fitted.block.size >= LARGE else exact


def _from_logcdf(fitted: Fitted) -> Scorer | None:
    likelihood, block = fitted.likelihood, fitted.block
    tape = derived(
        likelihood,
        f"cdf {block.name}",
        lambda: [pm.logcdf(fitted.rv, value_of(likelihood, block), warn_rvs=False).ravel()],
    )
    if tape is None:
        return None
    log_cdf = tape.bind(theta=fitted.theta)
    has_atoms = np.isfinite(fitted.support.atoms[:, block.span]).any()

    def jumps(x: Array) -> tuple[Array, Array]:
        up_to = np.exp(log_cdf(x=x)[0])
        if not (block.is_discrete or has_atoms):
            return up_to, up_to
        own = x[:, block.span]
        lowered = x.copy()
        lowered[:, block.span] = own - 1 if block.is_discrete else np.nextafter(own, -np.inf)
        return np.nan_to_num(np.exp(log_cdf(x=lowered)[0])), up_to

    if likelihood.simulator.exists:
        below, up_to = jumps(enough_to_judge(fitted.draws))
        if not is_uniform(below + np.random.default_rng(0).random(below.shape) * (up_to - below)):
            return None

    def score(x: Array) -> Array:
        out = np.empty((len(x), block.size))
        for part in batches(len(x), x.shape[1]):
            out[part] = scores_from_cdf(*jumps(x[part]), fitted.jitter)
        # Formulas for the far tails overflow; there the side is all that is known.
        lost = np.isnan(out)
        if lost.any():
            is_high = x[:, block.span] > np.median(fitted.own_draws, axis=0)
            out[lost] = normal_quantile(is_high[lost].astype(float))
        return out

    return score


def _from_probabilities(fitted: Fitted) -> Scorer | None:
    """A table with each entry's score at each count that it can plausibly take."""
    draws, size = fitted.own_draws, fitted.block.size
    lowest = np.floor(draws.min(axis=0) - 6 * spread(draws) - 5)
    if draws.min() >= 0:
        lowest = np.maximum(lowest, 0)
    most = min(_MOST_COUNTS, _MOST_CELLS // size)
    if np.max(draws.max(axis=0) - lowest) >= most:
        return None
    density = fitted.density()
    total = np.zeros(size)
    columns = []
    for part in batches(most, max(size, 1 << 12)):
        stop_if_cancelled()
        chances = density(lowest + np.arange(part.start, part.stop)[:, None])
        up_to = total + chances.cumsum(axis=0)
        scores = scores_from_cdf(up_to - chances, up_to, fitted.jitter)
        columns.append(scores.astype(np.float32) if size >= LARGE else scores)
        total = up_to[-1]
        if total.min() > 1 - 1e-11:
            break
    if np.abs(total - 1).max() > 1e-6:
        return None
    # Values beyond the table are as extreme as a score can be.
    columns.append(np.full((1, size), normal_quantile(np.ones(1)), columns[0].dtype))
    table = np.concatenate(columns)
    entries = np.arange(size)

    def score(x: Array) -> Array:
        steps = np.clip(x[:, fitted.block.span] - lowest, 0, len(table) - 1).astype(np.intp)
        steps *= size
        steps += entries
        return table.take(steps)

    return score


class _Grid:
    """Knots for each entry, over its whole support and densest where its draws lie."""

    def __init__(self, fitted: Fitted, n_cells: int) -> None:
        support, self._span = fitted.support, fitted.block.span
        self._lower, self._upper = support.lower[self._span], support.upper[self._span]
        self._has_lower = bool(np.isfinite(self._lower).all())
        self._has_upper = bool(np.isfinite(self._upper).all())
        self.n_cells = n_cells
        freed = self._freed(fitted.own_draws)
        self._centre = freed.mean(axis=0)
        self._width = _REACH * spread(freed)

    def _freed(self, x: Array) -> Array:
        if not (self._has_lower or self._has_upper):
            return x
        above = np.maximum(x - self._lower, 1e-150) if self._has_lower else 1.0
        if not self._has_upper:
            return np.log(above)
        return np.log(above / np.maximum(self._upper - x, 1e-150))

    def values(self, places: Array) -> Array:
        """At each of `places`, which run from 0 to `n_cells`: one value for each entry."""
        squashed = np.clip(2 * places[:, None] / self.n_cells - 1, -0.99, 0.99)
        freed = self._centre + self._width * squashed / (1 - np.abs(squashed))
        if not (self._has_lower or self._has_upper):
            return freed
        odds = np.exp(np.clip(freed, -300, 300))
        if not self._has_upper:
            return self._lower + odds
        if not self._has_lower:
            return self._upper - 1 / odds
        return self._lower + (self._upper - self._lower) * odds / (1 + odds)

    def interpolator(self, scores: Array) -> Scorer:
        """`scores` has a row for each knot."""
        table = np.ascontiguousarray(scores.T, np.float32).ravel()
        starts = np.arange(scores.shape[1]) * (self.n_cells + 1)

        def score(x: Array) -> Array:
            distance = (self._freed(x[:, self._span]) - self._centre) / self._width
            place = np.clip(distance, -1e4, 1e4).astype(np.float32)
            place /= 1 + np.abs(place)
            place += 1
            place *= self.n_cells / 2
            cell = np.floor(place)
            place -= cell
            index = cell.astype(np.intp) + starts
            left = table.take(index)
            return left + place * (table[1:].take(index) - left)

        return score


def _tabulated(fitted: Fitted, exact: Scorer) -> Scorer:
    grid = _Grid(fitted, _CELLS_TO_INTERPOLATE)
    scores = np.empty((grid.n_cells + 1, fitted.block.size), np.float32)
    for knot in range(len(scores)):
        stop_if_cancelled()
        scores[knot] = exact(fitted.among_the_rest(grid.values(np.array([knot]))))
    quick = grid.interpolator(scores)
    error = np.sqrt(np.mean((quick(fitted.draws[:1]) - exact(fitted.draws[:1])) ** 2))
    return quick if error < _LARGEST_ERROR else exact


def _from_density(fitted: Fitted) -> Scorer | None:
    size, density = fitted.block.size, fitted.density()
    grid = _Grid(fitted, min(_CELLS_TO_INTEGRATE, _MOST_CELLS // (4 * size) + 20))
    totals = np.zeros((grid.n_cells + 1, size))
    for part in batches(grid.n_cells, size):
        stop_if_cancelled()
        middles = np.arange(part.start, part.stop) + 0.5
        widths = (grid.values(middles + 0.01) - grid.values(middles - 0.01)) / 0.02
        totals[1:][part] = density(grid.values(middles)) * widths
    totals.cumsum(axis=0, out=totals)
    if not np.abs(totals[-1] - 1).mean() < _LARGEST_ERROR or totals[-1].min() <= 0:
        return None
    return grid.interpolator(normal_quantile(totals / totals[-1]))
