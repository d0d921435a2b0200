"""Sparse solutions by proximal gradient steps, finished by Newton's method on the support."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Protocol

import numpy as np

from acss_ppl.base.arrays import Array, row_dot
from acss_ppl.conditioning.estimators.solvers.descent import minimize
from acss_ppl.conditioning.estimators.solvers.face import Face, Stationary, settle
from acss_ppl.conditioning.estimators.solvers.objective import Objective

_MAX_ROUNDS = 60
_STEPS_A_ROUND = 60


class Shrinkage(Protocol):
    """A non-smooth term on the coordinates `on`. Arrays `beta` hold those, one item a row."""

    @property
    def on(self) -> Array: ...

    def value(self, beta: Array) -> Array: ...

    def enter(self, beta: Array) -> Array:
        """A nearby point where the term is finite."""

    def even_out(self, curvatures: Array) -> Array:
        """Curvatures made equal wherever `shrink` needs equal steps."""

    def shrink(self, beta: Array, target: Array, steps: Array) -> Array:
        """The proximal point of `target`, with the term linearised in magnitudes at `beta`."""

    def face(self, theta: Array) -> Face: ...

    def is_optimal(self, theta: Array, score: Array) -> bool:
        """Whether the conditions that Newton's method on the face cannot see hold too."""


def approach_in_stages(
    objective: Objective, start: Array, stages: Sequence[Shrinkage], curvatures: Array
) -> Array:
    """From zero coefficients, follow each term in turn."""
    theta, on = np.tile(start, (len(objective), 1)), stages[0].on
    theta[:, on] = 0
    for term in stages:
        theta[:, on] = term.enter(theta[:, on])
        theta = _approach(objective, theta, term, curvatures)
    return theta


def _approach(
    objective: Objective, start: Array, term: Shrinkage, curvatures: Array, rounds: int = 8
) -> Array:
    """Alternate between the shrunk coordinates and the others, for a whole batch."""
    theta = np.array(np.broadcast_to(start, objective.tilt.shape))
    others = np.setdiff1d(np.arange(theta.shape[1]), term.on)
    live = np.arange(len(theta))
    with np.errstate(all="ignore"):
        for _ in range(rounds):
            some = objective[live]
            theta[live], gain = _proximal_steps(
                some, minimize(some, theta[live], others, tolerance=1e-6).points, term, curvatures
            )
            live = live[gain > 1e-5]
            if live.size == 0:
                break
    return theta


def _proximal_steps(
    objective: Objective, theta: Array, term: Shrinkage, curvatures: Array
) -> tuple[Array, Array]:
    on = term.on
    value, score = objective.value_and_score(theta)
    value += term.value(theta[:, on])
    first, rate, live = value.copy(), np.ones(len(theta)), np.flatnonzero(np.isfinite(value))
    for _ in range(_STEPS_A_ROUND):
        trial, steps = theta[live], rate[live, None] / curvatures
        beta, pull = trial[:, on], score[live][:, on]
        trial[:, on] = term.shrink(beta, beta - steps * pull, steps)
        new_value, new_score = objective[live].value_and_score(trial)
        new_value += term.value(trial[:, on])
        move = trial[:, on] - beta
        size, bend = row_dot(move * curvatures, move), row_dot(move, new_score[:, on] - pull)
        promised = size / rate[live]
        better = new_value <= value[live] - 1e-4 * promised
        # Barzilai and Borwein's step length; a step that did not pay is tried shorter.
        spectral = np.where(bend > 0, size / bend, 2 * rate[live])
        rate[live] = np.where(
            better, spectral, np.clip(np.nan_to_num(spectral), rate[live] / 100, rate[live] / 2)
        )
        won = live[better]
        theta[won], value[won], score[won] = trial[better], new_value[better], new_score[better]
        live = live[~(promised < 1e-9)]
        if live.size == 0:
            break
    return theta, first - value


def finish(objective: Objective, theta: Array, term: Shrinkage, curvatures: Array) -> Stationary:
    """An exact solution for one data set, from a point that `approach_in_stages` reached."""
    for _ in range(_MAX_ROUNDS):
        found = settle(objective, theta, term.face(theta))
        same_signs = np.all(found.theta[term.on] * theta[term.on] >= 0)
        score = objective.value_and_score(found.theta[None])[1][0]
        if found.weakest is None and same_signs and term.is_optimal(found.theta, score):
            return found
        nearer = _best_towards(objective, theta, found.theta, term)
        theta, before = _approach(objective, nearer, term, curvatures, rounds=2)[0], theta
        if np.array_equal(theta, before) or not np.abs(theta).max() < 1e100:
            break
    return replace(found, weakest=np.abs(theta) if found.weakest is None else found.weakest)


def _best_towards(objective: Objective, theta: Array, target: Array, term: Shrinkage) -> Array:
    """The best of some points on the way to `target`; a coordinate that would change sign stops at zero."""
    on = term.on
    with np.errstate(all="ignore"):
        crossings = theta[on] / (theta[on] - target[on])
        first = crossings[crossings > 0].min(initial=1.0) * (1 + 1e-12)
        points = theta + np.array([0, first, 1 / 16, 1 / 4, 1 / 2, 1])[:, None] * (target - theta)
        points[:, on] *= points[:, on] * theta[on] > 0
        values = objective[np.zeros(len(points), int)].value_and_score(points)[0] + term.value(
            points[:, on]
        )
    return points[np.argmin(np.where(np.isfinite(values), values, np.inf))]
