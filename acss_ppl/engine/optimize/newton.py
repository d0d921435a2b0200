"""Damped Newton's method on a batch of functions.

Each step is θ ← θ − t H⁻¹g, where g is the gradient, H is a positive definite stand-in for the
Hessian, and t comes from a line search. It stops when the squared Newton decrement gᵀH⁻¹g is below a
tolerance, a test that is free of the variables' units. See Boyd and Vandenberghe (2004), *Convex
Optimization*, section 9.5.

How H is stored and solved is left to a `Curvature`, so dense and banded problems share this loop.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable

import numpy as np

from acss_ppl.base.arrays import Array, row_dot
from acss_ppl.base.matrices import positive_inverse
from acss_ppl.base.parallel import stop_if_cancelled
from acss_ppl.engine.optimize.minimum import Evaluate, Minimum, Status, at_the_start

_MAX_TRIALS = 60
_ARMIJO_SHARE = 0.1
"""A step must bring this share of the fall that the slope predicts."""
_NEGLIGIBLE_SHARE = 1e-3
"""The line search gives up when the predicted fall is below this share of the tolerance."""
_FAR_DECREMENT = 1e4
"""Beyond 100 standard errors from the minimum, steps longer than Newton's are tried too."""
_MAX_LENGTH = 16


class Curvature(ABC):
    """The matrices H of a batch of functions."""

    @abstractmethod
    def solve(self, items: Array, points: Array, gradients: Array) -> Array:
        """Return H⁻¹g for the functions `items`. All but `items` have shape (k, d).

        `newton` calls this at each point that it moves to, the last included unless `is_done` ends
        the search there. So a factor that is kept here belongs to the minimum.
        """

    def discard_approximations(self, items: Array) -> Array:
        """Make the next `solve` exact for these functions, and return which had been approximate."""
        return np.zeros(items.size, bool)


class DenseHessian(Curvature):
    """Dense Hessians, with their eigenvalues made positive.

    Parameters
    ----------
    hessians
        Maps `items` and points of shape (k, d) to Hessians of shape (k, d, d).
    shape
        The batch's (m, d).
    refresh_every
        The number of steps that one Hessian serves. In between its inverse gets BFGS updates, which
        need only gradients. Raise it where a Hessian costs many gradients.
    refresh_below
        An updated inverse that gives a squared decrement below this is replaced by an exact one. Pass
        the tolerance, so that only an exact Hessian can declare convergence.

    Attributes
    ----------
    inverses
        The latest H⁻¹ of each function, of shape (m, d, d); zero for one that was never solved.
    """

    def __init__(
        self,
        hessians: Callable[[Array, Array], Array],
        shape: tuple[int, ...],
        refresh_every: int = 1,
        refresh_below: float = 0.0,
    ) -> None:
        count, size = shape
        self.inverses = np.zeros((count, size, size))
        self._hessians = hessians
        self._refresh_every = refresh_every
        self._refresh_below = refresh_below
        self._ages = np.full(count, refresh_every)
        self._last_points = np.zeros(shape)
        self._last_gradients = np.zeros(shape)

    def solve(self, items: Array, points: Array, gradients: Array) -> Array:
        """Return H⁻¹g, from an updated inverse while that is recent and else from a new Hessian."""
        self._ages[items] += 1
        is_stale = self._ages[items] >= self._refresh_every
        solutions = np.zeros(points.shape)
        if not is_stale.all():
            is_recent = ~is_stale
            inverses = self._update(items[is_recent], points[is_recent], gradients[is_recent])
            solutions[is_recent] = _times(inverses, gradients[is_recent])
            is_stale |= ~(row_dot(solutions, gradients) > self._refresh_below)
        if is_stale.any():
            stale = items[is_stale]
            inverses = positive_inverse(self._hessians(stale, points[is_stale]))
            solutions[is_stale] = _times(inverses, gradients[is_stale])
            self.inverses[stale] = inverses
            self._ages[stale] = 0
        self._last_points[items] = points
        self._last_gradients[items] = gradients
        return solutions

    def discard_approximations(self, items: Array) -> Array:
        """Make the next `solve` exact for these functions, and return which had been approximate."""
        was_updated = self._ages[items] > 0
        self._ages[items] = self._refresh_every
        return was_updated

    def _update(self, items: Array, points: Array, gradients: Array) -> Array:
        """Apply the BFGS update B ← (I − ρsyᵀ) B (I − ρysᵀ) + ρssᵀ to the inverses, and return them.

        Here s is the last step, y the change in the gradient, and ρ = 1 / sᵀy. It is skipped where
        sᵀy ≤ 0, so B stays positive definite. See Nocedal and Wright (2006), equation 6.17.
        """
        inverses = self.inverses[items]
        steps = points - self._last_points[items]
        changes = gradients - self._last_gradients[items]
        curvatures = row_dot(steps, changes)
        rho = np.where(curvatures > 0, 1 / curvatures, 0.0)[:, None]
        images = _times(inverses, changes)
        # The update equals vsᵀ + svᵀ for this v.
        v = rho * ((1 + rho * row_dot(changes, images)[:, None]) * steps / 2 - images)
        outer = v[:, :, None] * steps[:, None, :]
        inverses = inverses + outer + outer.swapaxes(1, 2)
        self.inverses[items] = inverses
        return inverses


def _times(matrices: Array, vectors: Array) -> Array:
    return (matrices @ vectors[:, :, None])[:, :, 0]


@np.errstate(all="ignore")
def newton(
    evaluate: Evaluate,
    start: Array,
    curvature: Curvature,
    *,
    tolerance: float,
    max_steps: int,
    is_done: Callable[[Array, Array], Array] | None = None,
) -> Minimum:
    """Minimise each function of a batch by Newton's method with a line search.

    Parameters
    ----------
    evaluate
        Gives the functions' values and gradients.
    start
        One point for each function, of shape (m, d).
    curvature
        Solves the Newton equations.
    tolerance
        A function has converged when its squared Newton decrement is at most this.
    max_steps
        The most line searches on any function.
    is_done
        Maps `items` and their points to whether each may stop there, and count as converged.

    Returns
    -------
    Minimum
        The points reached, and why each search ended. A failure raises nothing: read `status`.
    """
    minimum, gradients = at_the_start(evaluate, start)
    points = minimum.points
    status = minimum.status
    for n_steps in range(max_steps + 1):
        stop_if_cancelled()
        # Until a search ends for another reason, its status is OUT_OF_STEPS.
        active = np.flatnonzero(status == Status.OUT_OF_STEPS)
        if is_done is not None and active.size:
            may_stop = is_done(active, points[active])
            status[active[may_stop]] = Status.CONVERGED
            active = active[~may_stop]
        if active.size == 0:
            break

        directions = -curvature.solve(active, points[active], gradients[active])
        decrements = -row_dot(directions, gradients[active])
        is_finite = np.isfinite(decrements)
        minimum.decrements[active] = np.where(is_finite, np.abs(decrements), np.inf)
        status[active[decrements <= tolerance]] = Status.CONVERGED
        status[active[decrements < -tolerance]] = Status.STALLED  # H is not positive definite.
        status[active[~is_finite]] = Status.NOT_FINITE
        goes_on = status[active] == Status.OUT_OF_STEPS
        if n_steps == max_steps or not goes_on.any():
            break

        active = active[goes_on]
        has_moved = _line_search(
            evaluate,
            minimum=minimum,
            gradients=gradients,
            items=active,
            directions=directions[goes_on],
            tolerance=tolerance,
        )
        stuck = active[~has_moved]
        status[stuck[~curvature.discard_approximations(stuck)]] = Status.STALLED
    return minimum


def _line_search(
    evaluate: Evaluate,
    minimum: Minimum,
    gradients: Array,
    items: Array,
    directions: Array,
    tolerance: float,
) -> Array:
    """Move `items` along their directions, updating `minimum` and `gradients`. Return which moved.

    A step is shortened until it meets Armijo's condition. Far up the exponential wall of a log scale,
    Newton's steps are short and of constant size, so there a step is doubled while that helps.
    """
    origins = minimum.points[items]
    origin_values = minimum.values[items]
    slopes = -minimum.decrements[items]
    lengths = np.ones(items.size)
    has_moved = np.zeros(items.size, bool)
    searching = np.arange(items.size)
    for _ in range(_MAX_TRIALS):
        length = lengths[searching]
        slope = slopes[searching]
        trials = origins[searching] + length[:, None] * directions[searching]
        values, trial_gradients = evaluate(items[searching], trials)

        required = origin_values[searching] + _ARMIJO_SHARE * np.minimum(length, 1) * slope
        is_lowest = np.isfinite(values) & (values < minimum.values[items[searching]])
        is_accepted = is_lowest & (values <= required)
        accepted = items[searching[is_accepted]]
        minimum.points[accepted] = trials[is_accepted]
        minimum.values[accepted] = values[is_accepted]
        gradients[accepted] = trial_gradients[is_accepted]
        has_moved[searching[is_accepted]] = True

        is_steep = row_dot(trial_gradients, directions[searching]) < _ARMIJO_SHARE * slope
        is_on_a_wall = (is_steep & (slope < -_FAR_DECREMENT)) | (length > 1)
        lengthens = is_accepted & is_on_a_wall & (length >= 1) & (length < _MAX_LENGTH)
        shortens = ~has_moved[searching] & (-slope * length > _NEGLIGIBLE_SHARE * tolerance)
        # The minimum of the parabola through the origin's value and slope and the trial's value.
        relative_rise = (values - origin_values[searching]) / (-slope * length)
        shortening = np.clip(np.nan_to_num(0.5 / (1 + relative_rise)), 0.1, 0.5)
        lengths[searching] = length * np.where(lengthens, 2, shortening)
        searching = searching[lengthens | shortens]
        if searching.size == 0:
            break
    return has_moved
