"""Runs the oracle test (`oracle.py`) at length, for every estimator, kernel and scheme.

Each intact case must meet all of the test's conditions, and each sabotaged one must break some.
"""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np

from acss_ppl.base.arrays import Array
from validation.oracle import run_oracle
from validation.oracle_cases import ESTIMATORS, KERNELS
from validation.running import SEED, all_remembered, require, some
from validation.tables import Rows

COUNT = 300
WITHOUT_GRADIENT = "no gradient factor"
# The case, the sabotage and the replicates. These faults show in some cases only, whereas every
# case has the gradient factor.
SABOTAGED = [
    ("Stan NUTS, a rate for each row", "no likelihood", 60),
    ("Stan NUTS, a rate for each row", "no determinant", 60),
    ("Metropolis, a rate for each row", "no determinant", 60),
    ("weighted, two modes", "no fresh solve", 60),
    ("Metropolis, thinned starts", "fresh solves from another start", 60),
    ("trimmed", "no bounds", 60),
    ("quantile", "no bounds", 60),
    ("Stan NUTS", "frozen kernel", 60),
    ("redraws, one short sweep", "spokes that do not reverse a path", 60),
    ("exact, known variance", "ties not extreme", 60),
]


def _outcome(name: str, count: int, sabotage: str) -> Array:
    case, options = KERNELS[name] if name in KERNELS else (ESTIMATORS[name], {})
    sampling: dict[str, Any] = {"n_copies": 9} | options
    verdict = run_oracle(case, count, sabotage, SEED, **sampling)
    measures = verdict.share_constrained, verdict.pvalue, verdict.distance, verdict.stray_weight
    return np.array([len(verdict.ranks), len(verdict.faults), *measures])


def _judged_row(name: str, sabotage: str, outcome: Array) -> dict[str, Any]:
    count, n_faults, share_constrained, p, distance, strays = outcome
    require(
        f"oracle test, {name}, {sabotage}: p = {p:.2g}, distance {distance:.2f}, strays {strays:.2g}",
        (n_faults == 0) == (sabotage == "nothing"),
    )
    row = {"case": name, "replicates": int(count)}
    if share_constrained:
        row["constraint active"] = f"{share_constrained:.0%}"
    return row | {"p": f"{p:.2g}", "distance": f"{distance:.2f}", "strays": f"{strays:.0%}"}


def _rows(runs: list[tuple[str, str, int]]) -> Rows:
    """Return a row for each run, which is a case's name, a sabotage and a number of replicates."""
    outcomes = all_remembered(
        {
            f"oracle {name} {sabotage} {count}": partial(_outcome, name, count, sabotage)
            for name, sabotage, count in runs
        }
    )
    return [
        _judged_row(name, sabotage, outcome)
        for (name, sabotage, _), outcome in zip(runs, outcomes, strict=True)
    ]


def _count_without_gradient(name: str) -> int:
    """A weighted rank rests on few copies, so the fault takes more replicates to show."""
    return 100 if name.startswith("weighted") else 60


def oracle() -> Rows:
    """Test every case, intact and without the density's gradient factor."""
    names = some([*ESTIMATORS, *KERNELS], 2)
    intact = _rows([(name, "nothing", COUNT) for name in names])
    sabotaged = _rows([(name, WITHOUT_GRADIENT, _count_without_gradient(name)) for name in names])
    for row, other in zip(intact, sabotaged, strict=True):
        strays = "" if other["strays"] == "0%" else f", strays {other['strays']}"
        row[f"p, {WITHOUT_GRADIENT}"] = other["p"] + strays
    return intact


def sabotages() -> Rows:
    """Test each other sabotage on a case in which it shows."""
    rows = zip(SABOTAGED, _rows(SABOTAGED), strict=True)
    return [{"sabotage": sabotage} | row for (_, sabotage, _), row in rows]


STUDIES = {"sabotages": sabotages, "oracle": oracle}
