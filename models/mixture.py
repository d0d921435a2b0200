"""A mixture of two normals, on data that may have a third component."""

from __future__ import annotations

import numpy as np
import pymc as pm

from acss_ppl.base.arrays import Array
from models._run import show


def simulate(rng: np.random.Generator, third: float = 0.0) -> Array:
    centres = rng.choice([-2.0, 2.0, 7.0], 200, p=[0.4 * (1 - third), 0.6 * (1 - third), third])
    return rng.normal(centres, 0.8)


def declare(y: Array) -> pm.Model:
    with pm.Model() as model:
        weights = pm.Dirichlet("weights", [2, 2])
        means = pm.Normal(
            "means", 0, 5, shape=2, transform=pm.distributions.transforms.ordered, initval=[-1, 1]
        )
        pm.NormalMixture("y", weights, means, pm.LogNormal("sigma", 0, 0.5, shape=2), observed=y)
    return model


statistic = "distribution"

if __name__ == "__main__":
    for third in (0.0, 0.15):
        show(
            f"A third component with weight {third}",
            declare(simulate(np.random.default_rng(0), third)),
            statistic,
        )
