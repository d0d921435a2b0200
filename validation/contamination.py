"""The paper's section 7.1: Behrens-Fisher with contaminated rows, one-sided at level 0.1."""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np
from scipy import stats

import acss_ppl as acss
from acss_ppl.base.arrays import stream
from models import contaminated
from models.behrens_fisher import GROUP, SIGMA, declare
from validation.running import POWER_COUNT, SEED, at_least, at_most, calibrated, replicates_for
from validation.tables import Rows

SHIFTS = (0.0, 0.2, 0.4, 0.6, 0.8, 1.0)
JUDGED = (0.0, 0.6)
LEVEL, MOST_LEVEL, LEAST_POWER = 0.1, 0.12, 0.78
COUNT = max(replicates_for(LEVEL, MOST_LEVEL), replicates_for(0.81, LEAST_POWER))
WEIGHTED: dict[str, Any] = {"scheme": "weighted", "proposal": "sphere", "n_copies": 1000}


def _count(shift: float) -> int:
    return COUNT if shift in JUDGED else POWER_COUNT


def acss_rate(name: str, shift: float, **options: Any) -> float:
    simulator = partial(contaminated.simulate, shift=shift)
    model = declare(simulator(np.random.default_rng(0)))
    study = calibrated(
        f"contaminated {name} {shift}",
        model,
        contaminated.statistic,
        _count(shift),
        simulator=simulator,
        sigma=SIGMA,
        alternative="greater",
        **options,
    )
    return study.rejection_rate(LEVEL)


def welch_rate(shift: float, skip: int) -> float:
    y = np.array(
        [
            contaminated.simulate(stream(SEED, f"data {number}"), shift)
            for number in range(_count(shift))
        ]
    )
    test = stats.ttest_ind(
        y[:, GROUP == 1], y[:, GROUP == 0][:, skip:], axis=1, equal_var=False, alternative="greater"
    )
    return float(np.mean(test.pvalue <= LEVEL))


def behrens_fisher() -> Rows:
    methods = {
        "aCSS, MLE": partial(acss_rate, "MLE", estimator=acss.MLE(), **WEIGHTED),
        "aCSS, trimmed": partial(acss_rate, "trimmed", estimator=contaminated.TRIMMED, **WEIGHTED),
        "Welch": partial(welch_rate, skip=0),
        "Welch, clean rows only": partial(welch_rate, skip=contaminated.N_CONTAMINATED),
    }
    rows: Rows = [
        {"μ₁": name} | {f"{shift:g}": rate(shift) for shift in SHIFTS}
        for name, rate in methods.items()
    ]
    at_most("trimmed, weighted, level", rows[1]["0"], MOST_LEVEL, COUNT)
    at_least("trimmed, weighted, power", rows[1]["0.6"], LEAST_POWER, COUNT)
    by_chain = acss_rate("NUTS", 0.0, estimator=contaminated.TRIMMED)
    at_most("trimmed, NUTS, level", by_chain, MOST_LEVEL, COUNT)
    rows.insert(2, {"μ₁": "aCSS, trimmed, NUTS", "0": by_chain})
    return rows


STUDIES = {"contaminated": behrens_fisher}
