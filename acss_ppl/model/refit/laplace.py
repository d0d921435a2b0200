"""The loss of the top-level parameters, with the latent values integrated out by Laplace's method.

A joint mode would shrink the effects' scale to zero, or blow it up, by how the model is written.
"""

from __future__ import annotations

import numpy as np

from acss_ppl.base.arrays import Array, row_dot
from acss_ppl.base.differences import ForwardDifferences
from acss_ppl.model.likelihood.loss import Loss
from acss_ppl.model.refit.banded import Band, half_log_det, solve
from acss_ppl.model.refit.quasi_newton import Evaluate

_MOST_NEWTON_STEPS, _MOST_HALVINGS = 20, 12
_AT_THE_MODE = 1e-5
"""A squared distance in standard errors. The determinant moves in proportion to the distance."""
_DIFFERENCE = 1e-4
"""In standard errors given the latent values: the step for the determinant's slope."""


class MarginalLoss:
    """Of some data sets. It remembers each one's best point, and starts the next search from there."""

    def __init__(
        self,
        loss: Loss,
        band: Band,
        top: Array,
        x: Array,
        starts: Array,
        offset: Evaluate | None = None,
    ) -> None:
        """`offset` is a further term, in the top-level parameters alone."""
        self._loss, self._band, self._top, self._x, self._offset = loss, band, top, x, offset
        self.best = starts.copy()
        self._least = np.full(len(x), np.inf)
        # How each data set's latent mode moves with each top-level parameter.
        self.drift = np.zeros((top.size, len(x), band.places.size))

    def __call__(self, items: Array, points: Array) -> tuple[Array, Array]:
        theta, x, top = self.best[items], self._x[items], self._top
        moves = points - theta[:, top]
        theta[:, self._band.places] += np.einsum("km,kmq->mq", moves.T, self.drift[:, items])
        theta[:, top] = points
        values, score, factors = self._at_the_mode(theta, x)
        values += half_log_det(factors)
        gradient = np.zeros(points.shape)
        if self._offset is not None:
            more, slopes = self._offset(items, theta)
            values, gradient = values + more, slopes[:, top]
        pays = values < self._least[items]
        if pays.any():
            won = items[pays]
            self.best[won], self._least[won] = theta[pays], values[pays]
            along, self.drift[:, won] = self._slopes(
                theta[pays], x[pays], score[pays], factors[pays]
            )
            gradient[pays] += along
        return values, gradient

    def _at_the_mode(self, theta: Array, x: Array) -> tuple[Array, Array, Array]:
        """Moves `theta` there, and gives the loss, its gradient and the Hessian's factors."""
        places = self._band.places
        values, score = self._loss.value_and_score(theta, x)
        factors = np.ones((len(x), places.size, self._band.width))
        live = np.flatnonzero(np.isfinite(values))
        for _ in range(_MOST_NEWTON_STEPS):
            if live.size == 0:
                break
            factors[live] = self._band.factors(theta[live], x[live])
            pull = score[live][:, places]
            (step,) = solve(factors[live], pull[None])
            going = row_dot(step, pull) > _AT_THE_MODE
            live, waiting, step = live[going], live[going], step[going]
            for _ in range(_MOST_HALVINGS):
                if waiting.size == 0:
                    break
                trial = theta[waiting]
                trial[:, places] -= step
                new_values, new_score = self._loss.value_and_score(trial, x[waiting])
                pays = new_values < values[waiting]
                won = waiting[pays]
                theta[won], values[won], score[won] = trial[pays], new_values[pays], new_score[pays]
                waiting, step = waiting[~pays], step[~pays] / 3
            live = np.setdiff1d(live, waiting, assume_unique=True)
        return values, score, factors

    def _slopes(self, theta: Array, x: Array, score: Array, factors: Array) -> tuple[Array, Array]:
        """The gradient along the ridge of modes, and that ridge's direction."""
        top, places, own = self._top, self._band.places, np.arange(self._top.size)
        axes = np.zeros((top.size, theta.shape[1]))
        axes[own, top] = 1
        products = self._loss.hessian_times(axes, theta, x)
        drift = -solve(factors, products[:, :, places].swapaxes(0, 1))
        gradient = score[:, top] + row_dot(drift, score[:, places]).T
        curvature = np.abs(np.nan_to_num(products[:, own, top]))
        sizes = _DIFFERENCE * np.minimum(1 / np.sqrt(curvature + 1e-300), 1 + np.abs(theta[:, top]))
        along_the_modes = np.repeat(axes[:, None], len(x), axis=1)
        along_the_modes[:, :, places] = drift
        differences = ForwardDifferences(along_the_modes, sizes.T)
        moved = [half_log_det(self._band.factors(at, x)) for at in differences.points(theta)[1:]]
        gradient += differences.slopes(np.array([half_log_det(factors), *moved])).T
        return np.nan_to_num(gradient, posinf=0, neginf=0), drift


def marginal_hessian(
    loss: Loss, band: Band, top: Array, x: Array, starts: Array, steps: Array
) -> Array:
    """The mean over these data sets, by a difference of `steps` along each top-level parameter."""
    differences = ForwardDifferences(np.eye(top.size), steps)
    points = differences.points(starts[:, top]).reshape(-1, top.size)
    data, thetas = np.tile(x, (top.size + 1, 1)), np.tile(starts, (top.size + 1, 1))
    marginal = MarginalLoss(loss, band, top, data, thetas)
    gradients = marginal(np.arange(len(data)), points)[1]
    means = gradients.reshape(top.size + 1, len(x), top.size).mean(axis=1)
    hessian = differences.slopes(means)
    return (hessian + hessian.T) / 2
