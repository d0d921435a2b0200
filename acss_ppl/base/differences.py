"""Finite differences: the one way to differentiate a function whose derivatives are not at hand.

For a function f, a centre c, a direction v and a step h, the derivatives of t ↦ f(c + t v) at 0 are

    forward slope   (f(c + h v) − f(c)) / h                        with an error of order h,
    central slope   (f(c + h v) − f(c − h v)) / (2 h)              with an error of order h²,
    curvature       (f(c + h v) − 2 f(c) + f(c − h v)) / h²        with an error of order h²

(Nocedal and Wright, Numerical Optimization, 2006, section 8.1). All the points are stacked along a
new first axis, so that one batched call evaluates f at them. The values of f may have any shape
after that axis, such as one log density for each row of each data set. A value that is not finite
gives a derivative that is not finite; the caller decides what that means.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from acss_ppl.base.arrays import Array


@dataclass(frozen=True, eq=False)
class _Differences:
    directions: Array
    """Shape (k, ...). Each of the k directions must broadcast against the centre."""
    step: Array | float
    """One step for all the directions, or one for each: shape (k,), or (k, n) for n centres."""

    def _step_for(self, array: Array) -> Array:
        """Return the steps, shaped to broadcast along the leading axes of `array`."""
        step = np.asarray(self.step)
        return step.reshape(step.shape + (1,) * (array.ndim - step.ndim))

    def _moves(self, centre: Array) -> Array:
        """Return h v for each direction, with one more axis than `centre`."""
        missing_axes = range(1, 2 + centre.ndim - self.directions.ndim)
        directions = np.expand_dims(self.directions, tuple(missing_axes))
        return self._step_for(directions) * directions


class ForwardDifferences(_Differences):
    """One-sided differences, for a function that is nearly linear or costly to evaluate."""

    def points(self, centre: Array) -> Array:
        """Return the centre, and then the k points c + h v."""
        moves = self._moves(centre)
        return centre + np.concatenate([np.zeros_like(moves[:1]), moves])

    def slopes(self, values: Array) -> Array:
        """Return the k first derivatives, from the function's values at `points`."""
        with np.errstate(invalid="ignore"):
            return (values[1:] - values[0]) / self._step_for(values)


class CentralDifferences(_Differences):
    """Two-sided differences."""

    def points(self, centre: Array, *, with_centre: bool = False) -> Array:
        """Return the centre if it is asked for, the k points c + h v, and the k points c − h v."""
        moves = self._moves(centre)
        stay = [np.zeros((1, *moves.shape[1:]))] if with_centre else []
        return centre + np.concatenate([*stay, moves, -moves])

    def slopes(self, values: Array) -> Array:
        """Return the k first derivatives, from the function's values at `points`."""
        above, below = self._sides(values)
        with np.errstate(invalid="ignore"):
            return (above - below) / (2 * self._step_for(values))

    def curvatures(self, values: Array) -> Array:
        """Return the k second derivatives, from the values at `points(..., with_centre=True)`."""
        if len(values) != 2 * len(self.directions) + 1:
            raise ValueError("A second difference needs the value at the centre.")
        above, below = self._sides(values)
        with np.errstate(invalid="ignore"):
            return (above - 2 * values[0] + below) / self._step_for(values) ** 2

    def _sides(self, values: Array) -> list[Array]:
        """Split a function's values at the stencil's points into its two sides, leaving out any centre."""
        return np.split(values[len(values) - 2 * len(self.directions) :], 2)


def central_slopes(
    function: Callable[[Array], Array], centre: Array, directions: Array, step: Array | float
) -> Array:
    """Return the derivative along each of k directions, shape (k, ...), from one call of `function`."""
    differences = CentralDifferences(directions, step)
    return differences.slopes(function(differences.points(centre)))


def slopes_and_hessian(
    function: Callable[[Array], Array], centre: Array, directions: Array, step: float
) -> tuple[Array, Array]:
    """Return the slopes, shape (k, ...), and the second derivatives, shape (k, k, ...).

    The curvature along u + v is uᵀHu + 2 uᵀHv + vᵀHv. So each mixed derivative uᵀHv takes two more
    points, and `function` is called once, on k² + k + 1 points.
    """
    count = len(directions)
    first, second = np.triu_indices(count, 1)
    pairs = directions[first] + directions[second]
    differences = CentralDifferences(np.concatenate([directions, pairs]), step)
    values = function(differences.points(centre, with_centre=True))
    pure, of_pairs = np.split(differences.curvatures(values), [count])
    hessian = np.empty((count, *pure.shape))
    hessian[range(count), range(count)] = pure
    with np.errstate(invalid="ignore"):
        mixed = (of_pairs - pure[first] - pure[second]) / 2
    hessian[first, second] = mixed
    hessian[second, first] = mixed
    return differences.slopes(values)[:count], hessian
