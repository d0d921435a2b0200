"""Smooth minimisation of many objectives at once: BFGS, restarted from the exact Hessian.

The exact Hessian makes the steps free of the parameters' units and decides convergence. Between
restarts only gradients are needed, which is what keeps one fresh solve for each copy cheap.
"""

from __future__ import annotations

import numpy as np

from acss_ppl.base.arrays import Array, batches, row_dot
from acss_ppl.base.matrices import positive_inverse
from acss_ppl.conditioning.estimators.solvers.objective import Goal, Objective

_MAX_TRIALS = 60


def minimize(
    objective: Objective,
    start: Array,
    free: Array | None = None,
    *,
    tolerance: float = 1e-8,
    goal: Goal | None = None,
    max_steps: int = 300,
    curved_like: Objective | None = None,
) -> Array:
    """Descend from `start` in the coordinates `free`, until the Newton decrement² is below `tolerance`.

    `curved_like` is the objective of a part of the rows, whose Hessian is then scaled up and used.
    """
    theta = np.array(np.broadcast_to(start, objective.tilt.shape))
    free = np.arange(theta.shape[1]) if free is None else free
    left = np.arange(len(theta)) if goal is None else np.flatnonzero(~goal.is_reached(theta))
    if free.size:
        with np.errstate(all="ignore"):
            for part in batches(left.size, free.size**2, 1 << 21):
                items = part if left.size == len(theta) else left[part]  # A slice copies no data.
                some = objective[items]
                curved = some if curved_like is None else curved_like[items]
                theta[items] = _descend(
                    some, curved, theta[items], free, tolerance, goal, max_steps
                )
    return theta


def _descend(
    objective: Objective,
    curved: Objective,
    theta: Array,
    free: Array,
    tolerance: float,
    goal: Goal | None,
    max_steps: int,
) -> Array:
    share = curved.x.shape[1] / objective.x.shape[1]
    value, score = objective.value_and_score(theta)
    score = score[:, free]
    inverse = np.zeros((len(theta), free.size, free.size))
    lifetime = max(4, 2 * min(free.size, objective.loss.hessian_cost))
    age = np.full(len(theta), lifetime)
    live = np.flatnonzero(np.isfinite(value))
    for _ in range(max_steps):
        if goal is not None:
            live = live[~goal.is_reached(theta[live])]
        looks_done = row_dot(_times(inverse[live], score[live]), score[live]) < tolerance
        stale = live[looks_done | (age[live] >= lifetime)]
        if stale.size:
            inverse[stale] = positive_inverse(curved[stale].hessian(theta[stale], free) / share)
            age[stale] = 0
        step = -_times(inverse[live], score[live])
        slope = row_dot(step, score[live])
        going = slope < -tolerance
        live, step, slope = live[going], step[going], slope[going]
        if live.size == 0:
            break
        direction = np.zeros((live.size, theta.shape[1]))
        direction[:, free] = step
        length, new_value, new_score = _search(
            objective[live], theta[live], direction, value[live], slope
        )
        moved, stuck = length > 0, (length == 0) & (age[live] == 0)
        items, new_score = live[moved], new_score[moved][:, free]
        inverse[items] = _updated(
            inverse[items], length[moved, None] * step[moved], new_score - score[items]
        )
        theta[items] += length[moved, None] * direction[moved]
        value[items], score[items] = new_value[moved], new_score
        age[live] += np.where(moved, 1, lifetime)
        live = live[~stuck]
    return theta


def _times(matrices: Array, vectors: Array) -> Array:
    return (matrices @ vectors[:, :, None])[:, :, 0]


def _updated(inverse: Array, step: Array, change: Array) -> Array:
    curvature = row_dot(step, change)
    weight = np.where(curvature > 0, 1 / curvature, 0.0)[:, None]
    image = _times(inverse, change)
    half = weight * ((1 + weight * row_dot(change, image)[:, None]) * step / 2 - image)
    outer = half[:, :, None] * step[:, None, :]
    return inverse + outer + outer.swapaxes(1, 2)


def _search(
    objective: Objective, theta: Array, direction: Array, value: Array, slope: Array
) -> tuple[Array, Array, Array]:
    """Shorten each step until it pays; lengthen it while the objective still falls steeply."""
    best, best_value, best_score = np.zeros(len(theta)), value.copy(), np.zeros(theta.shape)
    trial, live = np.ones(len(theta)), np.arange(len(theta))
    for _ in range(_MAX_TRIALS):
        length = trial[live]
        some = objective if live.size == len(theta) else objective[live]
        new_value, new_score = some.value_and_score(theta[live] + length[:, None] * direction[live])
        enough = value[live] + 0.1 * np.minimum(length, 1) * slope[live]
        better = (new_value <= enough) & (new_value < best_value[live]) & np.isfinite(new_value)
        won = live[better]
        best[won], best_value[won], best_score[won] = (
            length[better],
            new_value[better],
            new_score[better],
        )
        # Far from the fit, in a scale's exponential wall, Newton's steps are of constant size.
        steep = (row_dot(new_score, direction[live]) < 0.1 * slope[live]) & (slope[live] < -1e4)
        longer = better & (length >= 1) & (steep | (length > 1)) & (length < 16)
        shorter = ~better & (best[live] == 0)
        overshoot = (new_value - value[live]) / (-slope[live] * length)
        trial[live] = length * np.where(
            longer, 2, np.clip(np.nan_to_num(0.5 / (1 + overshoot)), 0.1, 0.5)
        )
        live = live[longer | shorter]
        if live.size == 0:
            break
    return best, best_value, best_score
