"""The joint p-value of `check` on null data, and its top flag on four kinds of misfit."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

import numpy as np
import pymc as pm

import acss_ppl as acss
from acss_ppl.arrays import Array, stream
from models import logistic, poisson, regressions
from validation.running import SEED, at_least, at_most, calibrated, remembered
from validation.tables import Rows

Z = regressions.design(200, 2)
RATE = np.exp(1.2 + 0.3 * Z[:, 1])
COUNT, N_MISFITS = 400, 40

MISFITS: dict[str, tuple[str, Callable[[np.random.Generator], pm.Model]]] = {
    "overdispersed counts": (
        "dispersion",
        lambda rng: poisson.declare(rng.poisson(RATE * rng.gamma(2, 0.5, 200)), Z),
    ),
    "zero-inflated counts": (
        "zeros",
        lambda rng: poisson.declare(rng.poisson(RATE) * (rng.random(200) > 0.25), Z),
    ),
    "t(3) errors": (
        "tails",
        lambda rng: regressions.declare(Z[:, 1] + rng.standard_t(3, 200), "normal", Z),
    ),
    "spread grows with a covariate": (
        "unequal_variance",
        lambda rng: regressions.declare(rng.normal(Z[:, 1], np.exp(0.4 * Z[:, 1])), "normal", Z),
    ),
}


def _negative_binomial(y: Array, z: Array) -> pm.Model:
    with pm.Model() as model:
        mean = pm.math.exp(pm.math.dot(z, pm.Normal("beta", 0, 5, shape=2)))
        pm.NegativeBinomial("y", mu=mean, alpha=pm.LogNormal("alpha", 0, 2), observed=y)
    return model


def joint_level() -> Rows:
    rng, z = np.random.default_rng(0), regressions.design(80, 2)
    models = {
        **{
            family: regressions.declare(regressions.simulate(rng, family, z), family, z)
            for family in ("normal", "gamma")
        },
        "Poisson": poisson.declare(poisson.simulate(rng)),
        "logistic": logistic.declare(logistic.simulate(rng)),
        "negative binomial": _negative_binomial(rng.negative_binomial(2, 0.3, 80), z),
    }
    rates = {
        name: calibrated(f"check {name}", model, None, COUNT).rejection_rate()
        for name, model in models.items()
    }
    return [{name: at_most(f"check, {name}", rate, 0.07, COUNT) for name, rate in rates.items()}]


def top_flag(misfit: str, number: int) -> str:
    model = MISFITS[misfit][1](stream(SEED, f"data {number}"))
    return acss.check(model, n_copies=199, random_seed=number, progressbar=False).table.index[0]


def _top_flags(misfit: str) -> list[str]:
    return [top_flag(misfit, number) for number in range(N_MISFITS)]


def flags() -> Rows:
    rows = []
    for misfit, (right, _) in MISFITS.items():
        found = remembered(f"flags {misfit}", partial(_top_flags, misfit))
        share = at_least(f"top flag, {misfit}", float(np.mean(found == right)), 0.8, N_MISFITS)
        rows.append(
            {
                "data": misfit,
                "right flag": f"`{right}`",
                "share on top": share,
                "otherwise": ", ".join(sorted(set(found) - {right})),
            }
        )
    return rows


STUDIES = {"check": joint_level, "flags": flags}
