"""Times `compare`, and `check` on a Stan program.

Each is run cold, and set beside sampling the same model with four chains.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import pymc as pm

import acss_ppl as acss
from acss_ppl.engine.tape.stanli_runtime import load
from benchmarks.cold import CORES, cold, timed
from validation import comparing, simulated_copies
from validation.gallery.stan import PROGRAMS
from validation.latent import mixed_model
from validation.scenarios import Scenario
from validation.tables import Rows

_OPTIONS: dict[str, Any] = {"cores": CORES, "random_seed": 1, "progressbar": False}


def regressions() -> list[pm.Model]:
    """Return two nested normal regressions, with three and six coefficients."""
    design = np.column_stack([np.ones(200), np.random.default_rng(0).normal(size=(200, 5))])
    return [
        Scenario(comparing.normal_line(design[:, :d]), lambda rng: rng.normal(design[:, 1])).model()
        for d in (3, 6)
    ]


def _mixed_models() -> list[pm.Model]:
    rng = np.random.default_rng(0)
    group = np.arange(180) // 10
    x = rng.normal(size=180)
    y = rng.normal(rng.normal(size=18)[group] + x)
    models = []
    for has_slopes in (False, True):
        with pm.Model() as model:
            slope = pm.Normal("b", 0, 5)
            if has_slopes:
                slope = slope + pm.HalfNormal("tau_b") * pm.Normal("z_b", shape=18)[group]
            effects = pm.Normal("u", pm.Normal("a", 0, 5), pm.HalfNormal("tau", 2), shape=18)
            pm.Normal("y", effects[group] + slope * x, pm.HalfNormal("sigma", 2), observed=y)
        models.append(model)
    return models


def _compare(declare: Callable[[], list[pm.Model]]) -> float:
    return timed(acss.compare, *declare(), **_OPTIONS)[0]


def _sample(declare: Callable[[], list[pm.Model]]) -> float:
    return sum(timed(pm.sample, model=model, chains=4, **_OPTIONS)[0] for model in declare())


def _stan_seconds(is_checked: bool) -> float:
    """Time `check` on a Stan program, or else sampling it. Both include parsing the program."""
    _, simulate = mixed_model("Poisson", 40, 4)
    y = simulate(np.random.default_rng(0))

    def check() -> None:
        acss.check(simulated_copies.mixed_program(y), **_OPTIONS)

    def sample() -> None:
        model = load()[0].Model(PROGRAMS / "poisson_mixed.stan", simulated_copies.mixed_data(y))
        model.sample(parallel_chains=CORES, refresh=0)

    return timed(check if is_checked else sample)[0]


def _row(work: str, seconds: float, sampling: float) -> dict[str, Any]:
    return {
        "work": work,
        "ours (s)": f"{seconds:.1f}",
        "sampling (s)": f"{sampling:.1f}",
        "ratio": f"{seconds / sampling:.2f}",
    }


def beyond_check() -> Rows:
    """Time `compare` on two pairs of models, and `check` on a Stan program."""
    pairs = {
        "two regressions, 200 rows": regressions,
        "two mixed models, 18 groups of 10": _mixed_models,
    }
    rows = [
        _row(f"`compare`, {name}", cold(_compare, declare), cold(_sample, declare))
        for name, declare in pairs.items()
    ]
    checking = cold(_stan_seconds, True)
    sampling = cold(_stan_seconds, False)
    return [*rows, _row("`check`, a Poisson mixed model in Stan", checking, sampling)]


TABLES = {"beyond_check": beyond_check}
