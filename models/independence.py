"""Conditional independence with 50 rows and 200 covariates (Xie and Huang, section 7.2)."""

from __future__ import annotations

import numpy as np

import acss_ppl as acss
from acss_ppl.base.arrays import Array

SIGMA = 0.7
GROUPS = np.arange(200) // 5


def true_mean(z: Array) -> Array:
    return 1.5 * z[:, :5].sum(axis=1)


def simulate(rng: np.random.Generator, effect: float | Array = 0.0) -> tuple[Array, Array, Array]:
    """x, y and z. Several effects give one row of y each, for the same x and z."""
    z = rng.normal(size=(50, 200))
    x = rng.normal(true_mean(z))
    return x, np.multiply.outer(effect, x) + rng.normal(0.2 * z[:, :5].sum(axis=1)), z


if __name__ == "__main__":
    for effect in (0.0, 1.0):
        print(f"\nThe effect of x on y is {effect}")
        print(acss.crt(*simulate(np.random.default_rng(0), effect), random_seed=1))
