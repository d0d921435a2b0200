"""The non-smooth terms that the proximal solver handles: group penalties, and ℓp balls for p < 2."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from acss_ppl.base.arrays import Array
from acss_ppl.conditioning.estimators.penalties import Lasso, Penalty
from acss_ppl.conditioning.estimators.solvers.face import Constraints, Face

_SLACK = 1e-9
_NEGLIGIBLE = 1e-9
"""Of a ball's reach along an axis. Newton's method cannot tell a smaller coefficient from zero."""
_MOST_STEPS = 200


def free_coordinates(theta: Array, on: Array, is_active: Array) -> Array:
    return np.setdiff1d(np.arange(theta.size), on[~is_active])


@dataclass(frozen=True)
class GroupPenalty:
    """Σ weight · ρ(‖θ_G‖) + ridge · ‖θ‖² / 2 over the coordinates `on`."""

    on: Array
    group: Array
    """The group of each coordinate, numbered from zero."""
    penalty: Penalty
    weights: Array | float = 1.0
    ridge: float = 0.0

    def with_its_lasso_first(self) -> list[GroupPenalty]:
        """A concave penalty has many local minima; the one next to the lasso's is a good one."""
        slope = float(self.penalty.derivative(np.zeros(1))[0])
        if isinstance(self.penalty, Lasso) or slope == 0:
            return [self]
        return [replace(self, penalty=Lasso(slope)), self]

    @cached_property
    def _by_group(self) -> tuple[Array, Array]:
        order = np.argsort(self.group, kind="stable")
        return order, np.flatnonzero(np.diff(self.group[order], prepend=-1))

    def pooled(self, values: Array) -> Array:
        """Sums over each group, along the last axis."""
        order, starts = self._by_group
        return (
            values[..., order]
            if starts.size == order.size
            else np.add.reduceat(values[..., order], starts, axis=-1)
        )

    def _norms(self, beta: Array) -> Array:
        return np.sqrt(self.pooled(beta**2))

    def even_out(self, curvatures: Array) -> Array:
        return (self.pooled(curvatures) / np.bincount(self.group))[self.group]

    def enter(self, beta: Array) -> Array:
        return beta

    def value(self, beta: Array) -> Array:
        norms = self._norms(beta)
        return (self.weights * self.penalty.value(norms) + self.ridge * norms**2 / 2).sum(axis=-1)

    def shrink(self, beta: Array, target: Array, steps: Array) -> Array:
        slopes = (self.weights * self.penalty.derivative(self._norms(beta)))[..., self.group]
        norms = np.maximum(self._norms(target), 1e-300)[..., self.group]
        return target * np.maximum(1 - steps * slopes / norms, 0) / (1 + steps * self.ridge)

    def face(self, theta: Array) -> Face:
        is_active = self._norms(theta[self.on])[self.group] > 0
        on, group = self.on[is_active], self.group[is_active]

        def smooth_part(point: Array) -> tuple[Array, Array]:
            norms = self._norms(point[self.on])
            slope = (self.weights * self.penalty.derivative(norms))[group] / norms[group]
            bend = (self.weights * self.penalty.second_derivative(norms))[group]
            unit = point[on] / norms[group]
            radial = np.outer(unit, unit) * (group[:, None] == group)
            gradient, hessian = np.zeros(point.size), np.zeros((point.size, point.size))
            gradient[on] = (slope + self.ridge) * point[on]
            hessian[np.ix_(on, on)] = (
                slope * (np.eye(on.size) - radial) + bend * radial + self.ridge * np.eye(on.size)
            )
            return gradient, hessian

        return Face(free_coordinates(theta, self.on, is_active), penalty=smooth_part)

    def is_optimal(self, theta: Array, score: Array) -> bool:
        norms = self._norms(theta[self.on])
        limits = self.weights * self.penalty.derivative(np.zeros(norms.size))
        return bool(np.all((norms > 0) | (self._norms(score[self.on]) <= limits + _SLACK)))


def ball_constraint(on: Array, p: float, radius: float) -> Constraints:
    """Σ|θ|ᵖ − radius, with derivatives on the support."""

    def constraint(theta: Array) -> tuple[Array, Array, Array]:
        support = on[theta[on] != 0]
        sizes = np.abs(theta[support])
        gradient, diagonal = np.zeros(theta.size), np.zeros(theta.size)
        gradient[support] = p * np.sign(theta[support]) * sizes ** (p - 1)
        diagonal[support] = p * (p - 1) * sizes ** (p - 2)
        return np.array([np.sum(sizes**p) - radius]), gradient[None], np.diag(diagonal)[None]

    return constraint


@dataclass(frozen=True)
class SparseBall:
    """The constraint Σ|θ|ᵖ ≤ radius for 0 < p ≤ 1. It lies under its tangent in the magnitudes."""

    on: Array
    p: float
    radius: float

    def _load(self, beta: Array) -> Array:
        return (np.abs(beta) ** self.p).sum(axis=-1) / self.radius

    def even_out(self, curvatures: Array) -> Array:
        return curvatures

    def enter(self, beta: Array) -> Array:
        return beta / np.maximum(self._load(beta), 1)[..., None] ** (1 / self.p)

    def value(self, beta: Array) -> Array:
        return np.where(self._load(beta) <= 1 + _SLACK, 0.0, np.inf)

    def shrink(self, beta: Array, target: Array, steps: Array) -> Array:
        """Projection on a weighted ℓ1 ball. For p < 1 a zero has infinite weight, and stays."""
        alive = (beta != 0) | (self.p == 1)
        weights = self.p * np.where(alive, np.abs(beta), 1.0) ** (self.p - 1)
        room = self.radius * (1 - (1 - self.p) * self._load(beta))
        sizes, rates = np.abs(target) * alive, steps * weights
        order = np.argsort(-sizes / rates, axis=-1)
        mass, speed = (
            np.take_along_axis(weights * a, order, -1).cumsum(axis=-1) for a in (sizes, rates)
        )
        multiplier = np.maximum(((mass - room[:, None]) / speed).max(axis=-1), 0)
        return np.sign(target) * np.maximum(sizes - multiplier[:, None] * rates, 0)

    def _is_binding(self, theta: Array) -> bool:
        return bool(self._load(theta[self.on]) > 1 - 1e-6)

    def face(self, theta: Array) -> Face:
        free = free_coordinates(theta, self.on, theta[self.on] != 0)
        if self._is_binding(theta):
            return Face(free, constraints=ball_constraint(self.on, self.p, self.radius))
        return Face(np.arange(theta.size) if self.p == 1 else free)

    def is_optimal(self, theta: Array, score: Array) -> bool:
        beta, pull = theta[self.on], score[self.on]
        if not self._is_binding(theta) or self._load(beta) > 1 + _SLACK:
            return bool(self._load(beta) < 1)
        multiplier = -(beta @ pull) / (self.p * self.radius)
        return bool(multiplier >= 0 and (self.p < 1 or np.all(np.abs(pull) <= multiplier + _SLACK)))


class PointedBall(SparseBall):
    """The same for 1 < p < 2. It is convex and smooth, but its curvature is infinite at each zero.

    A coefficient is its share of the largest pull to the power 1 / (p − 1), so near p = 1 most are
    negligible. Those are held at zero, which changes the copies' density by a constant factor.
    """

    @property
    def _least(self) -> float:
        return _NEGLIGIBLE * self.radius ** (1 / self.p)

    def shrink(self, beta: Array, target: Array, steps: Array) -> Array:
        """Projection on the ball. The load is convex in the multiplier, so Newton's steps rise to it."""
        p, wanted = self.p, np.maximum(np.abs(target), 1e-300)
        sizes, multiplier = wanted, np.zeros((len(target), 1))
        for _ in range(_MOST_STEPS):
            excess = np.sum(sizes**p, axis=-1, keepdims=True) - self.radius
            if not np.any(excess > 1e-13 * self.radius):
                break
            slopes = steps * p**2 * sizes ** (2 * p - 1) / ((2 - p) * sizes + (p - 1) * wanted)
            multiplier += np.maximum(excess, 0) / slopes.sum(axis=-1, keepdims=True)
            sizes = _shrunk_by_a_power(wanted, multiplier * steps * p, p - 1, sizes)
        is_negligible = (sizes < self._least) & (sizes < wanted / 2)
        return np.where(is_negligible, 0, np.sign(target) * sizes)

    def face(self, theta: Array) -> Face:
        return super().face(theta) if self._is_binding(theta) else Face(np.arange(theta.size))

    def is_optimal(self, theta: Array, score: Array) -> bool:
        beta, pull = theta[self.on], score[self.on]
        if not self._is_binding(theta) or self._load(beta) > 1 + _SLACK:
            return bool(self._load(beta) < 1)
        multiplier = -(beta @ pull) / self.radius
        most = multiplier * (2 * self._least) ** (self.p - 1) + _SLACK
        return bool(multiplier >= 0 and np.all(np.abs(pull[beta == 0]) <= most))


def _shrunk_by_a_power(wanted: Array, strength: Array, power: float, above: Array) -> Array:
    """The t with t + strength · t^power = wanted, by Newton's steps in log t down from `above`."""
    sizes = above
    for _ in range(_MOST_STEPS):
        pull = strength * sizes**power
        step = np.log((sizes + pull) / wanted) * (sizes + pull) / (sizes + power * pull)
        sizes, before = np.maximum(sizes * np.exp(-step), 1e-300), sizes
        if not np.any(before - sizes > 1e-9 * before):
            break
    return sizes
