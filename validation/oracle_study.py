"""The oracle test at length, for every estimator, kernel and scheme, whole and sabotaged."""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np

from acss_ppl.base.arrays import Array
from validation.oracle import Case, run_oracle
from validation.oracle_cases import ESTIMATORS, KERNELS
from validation.running import SEED, all_remembered, require, some
from validation.tables import Rows

COUNT = 300
WITHOUT_GRADIENT = "no gradient factor"
# Every case has the gradient factor. The other faults show in some cases only.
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


def _outcome(case: Case, count: int, sabotage: str, options: dict[str, Any]) -> Array:
    verdict = run_oracle(case, count, sabotage, SEED, **{"n_copies": 9} | options)
    measures = verdict.on_a_face, verdict.pvalue, verdict.distance, verdict.stray_weight
    return np.array([len(verdict.ranks), len(verdict.faults), *measures])


def _rows(runs: list[tuple[str, str, int]]) -> Rows:
    cases = {name: (case, dict[str, Any]()) for name, case in ESTIMATORS.items()} | KERNELS
    outcomes = all_remembered(
        {
            f"oracle {name} {sabotage} {count}": partial(
                _outcome, cases[name][0], count, sabotage, cases[name][1]
            )
            for name, sabotage, count in runs
        }
    )
    rows = []
    for (name, sabotage, _), outcome in zip(runs, outcomes, strict=True):
        count, n_faults, on_a_face, p, distance, strays = outcome
        require(
            f"oracle test, {name}, {sabotage}: p = {p:.2g}, distance {distance:.2f}, strays {strays:.2g}",
            (n_faults == 0) == (sabotage == "nothing"),
        )
        face = {"constraint active": f"{on_a_face:.0%}"} if on_a_face else {}
        rows.append(
            {
                "case": name,
                "replicates": int(count),
                **face,
                "p": f"{p:.2g}",
                "distance": f"{distance:.2f}",
                "strays": f"{strays:.0%}",
            }
        )
    return rows


def _count_without_gradient(name: str) -> int:
    """A weighted rank rests on few copies, so the fault takes more replicates to show."""
    return 100 if name.startswith("weighted") else 60


def oracle() -> Rows:
    names = some([*ESTIMATORS, *KERNELS], 2)
    intact = _rows([(name, "nothing", COUNT) for name in names])
    blind = _rows([(name, WITHOUT_GRADIENT, _count_without_gradient(name)) for name in names])
    for row, other in zip(intact, blind, strict=True):
        strays = "" if other["strays"] == "0%" else f", strays {other['strays']}"
        row[f"p, {WITHOUT_GRADIENT}"] = other["p"] + strays
    return intact


def sabotages() -> Rows:
    rows = zip(SABOTAGED, _rows(SABOTAGED), strict=True)
    return [{"sabotage": sabotage} | row for (_, sabotage, _), row in rows]


STUDIES = {"sabotages": sabotages, "oracle": oracle}
