"""The oracle test at length, for every estimator, kernel and scheme, whole and with a factor removed."""

from __future__ import annotations

from functools import partial
from typing import Any

import joblib
import numpy as np

from acss_ppl.arrays import Array
from validation.cases import ESTIMATORS, KERNELS
from validation.oracle import FALSE_ALARM_RATE, Case, oracle_ranks, uniformity_pvalue
from validation.running import SEED, remembered, require
from validation.tables import Rows

COUNT = 300
COUNT_WITHOUT_GRADIENT = 100
WITHOUT_GRADIENT = "p, no gradient factor"
# Every case has the gradient factor. The others matter in some cases only.
OTHERS_REMOVED = [
    ("Stan NUTS", "no determinant", 1500),
    ("weighted, two modes", "no fresh solve", 1500),
    ("trimmed", "no bounds", 200),
    ("quantile", "no bounds", 200),
]


def _outcome(case: Case, count: int, damage: str, options: dict[str, Any]) -> Array:
    ranks, on_a_face = oracle_ranks(case, count, damage, SEED, **options)
    return np.array([len(ranks), on_a_face, uniformity_pvalue(ranks)])


def oracle() -> Rows:
    cases = {name: (case, {"n_copies": 9}) for name, case in ESTIMATORS.items()} | {
        name: (case, {"n_copies": 9} | options) for name, (case, options) in KERNELS.items()
    }
    runs = [(name, "nothing", COUNT) for name in cases]
    runs += [(name, "no gradient factor", COUNT_WITHOUT_GRADIENT) for name in cases]
    runs += OTHERS_REMOVED
    outcomes = joblib.Parallel(-1)(
        joblib.delayed(remembered)(
            f"oracle {name} {damage}",
            partial(_outcome, cases[name][0], count, damage, cases[name][1]),
        )
        for name, damage, count in runs
    )
    rows: dict[str, dict[str, Any]] = {}
    for (name, damage, _), (count, on_a_face, p) in zip(runs, outcomes, strict=True):
        require(
            f"oracle test, {name}, {damage} removed: p = {p:.2g}",
            (p > FALSE_ALARM_RATE) == (damage == "nothing"),
        )
        if damage == "no gradient factor":
            rows[name][WITHOUT_GRADIENT] = f"{p:.2g}"
            continue
        label = name if damage == "nothing" else f"{name}, **{damage}**"
        rows[label] = {
            "case": label,
            "replicates": int(count),
            "constraint active": f"{on_a_face:.0%}" if on_a_face else "",
            "p": f"{p:.2g}",
            WITHOUT_GRADIENT: "",
        }
    return list(rows.values())
