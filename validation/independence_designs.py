"""Simulates x, y and z from linear models, for the studies of `crt`."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from acss_ppl.base.arrays import Array


def covariates(rng: np.random.Generator, n: int, d: int, correlation: float = 0.0) -> Array:
    """Draw standard normal columns, whose correlation is `correlation` to the power of their lag."""
    z = rng.normal(size=(n, d))
    for j in range(1, d):
        z[:, j] = correlation * z[:, j - 1] + np.sqrt(1 - correlation**2) * z[:, j]
    return z


@dataclass(frozen=True)
class Design:
    """x = zθ + N(0, 1) and y = βx + zγ + N(0, 1). θ and γ are padded with zeros."""

    n: int
    d: int
    theta: Sequence[float] | Array
    gamma: Sequence[float] | Array
    correlation: float = 0.0

    def means(self, rng: np.random.Generator) -> tuple[Array, Array, Array]:
        """Draw z, and return it with zθ and zγ."""
        z = covariates(rng, self.n, self.d, self.correlation)
        return z, z[:, : len(self.theta)] @ self.theta, z[:, : len(self.gamma)] @ self.gamma

    def simulate(self, rng: np.random.Generator) -> tuple[Array, Array, Array]:
        """Draw x, y and z under the null, β = 0."""
        z, x_mean, y_mean = self.means(rng)
        return rng.normal(x_mean), rng.normal(y_mean), z


def ones_at(*columns: int) -> Array:
    """Return coefficients that are one at those columns, counted from 1, and zero elsewhere."""
    return np.isin(np.arange(1, max(columns) + 1), columns).astype(float)


def harmonic(d: int) -> Array:
    """Return the coefficients 1, 1/2, ..., 1/d."""
    return 1 / np.arange(1, d + 1)
