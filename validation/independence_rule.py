"""Measures level and power over the two constants of `crt`'s rule for y's columns.

The constants are the share that sets how many columns are chosen for y, and the strength of a ridge
penalty. They were tuned on these designs, so none of the designs is reported elsewhere.
"""

from __future__ import annotations

from functools import partial
from itertools import product

import numpy as np

import acss_ppl as acss
from acss_ppl.base.arrays import stream
from acss_ppl.independence.regression.covariates import read_covariates
from acss_ppl.independence.regression.selection import (
    CHANCE_SHARE,
    RIDGE_STRENGTH,
    count_for_y,
    drawn_for,
    order_of_entry,
    residual_after,
)
from validation.independence_designs import Design, harmonic
from validation.running import SEED, replicated
from validation.tables import Rows

COUNT = 150
LEVEL = 0.1
DESIGNS = {
    "strong": Design(60, 300, [1.2] * 6, [0.4] * 6),
    "weak": Design(90, 150, [0.33] * 6, [0.45] * 6),
    "slow decay": Design(120, 260, 0.9 * harmonic(260), 0.5 * harmonic(260)),
    "fast decay": Design(80, 160, 0.8 * 0.7 ** np.arange(160), 0.45 * 0.7 ** np.arange(160), 0.3),
}
SHARES = (0.0, 0.5, CHANCE_SHARE, 1.25)
STRENGTHS = (0.0, RIDGE_STRENGTH)


def _replicate(name: str, number: int) -> list[list[float]]:
    """Return one replicate's p-values: a row for the null and one for an effect, a column a setting."""
    rng = stream(SEED, f"rule {name} {number}")
    x, null_y, z = DESIGNS[name].simulate(rng)
    covariates = read_covariates(z, intercept=True)
    active = drawn_for(x, covariates, rng)
    counts = [count_for_y(covariates.degrees_of_freedom, z.shape[1], share) for share in SHARES]
    pvalues: list[list[float]] = []
    for y in (null_y, null_y + 3.5 / np.sqrt(x.size) * x):
        order = order_of_entry(covariates.unit, y - y.mean(), max(counts))
        pvalues.append([])
        for count in counts:
            kept = covariates.only(np.union1d(active, order[:count]))
            conditional = acss.condition_on(x, acss.CoSufficient(kept), random_seed=number)
            for strength in STRENGTHS:
                weights = acss.Linear(residual_after(kept.basis, covariates.unit, y, strength))
                pvalues[-1].append(conditional.test(weights, alternative="greater").pvalue)
    return pvalues


def rule() -> Rows:
    """Tabulate "level, power" for each setting of the constants and each design."""
    rows: Rows = [
        {"share": f"{share:g}", "ridge": f"{strength:g}"}
        for share, strength in product(SHARES, STRENGTHS)
    ]
    for name in DESIGNS:
        pvalues = replicated(f"crt rule {name}", partial(_replicate, name), COUNT)
        levels, powers = np.mean(pvalues <= LEVEL, axis=0)
        for row, level, power in zip(rows, levels, powers, strict=True):
            row[name] = f"{level:.2f}, {power:.2f}"
    return rows
