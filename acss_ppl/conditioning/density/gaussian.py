"""Gaussian conditional distributions in closed form."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import linalg, stats

from acss_ppl.base.arrays import Array
from acss_ppl.conditioning.density.factors import Factors
from acss_ppl.engine.tape.analysis import degree


@dataclass(frozen=True)
class Gaussian:
    """x = mean + root · (z − V diag(1 − shrink) Vᵀ z) for standard normal z: narrowed along the
    columns of V.
    """

    mean: Array
    root: Array
    """A vector of standard deviations, or a matrix."""
    directions: Array
    shrink: Array

    @classmethod
    def independent(cls, mean: Array, scale: Array | float) -> Gaussian:
        return cls(mean, np.broadcast_to(scale, mean.shape), np.zeros((mean.size, 0)), np.zeros(0))

    @classmethod
    def pulled(cls, mean: Array, root: Array, slope: Array, residual: Array) -> Gaussian:
        """N(mean, root rootᵀ) times exp(−½‖residual + slope (x − mean)‖²)."""
        left, sizes, right = np.linalg.svd(
            slope * root if root.ndim == 1 else slope @ root, full_matrices=False
        )
        shift = -right.T @ (sizes / (1 + sizes**2) * (left.T @ residual))
        return cls(mean + _coloured(root, shift), root, right.T, 1 / np.sqrt(1 + sizes**2))

    def narrowed(self, z: Array) -> Array:
        return z - (z @ self.directions * (1 - self.shrink)) @ self.directions.T

    def draw(self, rng: np.random.Generator, count: int) -> Array:
        return self.mean + _coloured(
            self.root, self.narrowed(rng.normal(size=(count, self.mean.size)))
        )

    def linear(self, weights: Array) -> Any:
        """The distribution of weightsᵀx."""
        return stats.norm(
            weights @ self.mean, np.linalg.norm(self.narrowed(_coloured(self.root.T, weights)))
        )


def _coloured(root: Array, z: Array) -> Array:
    return z * root if root.ndim == 1 else z @ root.T


def linear_gaussian(factors: Factors, draws: Array, independent: bool) -> Gaussian | None:
    """The density in closed form, if log f is quadratic and the score is linear in x."""
    if degree(factors.log_likelihood) != 2 or degree(factors.score) > 1:
        return None
    centre, scale = draws.mean(axis=0), draws.std(axis=0)
    (slope,) = factors.likelihood_gradient(x=centre)
    if independent:
        root = np.sqrt(scale / (slope - factors.likelihood_gradient(x=centre + scale)[0]))
    else:
        precision = (slope - factors.likelihood_gradient(x=centre + np.diag(scale))[0]) / scale[
            :, None
        ]
        root = linalg.solve_triangular(
            np.linalg.cholesky(precision), np.eye(centre.size), lower=True
        ).T
    mean = centre + _coloured(root, _coloured(root.T, slope))
    whitener = factors.fit.whitener
    (pull,) = factors.score_gradient.batched(whitener.shape[:1], x=mean, direction=whitener)
    return Gaussian.pulled(mean, root, -pull, factors.residual(x=mean)[0])
