"""A Gaussian field on a 10 by 10 grid, the same in every direction (Barber and Janson, 2022)."""

from __future__ import annotations

import numpy as np
import pymc as pm

from acss_ppl.base.arrays import Array
from models._run import show

SITES = np.indices((10, 10)).reshape(2, -1).T


def distances(stretch: float = 1.0) -> Array:
    return np.linalg.norm((SITES[:, None] - SITES) * [1, stretch], axis=2)


def simulate(rng: np.random.Generator, stretch: float = 1.0) -> Array:
    return rng.multivariate_normal(
        np.zeros(len(SITES)), np.exp(-0.2 * distances(stretch)), method="cholesky"
    )


def declare(y: Array) -> pm.Model:
    with pm.Model() as model:
        decay = pm.LogNormal("decay", -1, 1)
        pm.MvNormal("y", np.zeros(len(SITES)), pm.math.exp(-decay * distances()), observed=y)
    return model


def statistic(y: Array) -> float:
    """How much rougher the field is along one axis than along the other."""
    along, across = (np.diff(y.reshape(10, 10), axis=axis).var() for axis in (0, 1))
    return abs(np.log(along / across))


if __name__ == "__main__":
    for stretch in (1, 4):
        show(
            f"One axis stretched by {stretch}",
            declare(simulate(np.random.default_rng(0), stretch)),
            statistic,
        )
