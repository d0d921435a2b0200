"""Measures the Type I error on thousands of independent rows, and the p-value of one gross outlier.

With so many rows the copies come from sweeps of redraws, and not from NUTS.
"""

from __future__ import annotations

from typing import Any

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


MAX_OUTLIER_PVALUE = 0.01


def _level_row(family: str, n: int, statistic: Any) -> dict[str, str]:
    z = regressions.design(n, 2)
    y = regressions.simulate(np.random.default_rng(0), family, z)
    model = regressions.declare(y, family, z)
    name = f"{family}, {n:,} rows, {'the maximum' if statistic else '`check`'}"
    side = {"alternative": "greater"} if statistic else {}
    study = calibrated(f"large {name}", model, statistic, LEVEL_COUNT, n_copies=19, **side)
    rate = at_most(name, study.rejection_rate(), LEVEL_LIMIT, LEVEL_COUNT)
    return {"data": name, "result": f"rejected in {rate:.3f} of {LEVEL_COUNT} replicates"}


def _outlier_row() -> dict[str, str]:
    p = float(remembered("large outlier", _outlier_pvalue))
    require(f"one outlier among 100,000 rows: p = {p}", p <= MAX_OUTLIER_PVALUE)
    return {"data": "normal, 100,000 rows, one at 50 sd", "result": f"p = {p:.3f} for the maximum"}


def large() -> Rows:
    """Tabulate the level of each case, and then the test of the outlier."""
    rows = [_level_row(*case) for case in CASES]
    return [*rows, _outlier_row()]


STUDIES = {"large": large}
