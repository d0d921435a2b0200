"""The perturbed objective L(θ; x) + bᵀθ, for a batch of data sets."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any, Protocol

import numpy as np

from acss_ppl.base.arrays import Array, row_dot


class SmoothLoss(Protocol):
    @property
    def hessian_cost(self) -> int:
        """The number of Hessian-vector products in one Hessian."""

    def value_and_score(
        self, theta: Array, x: Array, kept: Array | None, prior_weight: float
    ) -> tuple[Array, Array]: ...

    def hessian(self, theta: Array, x: Array, kept: Array | None, prior_weight: float) -> Array: ...

    def hessian_times(
        self, directions: Array, theta: Array, x: Array, kept: Array | None, prior_weight: float
    ) -> Array: ...


@dataclass(frozen=True)
class Objective:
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
        return replace(self, tilt=np.zeros_like(self.tilt))

    def value_and_score(self, theta: Array) -> tuple[Array, Array]:
        value, score = self.loss.value_and_score(theta, self.x, self.kept, self.prior_weight)
        return value + row_dot(self.tilt, theta), score + self.tilt

    def hessian(self, theta: Array, free: Array | None = None) -> Array:
        """The Hessian in the coordinates `free` (all of them by default)."""
        given = (theta, self.x, self.kept, self.prior_weight)
        if free is None:
            return self.loss.hessian(*given)
        if free.size < self.loss.hessian_cost:
            return self.loss.hessian_times(np.eye(theta.shape[1])[free], *given)[:, :, free]
        return self.loss.hessian(*given)[:, free[:, None], free]


@dataclass(frozen=True)
class Goal:
    """A known solution. A fresh solve that comes this close to it is plainly converging to it."""

    theta: Array
    metric: Array

    RADIUS = 0.05  # In standard errors.

    def distance(self, theta: Array) -> Array:
        gap = theta - self.theta
        with np.errstate(over="ignore", invalid="ignore"):  # A solve may have run off to infinity.
            return np.sqrt(np.abs(row_dot(gap @ self.metric, gap)))

    def is_reached(self, theta: Array) -> Array:
        return self.distance(theta) < self.RADIUS
