"""Coefficients to which the data set no limit, as when every row of a factor's level is a success.

Such data are separated (Albert and Anderson, 1984): the likelihood rises for ever along some direction,
and only the priors keep the estimates finite. Newton's method on the likelihood alone shows it. At an
ordinary maximum its steps shrink to nothing. Under separation they keep moving the separated rows'
predictors by about one unit each, while the gain vanishes.
"""

from __future__ import annotations

import numpy as np

from acss_ppl.base.arrays import Array
from acss_ppl.engine.optimize import DenseHessian, newton
from acss_ppl.model.refit.residuals import FittedModel
from acss_ppl.sensitivity.estimates import MAX_SIZE

_TOLERANCE = 1e-7
"""In squared standard errors. At an ordinary maximum, a hundred more steps then go under 0.04."""
_MAX_STEPS = 60
_EXTRA_STEPS = 100
_MAX_LOSS_AHEAD = 0.01
"""In log-likelihood, after the extra steps: none, up to the error in their direction."""
_MIN_LOSS_BEHIND = 0.5
"""After as many steps back. A direction that is flat both ways is collinear, and not separated."""
_MIN_SHARE_OF_THE_STEP = 0.01
"""Of the largest, each in the coefficient's standard errors in the first fit."""


def separated_places(model: FittedModel, theta: Array, x: Array) -> dict[int, float]:
    """Return the positions in θ that run off without their priors, each with the sign of its infinity.

    Latent values and bounded parameters are held at the fit `theta`.
    """
    likelihood = model.hierarchy.likelihood
    is_free = likelihood.graphs.in_likelihood & ~likelihood.is_discrete & ~model.hierarchy.is_latent
    for variable in likelihood.parameters:
        is_free[variable.indices] &= not variable.is_transformed
    free = np.flatnonzero(is_free)
    has_point_masses = (
        likelihood.layout.is_discrete.any() or likelihood.support_at(theta).atoms.size
    )
    # The search needs a smooth likelihood, so `irregularity` must be None.
    if not (has_point_masses and 0 < free.size <= MAX_SIZE) or likelihood.irregularity:
        return {}
    axes = np.zeros((free.size, theta.size))
    axes[np.arange(free.size), free] = 1

    def thetas_at(points: Array) -> Array:
        thetas = np.tile(theta, (len(points), 1))
        thetas[:, free] = points
        return thetas

    def evaluate(items: Array, points: Array) -> tuple[Array, Array]:
        data = np.broadcast_to(x, (len(points), x.size))
        values, gradients = model.loss.value_and_score(thetas_at(points), data, prior_weight=0.0)
        return values, gradients[:, free]

    def hessians(items: Array, points: Array, prior_weight: float = 0.0) -> Array:
        products = model.loss.hessian_times(axes, thetas_at(points), x[None], None, prior_weight)
        return products[..., free]

    start = theta[None, free]
    curvature = DenseHessian(hessians, start.shape)
    minimum = newton(evaluate, start, curvature, tolerance=_TOLERANCE, max_steps=_MAX_STEPS)
    if not minimum.converged[0]:
        return {}
    (gradient,) = evaluate(np.arange(1), minimum.points)[1]
    step = -curvature.inverses[0] @ gradient
    probes = minimum.points + _EXTRA_STEPS * np.array([step, -step])
    loss_ahead, loss_behind = evaluate(np.arange(2), probes)[0] - minimum.values[0]
    if not (loss_ahead < _MAX_LOSS_AHEAD and loss_behind > _MIN_LOSS_BEHIND):
        return {}

    sizes = np.abs(step) * np.sqrt(np.abs(np.diag(hessians(np.arange(1), start, 1.0)[0])))
    runs_off = sizes > _MIN_SHARE_OF_THE_STEP * sizes.max()
    return dict(zip(free[runs_off].tolist(), np.sign(step[runs_off]).tolist(), strict=True))
