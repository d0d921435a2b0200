"""The terms P(β) that the proximal solver handles: group penalties, and ℓp balls for p < 2.

Each is a `Shrinkage`, as `solvers/proximal.py` describes it. A batch of coefficients `beta` has shape
(m, k), and one `theta` has shape (d,). A concave term is replaced at each step by its tangent in the
magnitudes |βⱼ|, which lies above it: the local linear approximation of Zou and Li (2008), *Annals of
Statistics* 36. The faces and conditions are those of the paper's Definitions 2.3 and A.5.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from acss_ppl.base.arrays import Array
from acss_ppl.conditioning.estimators.penalties import Lasso, Penalty
from acss_ppl.conditioning.estimators.solvers.face import Constraints, Face

_SLACK = 1e-9
"""The rounding that an optimality condition, or a ball's boundary, allows."""
_BINDING_WITHIN = 1e-6
"""A point whose Σ|β|ᵖ is within this share of the radius is on the ball's boundary."""
_NEGLIGIBLE = 1e-9
"""Of a ball's reach along an axis. Newton's method cannot tell a smaller coefficient from zero."""
_MAX_ROOT_STEPS = 200


def free_coordinates(theta: Array, on: Array, is_active: Array) -> Array:
    """Return all positions in θ but those of the coefficients `on` that are not active."""
    return np.setdiff1d(np.arange(theta.size), on[~is_active])


@dataclass(frozen=True)
class GroupPenalty:
    """P(β) = Σ weight · ρ(‖β_G‖) + ridge · ‖β‖² / 2, over groups G of the coordinates `on`."""

    on: Array
    group: Array
    """The group of each coordinate, numbered from zero."""
    penalty: Penalty
    weights: Array | float = 1.0
    ridge: float = 0.0

    def with_its_lasso_first(self) -> list[GroupPenalty]:
        """Return the stages of a fit: the lasso with the same slope at zero, and then this penalty.

        A concave penalty has many local minima, and the one next to the lasso's is a good one.
        """
        slope = float(self.penalty.derivative(np.zeros(1))[0])
        if isinstance(self.penalty, Lasso) or slope == 0:
            return [self]
        return [replace(self, penalty=Lasso(slope)), self]

    def even_out(self, curvatures: Array) -> Array:
        """Return each group's mean curvature, for each of its coordinates."""
        return (self._group_sums(curvatures) / np.bincount(self.group))[self.group]

    def enter(self, beta: Array) -> Array:
        """Return `beta`, since a penalty is finite everywhere."""
        return beta

    def value(self, beta: Array) -> Array:
        """Return P for each row of `beta`."""
        norms = self._norms(beta)
        return (self.weights * self.penalty.value(norms) + self.ridge * norms**2 / 2).sum(axis=-1)

    def shrink(self, beta: Array, target: Array, steps: Array) -> Array:
        """Return `target` with each group's norm soft-thresholded by step · ρ′(‖β_G‖)."""
        slopes = (self.weights * self.penalty.derivative(self._norms(beta)))[..., self.group]
        norms = np.maximum(self._norms(target), 1e-300)[..., self.group]
        return target * np.maximum(1 - steps * slopes / norms, 0) / (1 + steps * self.ridge)

    def face(self, theta: Array) -> Face:
        """Return the face on which the groups that are zero in `theta` stay zero.

        With u = β_G / ‖β_G‖, an active group has the gradient ρ′u and the Hessian
        (ρ′ / ‖β_G‖)(I − uuᵀ) + ρ″uuᵀ.
        """
        is_active = self._norms(theta[self.on])[self.group] > 0
        on = self.on[is_active]
        group = self.group[is_active]
        identity = np.eye(on.size)

        def derivatives(point: Array) -> tuple[Array, Array]:
            norms = self._norms(point[self.on])
            tangential = (self.weights * self.penalty.derivative(norms))[group] / norms[group]
            radial = (self.weights * self.penalty.second_derivative(norms))[group]
            unit = point[on] / norms[group]
            projection = np.outer(unit, unit) * (group[:, None] == group)
            gradient = np.zeros(point.size)
            gradient[on] = (tangential + self.ridge) * point[on]
            hessian = np.zeros((point.size, point.size))
            hessian[np.ix_(on, on)] = (
                tangential * (identity - projection) + radial * projection + self.ridge * identity
            )
            return gradient, hessian

        return Face(free_coordinates(theta, self.on, is_active), penalty=derivatives)

    def is_optimal(self, theta: Array, score: Array) -> bool:
        """Return whether each group at zero has a gradient no longer than weight · ρ′(0)."""
        norms = self._norms(theta[self.on])
        limits = self.weights * self.penalty.derivative(np.zeros(norms.size))
        return bool(np.all((norms > 0) | (self._norms(score[self.on]) <= limits + _SLACK)))

    @cached_property
    def _sorted_groups(self) -> tuple[Array, Array]:
        """The order that sorts the coordinates by group, and where each group then starts."""
        order = np.argsort(self.group, kind="stable")
        return order, np.flatnonzero(np.diff(self.group[order], prepend=-1))

    def _group_sums(self, values: Array) -> Array:
        order, starts = self._sorted_groups
        if starts.size == order.size:
            return values[..., order]
        return np.add.reduceat(values[..., order], starts, axis=-1)

    def _norms(self, beta: Array) -> Array:
        return np.sqrt(self._group_sums(beta**2))


def ball_constraint(on: Array, p: float, radius: float) -> Constraints:
    """Return the constraint G(θ) = Σ|βⱼ|ᵖ − radius, differentiated in the coefficients that are not zero."""

    def constraint(theta: Array) -> tuple[Array, Array, Array]:
        support = on[theta[on] != 0]
        sizes = np.abs(theta[support])
        gradient = np.zeros(theta.size)
        gradient[support] = p * np.sign(theta[support]) * sizes ** (p - 1)
        diagonal = np.zeros(theta.size)
        diagonal[support] = p * (p - 1) * sizes ** (p - 2)
        return np.array([np.sum(sizes**p) - radius]), gradient[None], np.diag(diagonal)[None]

    return constraint


@dataclass(frozen=True)
class SparseBall:
    """The constraint Σ|βⱼ|ᵖ ≤ radius for 0 < p ≤ 1, as a term that is infinite outside the ball."""

    on: Array
    p: float
    radius: float

    def even_out(self, curvatures: Array) -> Array:
        """Return `curvatures`, since each coordinate may have its own step."""
        return curvatures

    def enter(self, beta: Array) -> Array:
        """Return `beta`, scaled down to the boundary where it is outside the ball."""
        return beta / np.maximum(self._share_of_radius(beta), 1)[..., None] ** (1 / self.p)

    def value(self, beta: Array) -> Array:
        """Return zero inside the ball, and infinity outside."""
        return np.where(self._share_of_radius(beta) <= 1 + _SLACK, 0.0, np.inf)

    def shrink(self, beta: Array, target: Array, steps: Array) -> Array:
        """Project `target` on the weighted ℓ1 ball Σ wⱼ|βⱼ| ≤ budget that touches this one at `beta`.

        The projection lowers each |targetⱼ| by λ · stepⱼ · wⱼ, or to zero, and sorting finds λ. For
        p < 1 a zero has infinite weight, and stays.
        """
        may_move = (beta != 0) | (self.p == 1)
        weights = self.p * np.where(may_move, np.abs(beta), 1.0) ** (self.p - 1)
        budget = self.radius * (1 - (1 - self.p) * self._share_of_radius(beta))
        sizes = np.abs(target) * may_move
        rates = steps * weights
        last_to_vanish_first = np.argsort(-sizes / rates, axis=-1)
        totals = np.take_along_axis(weights * sizes, last_to_vanish_first, -1).cumsum(axis=-1)
        total_rates = np.take_along_axis(weights * rates, last_to_vanish_first, -1).cumsum(axis=-1)
        multiplier = np.maximum(((totals - budget[:, None]) / total_rates).max(axis=-1), 0)
        return np.sign(target) * np.maximum(sizes - multiplier[:, None] * rates, 0)

    def face(self, theta: Array) -> Face:
        """Return the boundary with the zeros of `theta` held, or the interior if `theta` is there."""
        free = free_coordinates(theta, self.on, theta[self.on] != 0)
        if self._is_binding(theta):
            return Face(free, constraints=ball_constraint(self.on, self.p, self.radius))
        return Face(np.arange(theta.size) if self.p >= 1 else free)

    def is_optimal(self, theta: Array, score: Array) -> bool:
        """Return whether θ is inside, or on the boundary with λ ≥ 0 and no zero that should move."""
        beta = theta[self.on]
        gradient = score[self.on]
        share = self._share_of_radius(beta)
        if not self._is_binding(theta) or share > 1 + _SLACK:
            return bool(share < 1)
        multiplier = -(beta @ gradient) / (self.p * self.radius)
        return bool(multiplier >= 0 and self._holds_zeros(beta, gradient, multiplier))

    def _holds_zeros(self, beta: Array, gradient: Array, multiplier: float) -> bool:
        """Tell whether the zeros of β are optimal: always for p < 1, else if |gradient| ≤ the multiplier."""
        return self.p < 1 or bool(np.all(np.abs(gradient) <= multiplier + _SLACK))

    def _share_of_radius(self, beta: Array) -> Array:
        """Return Σ|βⱼ|ᵖ / radius, which is 1 on the ball's surface."""
        return (np.abs(beta) ** self.p).sum(axis=-1) / self.radius

    def _is_binding(self, theta: Array) -> bool:
        return bool(self._share_of_radius(theta[self.on]) > 1 - _BINDING_WITHIN)


class PointedBall(SparseBall):
    """The same for 1 < p < 2. It is convex and smooth, but its curvature is infinite at each zero.

    A coefficient is proportional to its gradient to the power 1 / (p − 1), so near p = 1 most are
    negligible. Those are held at zero, which changes the copies' density by a constant factor.
    """

    def shrink(self, beta: Array, target: Array, steps: Array) -> Array:
        """Project `target` on the ball: solve t + λ · step · p · tᵖ⁻¹ = |target| with Σ tᵖ = radius.

        Σ tᵖ is convex and falling in λ, so Newton's steps from λ = 0 rise to the root.
        """
        p = self.p
        targets = np.maximum(np.abs(target), 1e-300)
        sizes = targets
        multiplier = np.zeros((len(target), 1))
        for _ in range(_MAX_ROOT_STEPS):
            excess = np.sum(sizes**p, axis=-1, keepdims=True) - self.radius
            if not np.any(excess > 1e-13 * self.radius):
                break
            slopes = steps * p**2 * sizes ** (2 * p - 1) / ((2 - p) * sizes + (p - 1) * targets)
            multiplier += np.maximum(excess, 0) / slopes.sum(axis=-1, keepdims=True)
            sizes = _shrunk_by_a_power(targets, multiplier * steps * p, p - 1, sizes)
        is_negligible = (sizes < self._smallest_coefficient) & (sizes < targets / 2)
        return np.where(is_negligible, 0, np.sign(target) * sizes)

    def _holds_zeros(self, beta: Array, gradient: Array, multiplier: float) -> bool:
        """Tell whether each zero of β has a gradient that the constraint balances at a negligible size."""
        limit = multiplier * self.p * (2 * self._smallest_coefficient) ** (self.p - 1) + _SLACK
        return bool(np.all(np.abs(gradient[beta == 0]) <= limit))

    @property
    def _smallest_coefficient(self) -> float:
        """The size below which a coefficient counts as zero, in proportion to the ball's reach."""
        return _NEGLIGIBLE * self.radius ** (1 / self.p)


def _shrunk_by_a_power(targets: Array, strength: Array, power: float, above: Array) -> Array:
    """Return the t with t + strength · t^power = target, by Newton's steps in log t down from `above`."""
    sizes = above
    for _ in range(_MAX_ROOT_STEPS):
        shrinkage = strength * sizes**power
        totals = sizes + shrinkage
        step = np.log(totals / targets) * totals / (sizes + power * shrinkage)
        before = sizes
        sizes = np.maximum(sizes * np.exp(-step), 1e-300)
        if not np.any(before - sizes > 1e-9 * before):
            break
    return sizes
