"""Is a yes/no variable independent of an outcome, given five covariates? (Barber and Janson, 2022)"""

from __future__ import annotations

import numpy as np
import pymc as pm
from scipy import special

import acss_ppl as acss
from acss_ppl.base.arrays import Array
from models._run import show

Z = np.random.default_rng(100).normal(size=(100, 5))
OUTCOME = np.abs(Z).sum(axis=1) / 2 + np.random.default_rng(101).normal(size=100)
SIGMA = np.sqrt(10)


def simulate(rng: np.random.Generator, effect: float = 0.0) -> Array:
    """With an `effect`, the variable depends on the outcome as well."""
    return rng.binomial(1, special.expit(0.2 * Z.sum(axis=1) + effect * (OUTCOME - OUTCOME.mean())))


def declare(y: Array) -> pm.Model:
    with pm.Model() as model:
        beta = pm.Normal("beta", 0, 2.5, shape=Z.shape[1])
        pm.Bernoulli("y", logit_p=Z @ beta, observed=y)
    return model


def statistic(y: Array) -> float:
    return abs((y - y.mean()) @ OUTCOME)


if __name__ == "__main__":
    # One data set can mislead: the first is a rare draw under the null.
    for effect in (0, 1):
        for number in range(3):
            model = declare(simulate(np.random.default_rng(number), effect))
            title = f"The outcome's effect is {effect}, data set {number}"
            show(title, model, statistic, estimator=acss.MLE(), sigma=SIGMA)
