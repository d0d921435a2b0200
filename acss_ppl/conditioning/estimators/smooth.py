"""The smooth, unconstrained problem that `MLE` and `MAP` pose: θ̂ = argmin L(θ; x) + bᵀθ.

This is the original aCSS of Barber and Janson (2022), reviewed in section 2.1 of the paper. The solver
is Newton's method from a start that is a fixed function of the data. A fresh solve on a copy takes the
very same steps, and differs only in stopping once it is next to θ̂. A solve that does not converge is
no SSOSP, or does not reach θ̂: the fit then gives p = 1, or the copy stays where it was.
"""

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

ROUGH_TOLERANCE = 1e-2
"""For a fit that only starts another: a tenth of a standard error, squared."""
_MAX_NOISE_REDUCTIONS = 4
"""Each halves the noise's variance, so τ falls to a quarter at the least."""
_MAX_FALL_RATIO = 2
"""A trial noise that lowers the objective by this multiple of a quadratic's fall is too large."""
_STEPS_WITH_A_SUBSAMPLE = 8
_WEAK_PRIOR_WEIGHT = 0.01


class SmoothProblem(Problem):
    """A loss that is smooth in all of θ, with no constraint."""

    def solve(self, objective: Objective) -> Solution:
        """Return the local minimum that the fixed start leads to."""
        (theta,) = self._descend(objective, None)
        return Solution(settle(objective, theta, Face(np.arange(theta.size))))

    def returns_to(self, objective: Objective, solution: Solution, goal: Goal) -> Array:
        """Return whether each data set's fresh solve reaches `goal`. All run as one batch."""
        return goal.is_reached(self._descend(objective, goal))

    def default_noise(self, x: Array, unperturbed: Solution, hessian_root: Array) -> float:
        """Return τ, lowered where the loss is far from quadratic over the noise's reach.

        Along a curved ridge, as with correlated non-centred effects, noise sized by the Hessian can
        carry the fit far away. Under a noise b = τ·root·z, a quadratic objective would fall by
        ‖τz‖²/2. Fixed trial values of z are held to that; the real one is not among them. The choice
        looks at `x`, as the Hessian does, and the study `chosen-noise` measures the level.
        """
        theta = unperturbed.point.theta
        # Each trial is a typical noise, plus three standard deviations on one variable.
        leading = hessian_root[[parameter.start for parameter in self.likelihood.parameters]]
        pushes = 3 * leading / np.linalg.norm(leading, axis=1, keepdims=True)
        trials = np.vstack([pushes, -pushes]) + generic_direction(theta.size)
        starts = np.tile(theta, (len(trials), 1))
        data = np.tile(x, (len(trials), 1))
        tau = self.base_noise
        for _ in range(_MAX_NOISE_REDUCTIONS):
            objective = self.objective(data, tau * trials @ hessian_root.T)
            ends = minimize(objective, starts, tolerance=1e-5, max_steps=30)
            # A search that did not converge is charged the fall that it still expected.
            falls = objective.value_and_score(starts)[0] - ends.values + ends.decrements / 2
            quadratic_falls = np.sum((tau * trials) ** 2, axis=1) / 2
            if np.all(falls < _MAX_FALL_RATIO * quadratic_falls):
                break
            tau /= np.sqrt(2)
        return tau

    @cached_property
    def _thinned(self) -> tuple[Loss, Array] | None:
        """The loss on a subsample of the rows, and their entries in x, for a cheap start; or None."""
        # With no priors, a category that the few rows miss would have no fit at all.
        return self.loss.thinned if self.loss.has_priors and not self.is_canonical else None

    def _descend(self, objective: Objective, goal: Goal | None) -> Array:
        """Minimise each data set's perturbed objective from a rough start; return θ̂, (data sets, d).

        With a `goal`, a search stops as soon as it has reached that point.
        """
        if self._thinned is not None:
            start = self._start_from_a_subsample(objective, goal, *self._thinned)
        elif self.is_canonical:
            # In a canonical exponential family all copies share the perturbed objective, and none is
            # solved afresh. So the start must not depend on x in any other way.
            start = rough_minimum(self.likelihood, objective)
        else:
            # The perturbed objective is often unbounded below, so look next to the unperturbed fit.
            start = rough_minimum(self.likelihood, objective.untilted())
        return minimize(objective, start, goal=goal).points

    def _start_from_a_subsample(
        self, objective: Objective, goal: Goal | None, loss: Loss, entries: Array
    ) -> Array:
        """Fit some of the rows, and then take a few steps on all of them with those rows' Hessian.

        The subsample may miss a rare category, so only the whole Hessian can finish.
        """
        share = entries.size / objective.x.shape[1]
        subsample = Objective(loss, objective.x[:, entries], 0 * objective.tilt, prior_weight=share)
        start = rough_minimum(self.likelihood, subsample)
        return minimize(
            objective, start, goal=goal, max_steps=_STEPS_WITH_A_SUBSAMPLE, subsample=subsample
        ).points


def rough_minimum(likelihood: Likelihood, objective: Objective) -> Array:
    """Return a rough minimum of each objective, of shape (m, d), from the model's initial point."""
    theta = np.tile(likelihood.start + likelihood.symmetry_breaking, (len(objective), 1))
    values, _ = objective.value_and_score(theta)
    for item in np.flatnonzero(~np.isfinite(values)).tolist():
        theta[item] = best_start(partial(_values_at, objective, item), likelihood.other_starts)
    # False for the entries of θ that only other priors read, which are hyperparameters.
    in_likelihood = likelihood.graphs.in_likelihood
    if not in_likelihood.all():
        # Fitted together, a centred hierarchy falls into its funnel. Come from the wide end:
        # barely pooled effects first, then their hyperparameters.
        barely_pooled = replace(objective, prior_weight=_WEAK_PRIOR_WEIGHT)
        effects = np.flatnonzero(in_likelihood)
        hyperparameters = np.flatnonzero(~in_likelihood)
        theta = minimize(barely_pooled, theta, effects, tolerance=ROUGH_TOLERANCE).points
        theta = minimize(objective, theta, hyperparameters, tolerance=ROUGH_TOLERANCE).points
    return minimize(objective, theta, tolerance=ROUGH_TOLERANCE).points


def _values_at(objective: Objective, item: int, points: Array) -> Array:
    """Return the objective of the one data set `item` at each row of `points`."""
    return objective[np.full(len(points), item)].value_and_score(points)[0]
