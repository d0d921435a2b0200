"""The levels of the p-values in `report.influence` and `report.priors`, and the latter beside ArviZ."""

from __future__ import annotations

from functools import partial

import numpy as np
import pymc as pm
from scipy import special

import acss_ppl as acss
from acss_ppl.base.arrays import Array
from validation.reporting import Scenario, in_blocks
from validation.running import LEVEL_LIMIT, SEED, at_most, require, some
from validation.tables import Rows

COUNT = 600
_X = np.random.default_rng(0).standard_t(3, 60)
DESIGNS = {
    "normal": ("normal", _X),
    "logistic": ("logistic", _X),
    "Student t(4)": ("Student t", _X),
    "normal, with group effects": ("groups", _X),
    "normal, 12 rows": ("normal", _X[:12]),
    "normal, 1,500 rows, no leverage": ("normal", np.linspace(-1, 1, 1500)),
}
_SITES = {60: np.arange(60) % 10, 12: np.arange(12) % 6}
"""By the number of rows. The largest design has none, so that its copies share one fit."""


def _declare(family: str, x: Array, y: Array) -> object:
    eta = pm.Normal("a", 0, 0.5) + pm.Normal("b", 0, 0.5) * pm.Data("x", x)
    if family == "logistic":
        return pm.Bernoulli("y", logit_p=eta, observed=y)
    sigma = pm.LogNormal("sigma", 0, 0.5)
    if family == "Student t":
        return pm.StudentT("y", nu=4, mu=eta, sigma=sigma, observed=y)
    if family == "groups":
        eta += pm.LogNormal("tau", 0, 0.5) * pm.Normal("u", shape=10)[_SITES[x.size]]
    return pm.Normal("y", eta, sigma, observed=y)


def _simulate(family: str, x: Array, rng: np.random.Generator) -> Array:
    """With parameters from the priors, which are then right too."""
    a, b, log_sigma = rng.normal(0, 0.5, 3)
    if family == "logistic":
        return rng.binomial(1, special.expit(a + b * x))
    errors = rng.standard_t(4, x.size) if family == "Student t" else rng.normal(size=x.size)
    if family == "groups":
        a += rng.lognormal(0, 0.5) * rng.normal(size=10)[_SITES[x.size]]
    return a + b * x + np.exp(log_sigma) * errors


def _alarms(scenario: Scenario, number: int) -> list[bool]:
    report = scenario.report(number, 19)
    least = report.influence.groupby("kind")["pvalue"].min()
    pvalues = [least["row"], min(least.drop("row"), default=1), report.priors.loc["b", "pvalue"]]
    return [*(each <= 0.05 for each in pvalues), bool(report.on_demand.influential_rows())]


def levels() -> Rows:
    rows = []
    for title, (family, x) in DESIGNS.items():
        sites = {"site": _SITES[x.size]} if x.size in _SITES else None
        scenario = Scenario(
            partial(_declare, family, x), partial(_simulate, family, x), {"groups": sites}
        )
        alarms = in_blocks(f"foundations {title}", partial(_alarms, scenario), COUNT)
        *rates, said = alarms.mean(axis=0)
        columns = zip(("any row", "any group", "the slope's prior"), rates, strict=True)
        row = {
            name: at_most(f"{name}, {title}", rate, LEVEL_LIMIT, COUNT)
            for name, rate in columns
            if sites or name != "any group"
        }
        rows.append({"regression": title} | row | {"says that it rests on a few rows": said})
    return rows


PRIORS: dict[str, dict[str, tuple[float, float]]] = {
    "all wide": {},
    "b ~ N(0, 1)": {"b": (0, 1)},
    "b ~ N(0, 0.3)": {"b": (0, 0.3)},
    "b ~ N(0, 0.1)": {"b": (0, 0.1)},
    "b ~ N(1, 0.05), about the truth": {"b": (1, 0.05)},
    "a ~ N(3, 0.5)": {"a": (3, 0.5)},
    "log sigma ~ N(-2, 0.2)": {"log sigma": (-2, 0.2)},
}
_WIDE = {"a": (0, 10), "b": (0, 10), "log sigma": (0, 3)}
_SENSITIVE = 0.05
"""ArviZ's threshold."""


def _sensitivities(model: pm.Model) -> dict[str, float]:
    """Of each parameter to the power of its own prior."""
    from arviz_stats import psense

    fit = pm.sample(2000, model=model, chains=2, cores=1, random_seed=SEED, progressbar=False)
    pm.stats.compute_log_prior(fit, model=model, progressbar=False)
    return {name: float(psense(fit, name, group_var_names=name)[name]) for name in _WIDE}


def power_scaling() -> Rows:
    y, rows = np.random.default_rng(SEED).normal(_X), []
    for title in some(PRIORS, len(PRIORS)):
        with pm.Model() as model:
            a, b, log_sigma = (pm.Normal(k, *v) for k, v in (_WIDE | PRIORS[title]).items())
            pm.Normal("y", a + b * pm.Data("x", _X), pm.math.exp(log_sigma), observed=y)
        table = acss.check(model, n_copies=19, random_seed=SEED, progressbar=False).priors
        theirs, (changed,) = _sensitivities(model), PRIORS[title] or ["b"]
        named = [name for name, value in theirs.items() if value >= _SENSITIVE]
        require(f"priors named, {title}", named == list(table.attrs["matter"]))
        rows.append(
            {
                "priors": title,
                "pull": f"{table.loc[changed, 'pull']:.2f}",
                "ArviZ's sensitivity": theirs[changed],
                "the report names": ", ".join(table.attrs["matter"]),
                "ArviZ names": ", ".join(named),
            }
        )
    return rows


STUDIES = {"foundations": levels, "power_scaling": power_scaling}
