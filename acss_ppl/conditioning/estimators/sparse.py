"""The problem that penalties and ℓp balls with p < 2 pose: θ̂ = argmin L(θ; x) + bᵀθ + P(β).

P is not smooth where a coefficient in β is zero, so a solution has exact zeros, and a fresh solve must
find the same ones. `shrinkage.py` holds the terms P, and `solvers/proximal.py` the solver.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from acss_ppl.base.arrays import Array
from acss_ppl.conditioning.estimators.noise import sparse_default
from acss_ppl.conditioning.estimators.problem import Problem, Solution
from acss_ppl.conditioning.estimators.solvers.objective import Goal, Objective
from acss_ppl.conditioning.estimators.solvers.proximal import Shrinkage, approach_in_stages, finish
from acss_ppl.model.likelihood.likelihood import Likelihood
from acss_ppl.model.likelihood.loss import Loss


class SparseProblem(Problem):
    """A smooth loss plus the last term of `stages`. The earlier terms only lead the solver there."""

    needs_identification = False

    def __init__(self, likelihood: Likelihood, loss: Loss, stages: Sequence[Shrinkage]) -> None:
        super().__init__(likelihood, loss)
        self.stages = stages

    @property
    def base_noise(self) -> float:
        """The default τ, which grows with d / n."""
        return sparse_default(self.likelihood.start.size, self.likelihood.layout.size)

    @cached_property
    def _curvatures(self) -> Array:
        """The coordinates' relative units, from data simulated at the start and so free of x."""
        start = self.likelihood.start
        term = self.stages[-1]
        draw = self.likelihood.simulate_roughly(start)(np.random.default_rng(0), 1)
        diagonal = np.abs(np.diag(self.loss.hessian(start[None], draw)[0]))[term.on]
        return term.even_out(np.where(diagonal > 0, diagonal, 1.0))

    def solve(self, objective: Objective) -> Solution:
        """Return the solution that the stages lead to from β = 0."""
        return self._finish(objective, self._approach(objective)[0])

    def returns_to(self, objective: Objective, solution: Solution, goal: Goal) -> Array:
        """Return whether each fresh solve gives `solution`. Only those in doubt are made exact."""
        thetas = self._approach(objective)
        has_same_zeros = np.all((thetas == 0) == (goal.theta == 0), axis=1)
        returns = goal.is_reached(thetas) & has_same_zeros
        for item in np.flatnonzero(~returns):
            fresh = self._finish(objective[[item]], thetas[item])
            returns[item] = self.is_same(fresh, solution, goal)
        return returns

    def _approach(self, objective: Objective) -> Array:
        """Return each data set's approximate θ̂, from the model's start through the penalty's stages."""
        return approach_in_stages(objective, self.likelihood.start, self.stages, self._curvatures)

    def _finish(self, objective: Objective, theta: Array) -> Solution:
        """Turn one data set's approximate `theta` into a solution under the last stage of the penalty."""
        return Solution(finish(objective, theta, self.stages[-1], self._curvatures))
