"""Minimises L(θ; x) + bᵀθ + P(β), where P is not smooth and β holds k of the d coordinates of θ.

With g the gradient in β and t a step for each coordinate, a proximal gradient step is

    β ← argmin over β′ of P(β′) + Σ (β′ⱼ − βⱼ + tⱼgⱼ)² / 2tⱼ,

which gives exact zeros. The steps have Barzilai and Borwein's length, as in Wright, Nowak and
Figueiredo (2009), *IEEE Transactions on Signal Processing* 57(7). They alternate with Newton's method
in the other coordinates. Once the zeros are known, `settle` makes the solution exact.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Protocol

import numpy as np

from acss_ppl.base.arrays import Array, row_dot
from acss_ppl.conditioning.estimators.solvers.descent import minimize
from acss_ppl.conditioning.estimators.solvers.face import Face, Stationary, settle
from acss_ppl.conditioning.estimators.solvers.objective import Objective

_MAX_FACES = 60
"""Sets of zeros that `finish` tries before it reports failure."""
_STEPS_A_ROUND = 60
_SUFFICIENT_SHARE = 1e-4
"""A proximal step must bring this share of its predicted fall."""
_NEGLIGIBLE_STEP = 1e-9
_NEGLIGIBLE_ROUND = 1e-5
"""Falls in the objective below which the steps, and then the rounds, stop."""


class Shrinkage(Protocol):
    """A term P that is not smooth, on the coordinates `on`. Each `beta` has shape (m, k)."""

    @property
    def on(self) -> Array:
        """The positions of β in θ."""

    def value(self, beta: Array) -> Array:
        """Return P for each row."""

    def enter(self, beta: Array) -> Array:
        """Return nearby points where P is finite."""

    def even_out(self, curvatures: Array) -> Array:
        """Return the k curvatures, made equal wherever `shrink` needs equal steps."""

    def shrink(self, beta: Array, target: Array, steps: Array) -> Array:
        """Return the proximal point of `target`, with P linearised in the magnitudes at `beta`."""

    def face(self, theta: Array) -> Face:
        """Return the face on which one θ lies."""

    def is_optimal(self, theta: Array, score: Array) -> bool:
        """Return whether the first-order conditions hold off the face too, given the gradient."""


def approach_in_stages(
    objective: Objective, start: Array, stages: Sequence[Shrinkage], curvatures: Array
) -> Array:
    """Return a near solution for each data set, of shape (m, d).

    The search starts from `start` with β = 0, and solves with each term of `stages` in turn.
    `curvatures` are rough second derivatives in β, which set the steps' relative sizes.
    """
    on = stages[0].on
    theta = np.tile(start, (len(objective), 1))
    theta[:, on] = 0
    for term in stages:
        theta[:, on] = term.enter(theta[:, on])
        theta = _approach(objective, theta, term, curvatures)
    return theta


def finish(objective: Objective, theta: Array, term: Shrinkage, curvatures: Array) -> Stationary:
    """Return the exact solution for one data set, from a point that `approach_in_stages` reached.

    If the face of that point holds no solution, further proximal steps choose another. If none does, the
    result has a `weakest` direction, which marks it as no SSOSP; on success that is None.
    """
    for _ in range(_MAX_FACES):
        point = settle(objective, theta, term.face(theta))
        keeps_signs = np.all(point.theta[term.on] * theta[term.on] >= 0)
        _, (score,) = objective.value_and_score(point.theta[None])
        if point.weakest is None and keeps_signs and term.is_optimal(point.theta, score):
            return point
        last_theta = theta
        nearer = _best_towards(objective, theta, point.theta, term)
        (theta,) = _approach(objective, nearer, term, curvatures, rounds=2)
        # Stuck, or run off to infinity or NaN.
        if np.array_equal(theta, last_theta) or not np.abs(theta).max() < 1e100:
            break
    # If only the signs or the zeros were wrong, no direction failed. |θ| then stands in for one: it serves
    # only to choose the variables that the message names, which are those with the largest entries.
    return replace(point, weakest=np.abs(theta) if point.weakest is None else point.weakest)


@np.errstate(all="ignore")
def _approach(
    objective: Objective, start: Array, term: Shrinkage, curvatures: Array, rounds: int = 8
) -> Array:
    """Alternate between Newton's method in the smooth coordinates and proximal steps in β."""
    theta = np.array(np.broadcast_to(start, objective.tilt.shape))
    smooth = np.setdiff1d(np.arange(theta.shape[1]), term.on)
    active = np.arange(len(theta))
    for _ in range(rounds):
        unfinished = objective[active]
        fitted = minimize(unfinished, theta[active], smooth, tolerance=1e-6).points
        theta[active], falls = _proximal_steps(unfinished, fitted, term, curvatures)
        active = active[falls > _NEGLIGIBLE_ROUND]
        if active.size == 0:
            break
    return theta


def _proximal_steps(
    objective: Objective, theta: Array, term: Shrinkage, curvatures: Array
) -> tuple[Array, Array]:
    """Move `theta` in place by one round of steps in β, and return it with each objective's fall."""
    on = term.on
    values, scores = objective.value_and_score(theta)
    values += term.value(theta[:, on])
    first_values = values.copy()
    lengths = np.ones(len(theta))
    active = np.flatnonzero(np.isfinite(values))
    for _ in range(_STEPS_A_ROUND):
        length = lengths[active]
        steps = length[:, None] / curvatures
        trials = theta[active]
        beta = trials[:, on]
        gradients = scores[active][:, on]
        trials[:, on] = term.shrink(beta, beta - steps * gradients, steps)
        trial_values, trial_scores = objective[active].value_and_score(trials)
        trial_values += term.value(trials[:, on])

        moves = trials[:, on] - beta
        squared_sizes = row_dot(moves * curvatures, moves)
        predicted_falls = squared_sizes / length
        is_accepted = trial_values <= values[active] - _SUFFICIENT_SHARE * predicted_falls
        accepted = active[is_accepted]
        theta[accepted] = trials[is_accepted]
        values[accepted] = trial_values[is_accepted]
        scores[accepted] = trial_scores[is_accepted]

        secant_curvatures = row_dot(moves, trial_scores[:, on] - gradients)
        spectral = np.where(secant_curvatures > 0, squared_sizes / secant_curvatures, 2 * length)
        shortened = np.clip(np.nan_to_num(spectral), length / 100, length / 2)
        lengths[active] = np.where(is_accepted, spectral, shortened)
        active = active[~(predicted_falls < _NEGLIGIBLE_STEP)]
        if active.size == 0:
            break
    return theta, first_values - values


@np.errstate(all="ignore")
def _best_towards(objective: Objective, theta: Array, target: Array, term: Shrinkage) -> Array:
    """Return the best of a few points on the way to `target`, with no coefficient passing zero."""
    on = term.on
    crossings = theta[on] / (theta[on] - target[on])
    first_crossing = crossings[crossings > 0].min(initial=1.0) * (1 + 1e-12)
    shares = np.array([0, first_crossing, 1 / 16, 1 / 4, 1 / 2, 1])
    points = theta + shares[:, None] * (target - theta)
    # A coefficient that would change its sign stops at zero.
    points[:, on] *= points[:, on] * theta[on] > 0
    values, _ = objective[np.zeros(len(points), int)].value_and_score(points)
    values = values + term.value(points[:, on])
    return points[np.argmin(np.where(np.isfinite(values), values, np.inf))]
