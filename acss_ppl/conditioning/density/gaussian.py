"""Gaussian conditional distributions in closed form.

Let the fitted model be N(μ, RRᵀ), and let the whitened residual be linear in the data, r(x) = r₀ + A (x − μ).
Then the guide N(x; μ, RRᵀ) exp(−½‖r(x)‖²) is Gaussian too. With the thin singular value decomposition
AR = P diag(s) Vᵀ, it has

    the mean         μ − R V diag(s / (1 + s²)) Pᵀ r₀,
    the covariance   R (I − V diag(s² / (1 + s²)) Vᵀ) Rᵀ.

For n entries and a score of k entries, V has shape (n, k). So with independent rows no n × n matrix is
formed, and a draw costs O(nk).
"""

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
    """The distribution of x = mean + R (z − V diag(1 − shrink) Vᵀ z), for standard normal z."""

    mean: Array
    root: Array
    """R: a matrix of shape (n, n), or the standard deviations on its diagonal, of shape (n,)."""
    directions: Array
    """V: orthonormal columns, along which z is narrowed."""
    shrink: Array
    """The standard deviation that is left along each of those."""

    @classmethod
    def independent(cls, mean: Array, scale: Array | float) -> Gaussian:
        """Return independent normals with these means and standard deviations."""
        return cls(mean, np.broadcast_to(scale, mean.shape), np.zeros((mean.size, 0)), np.zeros(0))

    @classmethod
    def pulled(cls, mean: Array, root: Array, slope: Array, residual: Array) -> Gaussian:
        """Return N(mean, root rootᵀ) times exp(−½‖residual + slope (x − mean)‖²), normalised."""
        whitened_slope = slope * root if root.ndim == 1 else slope @ root
        left, s, right = np.linalg.svd(whitened_slope, full_matrices=False)
        shift = -right.T @ (s / (1 + s**2) * (left.T @ residual))
        return cls(mean + _root_times(root, shift), root, right.T, 1 / np.sqrt(1 + s**2))

    def narrowed(self, z: Array) -> Array:
        """Return z − V diag(1 − shrink) Vᵀ z, for vectors z along the last axis."""
        return z - (z @ self.directions * (1 - self.shrink)) @ self.directions.T

    def draw(self, rng: np.random.Generator, count: int) -> Array:
        """Return `count` independent draws, of shape (count, n)."""
        z = rng.normal(size=(count, self.mean.size))
        return self.mean + _root_times(self.root, self.narrowed(z))

    def linear(self, weights: Array) -> Any:
        """Return the SciPy distribution of weightsᵀx."""
        deviation = np.linalg.norm(self.narrowed(_root_times(self.root.T, weights)))
        return stats.norm(weights @ self.mean, deviation)


def _root_times(root: Array, z: Array) -> Array:
    """Return R z, for vectors z along the last axis."""
    return z * root if root.ndim == 1 else z @ root.T


def linear_gaussian(factors: Factors, draws: Array, independent: bool) -> Gaussian | None:
    """Return the guide in closed form if log f is quadratic in x and the score is linear, or else None.

    The gradient of log f in x is then −Q (x − μ), so its differences give the precision Q exactly.
    `draws` from the fitted model set the scale of those differences. If the entries are `independent`,
    one difference gives all of the diagonal Q.
    """
    if degree(factors.log_likelihood) != 2 or degree(factors.score) > 1:
        return None
    centre = draws.mean(axis=0)
    scale = draws.std(axis=0)
    (gradient,) = factors.likelihood_gradient(x=centre)
    if independent:
        (moved,) = factors.likelihood_gradient(x=centre + scale)
        root = np.sqrt(scale / (gradient - moved))
    else:
        (moved,) = factors.likelihood_gradient(x=centre + np.diag(scale))
        precision = (gradient - moved) / scale[:, None]
        factor = np.linalg.cholesky(precision)
        root = linalg.solve_triangular(factor, np.eye(centre.size), lower=True).T
    mean = centre + _root_times(root, _root_times(root.T, gradient))

    whitener = factors.fit.whitener
    (score_slope,) = factors.score_gradient.batched(whitener.shape[:1], x=mean, direction=whitener)
    return Gaussian.pulled(mean, root, -score_slope, factors.residual(x=mean)[0])
