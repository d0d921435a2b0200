"""Real data: is food spending linear in income, with normal errors?

Engel's 1857 budgets of 235 Belgian working-class households, as used by Koenker and Bassett
(1982). The data are in the public domain; statsmodels ships them. `make demo` runs this.
"""

from __future__ import annotations

from pathlib import Path

import numpy as np
import pymc as pm
from scipy import stats
from statsmodels.datasets import engel

import acss_ppl as acss
from acss_ppl.base.arrays import Array

INCOME, FOOD = engel.load_pandas().data[["income", "foodexp"]].to_numpy().T


def simulate(rng: np.random.Generator) -> Array:
    return rng.normal(150 + 0.5 * INCOME, 110)


def declare(y: Array = FOOD) -> pm.Model:
    with pm.Model() as model:
        mean = pm.Normal("intercept", 0, 500) + pm.Normal("slope", 0, 1) * INCOME
        pm.Normal("food", mean, pm.HalfNormal("sigma", 500), observed=y)
    return model


def spread_with_income(y: Array, fitted: Array) -> float:
    """Do richer households stray further from the line?"""
    return stats.spearmanr(INCOME, np.abs(y - fitted)).statistic


statistic = spread_with_income

if __name__ == "__main__":
    print("Engel's household budgets under a linear model with normal errors\n")
    report = acss.check(declare(), covariates={"income": INCOME}, random_seed=1)
    print(report, acss.mend(declare(), covariates={"income": INCOME}, random_seed=1), sep="\n\n")
    Path("output").mkdir(exist_ok=True)
    report.plot()[0, 0].figure.savefig("output/demo.png", dpi=120)
    print("\nThe plot is in output/demo.png")
