"""Measures the Type I error under random censoring, where only the censored rows' limits are known.

The library has to supply limits for the other rows. Five statistics of survival times are tested,
two-sided at 0.05, and so is the joint test of `check`.
"""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np
import pymc as pm

import acss_ppl as acss
from acss_ppl.base.arrays import Array, stream
from acss_ppl.checks.ranks import rank
from acss_ppl.conditioning.estimators.noise import BASE_NOISE
from acss_ppl.engine.graphs.graphs import evaluate
from validation.running import LEVEL_LIMIT, SEED, at_most, replicated
from validation.tables import Rows

N = 80
N_COPIES = 39
COUNT = 1000
PER_MODEL = 10
"""Reading a model costs most of a test, so this many replicates are declared side by side."""
FAMILIES = ("Weibull", "Poisson, tied")


def _data(family: str, rng: np.random.Generator, count: int) -> tuple[Array, Array, Array]:
    """Simulate a covariate, the times and whether they are censored, each of shape (count, N)."""
    x = rng.normal(size=(count, N))
    limits: Array
    times: Array
    if family == "Weibull":
        times = np.exp(0.4 * x) * rng.weibull(1.5, x.shape)
        limits = rng.exponential(2, x.shape)
    else:
        times = rng.poisson(np.exp(0.8 + 0.4 * x))
        limits = rng.integers(1, 6, x.shape)
    return x, np.minimum(times, limits), times >= limits


def survival_model(family: str, x: Array, y: Array, is_censored: Array) -> pm.Model:
    """Declare one model of several replicates, which share no parameters."""
    count = len(x)
    replicate = np.repeat(np.arange(len(x)), N)
    with pm.Model() as model:
        a = pm.Normal("a", 0, 5, shape=count)
        b = pm.Normal("b", 0, 5, shape=count)
        scale = pm.math.exp(a[replicate] + b[replicate] * x.ravel())
        times = (
            pm.Weibull.dist(pm.LogNormal("shape", shape=count)[replicate], scale)
            if family == "Weibull"
            else pm.Poisson.dist(scale)
        )
        limits = np.where(is_censored, y, np.inf).ravel()
        pm.Censored("y", times, lower=None, upper=limits, observed=y.ravel())
    return model


def _statistics(x: Array, y: Array, is_event: Array) -> dict[str, Array]:
    return {
        "events": is_event.sum(axis=-1),
        "early events": np.sum(is_event & (y <= 1), axis=-1),
        "variance": y.var(axis=-1),
        "curve": np.sum(y * (x**2 - 1), axis=-1),
        "ties": np.sum(np.diff(np.sort(y)) == 0, axis=-1),
    }


def _pvalues(family: str, number: int) -> Array:
    """Return two-sided p-values for one model's replicates, of shape (replicates, statistics)."""
    x, y, is_censored = _data(family, stream(SEED, f"{family} {number}"), PER_MODEL)
    options: dict[str, Any] = {"cores": 1, "random_seed": number, "progressbar": False}
    conditional = acss.condition(
        survival_model(family, x, y, is_censored),
        noise=BASE_NOISE,  # As one replicate alone would get.
        censoring_strata=np.repeat(np.arange(PER_MODEL), N),
        **options,
    )
    target: Any = conditional.conditioned.target
    (stand_in,) = target.likelihood.stand_ins.values()
    limits = evaluate([stand_in.owner.inputs[-1]])[0].reshape(y.shape)
    copies = conditional.sample(N_COPIES, **options)
    data_sets = np.vstack([y[None], copies["y"].reshape(-1, *y.shape)])
    statistics = _statistics(x, data_sets, data_sets < limits).values()
    return np.array(
        [
            [rank(values[:, k].astype(float), "two-sided").pvalue for values in statistics]
            for k in range(PER_MODEL)
        ]
    )


def _joint_pvalue(family: str, number: int) -> float:
    rng = stream(SEED, f"check {family} {number}")
    model = survival_model(family, *_data(family, rng, 1))
    report = acss.check(model, n_copies=N_COPIES, random_seed=number, cores=1, progressbar=False)
    return report.pvalue


def random_censoring() -> Rows:
    """Tabulate the level of each statistic and of `check`, for continuous and for tied times."""
    rows = []
    names = list(_statistics(*np.ones((3, 1), bool).astype(int)))
    for family in FAMILIES:
        name = f"censoring {family}"
        pvalues = replicated(name, partial(_pvalues, family), COUNT // PER_MODEL).reshape(COUNT, -1)
        row: dict[str, Any] = {"times": family}
        for statistic, rate in zip(names, np.mean(pvalues <= 0.05, axis=0), strict=True):
            row[statistic] = at_most(f"{name}, {statistic}", rate, LEVEL_LIMIT, COUNT)
        joint = replicated(f"{name} check", partial(_joint_pvalue, family), COUNT)
        rate = at_most(f"{name}, check", float(np.mean(joint <= 0.05)), LEVEL_LIMIT, COUNT)
        rows.append(row | {"`check`": rate})
    return rows


STUDIES = {"censoring": random_censoring}
