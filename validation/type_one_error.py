"""Measures the Type I error of `goodness_of_fit` on continuous and sparse regressions.

Each study simulates data sets from a true model with `calibrate`, and counts two-sided rejections
at 0.05. The statistics include one along the score, which the fit absorbs: that is the worst case.
"""

from __future__ import annotations

from collections.abc import Iterable
from functools import partial
from typing import Any

import numpy as np
import pymc as pm
from scipy import stats

import acss_ppl as acss
from acss_ppl.base.arrays import Array, stream
from acss_ppl.conditioning.estimators.fit import perturbed_fit
from acss_ppl.conditioning.estimators.noise import NoiseSetting
from acss_ppl.workflow.choosing import pose
from models import regressions, sparse
from validation.running import (
    LEVEL_COUNT,
    LEVEL_LIMIT,
    POWER_COUNT,
    SEED,
    at_least,
    at_most,
    calibrated,
    upper_bound,
)
from validation.tables import Rows


def resolution() -> Rows:
    """Tabulate the highest true rate that an observed rate leaves open, for each size of study."""
    return [
        {"replicates": count}
        | {f"{rate:g}": upper_bound(round(rate * count), count) for rate in (0.05, 0.065, 0.08)}
        for count in (120, 200, 400, LEVEL_COUNT, 1000, 1500)
    ]


def _judged_rates(prefix: str, statistics: Iterable[str], study: Any) -> dict[str, float]:
    """Hold each statistic's rejection rate to the limit, and return the rates by name."""
    return {
        name: at_most(f"{prefix}, {name}", rate, LEVEL_LIMIT, LEVEL_COUNT)
        for name, rate in zip(statistics, study.rejection_rate(), strict=True)
    }


def _along_the_score(family: str, column: Array) -> Any:
    if family == "student":
        return lambda y: np.tanh(y) @ column
    return acss.Linear(column)


def continuous() -> Rows:
    """Measure the level of three statistics on normal, gamma and Student t regressions."""
    rows = []
    for family, n, d in (("normal", 50, 1), ("gamma", 60, 3), ("student", 60, 3)):
        z = regressions.design(n, d)
        simulator = partial(regressions.simulate, family=family, z=z)
        along_score = _along_the_score(family, z[:, -1])
        statistics = {"skewness": stats.skew, "along the score": along_score, "variance": np.var}
        model = regressions.declare(simulator(np.random.default_rng(0)), family, z)
        study = calibrated(f"level {family}", model, statistics, LEVEL_COUNT, simulator=simulator)
        rates = _judged_rates(family, statistics, study)
        rows.append(
            {"model": family, "n": n, "coefficients": d, **rates, "failed fits": study.failure_rate}
        )
    return rows


def _unit_variance(rng: np.random.Generator) -> Array:
    return rng.normal(size=15)


def noise() -> Rows:
    """Measure the level as the noise grows, with its size set in two ways.

    Σ = τ²H treats H as fixed. The paper's sigma, set to the same size at the truth, does not.
    """
    rows = []
    z = regressions.design(15, 1)
    model = regressions.declare(_unit_variance(np.random.default_rng(0)), "normal", z)
    for size in (0.25, 0.5, 1.0):
        row: dict[str, object] = {"τ": f"{size:g}"}
        settings = {"noise": {"noise": size}, "sigma": {"sigma": size * np.sqrt(2 * 1.5 * len(z))}}
        for label, setting in settings.items():
            study = calibrated(
                f"{label} {size}",
                model,
                [np.mean, np.var],
                LEVEL_COUNT,
                simulator=_unit_variance,
                estimator=acss.MLE(),
                scheme="weighted",
                n_copies=500,
                **setting,
            )
            row[f"{label}: mean"], row[f"{label}: variance"] = study.rejection_rate()
        rows.append(row)
    return rows


DOSE = np.linspace(0.1, 2, 20)


def _saturating(rng: np.random.Generator) -> Array:
    return rng.normal(3 * DOSE / (2 + DOSE), 0.3)


def chosen_noise() -> Rows:
    """Measure the level where the default τ varies with the data.

    The model is a saturating curve whose doses stop short of its plateau.
    """
    with pm.Model() as model:
        mean = pm.Normal("top", 0, 10) * DOSE / (pm.LogNormal("half", 0, 2) + DOSE)
        y = _saturating(np.random.default_rng(0))
        pm.Normal("y", mean, pm.HalfNormal("sigma", 2), observed=y)
    statistics = {"skewness": stats.skew, "along the score": acss.Linear(DOSE), "variance": np.var}
    study = calibrated(
        "chosen noise", model, statistics, LEVEL_COUNT, simulator=_saturating, n_copies=39
    )
    rates = _judged_rates("chosen noise", statistics, study)
    problem = pose(model, None, None)
    rng = stream(SEED, "chosen noise")
    fits = [perturbed_fit(problem, _saturating(rng), NoiseSetting(), rng) for _ in range(50)]
    sizes = [fit.setting.noise for fit in fits if fit.setting.noise is not None]
    return [
        {
            "τ, in 50 data sets": f"{min(sizes):.3f} to {max(sizes):.3f}",
            "replicates": LEVEL_COUNT,
            **rates,
            "failed fits": study.failure_rate,
            "warned": float(study.summary()["warned"].iloc[0]),
        }
    ]


MIN_SPARSE_POWER = 0.5


def _sparse_row(family: str) -> dict[str, Any]:
    n, d = sparse.SIZES[family]
    z = sparse.design(family)
    y = sparse.simulate(np.random.default_rng(0), family, z)
    model = sparse.declare(y, family, z)
    statistics = [sparse.statistic(z), acss.Linear(z[:, 0]), acss.Linear(z[:, -1])]

    def study(interaction: float, count: int) -> Any:
        return calibrated(
            f"sparse {family} {interaction}",
            model,
            statistics,
            count,
            n_copies=39,
            estimator=sparse.estimator(family),
            simulator=partial(sparse.simulate, family=family, z=z, interaction=interaction),
        )

    null = study(0.0, LEVEL_COUNT)
    misfit = study(1.0, POWER_COUNT)
    level, level_used, level_unused = null.rejection_rate()
    power = misfit.rejection_rate()[0]
    name = f"sparse {family}"
    return {
        "model": f"{family}, n = {n}, d = {d}",
        "level: interaction": at_most(name, level, LEVEL_LIMIT, LEVEL_COUNT),
        "level: unused column": at_most(
            f"{name}, unused column", level_unused, LEVEL_LIMIT, LEVEL_COUNT
        ),
        "level: used column": level_used,
        "power: interaction": at_least(f"{name} power", power, MIN_SPARSE_POWER, POWER_COUNT),
        "failed fits": null.failure_rate,
    }


def high_dimensions() -> Rows:
    """Measure the level of sparse fits, and their power against an omitted interaction."""
    return [_sparse_row(family) for family in sparse.SIZES]


STUDIES = {
    "resolution": resolution,
    "level": continuous,
    "noise": noise,
    "chosen-noise": chosen_noise,
    "sparse": high_dimensions,
}
