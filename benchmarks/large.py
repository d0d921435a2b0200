"""Times tests of regressions with up to 50,000 rows, and measures their peak memory.

The yardstick is the time that NumPy takes just to simulate as many data sets as there are copies.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import pymc as pm
from scipy import special

import acss_ppl as acss
from acss_ppl.base.arrays import Array
from benchmarks.cold import CORES, cold, peak_bytes, timed
from benchmarks.phases import longest, phases
from benchmarks.posterior_predictive import diagnostics
from models.regressions import design
from validation.tables import Rows

N_COPIES = 499
Rng = np.random.Generator
SIMULATE: dict[str, Callable[[Rng, Array], Array]] = {
    "gamma": lambda rng, mean: rng.gamma(2, mean / 2),
    "Weibull": lambda rng, mean: mean * rng.weibull(1.5, mean.size),
    "Poisson": lambda rng, mean: rng.poisson(mean),
    "logistic": lambda rng, chance: rng.binomial(1, chance),
}


def declare(family: str, z: Array, y: Array) -> pm.Model:
    """Declare a regression of that family, with a log link or else a logit link."""
    with pm.Model() as model:
        predictor = pm.math.dot(z, pm.Normal("beta", 0, 5, shape=z.shape[1]))
        if family == "gamma":
            shape = pm.LogNormal("shape")
            pm.Gamma("y", shape, shape / pm.math.exp(predictor), observed=y)
        elif family == "Weibull":
            pm.Weibull("y", pm.LogNormal("shape"), pm.math.exp(predictor), observed=y)
        elif family == "Poisson":
            pm.Poisson("y", pm.math.exp(predictor), observed=y)
        else:
            pm.Bernoulli("y", logit_p=predictor, observed=y)
    return model


def measure(family: str, rows: int, call: str) -> dict[str, Any]:
    """Time one `call`, "check" or "goodness_of_fit", and the plain simulation of as many data sets."""
    rng = np.random.default_rng(0)
    z = design(rows, 3)
    mean = (special.expit if family == "logistic" else np.exp)(z @ [0.5, 0.3, -0.2])

    def simulation_seconds(count: int) -> float:
        return sum(timed(SIMULATE[family], np.random.default_rng(k), mean)[0] for k in range(count))

    before = simulation_seconds(
        N_COPIES // 2
    )  # Half on each side, since the machine's speed drifts.
    model = declare(family, z, SIMULATE[family](rng, mean))
    options: dict[str, Any] = {"cores": CORES, "random_seed": 1, "progressbar": False}
    curvature = z[:, 1] ** 2 - 1
    with phases() as spent:
        if call == "check":
            seconds, outcome = timed(acss.check, model, **options)
        else:
            seconds, outcome = timed(
                acss.goodness_of_fit, model, lambda y: y @ curvature, **options
            )
    return {
        "seconds": seconds,
        "simulating": before + simulation_seconds(N_COPIES - N_COPIES // 2),
        "clean": not outcome.warnings,
        "bytes": peak_bytes(),
        "phases": spent,
    }


def _row(family: str, rows: int) -> dict[str, str]:
    runs = {call: cold(measure, family, rows, call) for call in ("goodness_of_fit", "check")}
    first = runs["goodness_of_fit"]
    return {
        "family": family,
        "rows": f"{rows:,}",
        "simulating (s)": f"{first['simulating']:.2f}",
        **{f"`{call}` (s)": f"{run['seconds']:.1f}" for call, run in runs.items()},
        "ratio to simulating": " and ".join(
            f"{run['seconds'] / run['simulating']:.1f}" for run in runs.values()
        ),
        "peak memory (GB)": f"{max(run['bytes'] for run in runs.values()) / 1e9:.2f}",
        **diagnostics(all(run["clean"] for run in runs.values())),
        "where `check`'s time goes (s)": longest(runs["check"]["phases"]),
    }


def scaling() -> Rows:
    """Time both calls on each family, at 1,000 and at 50,000 rows."""
    return [_row(family, rows) for family in SIMULATE for rows in (1000, 50_000)]


TABLES = {"scaling": scaling}
