"""L-BFGS on many problems at once. Each one's path depends on that problem alone."""

from __future__ import annotations

from collections import deque
from collections.abc import Callable

import numpy as np

from acss_ppl.base.arrays import Array, row_dot
from acss_ppl.base.parallel import stop_if_cancelled

Evaluate = Callable[[Array, Array], tuple[Array, Array]]
"""From the numbers of some problems, and a point for each, to their values and gradients."""

_MEMORY = 10
_SHORTENING = 0.3
_LONGEST_LOG_STEP = 1.5
"""A scale's objective is flat near zero and steep beyond the fit, so a full step overshoots."""


def descend(
    evaluate: Evaluate,
    start: Array,
    precondition: Callable[[Array], Array],
    is_on_a_log_scale: Array,
    tolerance: float,
    most_steps: int,
) -> tuple[Array, Array]:
    """The points reached, and their values. A problem stops once its squared distance from the
    minimum, in standard errors, seems below `tolerance`.

    `precondition` multiplies gradients, one a row, by a rough inverse Hessian.
    """
    points, live = start.copy(), np.arange(len(start))
    values, gradient = evaluate(live, points)
    live = live[np.isfinite(values)]
    gradient, length = gradient[live], np.ones(live.size)
    history: deque[tuple[Array, Array, Array]] = deque(maxlen=_MEMORY)
    for _ in range(most_steps):
        stop_if_cancelled()
        step = -_inverse_hessian_times(gradient, history, precondition)
        reach = np.abs(step[:, is_on_a_log_scale]).max(axis=1, initial=1e-300)
        length = np.minimum(length, _LONGEST_LOG_STEP / reach)
        step *= length[:, None]
        going = -row_dot(step, gradient) > tolerance
        if not going.all():
            live, step, gradient, length = live[going], step[going], gradient[going], length[going]
            history = deque(((s[going], y[going], w[going]) for s, y, w in history), _MEMORY)
        if live.size == 0:
            break
        new_values, new_gradient = evaluate(live, points[live] + step)
        pays = new_values < values[live]
        change = np.where(pays[:, None], new_gradient - gradient, 0.0)
        curvature = row_dot(step, change)
        is_convex = curvature > 1e-3 * np.abs(row_dot(step, gradient))
        history.append((step, change, is_convex / np.where(is_convex, curvature, 1.0)))
        points[live[pays]] += step[pays]
        values[live[pays]] = new_values[pays]
        gradient = gradient + change
        length = np.where(pays, np.where(is_convex, 1.0, 2 * length), _SHORTENING * length)
    return points, values


def _inverse_hessian_times(
    gradient: Array,
    history: deque[tuple[Array, Array, Array]],
    precondition: Callable[[Array], Array],
) -> Array:
    """Nocedal's two loops. A step that taught nothing has weight zero."""
    shares = []
    for step, change, weight in reversed(history):
        shares.append(weight * row_dot(step, gradient))
        gradient = gradient - shares[-1][:, None] * change
    product = precondition(gradient)
    for (step, change, weight), share in zip(history, reversed(shares), strict=True):
        product = product + (share - weight * row_dot(change, product))[:, None] * step
    return product
