"""Regressions with continuous responses: normal, gamma and Student t."""

from __future__ import annotations

import numpy as np
import pymc as pm

from acss_ppl.base.arrays import Array
from models._run import show


def design(n: int, d: int) -> Array:
    return np.column_stack([np.ones(n), np.random.default_rng(300).normal(size=(n, d - 1))])


def simulate(rng: np.random.Generator, family: str, z: Array) -> Array:
    predictor = z.sum(axis=1) / (2 * np.sqrt(z.shape[1]))
    if family == "gamma":
        return rng.gamma(3, np.exp(predictor) / 3)
    return predictor + (
        rng.standard_t(4, len(z)) if family == "student" else rng.normal(size=len(z))
    )


def declare(y: Array, family: str, z: Array) -> pm.Model:
    with pm.Model() as model:
        predictor = pm.math.dot(z, pm.Normal("beta", 0, 5, shape=z.shape[1]))
        if family == "gamma":
            shape = pm.HalfNormal("shape", 10)
            pm.Gamma("y", shape, shape * pm.math.exp(-predictor), observed=y)
        elif family == "student":
            pm.StudentT(
                "y",
                pm.Gamma("nu", 2, 0.1),
                mu=predictor,
                sigma=pm.HalfNormal("sigma", 5),
                observed=y,
            )
        else:
            pm.Normal("y", predictor, pm.HalfNormal("sigma", 5), observed=y)
    return model


statistic = "tails"

if __name__ == "__main__":
    z = design(200, 3)
    y = simulate(np.random.default_rng(0), "student", z)
    for family in ("normal", "student"):
        show(f"Student t errors under a {family} model", declare(y, family, z), statistic)
