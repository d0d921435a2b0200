"""The perturbed objective L(θ; x) + bᵀθ, for a batch of data sets.

It is the function that equation (3) of the paper minimises, with b for σW. In a batch of m data sets,
x has shape (m, n), and θ and b have shape (m, d).
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any, Protocol

import numpy as np

from acss_ppl.base.arrays import Array, row_dot


class SmoothLoss(Protocol):
    """A twice differentiable loss L(θ; x) = −log f(x; θ) + R(θ) of m data sets.

    `kept`, of shape (m, rows), marks the rows that count; None means all. `prior_weight` multiplies R.
    """

    @property
    def hessian_cost(self) -> int:
        """The number of Hessian-vector products in one Hessian."""

    def value_and_score(
        self, theta: Array, x: Array, kept: Array | None, prior_weight: float
    ) -> tuple[Array, Array]:
        """Return L, of shape (m,), and its gradient, of shape (m, d)."""

    def hessian(self, theta: Array, x: Array, kept: Array | None, prior_weight: float) -> Array:
        """Return ∇²L, of shape (m, d, d)."""

    def hessian_times(
        self, directions: Array, theta: Array, x: Array, kept: Array | None, prior_weight: float
    ) -> Array:
        """Return the products of ∇²L with k directions, of shape (m, k, d)."""


@dataclass(frozen=True)
class Objective:
    """The objectives of m data sets. Indexing it picks some of them."""

    loss: SmoothLoss
    x: Array
    tilt: Array
    """The noise b, one row for each data set."""
    kept: Array | None = None
    prior_weight: float = 1.0

    def __len__(self) -> int:
        return len(self.x)

    def __getitem__(self, items: Any) -> Objective:
        kept = None if self.kept is None else self.kept[items]
        return Objective(self.loss, self.x[items], self.tilt[items], kept, self.prior_weight)

    def untilted(self) -> Objective:
        """Return the same objectives with no noise."""
        return replace(self, tilt=np.zeros_like(self.tilt))

    def value_and_score(self, theta: Array) -> tuple[Array, Array]:
        """Return each objective and its gradient, at its own row of `theta`."""
        value, score = self.loss.value_and_score(theta, self.x, self.kept, self.prior_weight)
        return value + row_dot(self.tilt, theta), score + self.tilt

    def hessian(self, theta: Array, free: Array | None = None) -> Array:
        """Return each Hessian in the coordinates `free`, which by default are all of them."""
        arguments = (theta, self.x, self.kept, self.prior_weight)
        if free is None:
            return self.loss.hessian(*arguments)
        if free.size < self.loss.hessian_cost:
            axes = np.eye(theta.shape[1])[free]
            return self.loss.hessian_times(axes, *arguments)[:, :, free]
        return self.loss.hessian(*arguments)[:, free[:, None], free]


@dataclass(frozen=True)
class Goal:
    """The fit θ̂, which a fresh solve on a copy must find again."""

    theta: Array
    metric: Array
    """The Hessian H at θ̂, which measures distances in standard errors."""

    RADIUS = 0.05
    """θ̂ is stationary for each copy, so a solve within this distance is plainly converging to it."""

    def distance(self, theta: Array) -> Array:
        """Return √((θ − θ̂)ᵀ H (θ − θ̂)) for each row of `theta`."""
        gap = theta - self.theta
        with np.errstate(over="ignore", invalid="ignore"):  # A solve may have run off to infinity.
            return np.sqrt(np.abs(row_dot(gap @ self.metric, gap)))

    def is_reached(self, theta: Array) -> Array:
        """Return whether each row of `theta` is within `RADIUS` of θ̂."""
        return self.distance(theta) < self.RADIUS
