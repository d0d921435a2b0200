"""Repeats the paper's section 7.1: the Behrens-Fisher problem with contaminated rows.

It measures rejection rates as the second group's mean is shifted, one-sided at level 0.1. aCSS with
the MLE and with a trimmed fit is compared with Welch's test, on all rows and on the clean ones.
"""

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
JUDGED_SHIFTS = (0.0, 0.6)
"""The level is held to a limit at the first, and the power at the second."""
LEVEL = 0.1
MAX_LEVEL = 0.12
MIN_POWER = 0.78
COUNT = max(replicates_for(LEVEL, MAX_LEVEL), replicates_for(0.81, MIN_POWER))
WEIGHTED: dict[str, Any] = {"scheme": "weighted", "proposal": "sphere", "n_copies": 1000}


def _count(shift: float) -> int:
    return COUNT if shift in JUDGED_SHIFTS else POWER_COUNT


def acss_rate(name: str, shift: float, **options: Any) -> float:
    """Return the rejection rate of aCSS at that shift. `options` go to `calibrate`."""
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
    """Return the rejection rate of Welch's test, without the first group's first `skip` rows."""
    rngs = (stream(SEED, f"data {number}") for number in range(_count(shift)))
    y = np.array([contaminated.simulate(rng, shift) for rng in rngs])
    first = y[:, GROUP == 0][:, skip:]
    second = y[:, GROUP == 1]
    test = stats.ttest_ind(second, first, axis=1, equal_var=False, alternative="greater")
    return float(np.mean(test.pvalue <= LEVEL))


def behrens_fisher() -> Rows:
    """Tabulate each method's rejection rate at each shift."""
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
    trimmed = rows[1]
    at_most("trimmed, weighted, level", trimmed["0"], MAX_LEVEL, COUNT)
    at_least("trimmed, weighted, power", trimmed["0.6"], MIN_POWER, COUNT)
    by_chain = acss_rate("NUTS", 0.0, estimator=contaminated.TRIMMED)
    at_most("trimmed, NUTS, level", by_chain, MAX_LEVEL, COUNT)
    rows.insert(2, {"μ₁": "aCSS, trimmed, NUTS", "0": by_chain})
    return rows


STUDIES = {"contaminated": behrens_fisher}
