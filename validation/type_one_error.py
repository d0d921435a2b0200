"""Level under the null with default settings: continuous and sparse models."""

from __future__ import annotations

from functools import partial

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
    """What an observed rate shows, for each size of study."""
    return [
        {"replicates": count}
        | {f"{rate:g}": upper_bound(round(rate * count), count) for rate in (0.05, 0.065, 0.08)}
        for count in (120, 200, 400, LEVEL_COUNT, 1000, 1500)
    ]


def continuous() -> Rows:
    rows = []
    for family, n, d in (("normal", 50, 1), ("gamma", 60, 3), ("student", 60, 3)):
        z = regressions.design(n, d)
        simulator = partial(regressions.simulate, family=family, z=z)
        along_score = (
            (lambda y, z=z: np.tanh(y) @ z[:, -1]) if family == "student" else acss.Linear(z[:, -1])
        )
        statistics = {"skewness": stats.skew, "along the score": along_score, "variance": np.var}
        model = regressions.declare(simulator(np.random.default_rng(0)), family, z)
        study = calibrated(f"level {family}", model, statistics, LEVEL_COUNT, simulator=simulator)
        rates = {
            name: at_most(f"{family}, {name}", rate, LEVEL_LIMIT, LEVEL_COUNT)
            for name, rate in zip(statistics, study.rejection_rate(), strict=True)
        }
        rows.append(
            {"model": family, "n": n, "coefficients": d, **rates, "failed fits": study.failure_rate}
        )
    return rows


def _unit_variance(rng: np.random.Generator) -> Array:
    return rng.normal(size=15)


def noise() -> Rows:
    """Σ = τ²H treats H as fixed. The paper's sigma, set to the same size at the truth, does not."""
    rows, z = [], regressions.design(15, 1)
    model = regressions.declare(_unit_variance(np.random.default_rng(0)), "normal", z)
    for size in (0.25, 0.5, 1.0):
        row: dict[str, object] = {"τ": f"{size:g}"}
        for label, setting in (
            ("noise", {"noise": size}),
            ("sigma", {"sigma": size * np.sqrt(2 * 1.5 * len(z))}),
        ):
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
            row |= {
                f"{label}: {name}": rate
                for name, rate in zip(("mean", "variance"), study.rejection_rate(), strict=True)
            }
        rows.append(row)
    return rows


DOSE = np.linspace(0.1, 2, 20)


def _saturating(rng: np.random.Generator) -> Array:
    return rng.normal(3 * DOSE / (2 + DOSE), 0.3)


def chosen_noise() -> Rows:
    """A curve whose doses stop short of its plateau, so that the default τ varies with the data."""
    with pm.Model() as model:
        mean = pm.Normal("top", 0, 10) * DOSE / (pm.LogNormal("half", 0, 2) + DOSE)
        y = _saturating(np.random.default_rng(0))
        pm.Normal("y", mean, pm.HalfNormal("sigma", 2), observed=y)
    statistics = {"skewness": stats.skew, "along the score": acss.Linear(DOSE), "variance": np.var}
    study = calibrated(
        "chosen noise", model, statistics, LEVEL_COUNT, simulator=_saturating, n_copies=39
    )
    rates = {
        name: at_most(f"chosen noise, {name}", rate, LEVEL_LIMIT, LEVEL_COUNT)
        for name, rate in zip(statistics, study.rejection_rate(), strict=True)
    }
    problem, rng = pose(model, None, None), stream(SEED, "chosen noise")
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


def high_dimensions() -> Rows:
    rows = []
    for family, (n, d) in sparse.SIZES.items():
        z = sparse.design(family)
        model = sparse.declare(sparse.simulate(np.random.default_rng(0), family, z), family, z)
        statistics = [sparse.statistic(z), acss.Linear(z[:, 0]), acss.Linear(z[:, -1])]
        null, misfit = (
            calibrated(
                f"sparse {family} {size}",
                model,
                statistics,
                count,
                n_copies=39,
                estimator=sparse.estimator(family),
                simulator=partial(sparse.simulate, family=family, z=z, interaction=size),
            )
            for size, count in ((0.0, LEVEL_COUNT), (1.0, POWER_COUNT))
        )
        level, active, inactive = null.rejection_rate()
        rows.append(
            {
                "model": f"{family}, n = {n}, d = {d}",
                "level: interaction": at_most(f"sparse {family}", level, LEVEL_LIMIT, LEVEL_COUNT),
                "level: unused column": at_most(
                    f"sparse {family}, unused column", inactive, LEVEL_LIMIT, LEVEL_COUNT
                ),
                "level: used column": active,
                "power: interaction": at_least(
                    f"sparse {family} power", misfit.rejection_rate()[0], 0.5, POWER_COUNT
                ),
                "failed fits": null.failure_rate,
            }
        )
    return rows


STUDIES = {
    "resolution": resolution,
    "level": continuous,
    "noise": noise,
    "chosen-noise": chosen_noise,
    "sparse": high_dimensions,
}
