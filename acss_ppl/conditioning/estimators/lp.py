"""Estimation inside an ℓp ball: θ̂ = argmin L(θ; x) + bᵀθ subject to Σ|βⱼ|ᵖ ≤ radius.

This is section A.2 of the paper. The solver depends on p:

    p = 0         best subset selection
    0 < p < 1     proximal steps, from the solution in the ball's convex hull
    1 ≤ p < 2     proximal steps
    p ≥ 2         as for any smooth constraint
"""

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

    Parameters
    ----------
    p
        The power, at least 0.
    radius
        The bound on the sum.
    on
        The name of the variable that is bounded.

    Examples
    --------
    >>> import acss_ppl as acss
    >>> at_most_two = acss.LpConstrained(0, 2, on="beta")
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
        """Return the problem for this p, with the prior of `on` left out of the loss."""
        on = coefficient_indices(likelihood, self.on)
        loss = likelihood.loss(priors=True, except_on=[self.on])
        if self.p == 0:
            return _SubsetProblem(likelihood, loss, on, min(int(self.radius), on.size))
        if self.p >= 2:
            return ConstrainedProblem(likelihood, loss, ball_constraint(on, self.p, self.radius))
        if self.p > 1:
            return _PointedProblem(likelihood, loss, PointedBall(on, self.p, self.radius))
        convex_hull = SparseBall(on, 1.0, self.radius ** (1 / self.p))
        if self.p == 1:
            return SparseProblem(likelihood, loss, [convex_hull])
        return SparseProblem(likelihood, loss, [convex_hull, SparseBall(on, self.p, self.radius)])


class _PointedProblem(SparseProblem):
    """The ball for 1 < p < 2. It is solved as a sparse problem, and has a smooth one's noise."""

    def __init__(self, likelihood: Likelihood, loss: Loss, ball: PointedBall) -> None:
        super().__init__(likelihood, loss, [ball])
        self._ball = ball

    @property
    def base_noise(self) -> float:
        """The default noise τ of a smooth fit with this many parameters."""
        return smooth_default(self.likelihood.start.size)

    def solve(self, objective: Objective) -> Solution:
        """Solve as the parent class does, and record whether θ̂ lies on the surface of the ball."""
        solution = super().solve(objective)
        is_active = self._ball.face(solution.point.theta).constraints is not None
        return replace(solution, details={"active_constraints": [0] if is_active else []})


class _SubsetProblem(Problem):
    """The ball for p = 0: at most `size` of the entries `on` are not zero."""

    needs_identification = False

    def __init__(self, likelihood: Likelihood, loss: Loss, on: Array, size: int) -> None:
        super().__init__(likelihood, loss)
        self.on = on
        self.size = size

    @property
    def base_noise(self) -> float:
        """The default noise τ of a sparse fit with these numbers of parameters and data."""
        return sparse_default(self.likelihood.start.size, self.likelihood.layout.size)

    def solve(self, objective: Objective) -> Solution:
        """Search from zero for the best `size` non-zero coefficients, and make θ̂ exact on that support."""
        start = self.likelihood.start.copy()
        start[self.on] = 0
        with np.errstate(all="ignore"):
            theta = best_subset(objective, start, self.on, self.size)
        support = Face(free_coordinates(theta, self.on, theta[self.on] != 0))
        return Solution(settle(objective, theta, support))
