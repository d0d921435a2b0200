"""The smooth, unconstrained problem that MLE and MAP pose."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from acss_ppl.arrays import Array
from acss_ppl.estimators.problem import Problem, Solution
from acss_ppl.estimators.solvers.descent import minimize
from acss_ppl.estimators.solvers.face import Face, settle
from acss_ppl.estimators.solvers.objective import Goal, Objective
from acss_ppl.likelihood.likelihood import Likelihood

_LOOSE = 1e-2


class SmoothProblem(Problem):
    def solve(self, objective: Objective) -> Solution:
        theta = self._descend(objective, None)[0]
        return Solution(settle(objective, theta, Face(np.arange(theta.size))))

    def returns_to(self, objective: Objective, solution: Solution, goal: Goal) -> Array:
        return goal.is_reached(self._descend(objective, goal))

    def _descend(self, objective: Objective, goal: Goal | None) -> Array:
        # The perturbed objective is often unbounded below: look next to the unperturbed fit.
        # A canonical family needs no such help, and so its solver sees x through the objective alone.
        near = from_the_start(
            self.likelihood, objective if self.is_canonical else objective.untilted()
        )
        return minimize(objective, near, goal=goal)


def from_the_start(likelihood: Likelihood, objective: Objective) -> Array:
    """A rough minimum of each objective, from the model's initial point."""
    theta = likelihood.start + likelihood.symmetry_breaking
    direct = likelihood.graphs.in_likelihood
    if not direct.all():
        # Fitted together, a centred hierarchy falls into its funnel. Come from the wide end:
        # barely pooled effects first, then their hyperparameters.
        theta = minimize(
            replace(objective, prior_weight=0.01), theta, np.flatnonzero(direct), tolerance=_LOOSE
        )
        theta = minimize(objective, theta, np.flatnonzero(~direct), tolerance=_LOOSE)
    return minimize(objective, theta, tolerance=_LOOSE)
