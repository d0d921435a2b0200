"""Two normal samples with one mean and unequal variances (Barber and Janson, 2022)."""

from __future__ import annotations

import numpy as np
import pymc as pm

import acss_ppl as acss
from acss_ppl.base.arrays import Array
from models._run import show

GROUP = np.repeat([0, 1], 50)
SIGMA = 1.0


def simulate(rng: np.random.Generator, shift: float = 0.0) -> Array:
    return rng.normal(shift * GROUP, np.sqrt(1 + GROUP))


def declare(y: Array) -> pm.Model:
    """The variances stay on their natural scale, as in the paper."""
    with pm.Model() as model:
        mu = pm.Normal("mu", 0, 10)
        gamma = pm.HalfNormal("gamma", 5, shape=2, default_transform=None, initval=np.ones(2))
        pm.Normal("y", mu, pm.math.sqrt(gamma)[GROUP], observed=y)
    return model


def statistic(y: Array) -> float:
    return abs(y[GROUP == 1].mean() - y[GROUP == 0].mean())


if __name__ == "__main__":
    for shift in (0.0, 1.0):
        model = declare(simulate(np.random.default_rng(0), shift))
        show(f"The means differ by {shift}", model, statistic, estimator=acss.MLE(), sigma=SIGMA)
