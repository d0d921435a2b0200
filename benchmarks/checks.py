"""python -m benchmarks.checks MODEL WAY: a cold `check`, or a cold posterior predictive check."""

from __future__ import annotations

import json
import logging
import sys
import warnings
from collections.abc import Callable

import numpy as np
import pymc as pm
from scipy import signal

import acss_ppl as acss
from benchmarks.jobs import CORES, timed, usual_check

Rng = np.random.Generator


def _intercepts(rng: Rng) -> None:
    county = np.append(np.arange(85), rng.choice(85, 834, p=rng.dirichlet(np.full(85, 0.7))))
    floor = rng.binomial(1, 0.2, 919)
    y = rng.normal(rng.normal(1.5, 0.3, 85)[county] - 0.7 * floor, 0.75)
    a = pm.Normal("a", pm.Normal("mu", 0, 10), pm.Exponential("tau", 1), shape=85)
    pm.Normal(
        "y", a[county] + pm.Normal("b", 0, 10) * floor, pm.Exponential("sigma", 1), observed=y
    )


def _autoregression(rng: Rng) -> None:
    y, start = signal.lfilter([1], [1, -0.6], rng.normal(size=5000)), pm.Normal.dist(0, 10)
    pm.AR(
        "y",
        pm.Normal("rho", shape=2),
        pm.HalfNormal("sigma", 3),
        constant=True,
        init_dist=start,
        observed=y,
    )


def _garch(rng: Rng) -> None:
    y, variance = np.zeros(200), 1.0
    for step in range(200):
        y[step] = rng.normal(0, np.sqrt(variance))
        variance = 1 + 0.4 * y[step] ** 2 + 0.3 * variance
    alpha = pm.Uniform("alpha")
    pm.GARCH11(
        "y", pm.HalfNormal("omega", 5), alpha, pm.Uniform("beta", 0, 1 - alpha), 1.0, observed=y
    )


def _ordinal(rng: Rng) -> None:
    z, cuts = rng.binomial(1, 0.5, (10_000, 5)), np.linspace(-2, 2, 6)
    y = np.searchsorted(cuts, rng.logistic(z @ rng.normal(0, 0.5, 5)))
    ordered = pm.Normal(
        "cuts", 0, 1.5, shape=6, transform=pm.distributions.transforms.ordered, initval=cuts
    )
    pm.OrderedLogistic(
        "y", z @ pm.Normal("beta", 0, 0.5, shape=5), ordered, compute_p=False, observed=y
    )


def _top_coded(rng: Rng) -> None:
    law = pm.NegativeBinomial.dist(mu=pm.HalfNormal("mu", 9), alpha=pm.HalfNormal("alpha", 9))
    pm.Censored(
        "y", law, lower=0, upper=7, observed=np.minimum(rng.negative_binomial(4, 0.5, 80), 7)
    )


MODELS: dict[str, Callable[[Rng], None]] = {
    "varying intercepts, 85 groups, 919 rows": _intercepts,
    "AR(1), 5,000 values": _autoregression,
    "GARCH(1, 1), 200 values": _garch,
    "ordered logit, 10,000 rows": _ordinal,
    "censored negative binomial, 80 rows": _top_coded,
}

if __name__ == "__main__":
    warnings.simplefilter("ignore")
    logging.getLogger("pymc").setLevel(logging.ERROR)
    with pm.Model() as model:
        MODELS[sys.argv[1]](np.random.default_rng(0))
    if sys.argv[2] == "check":
        seconds, report = timed(acss.check, model, cores=CORES, random_seed=1, progressbar=False)
        print(json.dumps({"seconds": seconds, "clean": not report.warnings}))
    else:
        print(json.dumps({"seconds": timed(usual_check, (model, None, {}))[0]}))
