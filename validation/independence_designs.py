"""Simulated tables for the studies of `crt`."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from acss_ppl.base.arrays import Array


def covariates(rng: np.random.Generator, n: int, d: int, correlation: float = 0.0) -> Array:
    """Standard normal columns whose correlation is `correlation` to the power of their distance."""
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
        """z, zθ and zγ."""
        z = covariates(rng, self.n, self.d, self.correlation)
        return z, z[:, : len(self.theta)] @ self.theta, z[:, : len(self.gamma)] @ self.gamma

    def simulate(self, rng: np.random.Generator) -> tuple[Array, Array, Array]:
        """x, y at β = 0, and z."""
        z, of_x, of_y = self.means(rng)
        return rng.normal(of_x), rng.normal(of_y), z


def ones_at(*columns: int) -> Array:
    """Columns count from 1."""
    return np.isin(np.arange(1, max(columns) + 1), columns).astype(float)


def harmonic(d: int) -> Array:
    return 1 / np.arange(1, d + 1)
