"""Laplace's approximation, and the loss of the top-level parameters with latent values integrated out.

For a function f of q variables with its minimum at û and Hessian H there,

    −log ∫ exp(−f(u)) du ≈ f(û) + ½ log det H − (q/2) log 2π.

Split θ into top-level parameters φ, of shape (p,), and latent values u, of shape (q,). Applied to
u ↦ L(φ, u; x), the formula gives the marginal loss of φ. Its minimum does not depend on whether the
model is centred, whereas a joint mode shrinks the effects' scale to zero, or blows it up. See Tierney
and Kadane (1986), *JASA* 81, and for the gradient Kristensen and others (2016), *Journal of
Statistical Software* 70(5).
"""

from __future__ import annotations

from abc import abstractmethod
from dataclasses import replace

import numpy as np

from acss_ppl.base.arrays import Array, row_dot
from acss_ppl.base.differences import ForwardDifferences
from acss_ppl.engine.optimize import Curvature, Evaluate, Minimum, newton
from acss_ppl.model.likelihood.loss import Loss
from acss_ppl.model.refit.banded import Band, half_log_det, solve

_MAX_NEWTON_STEPS = 20
_MODE_TOLERANCE = 1e-5
"""A squared distance in standard errors. It is small since log det H errs by the distance itself."""
_DIFFERENCE_STEP = 1e-4
"""For the derivative of log det H, in standard errors given the latent values."""


class FactoredCurvature(Curvature):
    """A `Curvature` that keeps the Cholesky factors of its last Hessians."""

    @abstractmethod
    def half_log_det(self) -> Array:
        """Return ½ log det H for every function of the batch, at the last point that was solved."""


def laplace(
    evaluate: Evaluate,
    start: Array,
    curvature: FactoredCurvature,
    *,
    tolerance: float = _MODE_TOLERANCE,
    max_steps: int = _MAX_NEWTON_STEPS,
) -> Minimum:
    """Approximate −log ∫ exp(−f) for each function f of a batch. The arguments are those of `newton`.

    The result has the modes û as its points, and f(û) + ½ log det H as its values: the constant
    (q/2) log 2π is left to the caller. Where the search did not converge, the value is that formula
    at the last point, and approximates nothing.
    """
    modes = newton(evaluate, start, curvature, tolerance=tolerance, max_steps=max_steps)
    return replace(modes, values=modes.values + curvature.half_log_det())


class _LatentProblem(FactoredCurvature):
    """The loss of m data sets as a function of the latent values, at fixed top-level parameters."""

    def __init__(self, loss: Loss, band: Band, thetas: Array, x: Array) -> None:
        self._loss = loss
        self._band = band
        self._thetas = thetas
        self._x = x
        self.factors = np.ones((len(x), band.places.size, band.width))

    def thetas(self, items: Array, latents: Array) -> Array:
        """Return the whole θ of the data sets `items`, with `latents` as their latent values."""
        thetas = self._thetas[items]
        thetas[:, self._band.places] = latents
        return thetas

    def evaluate(self, items: Array, latents: Array) -> tuple[Array, Array]:
        """Return the losses of the data sets `items` at `latents`, and the gradients in those values."""
        values, scores = self._loss.value_and_score(self.thetas(items, latents), self._x[items])
        return values, scores[:, self._band.places]

    def solve(self, items: Array, points: Array, gradients: Array) -> Array:
        """Return H⁻¹g for the data sets `items`, with H the banded Hessian in the latent values `points`.

        H's Cholesky factors are kept, for `half_log_det`.
        """
        factors = self._band.factors(self.thetas(items, points), self._x[items])
        self.factors[items] = factors
        return solve(factors, gradients[None])[0]

    def half_log_det(self) -> Array:
        """Return ½ log det H for each data set, at the point of its last Newton step."""
        return half_log_det(self.factors)


class MarginalLoss:
    """The marginal loss of φ on each of m data sets, as an `Evaluate` for an optimiser.

    It keeps each data set's lowest point, and predicts the next latent mode from there.

    Parameters
    ----------
    band
        The latent values' places in θ, and their Hessians.
    top
        The places of φ in θ.
    x, starts
        The data sets, and a whole θ for each.
    offset
        A further term of the loss. It is given whole θs, and may depend on φ alone.

    Attributes
    ----------
    best
        The whole θ at each data set's lowest point, of shape (m, d).
    is_at_mode
        Whether the search for û converged there, of shape (m,).
    mode_derivatives
        ∂û/∂φ there, of shape (p, m, q).
    """

    def __init__(
        self,
        loss: Loss,
        band: Band,
        top: Array,
        x: Array,
        starts: Array,
        offset: Evaluate | None = None,
    ) -> None:
        self._loss = loss
        self._band = band
        self._top = top
        self._x = x
        self._offset = offset
        self._lowest = np.full(len(x), np.inf)
        self.best = starts.copy()
        self.is_at_mode = np.zeros(len(x), bool)
        self.mode_derivatives = np.zeros((top.size, len(x), band.places.size))

    def __call__(self, items: Array, points: Array) -> tuple[Array, Array]:
        """Return the marginal loss at these φ, and its gradient.

        The gradient costs p Hessians, so it is computed only at a data set's lowest point so far:
        `quasi_newton` moves to no other. A restarted search may ask for that point again.
        """
        x = self._x[items]
        predicted = self._predicted_thetas(items, points)
        problem = _LatentProblem(self._loss, self._band, predicted, x)
        modes = laplace(problem.evaluate, predicted[:, self._band.places], problem)
        thetas = problem.thetas(np.arange(items.size), modes.points)
        values = modes.values
        gradients = np.zeros(points.shape)
        if self._offset is not None:
            offsets, offset_scores = self._offset(items, thetas)
            values = values + offsets
            gradients += offset_scores[:, self._top]

        is_repeated = np.all(points == self.best[items][:, self._top], axis=1)
        is_lower = (values < self._lowest[items]) | (is_repeated & np.isfinite(values))
        if is_lower.any():
            improved = items[is_lower]
            self.best[improved] = thetas[is_lower]
            self._lowest[improved] = values[is_lower]
            self.is_at_mode[improved] = modes.converged[is_lower]
            marginal_gradients, self.mode_derivatives[:, improved] = self._derivatives(
                thetas[is_lower], x[is_lower], problem.factors[is_lower]
            )
            gradients[is_lower] += marginal_gradients
        return values, gradients

    def _predicted_thetas(self, items: Array, points: Array) -> Array:
        """Return whole θs with these φ, and with û extrapolated linearly from the lowest point."""
        thetas = self.best[items]
        moves = points - thetas[:, self._top]
        shifts = np.einsum("mp,pmq->mq", moves, self.mode_derivatives[:, items])
        thetas[:, self._band.places] += shifts
        thetas[:, self._top] = points
        return thetas

    def _derivatives(self, thetas: Array, x: Array, factors: Array) -> tuple[Array, Array]:
        """Return the marginal loss's gradient, and ∂û/∂φ = −H⁻¹ ∂²L/∂u∂φ.

        The part that comes from log det H is a forward difference along the path φ ↦ (φ, û(φ)).
        """
        top = self._top
        latent = self._band.places
        axes = np.zeros((top.size, thetas.shape[1]))
        axes[np.arange(top.size), top] = 1
        hessian_rows = self._loss.hessian_times(axes, thetas, x)
        mode_derivatives = -solve(factors, hessian_rows[:, :, latent].swapaxes(0, 1))
        _, scores = self._loss.value_and_score(thetas, x)
        gradients = scores[:, top] + row_dot(mode_derivatives, scores[:, latent]).T

        curvatures = np.abs(np.nan_to_num(hessian_rows[:, np.arange(top.size), top]))
        errors = np.minimum(1 / np.sqrt(curvatures + 1e-300), 1 + np.abs(thetas[:, top]))
        tangents = np.repeat(axes[:, None], len(x), axis=1)
        tangents[:, :, latent] = mode_derivatives
        differences = ForwardDifferences(tangents, _DIFFERENCE_STEP * errors.T)
        moved = [half_log_det(self._band.factors(at, x)) for at in differences.points(thetas)[1:]]
        gradients += differences.slopes(np.array([half_log_det(factors), *moved])).T
        return np.nan_to_num(gradients, posinf=0, neginf=0), mode_derivatives


def marginal_hessian(
    loss: Loss, band: Band, top: Array, x: Array, starts: Array, steps: Array
) -> Array:
    """Return the marginal loss's Hessian in φ, averaged over the data sets `x`, of shape (p, p).

    It is a forward difference of the gradient from `starts`, with the p given `steps`.
    """
    differences = ForwardDifferences(np.eye(top.size), steps)
    points = differences.points(starts[:, top]).reshape(-1, top.size)
    data = np.tile(x, (top.size + 1, 1))
    thetas = np.tile(starts, (top.size + 1, 1))
    marginal = MarginalLoss(loss, band, top, data, thetas)
    _, gradients = marginal(np.arange(len(data)), points)
    mean_gradients = gradients.reshape(top.size + 1, len(x), top.size).mean(axis=1)
    hessian = differences.slopes(mean_gradients)
    return (hessian + hessian.T) / 2
