"""Normal scores of independent entries: from PyMC's `logcdf`, or from the density itself."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
import pymc as pm

from acss_ppl.base.arrays import Array, batches
from acss_ppl.base.differences import central_slopes
from acss_ppl.base.parallel import stop_if_cancelled
from acss_ppl.engine.graphs.derivatives import Graph
from acss_ppl.model.likelihood.likelihood import Likelihood
from acss_ppl.model.reading.layout import Block
from acss_ppl.model.reading.support import Support
from acss_ppl.model.residuals.scores import (
    Scorer,
    ScorerAt,
    enough_to_judge,
    is_uniform,
    normal_quantile,
    scores_from_cdf,
    spread,
)
from acss_ppl.model.structure.kinds import derived, has_tested_parent, value_of

LARGE = 5_000
"""From this many entries on, scores are looked up in tables and kept in single precision."""
_MOST_CELLS = 100_000_000
"""In one table: 400 MB."""
_MOST_COUNTS = 400
"""A wider table of counts costs more than the distribution function on every copy."""
_FEW_COUNTS = 3
"""So few probabilities cost less than two distribution functions."""
_MOST_COUNTS_SUMMED = 2_000
_CELLS_TO_INTERPOLATE = 40
_CELLS_TO_INTEGRATE = 400
"""The first leaves errors near 0.005 in a score, and the second near 0.001."""
_LARGEST_ERROR = 0.02
"""Root mean square, of a table's scores. It would add 0.04% to their variance."""
_NODES = 24
"""Of the quadrature on each side of a value, for a θ that has no table."""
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

    def densities_at(self, thetas: Array, x: Array, values: Array) -> Array:
        """For each θ and data set, of each entry if it had these values."""
        return np.nan_to_num(np.exp(np.minimum(self.log_densities_at(thetas, x, values), 300)))

    def log_densities_at(self, thetas: Array, x: Array, values: Array) -> Array:
        """Return the logarithms of `densities_at`, which do not underflow."""
        rows, out = self.likelihood.rows, np.empty((len(x), self.block.n_rows))
        span, x = self.likelihood.layout.row_span(self.block), x.copy()
        x[:, self.block.span] = values
        for part in batches(len(x), rows.width):
            out[part] = rows(theta=thetas[part], x=x[part])[0][..., span]
        return out


def independent_scorers(fitted: Fitted) -> tuple[Scorer | None, ScorerAt | None]:
    """At the fit and at any θ: the cheapest that agree with the model's own draws, if any do."""
    exact, exact_at = _from_logcdf(fitted)
    if has_tested_parent(fitted.likelihood, fitted.rv):
        return exact, exact_at
    if fitted.block.is_discrete:
        table = _from_probabilities(fitted)
        is_short = np.ptp(fitted.own_draws) <= _FEW_COUNTS
        by_sums = table is not None and (exact_at is None or is_short)
        return table or exact, partial(_summed, fitted) if by_sums else exact_at
    if np.isfinite(fitted.support.atoms[:, fitted.block.span]).any():
        return exact, exact_at
    if exact is None:
        table = scorer_from_density(fitted)
        return table, table and Grid(fitted, 1).integrator(fitted)
    return _tabulated(fitted, exact) if fitted.block.size >= LARGE else exact, exact_at


def _from_logcdf(fitted: Fitted) -> tuple[Scorer | None, ScorerAt | None]:
    likelihood, block = fitted.likelihood, fitted.block
    tape = derived(
        likelihood,
        f"cdf {block.name}",
        lambda: [pm.logcdf(fitted.rv, value_of(likelihood, block), warn_rvs=False).ravel()],
    )
    if tape is None:
        return None, None
    bound = tape.bind(theta=fitted.theta)
    has_jumps = block.is_discrete or np.isfinite(fitted.support.atoms[:, block.span]).any()

    def shares(thetas: Array | None, x: Array) -> tuple[Array, Array]:
        log_cdf = bound if thetas is None else partial(tape, theta=thetas)
        up_to = np.exp(log_cdf(x=x)[0])
        if not has_jumps:
            return up_to, up_to
        own = x[:, block.span]
        lowered = x.copy()
        lowered[:, block.span] = own - 1 if block.is_discrete else np.nextafter(own, -np.inf)
        return np.nan_to_num(np.exp(log_cdf(x=lowered)[0])), up_to

    if likelihood.simulator.exists:
        below, up_to = shares(None, enough_to_judge(fitted.draws))
        if not is_uniform(below + np.random.default_rng(0).random(below.shape) * (up_to - below)):
            return None, None

    def score(thetas: Array | None, x: Array) -> Array:
        out = np.empty((2,) * int(has_jumps) + (len(x), block.size))
        for part in batches(len(x), x.shape[1]):
            below, up_to = shares(None if thetas is None else thetas[part], x[part])
            out[..., part, :] = (
                scores_from_cdf(below, up_to) if has_jumps else normal_quantile(up_to)
            )
        # Formulas for the far tails overflow; there the side is all that is known.
        if np.isnan(out).any():
            is_high = x[:, block.span] > np.median(fitted.own_draws, axis=0)
            out = np.where(np.isnan(out), normal_quantile(is_high.astype(float)), out)
        return out

    return partial(score, None), score


def _summed(fitted: Fitted, thetas: Array, x: Array) -> Array:
    """Adds up the probabilities below each value, which needs no distribution function."""
    own, draws = x[:, fitted.block.span], fitted.own_draws
    lowest = 0 if draws.min() >= 0 else np.floor(draws.min() - 6 * spread(draws).max())
    below, left = np.zeros(own.shape), np.arange(len(x))
    for count in lowest + np.arange(_MOST_COUNTS_SUMMED):
        left = left[(own[left] > count).any(axis=1)]
        if left.size == 0:
            break
        chances = fitted.densities_at(thetas[left], x[left], np.full(own.shape[1], count))
        below[left] += chances * (own[left] > count)
    return scores_from_cdf(below, below + fitted.densities_at(thetas, x, own))


def _from_probabilities(fitted: Fitted) -> Scorer | None:
    """A table with the score at the top of each entry's jump, at each count that it can plausibly take."""
    draws, size = fitted.own_draws, fitted.block.size
    lowest = np.floor(draws.min(axis=0) - 6 * spread(draws) - 5)
    if draws.min() >= 0:
        lowest = np.maximum(lowest, 0)
    most = min(_MOST_COUNTS, _MOST_CELLS // size)
    if np.max(draws.max(axis=0) - lowest) >= most:
        return None
    density = fitted.density()
    total = np.zeros(size)
    columns = [normal_quantile(total[None]).astype(np.float32 if size >= LARGE else float)]
    for part in batches(most, max(size, 1 << 12)):
        stop_if_cancelled()
        chances = density(lowest + np.arange(part.start, part.stop)[:, None])
        up_to = total + chances.cumsum(axis=0)
        columns.append(normal_quantile(up_to).astype(columns[0].dtype))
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
        steps = np.clip(x[:, fitted.block.span] - lowest, 0, len(table) - 2).astype(np.intp)
        steps *= size
        steps += entries
        return np.stack([table.take(steps), table[1:].take(steps)])

    return score


class Grid:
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
        squashed = np.clip(2 * places[..., None] / self.n_cells - 1, -0.99, 0.99)
        return self._confined(self._centre + self._width * squashed / (1 - np.abs(squashed)))

    def _confined(self, freed: Array) -> Array:
        if not (self._has_lower or self._has_upper):
            return freed
        odds = np.exp(np.clip(freed, -300, 300))
        if not self._has_upper:
            return self._lower + odds
        if not self._has_lower:
            return self._upper - 1 / odds
        return self._lower + (self._upper - self._lower) * odds / (1 + odds)

    def integrator(self, fitted: Fitted, n_nodes: int = _NODES) -> ScorerAt:
        """Integrates outwards from each value, so that it serves wherever θ has moved the density."""
        nodes, weights = np.polynomial.legendre.leggauss(n_nodes)
        distances, lengths = (1 + nodes) / (1 - nodes), 2 * weights / (1 - nodes) ** 2

        def score(thetas: Array, x: Array) -> Array:
            freed, unit = self._freed(x[:, self._span]), 2 * self._width / _REACH
            sides = np.zeros((2, *freed.shape))
            for side, sign in zip(sides, (-1, 1), strict=True):
                for distance, length in zip(distances, lengths, strict=True):
                    place = freed + sign * distance * unit
                    (slope,) = central_slopes(self._confined, place, unit[None], 1e-4)
                    side += length * slope * fitted.densities_at(thetas, x, self._confined(place))
            is_lost = ~(sides.sum(axis=0) > 0)
            share = sides[0] / np.where(is_lost, 1, sides.sum(axis=0))
            return normal_quantile(np.where(is_lost, freed > self._centre, share))

        return score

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
    grid = Grid(fitted, _CELLS_TO_INTERPOLATE)
    scores = np.empty((grid.n_cells + 1, fitted.block.size), np.float32)
    for knot in range(len(scores)):
        stop_if_cancelled()
        scores[knot] = exact(fitted.among_the_rest(grid.values(np.array([knot]))))
    quick = grid.interpolator(scores)
    error = np.sqrt(np.mean((quick(fitted.draws[:1]) - exact(fitted.draws[:1])) ** 2))
    return quick if error < _LARGEST_ERROR else exact


def scorer_from_density(fitted: Fitted) -> Scorer | None:
    """Tabulate the scores at the fit by the midpoint rule; None if the density does not sum to one."""
    size, density = fitted.block.size, fitted.density()
    grid = Grid(fitted, min(_CELLS_TO_INTEGRATE, _MOST_CELLS // (4 * size) + 20))
    totals = np.zeros((grid.n_cells + 1, size))
    for part in batches(grid.n_cells, size):
        stop_if_cancelled()
        middles = np.arange(part.start, part.stop) + 0.5
        (widths,) = central_slopes(grid.values, middles, np.ones((1, 1)), 0.01)
        totals[1:][part] = density(grid.values(middles)) * widths
    totals.cumsum(axis=0, out=totals)
    if not np.abs(totals[-1] - 1).mean() < _LARGEST_ERROR or totals[-1].min() <= 0:
        return None
    return grid.interpolator(normal_quantile(totals / totals[-1]))
