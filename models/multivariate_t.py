"""A bivariate t with two degrees of freedom and unknown scale (Barber and Janson, 2022)."""

from __future__ import annotations

import numpy as np
import pymc as pm

from acss_ppl.base.arrays import Array
from models._run import show

SCALE = np.linalg.inv([[1, -0.5], [-0.5, 2]])


def simulate(rng: np.random.Generator, nu: float = 2.0) -> Array:
    return rng.multivariate_normal([0, 0], SCALE, 100) / np.sqrt(rng.chisquare(nu, (100, 1)) / nu)


def declare(y: Array) -> pm.Model:
    with pm.Model() as model:
        root, _, _ = pm.LKJCholeskyCov("root", n=2, eta=1, sd_dist=pm.HalfNormal.dist(5))
        pm.MvStudentT("y", nu=2, mu=np.zeros(2), chol=root, observed=y)
    return model


def statistic(y: Array) -> float:
    """Large when the tails are lighter than two degrees of freedom imply."""
    return -np.log(np.linalg.norm(y, axis=1)).std()


if __name__ == "__main__":
    for nu in (2, 10):
        show(
            f"Data with {nu} degrees of freedom",
            declare(simulate(np.random.default_rng(0), nu)),
            statistic,
        )
