"""The problem that penalties and sparse balls pose."""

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
    needs_identification = False

    def __init__(self, likelihood: Likelihood, loss: Loss, stages: Sequence[Shrinkage]) -> None:
        """The last of `stages` is the estimator's term; those before it only lead the solver there."""
        super().__init__(likelihood, loss)
        self.stages = stages

    @property
    def base_noise(self) -> float:
        return sparse_default(self.likelihood.start.size, self.likelihood.layout.size)

    @cached_property
    def _curvatures(self) -> Array:
        """The coordinates' relative units, from data simulated at the start and so free of x."""
        start, term = self.likelihood.start, self.stages[-1]
        draw = self.likelihood.simulate_roughly(start)(np.random.default_rng(0), 1)
        diagonal = np.abs(np.diag(self.loss.hessian(start[None], draw)[0]))[term.on]
        return term.even_out(np.where(diagonal > 0, diagonal, 1.0))

    def solve(self, objective: Objective) -> Solution:
        return self._finish(objective, self._approach(objective)[0])

    def returns_to(self, objective: Objective, solution: Solution, goal: Goal) -> Array:
        thetas = self._approach(objective)
        returns = goal.is_reached(thetas) & np.all((thetas == 0) == (goal.theta == 0), axis=1)
        for item in np.flatnonzero(~returns):
            returns[item] = self.is_same(
                self._finish(objective[[item]], thetas[item]), solution, goal
            )
        return returns

    def _approach(self, objective: Objective) -> Array:
        return approach_in_stages(objective, self.likelihood.start, self.stages, self._curvatures)

    def _finish(self, objective: Objective, theta: Array) -> Solution:
        return Solution(finish(objective, theta, self.stages[-1], self._curvatures))
