"""Preconditioned L-BFGS on a batch of functions, for where Hessians cost too much.

Each step is θ ← θ − t Bg. The matrix B starts as the caller's rough inverse Hessian, and is corrected
by the last few steps and the changes in the gradient that they brought. See Nocedal and Wright (2006),
*Numerical Optimization*, section 7.2.

There is no inner line search. Each iteration evaluates every unfinished function once, and a step
that fails is tried shorter in the next, so that one hard function never makes the others wait.
"""

from __future__ import annotations

from collections import deque
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from acss_ppl.base.arrays import Array, row_dot
from acss_ppl.base.parallel import stop_if_cancelled
from acss_ppl.engine.optimize.minimum import Evaluate, Minimum, Status, at_the_start

_MEMORY = 10
_SHORTENING = 0.3
_MAX_LOG_STEP = 1.5
"""A loss is flat in the log of a small scale and steep beyond the fit, so a full step overshoots."""
_MIN_CURVATURE = 1e-3
"""A step corrects B only if the slope along it rose by this share of itself."""


class _Correction(NamedTuple):
    """One past step of each unfinished function."""

    steps: Array
    """s, of shape (k, d)."""
    changes: Array
    """y, the change in the gradient."""
    weights: Array
    """ρ = 1 / sᵀy, of shape (k,); zero for a step that failed or showed no positive curvature."""

    def of(self, is_kept: Array) -> _Correction:
        """Return this L-BFGS correction pair for only those functions of the batch that `is_kept` marks."""
        return _Correction(self.steps[is_kept], self.changes[is_kept], self.weights[is_kept])


@np.errstate(all="ignore")
def quasi_newton(
    evaluate: Evaluate,
    start: Array,
    precondition: Callable[[Array], Array],
    *,
    tolerance: float,
    max_steps: int,
    is_log_scale: Array | None = None,
) -> Minimum:
    """Minimise each function of a batch by L-BFGS.

    Parameters
    ----------
    evaluate
        Gives the functions' values and gradients.
    start
        One point for each function, of shape (m, d).
    precondition
        Multiplies gradients, of shape (k, d), by one rough positive definite inverse Hessian.
    tolerance
        A function has converged when gᵀBg is at most this. It has stalled when a step has been
        shortened until it promises no more.
    max_steps
        The most evaluations of any function after the first.
    is_log_scale
        Marks the d variables that are logarithms or logits. No step moves one by more than 1.5.

    Returns
    -------
    Minimum
        The points reached, and why each search ended. A failure raises nothing: read `status`.
    """
    minimum, gradients = at_the_start(evaluate, start)
    log_scales = np.flatnonzero([] if is_log_scale is None else is_log_scale)
    # Until a search ends for another reason, its status is OUT_OF_STEPS.
    active = np.flatnonzero(minimum.status == Status.OUT_OF_STEPS)
    gradients = gradients[active]
    lengths = np.ones(active.size)
    history: deque[_Correction] = deque(maxlen=_MEMORY)
    for n_steps in range(max_steps + 1):
        stop_if_cancelled()
        directions = -_inverse_hessian_times(gradients, history, precondition)
        decrements = -row_dot(directions, gradients)
        largest_log_steps = np.abs(directions[:, log_scales]).max(axis=1, initial=1e-300)
        lengths = np.minimum(lengths, _MAX_LOG_STEP / largest_log_steps)

        is_finite = np.isfinite(decrements)
        minimum.decrements[active] = np.where(is_finite, np.abs(decrements), np.inf)
        minimum.status[active] = np.select(
            [~is_finite, lengths * decrements > tolerance, np.abs(decrements) <= tolerance],
            [Status.NOT_FINITE, Status.OUT_OF_STEPS, Status.CONVERGED],
            Status.STALLED,
        )
        goes_on = minimum.status[active] == Status.OUT_OF_STEPS
        if n_steps == max_steps or not goes_on.any():
            break
        if not goes_on.all():
            active = active[goes_on]
            directions = directions[goes_on]
            gradients = gradients[goes_on]
            lengths = lengths[goes_on]
            history = deque((correction.of(goes_on) for correction in history), _MEMORY)

        steps = lengths[:, None] * directions
        values, new_gradients = evaluate(active, minimum.points[active] + steps)
        is_lower = np.isfinite(values) & (values < minimum.values[active])
        minimum.points[active[is_lower]] += steps[is_lower]
        minimum.values[active[is_lower]] = values[is_lower]

        changes = np.where(is_lower[:, None], new_gradients - gradients, 0.0)
        curvatures = row_dot(steps, changes)
        is_convex = curvatures > _MIN_CURVATURE * np.abs(row_dot(steps, gradients))
        history.append(_Correction(steps, changes, np.where(is_convex, 1 / curvatures, 0.0)))
        gradients = gradients + changes
        lengths = np.select([is_convex, is_lower], [1.0, 2 * lengths], _SHORTENING * lengths)
    return minimum


def _inverse_hessian_times(
    gradients: Array, history: deque[_Correction], precondition: Callable[[Array], Array]
) -> Array:
    """Return Bg by the two-loop recursion: algorithm 7.4 of Nocedal and Wright."""
    alphas = []
    for steps, changes, weights in reversed(history):
        alphas.append(weights * row_dot(steps, gradients))
        gradients = gradients - alphas[-1][:, None] * changes
    products = precondition(gradients)
    for (steps, changes, weights), alpha in zip(history, reversed(alphas), strict=True):
        beta = weights * row_dot(changes, products)
        products = products + (alpha - beta)[:, None] * steps
    return products
