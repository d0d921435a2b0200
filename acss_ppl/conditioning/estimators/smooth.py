"""The smooth, unconstrained problem that MLE and MAP pose."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property, partial

import numpy as np

from acss_ppl.base.arrays import Array, generic_direction
from acss_ppl.conditioning.estimators.problem import Problem, Solution
from acss_ppl.conditioning.estimators.solvers.descent import minimize
from acss_ppl.conditioning.estimators.solvers.face import Face, settle
from acss_ppl.conditioning.estimators.solvers.objective import Goal, Objective
from acss_ppl.model.likelihood.likelihood import Likelihood
from acss_ppl.model.likelihood.loss import Loss
from acss_ppl.model.likelihood.starts import best_start

LOOSE = 1e-2
_MOST_REDUCTIONS = 4
_ROUGH_STEPS = 8


class SmoothProblem(Problem):
    def solve(self, objective: Objective) -> Solution:
        theta = self._descend(objective, None)[0]
        return Solution(settle(objective, theta, Face(np.arange(theta.size))))

    def returns_to(self, objective: Objective, solution: Solution, goal: Goal) -> Array:
        return goal.is_reached(self._descend(objective, goal))

    def default_noise(self, x: Array, plain: Solution, root: Array) -> float:
        """Less than usual where the loss is far from quadratic over the noise's reach.

        Along a curved ridge, as with correlated non-centred effects, noise sized by the Hessian can carry
        the fit far away. Fixed trial noises show that; the real one is not among them.
        The choice looks at `x`, as the Hessian does; the study `chosen-noise` measures the level.
        """
        noise, theta = self.base_noise, plain.point.theta
        # Each trial is a typical noise, plus three standard deviations on one variable.
        leading = root[[parameter.start for parameter in self.likelihood.parameters]]
        pushes = 3 * leading / np.linalg.norm(leading, axis=1, keepdims=True)
        trials = np.vstack([pushes, -pushes]) + generic_direction(theta.size)
        starts, data = np.tile(theta, (len(trials), 1)), np.tile(x, (len(trials), 1))
        for _ in range(_MOST_REDUCTIONS):
            objective = self.objective(data, noise * trials @ root.T)
            ends = minimize(objective, starts, tolerance=1e-5, max_steps=30)
            # A search that did not converge is charged the fall that it still expected.
            gains = objective.value_and_score(starts)[0] - ends.values + ends.decrements / 2
            if_quadratic = np.sum((noise * trials) ** 2, axis=1) / 2
            if np.all(gains < 2 * if_quadratic):
                break
            noise /= np.sqrt(2)
        return noise

    @cached_property
    def _thinned(self) -> tuple[Loss, Array] | None:
        # With no priors, a category that the few rows miss would have no fit at all.
        return self.loss.thinned if self.loss.has_priors and not self.is_canonical else None

    def _descend(self, objective: Objective, goal: Goal | None) -> Array:
        if self._thinned is not None:
            # Any start will do that is a fixed function of the data. This one costs little.
            loss, entries = self._thinned
            share = entries.size / objective.x.shape[1]
            few = Objective(loss, objective.x[:, entries], 0 * objective.tilt, prior_weight=share)
            start = from_the_start(self.likelihood, few)
            # The few rows may miss a rare category, and then only the whole loss can finish.
            near = minimize(
                objective, start, goal=goal, max_steps=_ROUGH_STEPS, subsample=few
            ).points
        else:
            # The perturbed objective is often unbounded below: look next to the unperturbed fit. A
            # canonical family needs no such help, and so its solver sees x through the objective alone.
            first = objective if self.is_canonical else objective.untilted()
            near = from_the_start(self.likelihood, first)
        return minimize(objective, near, goal=goal).points


def _loss_at(objective: Objective, item: int, points: Array) -> Array:
    return objective[np.full(len(points), item)].value_and_score(points)[0]


def from_the_start(likelihood: Likelihood, objective: Objective) -> Array:
    """A rough minimum of each objective, from the model's initial point."""
    theta = np.tile(likelihood.start + likelihood.symmetry_breaking, (len(objective), 1))
    for item in np.flatnonzero(~np.isfinite(objective.value_and_score(theta)[0])).tolist():
        theta[item] = best_start(partial(_loss_at, objective, item), likelihood.other_starts)
    direct = likelihood.graphs.in_likelihood
    if not direct.all():
        # Fitted together, a centred hierarchy falls into its funnel. Come from the wide end:
        # barely pooled effects first, then their hyperparameters.
        theta = minimize(
            replace(objective, prior_weight=0.01), theta, np.flatnonzero(direct), tolerance=LOOSE
        ).points
        theta = minimize(objective, theta, np.flatnonzero(~direct), tolerance=LOOSE).points
    return minimize(objective, theta, tolerance=LOOSE).points
