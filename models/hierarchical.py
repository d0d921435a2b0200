"""Random intercepts for groups of ten, on data that may have random slopes too."""

from __future__ import annotations

import numpy as np
import pymc as pm

from acss_ppl.base.arrays import Array
from models._run import show

TIME = np.linspace(-1, 1, 10)


def simulate(rng: np.random.Generator, slope_sd: float = 0.0, n_groups: int = 18) -> Array:
    """One row for each group."""
    intercepts, slopes = rng.normal(1, 1, n_groups), rng.normal(0.5, slope_sd, n_groups)
    return rng.normal(intercepts[:, None] + slopes[:, None] * TIME)


def declare(y: Array, centred: bool = True) -> pm.Model:
    with pm.Model(coords={"group": range(len(y)), "time": TIME}) as model:
        mean, slope = pm.Normal("mean", 0, 5), pm.Normal("slope", 0, 5)
        spread, sigma = pm.HalfNormal("spread", 2), pm.HalfNormal("sigma", 2)
        if centred:
            intercept = pm.Normal("intercept", mean, spread, dims="group")
        else:
            intercept = mean + spread * pm.Normal("offset", dims="group")
        pm.Normal("y", intercept[:, None] + slope * TIME, sigma, observed=y, dims=("group", "time"))
    return model


def statistic(y: Array) -> float:
    """The variance of the groups' own slopes."""
    return float(np.var(y @ TIME / (TIME @ TIME)))


if __name__ == "__main__":
    for slope_sd in (0, 1):
        show(
            f"The slopes' sd is {slope_sd}",
            declare(simulate(np.random.default_rng(0), slope_sd)),
            statistic,
        )
