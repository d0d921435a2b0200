"""Measures what a report says about influential rows and about priors.

One study counts false alarms on data from a model's priors. One counts how often a prior that
conflicts with the data is named, and the likelihood blamed too. One compares the priors that a
report names with those that ArviZ's power-scaling finds.
"""

from __future__ import annotations

from functools import partial

import numpy as np
import pymc as pm
from scipy import special
from scipy.interpolate import BSpline

import acss_ppl as acss
from acss_ppl.base.arrays import Array
from validation.running import LEVEL_LIMIT, SEED, at_most, require, some
from validation.scenarios import Scenario, in_blocks
from validation.tables import Rows

COUNT = 600
_SIGNIFICANCE_LEVEL = 0.05
_X = np.random.default_rng(0).standard_t(3, 60)
DESIGNS = {
    "normal": ("normal", _X),
    "logistic": ("logistic", _X),
    "Student t(4)": ("Student t", _X),
    "normal, with group effects": ("groups", _X),
    "normal, 12 rows": ("normal", _X[:12]),
    "normal, 1,500 rows, no leverage": ("normal", np.linspace(-1, 1, 1500)),
    "normal, with a spline": ("spline", _X),
}
_SITES = {60: np.arange(60) % 10, 12: np.arange(12) % 6}
"""By the number of rows. The largest design has none, so that its copies share one fit."""
_N_SPLINES = 8


def _splines(x: Array) -> Array:
    """Return cubic B-splines with knots at the quantiles of x, of shape (rows, 8)."""
    knots = np.quantile(x, np.pad(np.linspace(0, 1, _N_SPLINES - 2), 3, mode="edge"))
    return BSpline(knots, np.eye(_N_SPLINES), 3)(x)


def _declare(family: str, x: Array, y: Array) -> object:
    eta = pm.Normal("a", 0, 0.5) + pm.Normal("b", 0, 0.5) * pm.Data("x", x)
    if family == "logistic":
        return pm.Bernoulli("y", logit_p=eta, observed=y)
    sigma = pm.LogNormal("sigma", 0, 0.5)
    if family == "Student t":
        return pm.StudentT("y", nu=4, mu=eta, sigma=sigma, observed=y)
    if family == "groups":
        eta += pm.LogNormal("tau", 0, 0.5) * pm.Normal("u", shape=10)[_SITES[x.size]]
    if family == "spline":
        eta += _splines(x) @ pm.Normal("w", 0, 5, shape=_N_SPLINES)
    return pm.Normal("y", eta, sigma, observed=y)


def _simulate(family: str, x: Array, rng: np.random.Generator) -> Array:
    """Draw data with parameters from the priors, which are then right too."""
    a, b, log_sigma = rng.normal(0, 0.5, 3)
    if family == "logistic":
        return rng.binomial(1, special.expit(a + b * x))
    errors = rng.standard_t(4, x.size) if family == "Student t" else rng.normal(size=x.size)
    if family == "groups":
        a += rng.lognormal(0, 0.5) * rng.normal(size=10)[_SITES[x.size]]
    if family == "spline":
        a += _splines(x) @ rng.normal(0, 5, _N_SPLINES)
    return a + b * x + np.exp(log_sigma) * errors


def _alarms(scenario: Scenario, number: int) -> list[bool]:
    """Return whether a row, a group and the slope's prior are flagged, and whether rows are named."""
    report = scenario.report(number, 19)
    smallest = report.influence.groupby("kind")["pvalue"].min()
    pvalues = [
        smallest["row"],
        min(smallest.drop("row"), default=1),
        report.priors.loc["b", "pvalue"],
    ]
    names_rows = bool(report.on_demand.influential_rows())
    return [*(pvalue <= _SIGNIFICANCE_LEVEL for pvalue in pvalues), names_rows]


def false_alarms() -> Rows:
    """Measure how often right models raise an alarm in `influence` or `priors`."""
    rows = []
    for title, (family, x) in DESIGNS.items():
        sites = {"site": _SITES[x.size]} if x.size in _SITES else None
        scenario = Scenario(
            partial(_declare, family, x), partial(_simulate, family, x), {"groups": sites}
        )
        alarms = in_blocks(f"sensitivity {title}", partial(_alarms, scenario), COUNT)
        *rates, names_rows = alarms.mean(axis=0)
        row = {
            name: at_most(f"{name}, {title}", rate, LEVEL_LIMIT, COUNT)
            for name, rate in zip(("any row", "any group", "the slope's prior"), rates, strict=True)
            if sites or name != "any group"
        }
        rows.append({"regression": title} | row | {"says that it rests on a few rows": names_rows})
    return rows


_CONFLICT_COUNT = 200
_W, _Z = np.random.default_rng(1).normal(size=(2, 120))
_GROUP = np.arange(120) % 15
_CONFLICTS = {
    "a slope of 3, its prior N(0, 0.05)": ("tight", False),
    "the same, and a spread that changes": ("tight", True),
    "a slope of 3, its prior uniform up to 1": ("bounded", False),
    "the groups' spread is 3, its prior uniform up to 0.5": ("groups", False),
}


def _declare_with_a_conflict(kind: str, y: Array) -> object:
    slope_priors = {
        "tight": lambda: pm.Normal("b", 0, 0.05),
        "bounded": lambda: pm.Uniform("b", -1, 1),
        "groups": lambda: pm.Normal("b", 0, 5),
    }
    mean = pm.Normal("a", 0, 5) + slope_priors[kind]() * pm.Data("w", _W)
    if kind == "groups":
        mean += pm.Uniform("tau", 0, 0.5) * pm.Normal("u", shape=15)[_GROUP]
    return pm.Normal("y", mean, pm.HalfNormal("sigma", 5), observed=y)


def _simulate_a_conflict(kind: str, misfits: bool, rng: np.random.Generator) -> Array:
    effects = rng.normal(0, 3, 15)[_GROUP] if kind == "groups" else 0
    return rng.normal(3 * _W + effects, np.exp(0.5 * _Z * misfits))


def _conflict_outcome(scenario: Scenario, number: int) -> list[bool]:
    """Return whether the check rejects, whether it finds the conflict, and whether also other misfit."""
    report = scenario.report(number, 99)
    finding = report.prior_finding
    recheck = finding and finding.recheck()
    rejects = report.pvalue <= _SIGNIFICANCE_LEVEL
    return [rejects, finding is not None, bool(recheck and recheck.rejects)]


def after_a_conflict() -> Rows:
    """Measure how often a report with a conflict also blames the likelihood, rightly or not."""
    rows = []
    for title, (kind, misfits) in _CONFLICTS.items():
        scenario = Scenario(
            partial(_declare_with_a_conflict, kind),
            partial(_simulate_a_conflict, kind, misfits),
            {"covariates": {"w": _W, "z": _Z}},
        )
        outcomes = in_blocks(
            f"conflict {title}", partial(_conflict_outcome, scenario), _CONFLICT_COUNT
        )
        rejected, named, blamed = outcomes.mean(axis=0)
        if not misfits:
            at_most(f"other misfit, {title}", blamed, LEVEL_LIMIT, _CONFLICT_COUNT)
        rows.append(
            {
                "data": title,
                "joint p-value of 0.05 or less": rejected,
                "names the conflict": named,
                "says that there is other misfit": blamed,
            }
        )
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


def _power_sensitivities(model: pm.Model) -> dict[str, float]:
    """Return ArviZ's sensitivity of each parameter to the power of its own prior."""
    from arviz_stats import psense

    fit = pm.sample(2000, model=model, chains=2, cores=1, random_seed=SEED, progressbar=False)
    pm.stats.compute_log_prior(fit, model=model, progressbar=False)
    return {name: float(psense(fit, name, group_var_names=name)[name]) for name in _WIDE}


def power_scaling() -> Rows:
    """Change one prior at a time, and compare the priors that a report names with ArviZ's."""
    y = np.random.default_rng(SEED).normal(_X)
    rows = []
    for title in some(PRIORS, len(PRIORS)):
        with pm.Model() as model:
            priors = _WIDE | PRIORS[title]
            a, b, log_sigma = (pm.Normal(name, *arguments) for name, arguments in priors.items())
            pm.Normal("y", a + b * pm.Data("x", _X), pm.math.exp(log_sigma), observed=y)
        table = acss.check(model, n_copies=19, random_seed=SEED, progressbar=False).priors
        sensitivities = _power_sensitivities(model)
        changed = next(iter(PRIORS[title]), "b")
        named = [name for name, value in sensitivities.items() if value >= _SENSITIVE]
        require(f"priors named, {title}", named == list(table.attrs["matter"]))
        rows.append(
            {
                "priors": title,
                "pull": f"{table.loc[changed, 'pull']:.2f}",
                "ArviZ's sensitivity": sensitivities[changed],
                "the report names": ", ".join(table.attrs["matter"]),
                "ArviZ names": ", ".join(named),
            }
        )
    return rows


STUDIES = {
    "sensitivity": false_alarms,
    "after_a_conflict": after_a_conflict,
    "power_scaling": power_scaling,
}
