"""Sparse linear and logistic regressions with five true coefficients, fitted by SCAD."""

from __future__ import annotations

import numpy as np
import pymc as pm
from scipy import special

import acss_ppl as acss
from acss_ppl.base.arrays import Array
from models._run import show

SIZES = {"logistic": (500, 100), "linear": (100, 500)}


def design(family: str) -> Array:
    return np.random.default_rng(400).normal(size=SIZES[family])


def omitted(z: Array) -> Array:
    return z[:, 0] * z[:, 1]


def simulate(rng: np.random.Generator, family: str, z: Array, interaction: float = 0.0) -> Array:
    predictor = (1.5 if family == "linear" else 1.0) * z[:, :5].sum(axis=1) + interaction * omitted(
        z
    )
    return (
        rng.normal(predictor) if family == "linear" else rng.binomial(1, special.expit(predictor))
    )


def declare(y: Array, family: str, z: Array) -> pm.Model:
    with pm.Model() as model:
        predictor = pm.math.dot(z, pm.Normal("beta", 0, 1, shape=z.shape[1]))
        if family == "linear":
            pm.Normal("y", predictor, 1, observed=y)
        else:
            pm.Bernoulli("y", logit_p=predictor, observed=y)
    return model


def estimator(family: str) -> acss.Penalized:
    """lam is about the largest noisy score of a useless column. It uses the sizes alone."""
    n, d = SIZES[family]
    return acss.Penalized(
        acss.SCAD((1.2 if family == "linear" else 0.4) * np.sqrt(2 * n * np.log(d)))
    )


def statistic(z: Array) -> acss.Linear:
    return acss.Linear(omitted(z))


if __name__ == "__main__":
    for family in SIZES:
        z = design(family)
        model = declare(simulate(np.random.default_rng(0), family, z, interaction=1.0), family, z)
        show(
            f"A {family} model that omits an interaction",
            model,
            statistic(z),
            estimator=estimator(family),
        )
