"""Minimises the perturbed objectives of many data sets over some coordinates of θ.

The exact Hessian makes the steps free of the parameters' units, and decides convergence. Between
Hessians only gradients are needed, which keeps one fresh solve for each copy cheap.

The result is only a candidate. Whatever its status, a fit counts as an SSOSP only once `settle` has
verified it, and a fresh solve only once it has reached its `Goal`.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from acss_ppl.base.arrays import Array, batches
from acss_ppl.conditioning.estimators.solvers.objective import Goal, Objective
from acss_ppl.engine.optimize import DenseHessian, Minimum, Status, newton

_HESSIAN_ENTRIES_A_BATCH = 1 << 21
_MIN_STEPS_A_HESSIAN = 4


def minimize(
    objective: Objective,
    start: Array,
    free: Array | None = None,
    *,
    tolerance: float = 1e-8,
    goal: Goal | None = None,
    max_steps: int = 300,
    subsample: Objective | None = None,
) -> Minimum:
    """Minimise each of m objectives by Newton's method.

    Parameters
    ----------
    start
        One θ of shape (d,), or one for each objective.
    free
        The positions in θ that may move; by default all.
    tolerance, max_steps
        As for `newton`.
    goal
        A known solution. A search stops once it is that near.
    subsample
        The same objectives on some of the rows. Their Hessians are scaled up and used instead.

    Returns
    -------
    Minimum
        Its points are whole θs, of shape (m, d). Where nothing is free, or the start is at the goal,
        the objective is not evaluated and its value is NaN.
    """
    thetas = np.array(np.broadcast_to(start, objective.tilt.shape))
    count, size = thetas.shape
    free = np.arange(size) if free is None else free
    whole = Minimum(
        thetas, np.full(count, np.nan), np.full(count, Status.CONVERGED), np.zeros(count)
    )
    if free.size == 0:
        return whole
    unsolved = np.arange(count) if goal is None else np.flatnonzero(~goal.is_reached(thetas))
    for part in batches(unsolved.size, free.size**2, _HESSIAN_ENTRIES_A_BATCH):
        items = part if unsolved.size == count else unsolved[part]  # A slice copies no data.
        restricted = _Restriction(objective[items], thetas[items], free)
        for_hessians = (
            restricted if subsample is None else _Restriction(subsample[items], thetas[items], free)
        )
        minimum = _minimize_batch(restricted, for_hessians, tolerance, goal, max_steps)
        # `points` held only the free coordinates. Write the whole θs into these rows of the result.
        whole.put(items, replace(minimum, points=restricted.thetas(slice(None), minimum.points)))
    return whole


class _Restriction:
    """Objectives as functions of the coordinates `free`, with the others as they are in `starts`."""

    def __init__(self, objective: Objective, starts: Array, free: Array) -> None:
        self.objective = objective
        self.starts = starts
        self.free = free

    def thetas(self, items: Array | slice, points: Array) -> Array:
        """Return the whole θ of the data sets `items`: their starts, with `points` in the free
        coordinates.
        """
        thetas = self.starts[items].copy()
        thetas[:, self.free] = points
        return thetas

    def evaluate(self, items: Array, points: Array) -> tuple[Array, Array]:
        """Return the objectives of the data sets `items` at `points`, and gradients in the free
        coordinates.
        """
        values, scores = self._of(items).value_and_score(self.thetas(items, points))
        return values, scores[:, self.free]

    def hessians(self, items: Array, points: Array) -> Array:
        """Return the Hessians of the data sets `items` at `points`, of shape (items, free, free)."""
        return self._of(items).hessian(self.thetas(items, points), self.free)

    def _of(self, items: Array) -> Objective:
        return self.objective if items.size == len(self.objective) else self.objective[items]


def _minimize_batch(
    restricted: _Restriction,
    for_hessians: _Restriction,
    tolerance: float,
    goal: Goal | None,
    max_steps: int,
) -> Minimum:
    """Minimise a batch of objectives by Newton's method, reusing each Hessian for several steps.

    `for_hessians` may hold only some of the rows, and its Hessians are then scaled up. A data set that
    reaches `goal` stops early.
    """
    start = restricted.starts[:, restricted.free]
    share_of_rows = for_hessians.objective.x.shape[1] / restricted.objective.x.shape[1]
    # A Hessian-vector product costs about two gradients, so this spends as much on each.
    n_products = min(restricted.free.size, restricted.objective.loss.hessian_cost)
    curvature = DenseHessian(
        lambda items, points: for_hessians.hessians(items, points) / share_of_rows,
        start.shape,
        refresh_every=max(_MIN_STEPS_A_HESSIAN, 2 * n_products),
        refresh_below=tolerance,
    )
    return newton(
        restricted.evaluate,
        start,
        curvature,
        tolerance=tolerance,
        max_steps=max_steps,
        is_done=None
        if goal is None
        else lambda items, points: goal.is_reached(restricted.thetas(items, points)),
    )
