"""Measures the level and the power of `check` on continuous data that were rounded.

The models ignore the rounding. Those in `RIGHT` are true of the data before it, and should not be
rejected for it. Those in `WRONG` have the wrong errors, which the rounding should not hide.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

import numpy as np
import pymc as pm

from validation.running import LEVEL_COUNT, LEVEL_LIMIT, POWER_COUNT, at_least, at_most, calibrated
from validation.tables import Rows

Array = np.ndarray
Simulator = Callable[[np.random.Generator], Array]
UNEVEN_GRID = np.cumsum(np.tile([0.2, 0.7, 0.4, 0.3, 0.9], 12)) - 15


def to_steps(values: Array, step: float) -> Array:
    """Round the values to the nearest multiple of `step`."""
    return step * np.round(values / step)


def covariate(n: int) -> Array:
    return np.random.default_rng(n).normal(size=n)


def normal(y: Array, has_slope: bool = False) -> pm.Model:
    with pm.Model() as model:
        mean = pm.Normal("a", 0, 10)
        if has_slope:
            mean = mean + pm.Normal("b", 0, 10) * pm.Data("x", covariate(len(y)))
        pm.Normal("y", mean, pm.HalfNormal("sigma", 5), observed=y)
    return model


def gamma(y: Array) -> pm.Model:
    with pm.Model() as model:
        pm.Gamma("y", pm.LogNormal("shape", 0, 2), pm.LogNormal("rate", 0, 2), observed=y)
    return model


def autoregression(y: Array) -> pm.Model:
    """Declare an AR(1) model with no constant."""
    with pm.Model() as model:
        start = pm.Normal.dist(0, 1.7)
        pm.AR(
            "y", pm.Normal("rho", shape=1), pm.HalfNormal("sigma", 5), init_dist=start, observed=y
        )
    return model


def _rounded_normal(rng: np.random.Generator, n: int, step: float, slope: float = 0.0) -> Array:
    return to_steps(rng.normal(0.3 + slope * covariate(n)), step)


def _on_an_uneven_grid(rng: np.random.Generator) -> Array:
    exact = rng.normal(size=1000)
    return UNEVEN_GRID[np.abs(exact[:, None] - UNEVEN_GRID).argmin(axis=1)]


def _heaped(rng: np.random.Generator) -> Array:
    exact = rng.normal(size=1000)
    return np.where(rng.random(1000) < 0.4, to_steps(exact, 0.5), to_steps(exact, 0.1))


def _rounded_series(rng: np.random.Generator) -> Array:
    series = rng.normal(0, [1.7] + 499 * [1.0])
    for t in range(1, series.size):
        series[t] += 0.8 * series[t - 1]
    return to_steps(series, 1.0)


RIGHT: dict[str, tuple[Callable[[Array], pm.Model], Simulator]] = {
    f"normal, step {step} sd, {n:,} rows": (normal, partial(_rounded_normal, n=n, step=step))
    for step, n in [(0.1, 100), (0.1, 5000), (0.5, 400), (1.0, 100), (1.0, 1500), (1.0, 5000)]
}
RIGHT |= {
    "a weak slope, step 1 sd, 1,500 rows": (
        partial(normal, has_slope=True),
        partial(_rounded_normal, n=1500, step=1.0, slope=0.1),
    ),
    "rounded, logged and standardised, 1,000 rows": (
        normal,
        lambda rng: (np.log(np.round(rng.lognormal(1.6, 0.35, 1000))) - 1.6) / 0.35,
    ),
    "an uneven grid, 1,000 rows": (normal, _on_an_uneven_grid),
    "40% heaped on a coarser grid, 1,000 rows": (normal, _heaped),
    "gamma, rounded up, step 0.35 sd, 1,000 rows": (
        gamma,
        lambda rng: np.ceil(rng.gamma(2, 2, 1000)),
    ),
    "AR(1), step 1 sd, 500 rows": (autoregression, _rounded_series),
}
WRONG: dict[str, tuple[Callable[[Array], pm.Model], Simulator]] = {
    "t(4) errors, step 0.7 sd, 400 rows": (
        normal,
        lambda rng: to_steps(rng.standard_t(4, 400), 1.0),
    ),
    "gamma(8) errors, step 0.7 sd, 400 rows": (
        normal,
        lambda rng: to_steps(rng.gamma(8, size=400), 2.0),
    ),
}
MIN_POWER = 0.8


def rounding() -> Rows:
    """Run `check` on each design, and hold right models to the level and wrong ones to a power."""
    rows: Rows = []
    for name, (declare, simulate) in (RIGHT | WRONG).items():
        count = LEVEL_COUNT if name in RIGHT else POWER_COUNT
        model = declare(simulate(np.random.default_rng(0)))
        n_copies = 19 if name in RIGHT else 99
        study = calibrated(
            f"rounding {name}", model, None, count, simulator=simulate, n_copies=n_copies
        )
        if name in RIGHT:
            rate = at_most(name, study.rejection_rate(), LEVEL_LIMIT, count)
        else:
            rate = at_least(name, study.rejection_rate(), MIN_POWER, count)
        rows.append(
            {
                "data": name,
                "the model is": "right" if name in RIGHT else "wrong",
                "rejected": f"{rate:.3f} of {count}",
                "no verdict": f"{study.failure_rate:.3f}",
            }
        )
    return rows


STUDIES = {"rounding": rounding}
