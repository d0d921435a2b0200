"""The levels of the p-values in `report.influence` and `report.priors`."""

from __future__ import annotations

from functools import partial

import numpy as np
import pymc as pm
from scipy import special

from acss_ppl.base.arrays import Array
from validation.reporting import Scenario, in_blocks
from validation.running import LEVEL_LIMIT, at_most
from validation.tables import Rows

COUNT, N = 600, 60
_X, _SITE = np.random.default_rng(0).standard_t(3, N), np.arange(N) % 10


def _declare(family: str, y: Array) -> object:
    eta = pm.Normal("a", 0, 0.5) + pm.Normal("b", 0, 0.5) * pm.Data("x", _X)
    if family == "logistic":
        return pm.Bernoulli("y", logit_p=eta, observed=y)
    return pm.Normal("y", eta, pm.LogNormal("sigma", 0, 0.5), observed=y)


def _simulate(family: str, rng: np.random.Generator) -> Array:
    """With parameters from the priors, which are then right too."""
    a, b, log_sigma = rng.normal(0, 0.5, 3)
    eta = a + b * _X
    return (
        rng.binomial(1, special.expit(eta))
        if family == "logistic"
        else rng.normal(eta, np.exp(log_sigma))
    )


def _alarms(scenario: Scenario, number: int) -> list[bool]:
    report = scenario.report(number, 19)
    least = report.influence.groupby("kind")["pvalue"].min()
    pvalues = [least["row"], least["site"], report.priors.loc["b", "pvalue"]]
    return [*(each <= 0.05 for each in pvalues), "rests on" in str(report)]


def levels() -> Rows:
    rows = []
    for family in ("normal", "logistic"):
        scenario = Scenario(
            partial(_declare, family), partial(_simulate, family), {"groups": {"site": _SITE}}
        )
        *rates, said = in_blocks(f"foundations {family}", partial(_alarms, scenario), COUNT).mean(
            axis=0
        )
        columns = zip(("any row", "any group", "the slope's prior"), rates, strict=True)
        row = {
            name: at_most(f"{name}, {family}", rate, LEVEL_LIMIT, COUNT) for name, rate in columns
        }
        rows.append({"regression": family} | row | {"says that it rests on a few rows": said})
    return rows


STUDIES = {"foundations": levels}
