"""Estimation inside an ℓp ball."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from acss_ppl.base.arrays import Array
from acss_ppl.base.errors import require_count, require_positive
from acss_ppl.conditioning.estimators.constrained import ConstrainedProblem
from acss_ppl.conditioning.estimators.noise import smooth_default, sparse_default
from acss_ppl.conditioning.estimators.problem import Problem, Solution, coefficient_indices
from acss_ppl.conditioning.estimators.shrinkage import (
    PointedBall,
    SparseBall,
    ball_constraint,
    free_coordinates,
)
from acss_ppl.conditioning.estimators.solvers.face import Face, settle
from acss_ppl.conditioning.estimators.solvers.objective import Objective
from acss_ppl.conditioning.estimators.solvers.subsets import best_subset
from acss_ppl.conditioning.estimators.sparse import SparseProblem
from acss_ppl.model.likelihood.likelihood import Likelihood
from acss_ppl.model.likelihood.loss import Loss


@dataclass(frozen=True)
class LpConstrained:
    """The fit under Σ|θⱼ|ᵖ ≤ radius on the variable `on`; other variables keep their priors.

    As in the paper, `radius` bounds the sum, not its p-th root. For p = 0 it is the largest
    number of non-zero entries.
    """

    p: float
    radius: float
    on: str = "beta"

    def __post_init__(self) -> None:
        require_positive("p", self.p, or_zero=True)
        require_positive("radius", self.radius)
        if self.p == 0:
            require_count("For p = 0, radius", self.radius if self.radius % 1 else int(self.radius))

    def problem(self, likelihood: Likelihood) -> Problem:
        on = coefficient_indices(likelihood, self.on)
        loss = likelihood.loss(priors=True, except_on=[self.on])
        if self.p == 0:
            return _SubsetProblem(likelihood, loss, on, min(int(self.radius), on.size))
        if self.p >= 2:
            return ConstrainedProblem(likelihood, loss, ball_constraint(on, self.p, self.radius))
        if self.p > 1:
            return _PointedProblem(likelihood, loss, PointedBall(on, self.p, self.radius))
        convex_hull = SparseBall(on, 1.0, self.radius ** (1 / self.p))
        stages = (
            [convex_hull] if self.p == 1 else [convex_hull, SparseBall(on, self.p, self.radius)]
        )
        return SparseProblem(likelihood, loss, stages)


class _PointedProblem(SparseProblem):
    """Solved as a sparse problem is, and otherwise like any smooth constraint."""

    def __init__(self, likelihood: Likelihood, loss: Loss, ball: PointedBall) -> None:
        super().__init__(likelihood, loss, [ball])
        self._ball = ball

    @property
    def base_noise(self) -> float:
        return smooth_default(self.likelihood.start.size)

    def solve(self, objective: Objective) -> Solution:
        solution = super().solve(objective)
        is_active = self._ball.face(solution.point.theta).constraints is not None
        return replace(solution, details={"active_constraints": [0] if is_active else []})


class _SubsetProblem(Problem):
    needs_identification = False

    def __init__(self, likelihood: Likelihood, loss: Loss, on: Array, size: int) -> None:
        super().__init__(likelihood, loss)
        self.on, self.size = on, size

    @property
    def base_noise(self) -> float:
        return sparse_default(self.likelihood.start.size, self.likelihood.layout.size)

    def solve(self, objective: Objective) -> Solution:
        start = self.likelihood.start.copy()
        start[self.on] = 0
        with np.errstate(all="ignore"):
            theta = best_subset(objective, start, self.on, self.size)
        return Solution(
            settle(objective, theta, Face(free_coordinates(theta, self.on, theta[self.on] != 0)))
        )
