"""The level of `check` where only the censored rows' limits are known."""

from __future__ import annotations

import logging
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm

import acss_ppl as acss
from acss_ppl.arrays import stream
from validation.running import SEED, at_most, replicated
from validation.tables import Rows

COUNT, N = 120, 120


def survival_model(family: str, library: str, rng: np.random.Generator) -> Any:
    x, limits = rng.normal(size=N), rng.exponential(2, N)
    times = np.exp(0.4 * x) * (
        rng.weibull(1.5, N) if family == "Weibull" else rng.lognormal(0, 0.7, N)
    )
    y, is_censored = np.minimum(times, limits), times > limits
    if library == "Bambi":
        import bambi as bmb

        logging.getLogger("bambi").setLevel(logging.ERROR)
        # Bambi has no log-normal family in every version, so that model is of the log times.
        response = y if family == "Weibull" else np.log(y)
        frame = pd.DataFrame(
            {"y": response, "x": x, "status": np.where(is_censored, "right", "none")}
        )
        return bmb.Model(
            "censored(y, status) ~ x",
            frame,
            family="weibull" if family == "Weibull" else "gaussian",
        )
    with pm.Model() as model:
        location, shape = pm.Normal("a", 0, 5) + pm.Normal("b", 0, 5) * x, pm.LogNormal("shape")
        law = (
            pm.Weibull.dist(shape, pm.math.exp(location))
            if family == "Weibull"
            else pm.LogNormal.dist(location, shape)
        )
        pm.Censored("y", law, lower=None, upper=np.where(is_censored, y, np.inf), observed=y)
    return model


def _outcome(family: str, library: str, number: int) -> list[float]:
    model = survival_model(family, library, stream(SEED, f"{library} {number}"))
    report = acss.check(model, n_copies=39, random_seed=number, cores=1, progressbar=False)
    return [report.pvalue <= 0.05, bool(report.warnings)]


def random_censoring() -> Rows:
    rows = []
    for family in ("Weibull", "log-normal"):
        for library in ("PyMC", "Bambi"):
            name = f"censoring {family} {library}"
            rate, warned = replicated(name, partial(_outcome, family, library), COUNT).mean(axis=0)
            rows.append(
                {
                    "family": family,
                    "declared in": library,
                    "rejected": at_most(name, rate, 0.07, COUNT),
                    "warned": float(warned),
                }
            )
    return rows
