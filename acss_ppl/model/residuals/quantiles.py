"""Normal scores z = Φ⁻¹(F(y)) of independent entries: from PyMC's `logcdf`, or from the density itself.

The distribution function F of each entry comes from the cheapest source that is right:

    entries      at the fit                                   at any other θ
    discrete     a table of cumulated probabilities           `logcdf`, or a sum of probabilities
    continuous   `logcdf`, tabulated if the entries are many  `logcdf`
    no `logcdf`  a table, by the midpoint rule                Gauss-Legendre quadrature

A `logcdf` is believed only if it makes the model's own draws uniform. Shapes are those of `scores.py`.
"""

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
_MAX_TABLE_SIZE = 100_000_000
"""The most numbers in one table: 400 MB."""
_MAX_COUNTS_TABULATED = 400
"""A wider table of counts costs more than the distribution function on every copy."""
_FEW_COUNTS = 3
"""So few probabilities cost less than two distribution functions."""
_MAX_COUNTS_SUMMED = 2_000
_DEVIATIONS_BELOW_THE_DRAWS = 6
"""A sum of probabilities starts this many standard deviations below the least count drawn."""
_NEGLIGIBLE_TAIL = 1e-11
"""A table of counts ends where less than this probability is left."""
_MAX_MISSING_MASS = 1e-6
"""A table of counts whose total is further than this from one is not used."""
_CELLS_TO_INTERPOLATE = 40
"""This leaves errors near 0.005 in a score."""
_CELLS_TO_INTEGRATE = 400
"""This leaves errors near 0.001 in a score."""
_LARGEST_ERROR = 0.02
"""The root mean square error allowed in a table's scores. It would add 0.04% to their variance."""
_NODES = 24
"""The number of quadrature nodes on each side of a value, for a θ that has no table."""
_GRID_HALF_WIDTH = 4.0
"""Half of a grid's knots lie within this many standard deviations of its centre."""


@dataclass(frozen=True, eq=False)
class Fitted:
    """One tested variable at the fit `theta`. `draws` are whole data sets that were simulated there."""

    likelihood: Likelihood
    block: Block
    rv: Graph
    theta: Array
    draws: Array

    @property
    def own_draws(self) -> Array:
        """This variable's columns of `draws`."""
        return self.draws[:, self.block.span]

    @cached_property
    def support(self) -> Support:
        """The bounds and point masses of all the entries of x, at the fit."""
        return self.likelihood.support_at(self.theta)

    def among_the_rest(self, values: Array) -> Array:
        """Return whole data sets with these values of the variable, and the first draw's of the others."""
        if values.shape[1] == self.draws.shape[1]:
            return values
        x = np.repeat(self.draws[:1], len(values), axis=0)
        x[:, self.block.span] = values
        return x

    def density(self) -> Scorer:
        """Return the function from m values of this variable to its rows' densities at the fit."""
        rows = self.likelihood.rows.bind(theta=self.theta)
        span = self.likelihood.layout.row_span(self.block)
        return lambda values: np.nan_to_num(np.exp(rows(x=self.among_the_rest(values))[0][:, span]))

    def densities_at(self, thetas: Array, x: Array, values: Array) -> Array:
        """Return the rows' densities, of shape (m, rows), if this variable had `values` in each data set.

        Each of the m data sets `x` is taken at its own row of `thetas`.
        """
        return np.nan_to_num(np.exp(np.minimum(self.log_densities_at(thetas, x, values), 300)))

    def log_densities_at(self, thetas: Array, x: Array, values: Array) -> Array:
        """Return the logarithms of `densities_at`, which do not underflow."""
        rows = self.likelihood.rows
        span = self.likelihood.layout.row_span(self.block)
        x = x.copy()
        x[:, self.block.span] = values
        log_densities = np.empty((len(x), self.block.n_rows))
        for part in batches(len(x), rows.width):
            log_densities[part] = rows(theta=thetas[part], x=x[part])[0][..., span]
        return log_densities


def independent_scorers(fitted: Fitted) -> tuple[Scorer | None, ScorerAt | None]:
    """Return a variable's scorers at the fit and at any θ. Either is None if no formula serves."""
    exact, exact_at = _from_logcdf(fitted)
    # A table would hold for one value of the parent only.
    if has_tested_parent(fitted.likelihood, fitted.rv):
        return exact, exact_at

    if fitted.block.is_discrete:
        table = _from_probabilities(fitted)
        if table is None:
            return exact, exact_at
        if exact_at is None or np.ptp(fitted.own_draws) <= _FEW_COUNTS:
            return table, partial(_scores_by_summing, fitted)
        return table, exact_at

    if _has_point_masses(fitted):
        return exact, exact_at
    if exact is None:
        table = scorer_from_density(fitted)
        if table is None:
            return None, None
        # The integrator uses only the grid's centre and width, so one cell is enough.
        return table, Grid(fitted, 1).integrator(fitted)
    if fitted.block.size >= LARGE:
        return _tabulated(fitted, exact), exact_at
    return exact, exact_at


def _has_point_masses(fitted: Fitted) -> bool:
    # An entry that lacks a point mass has NaN in `atoms`.
    return bool(np.isfinite(fitted.support.atoms[:, fitted.block.span]).any())


def _from_logcdf(fitted: Fitted) -> tuple[Scorer | None, ScorerAt | None]:
    """Return scorers that use PyMC's `logcdf`, unless it has none or the draws contradict it."""
    likelihood = fitted.likelihood
    block = fitted.block
    tape = derived(
        likelihood,
        f"cdf {block.name}",
        lambda: [pm.logcdf(fitted.rv, value_of(likelihood, block), warn_rvs=False).ravel()],
    )
    if tape is None:
        return None, None
    tape_at_the_fit = tape.bind(theta=fitted.theta)
    has_intervals = block.is_discrete or _has_point_masses(fitted)

    def cdf_below_and_at(thetas: Array | None, x: Array) -> tuple[Array, Array]:
        log_cdf = tape_at_the_fit if thetas is None else partial(tape, theta=thetas)
        up_to = np.exp(log_cdf(x=x)[0])
        if not has_intervals:
            return up_to, up_to
        y = x[:, block.span]
        lowered = x.copy()
        lowered[:, block.span] = y - 1 if block.is_discrete else np.nextafter(y, -np.inf)
        return np.nan_to_num(np.exp(log_cdf(x=lowered)[0])), up_to

    if likelihood.simulator.exists:
        below, up_to = cdf_below_and_at(None, enough_to_judge(fitted.draws))
        jitter = np.random.default_rng(0).random(below.shape)
        if not is_uniform(below + jitter * (up_to - below)):
            return None, None

    def score(thetas: Array | None, x: Array) -> Array:
        shape = (len(x), block.size)
        scores = np.empty((2, *shape) if has_intervals else shape)
        for part in batches(len(x), x.shape[1]):
            below, up_to = cdf_below_and_at(None if thetas is None else thetas[part], x[part])
            scores[..., part, :] = (
                scores_from_cdf(below, up_to) if has_intervals else normal_quantile(up_to)
            )
        # Formulas for the far tails overflow; there the side is all that is known.
        if np.isnan(scores).any():
            is_high = x[:, block.span] > np.median(fitted.own_draws, axis=0)
            scores = np.where(np.isnan(scores), normal_quantile(is_high.astype(float)), scores)
        return scores

    return partial(score, None), score


def _scores_by_summing(fitted: Fitted, thetas: Array, x: Array) -> Array:
    """Return the PIT intervals of counts from F(y⁻) = Σ_{k < y} p(k), which needs no `logcdf`."""
    y = x[:, fitted.block.span]
    draws = fitted.own_draws
    lowest = 0
    if not draws.min() >= 0:
        lowest = np.floor(draws.min() - _DEVIATIONS_BELOW_THE_DRAWS * spread(draws).max())
    below = np.zeros(y.shape)
    unfinished = np.arange(len(x))
    for count in lowest + np.arange(_MAX_COUNTS_SUMMED):
        unfinished = unfinished[(y[unfinished] > count).any(axis=1)]
        if unfinished.size == 0:
            break
        counts = np.full(y.shape[1], count)
        probabilities = fitted.densities_at(thetas[unfinished], x[unfinished], counts)
        below[unfinished] += probabilities * (y[unfinished] > count)
    return scores_from_cdf(below, below + fitted.densities_at(thetas, x, y))


def _from_probabilities(fitted: Fitted) -> Scorer | None:
    """Return a scorer of counts that looks their PIT intervals up, or None if no table can be made."""
    draws = fitted.own_draws
    size = fitted.block.size
    lowest = np.floor(draws.min(axis=0) - _DEVIATIONS_BELOW_THE_DRAWS * spread(draws) - 5)
    if draws.min() >= 0:
        lowest = np.maximum(lowest, 0)
    max_counts = min(_MAX_COUNTS_TABULATED, _MAX_TABLE_SIZE // size)
    if np.max(draws.max(axis=0) - lowest) >= max_counts:
        return None
    table = _table_of_counts(fitted, lowest, max_counts)
    if table is None:
        return None
    entries = np.arange(size)

    def score(x: Array) -> Array:
        # Positions in the flattened table, worked out in place because x may be very large.
        positions = np.clip(x[:, fitted.block.span] - lowest, 0, len(table) - 2).astype(np.intp)
        positions *= size
        positions += entries
        return np.stack([table.take(positions), table[1:].take(positions)])

    return score


def _table_of_counts(fitted: Fitted, lowest: Array, max_counts: int) -> Array | None:
    """Return the table whose row k holds each entry's Φ⁻¹(F(lowest + k − 1)); None if F misses mass."""
    size = fitted.block.size
    dtype = np.float32 if size >= LARGE else float
    density = fitted.density()
    total = np.zeros(size)
    rows = [normal_quantile(total[None]).astype(dtype)]
    for part in batches(max_counts, max(size, 1 << 12)):
        stop_if_cancelled()
        probabilities = density(lowest + np.arange(part.start, part.stop)[:, None])
        up_to = total + probabilities.cumsum(axis=0)
        rows.append(normal_quantile(up_to).astype(dtype))
        total = up_to[-1]
        if total.min() > 1 - _NEGLIGIBLE_TAIL:
            break
    if np.abs(total - 1).max() > _MAX_MISSING_MASS:
        return None
    # Values beyond the table are as extreme as a score can be.
    rows.append(np.full((1, size), normal_quantile(np.ones(1)), dtype))
    return np.concatenate(rows)


class Grid:
    """Knots for each entry of a continuous variable, over its whole support and densest at its draws.

    A value y is first mapped to u on the whole line, by a log or a logit if it has bounds. The
    `n_cells` + 1 knots are then evenly spaced in s = t / (1 + |t|), which lies in (−1, 1). Here
    t = (u − centre) / width, and the centre and the width come from the draws.
    """

    def __init__(self, fitted: Fitted, n_cells: int) -> None:
        self.n_cells = n_cells
        self._span = fitted.block.span
        self._lower = fitted.support.lower[self._span]
        self._upper = fitted.support.upper[self._span]
        self._has_lower = bool(np.isfinite(self._lower).all())
        self._has_upper = bool(np.isfinite(self._upper).all())
        u = self._unconstrained(fitted.own_draws)
        self._centre = u.mean(axis=0)
        self._width = _GRID_HALF_WIDTH * spread(u)

    def _unconstrained(self, y: Array) -> Array:
        """Map the support onto the real line, as the inverse of `_constrained`."""
        if not (self._has_lower or self._has_upper):
            return y
        above = np.maximum(y - self._lower, 1e-150) if self._has_lower else 1.0
        if not self._has_upper:
            return np.log(above)
        return np.log(above / np.maximum(self._upper - y, 1e-150))

    def values(self, places: Array) -> Array:
        """Return each entry's y at k positions on the grid, between 0 and `n_cells`, with shape (k, n)."""
        s = np.clip(2 * places[..., None] / self.n_cells - 1, -0.99, 0.99)
        return self._constrained(self._centre + self._width * s / (1 - np.abs(s)))

    def _constrained(self, u: Array) -> Array:
        """Map the real line onto the support: by exp from one finite bound, or by expit between two."""
        if not (self._has_lower or self._has_upper):
            return u
        odds = np.exp(np.clip(u, -300, 300))
        if not self._has_upper:
            return self._lower + odds
        if not self._has_lower:
            return self._upper - 1 / odds
        return self._lower + (self._upper - self._lower) * odds / (1 + odds)

    def integrator(self, fitted: Fitted, n_nodes: int = _NODES) -> ScorerAt:
        """Return a scorer for any θ, from the density's integrals below and above each value.

        Each runs outwards from the value itself, so it serves wherever θ has moved the density. The
        Gauss-Legendre nodes v in (−1, 1) are mapped to the distances (1 + v) / (1 − v).
        """
        nodes, node_weights = np.polynomial.legendre.leggauss(n_nodes)
        distances = (1 + nodes) / (1 - nodes)
        weights = 2 * node_weights / (1 - nodes) ** 2

        def score(thetas: Array, x: Array) -> Array:
            u = self._unconstrained(x[:, self._span])
            unit = 2 * self._width / _GRID_HALF_WIDTH  # Two standard deviations.
            masses = np.zeros((2, *u.shape))
            for mass, sign in zip(masses, (-1, 1), strict=True):
                for distance, weight in zip(distances, weights, strict=True):
                    node = u + sign * distance * unit
                    (jacobian,) = central_slopes(self._constrained, node, unit[None], 1e-4)
                    mass += (
                        weight * jacobian * fitted.densities_at(thetas, x, self._constrained(node))
                    )
            total = masses.sum(axis=0)
            # Where the density underflows at every node, the side is all that is known.
            has_underflowed = ~(total > 0)
            share_below = masses[0] / np.where(has_underflowed, 1, total)
            return normal_quantile(np.where(has_underflowed, u > self._centre, share_below))

        return score

    def interpolator(self, scores: Array) -> Scorer:
        """Return the scorer that is linear in s between the knots' `scores`, of shape (n_cells + 1, n)."""
        table = np.ascontiguousarray(scores.T, np.float32).ravel()
        starts = np.arange(scores.shape[1]) * (self.n_cells + 1)

        def score(x: Array) -> Array:
            t = (self._unconstrained(x[:, self._span]) - self._centre) / self._width
            # From t to s, and on to a position on the grid, in place because x may be very large.
            position = np.clip(t, -1e4, 1e4).astype(np.float32)
            position /= 1 + np.abs(position)
            position += 1
            position *= self.n_cells / 2
            knot = np.floor(position)
            position -= knot
            index = knot.astype(np.intp) + starts
            left = table.take(index)
            return left + position * (table[1:].take(index) - left)

        return score


def _tabulated(fitted: Fitted, exact: Scorer) -> Scorer:
    """Return a scorer that interpolates `exact` on a grid, or `exact` itself if that errs too much."""
    grid = Grid(fitted, _CELLS_TO_INTERPOLATE)
    scores = np.empty((grid.n_cells + 1, fitted.block.size), np.float32)
    for knot in range(len(scores)):
        stop_if_cancelled()
        scores[knot] = exact(fitted.among_the_rest(grid.values(np.array([knot]))))
    interpolated = grid.interpolator(scores)
    error = np.sqrt(np.mean((interpolated(fitted.draws[:1]) - exact(fitted.draws[:1])) ** 2))
    return interpolated if error < _LARGEST_ERROR else exact


def scorer_from_density(fitted: Fitted) -> Scorer | None:
    """Tabulate the scores at the fit by the midpoint rule; None if the density does not sum to one."""
    size = fitted.block.size
    density = fitted.density()
    grid = Grid(fitted, min(_CELLS_TO_INTEGRATE, _MAX_TABLE_SIZE // (4 * size) + 20))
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
