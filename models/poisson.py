"""A Poisson regression, on counts that may have extra zeros."""

from __future__ import annotations

import numpy as np
import pymc as pm

from acss_ppl.base.arrays import Array
from models._run import show


def design(d: int = 3, n: int = 100) -> Array:
    return np.column_stack([np.ones(n), np.random.default_rng(200).normal(size=(n, d - 1))])


Z = design()


def simulate(rng: np.random.Generator, zeroed: float = 0.0, z: Array = Z) -> Array:
    rates = np.exp(0.3 + 0.6 * z[:, 1:].sum(axis=1) / np.sqrt(z.shape[1] - 1))
    return rng.poisson(rates) * (rng.random(len(z)) >= zeroed)


def declare(y: Array, z: Array = Z) -> pm.Model:
    with pm.Model() as model:
        beta = pm.Normal("beta", 0, 5, shape=z.shape[1])
        rates = pm.math.exp(pm.math.dot(pm.Data("z", z), beta))
        pm.Poisson("y", rates, observed=pm.Data("counts", y))
    return model


statistic = np.var


def zeros(y: Array) -> int:
    return int(np.sum(y == 0))


if __name__ == "__main__":
    for zeroed in (0.0, 0.2):
        show(
            f"A share {zeroed} of the counts zeroed",
            declare(simulate(np.random.default_rng(0), zeroed)),
            statistic,
        )
