"""Many independent rows: the level under sweeps of redraws, and one gross outlier."""

from __future__ import annotations

import numpy as np

import acss_ppl as acss
from models import regressions
from validation.running import (
    LEVEL_COUNT,
    LEVEL_LIMIT,
    SEED,
    at_most,
    calibrated,
    remembered,
    require,
)
from validation.tables import Rows

# The family, the rows and the statistic. With no statistic, `check`'s battery.
CASES = (("gamma", 4000, None), ("normal", 20_000, np.max))


def _outlier_pvalue() -> float:
    z = regressions.design(100_000, 1)
    y = np.append(np.random.default_rng(SEED).normal(size=len(z) - 1), 50)
    model = regressions.declare(y, "normal", z)
    return acss.goodness_of_fit(
        model, np.max, alternative="greater", random_seed=SEED, progressbar=False
    ).pvalue


def large() -> Rows:
    rows: Rows = []
    for family, n, statistic in CASES:
        z, name = (
            regressions.design(n, 2),
            f"{family}, {n:,} rows, {'the maximum' if statistic else '`check`'}",
        )
        model = regressions.declare(
            regressions.simulate(np.random.default_rng(0), family, z), family, z
        )
        side = {"alternative": "greater"} if statistic else {}
        study = calibrated(f"large {name}", model, statistic, LEVEL_COUNT, n_copies=19, **side)
        rate = at_most(name, study.rejection_rate(), LEVEL_LIMIT, LEVEL_COUNT)
        rows.append({"data": name, "result": f"rejected in {rate:.3f} of {LEVEL_COUNT} replicates"})
    p = float(remembered("large outlier", _outlier_pvalue))
    require(f"one outlier among 100,000 rows: p = {p}", p <= 0.01)
    return [
        *rows,
        {"data": "normal, 100,000 rows, one at 50 sd", "result": f"p = {p:.3f} for the maximum"},
    ]


STUDIES = {"large": large}
