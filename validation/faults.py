"""Measures how well `check` diagnoses a planted fault.

Each fault is a model with data that depart from it in one known way. Three rates are measured: how
often the joint test rejects, how often the right flag then comes first, and how often that flag's
`where` names the right covariate, group or rows.
"""

from __future__ import annotations

import re
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd
import pymc as pm
from scipy import interpolate, signal, spatial, special, stats

from acss_ppl.base.arrays import Array
from validation.running import at_least
from validation.scenarios import (
    Declare,
    Scenario,
    first_order,
    in_blocks,
    predictor,
    regression,
    side_by_side,
)
from validation.tables import Rows

COUNT = 40
N_COPIES = 99
MIN_DETECTED = 0.8
"""The share of data sets in which the joint test rejects."""
MIN_RIGHT_FLAG = 0.85
"""The share of those in which the right flag comes first."""
MIN_RIGHT_WHERE = 0.9
"""The share of those in which its `where` is right too."""

N = 200
_rng = np.random.default_rng(0)
Z = _rng.normal(size=(N, 3))
DOSE, AGE, WEIGHT = Z.T
ETA = 0.3 * DOSE + 0.3 * AGE
TRIALS = (5 + 40 * np.exp(-0.7 * DOSE)).astype(int)
LOCATIONS = _rng.random((N, 2))
SITE = pd.Series(np.repeat(list("ABCDEFGHIJ"), N // 10), name="site")
YEAR = np.tile(np.arange(N // 10), 10)
IS_D = (SITE == "D").to_numpy()
NORMAL = regression("normal", Z)
POISSON = regression("Poisson", Z)
RATE = np.exp(1.2 + ETA)
_FIELD = np.linalg.cholesky(np.exp(-spatial.distance.cdist(LOCATIONS, LOCATIONS) / 0.1))
_WIDE_FIELD = np.linalg.cholesky(
    np.exp(-spatial.distance.cdist(LOCATIONS[:40], LOCATIONS[:40]) / 0.3)
)
SEASON = pd.Series(2020 + np.arange(N) // 40, name="year")
ARM = np.arange(N) % 2.0
FOLLOW_UP = np.linspace(0.8, 4, N)


@dataclass(frozen=True)
class Fault:
    """A scenario whose model is wrong, and the label of the flag that should come first."""

    scenario: Scenario
    flag: str
    where: str = ""
    """A pattern for the whole of the report's `where`. It is empty if the fault has no location."""


def _with_outliers(rng: np.random.Generator) -> Array:
    errors = rng.normal(size=N)
    errors[[17, 120]] = 5.5, -5.5
    return ETA + errors


def _correlated(rng: np.random.Generator) -> dict[str, Array]:
    a, b, c = rng.normal(size=(3, N))
    return {"height": ETA + a, "girth": ETA + b, "volume": ETA + c + 0.4 * a}


def _by_thresholds(rng: np.random.Generator) -> Array:
    shifts = np.outer(np.clip(AGE, -1.5, 1.5), [0.8, 0, -0.8])
    return np.sum((ETA + rng.logistic(size=N))[:, None] > np.array([-1.3, 0, 1.3]) + shifts, axis=1)


def _by_utilities(rng: np.random.Generator) -> Array:
    utilities = np.column_stack([np.zeros(N), ETA, 0.9 * (AGE**2 - 1)])
    return np.argmax(utilities + rng.gumbel(size=(N, 3)), axis=1)


def _within_sites(rng: np.random.Generator) -> Array:
    return ETA + signal.lfilter([1], [1, -0.4], rng.normal(size=(10, N // 10))).ravel()


def _within_years(rng: np.random.Generator) -> Array:
    """Simulate a field at 40 locations, whose mean over the five years is flat."""
    fields = rng.normal(size=(5, 40)) @ _WIDE_FIELD.T
    return rng.normal(ETA + 1.3 * (fields - fields.mean(axis=0)).ravel())


def _weibull_survival(y: Array) -> object:
    log_scale = pm.Normal("intercept", 0, 5) + pm.Normal("b_age", 0, 5) * pm.Data("age", AGE)
    log_scale += pm.Normal("b_arm", 0, 5) * pm.Data("arm", ARM)
    times = pm.Weibull.dist(pm.LogNormal("shape"), pm.math.exp(log_scale))
    return pm.Censored("y", times, lower=None, upper=FOLLOW_UP, observed=y)


def _crossing_hazards(rng: np.random.Generator) -> Array:
    return np.minimum(np.exp(0.3 * AGE) * rng.weibull(np.where(ARM, 1.7, 0.9)), FOLLOW_UP)


CLASSROOM = np.arange(N) // 4
DISTRICT = pd.Series(np.arange(N) // 20, name="district")
RATER = pd.Series(np.arange(N) % 7, name="rater")
REGION = pd.Series(np.array(list("PQRSTUVW"))[np.arange(N) % 8], name="region")
DAY = np.linspace(0, 1, N)
STEP = np.arange(N)
SPLINES = interpolate.BSpline.design_matrix(DAY, [0] * 4 + [1 / 3, 2 / 3] + [1] * 4, 3).toarray()
_CLADES = {32: 0.3, 16: 0.25, 8: 0.2, 4: 0.12, 2: 0.08, 1: 0.05}
"""The length of the branch above a clade, by the clade's size."""
TREE = np.sum(
    [length * (STEP[:128, None] // k == STEP[:128] // k) for k, length in _CLADES.items()], axis=0
)


def _with_effects(group: Array) -> Declare:
    def declare(y: Array) -> object:
        effects = pm.Normal(
            "u", pm.Normal("mu", 0, 5), pm.HalfNormal("tau", 2), shape=int(group.max()) + 1
        )
        return pm.Normal("y", effects[group], pm.HalfNormal("sigma", 2), observed=y)

    return declare


_GROUP = np.repeat(np.arange(60), 5)
_OF_THE_GROUP = np.random.default_rng(1).normal(size=60)[_GROUP]
_EXPOSURE = _OF_THE_GROUP + np.random.default_rng(2).normal(size=_GROUP.size)


def _slope_and_effects(y: Array) -> object:
    effects = pm.Normal("u", 0, pm.HalfNormal("tau", 2), shape=60)
    line = pm.Normal("intercept", 0, 5) + pm.Normal("b", 0, 5) * pm.Data("exposure", _EXPOSURE)
    return pm.Normal("y", line + effects[_GROUP], pm.HalfNormal("sigma", 3), observed=y)


def _confounded_by_group(rng: np.random.Generator) -> Array:
    """Simulate 300 rows in which the exposure has no effect, but follows the groups' effects."""
    return rng.normal(_OF_THE_GROUP + rng.normal(0, 0.5, 60)[_GROUP], 1.5)


def _in_classrooms(shift: Callable[[np.random.Generator], Array]) -> Scenario:
    def simulate(rng: np.random.Generator) -> Array:
        return rng.normal(rng.normal(0, 0.5, N // 4)[CLASSROOM] + shift(rng))

    return Scenario(
        _with_effects(CLASSROOM), simulate, {"groups": {"district": DISTRICT, "rater": RATER}}
    )


def _by_column(y: Array) -> object:
    return pm.Normal(
        "y", pm.Normal("means", 0, 5, shape=y.shape[1]), pm.HalfNormal("sigma", 3), observed=y
    )


def _on_a_tree(covariance: Array) -> Declare:
    root = np.linalg.cholesky(covariance)
    return lambda y: pm.MvNormal(
        "y", pm.Normal("mu", 0, 3) * np.ones(len(y)), chol=pm.HalfNormal("s", 5) * root, observed=y
    )


def _latent_walk(y: Array) -> object:
    first = pm.Normal.dist(0, 5)
    walk = pm.GaussianRandomWalk(
        "level", sigma=pm.HalfNormal("step"), init_dist=first, shape=y.size
    )
    return pm.Normal("y", walk, 0.3, observed=y)


def _hurdle(y: Array) -> object:
    return pm.HurdleLogNormal(
        "y", pm.Beta("psi", 2, 2), predictor(Z), pm.HalfNormal("sigma"), observed=y
    )


def _heaped(rng: np.random.Generator) -> Array:
    counts = rng.negative_binomial(5, 5 / (5 + np.exp(3 + ETA)))
    return np.where(rng.random(N) < 0.3, 5 * np.round(counts / 5), counts)


FAULTS = {
    "districts left out, above classrooms": Fault(
        _in_classrooms(lambda rng: rng.permutation(np.linspace(-1.5, 1.5, 10))[DISTRICT]),
        "u: group_means",
        "district.*",
    ),
    "raters left out, across classrooms": Fault(
        _in_classrooms(lambda rng: np.linspace(-0.7, 0.7, 7)[RATER]), "group_means", "rater.*"
    ),
    "group effects follow a covariate": Fault(
        Scenario(_slope_and_effects, _confounded_by_group), "u: correlated_effects", ".*exposure.*"
    ),
    "the rows of a matrix differ": Fault(
        Scenario(_by_column, lambda rng: rng.normal(0.4 * np.arange(5)[:, None], 1, (5, 40))),
        "group_means",
        "row.*",
    ),
    "40 columns share a factor": Fault(
        Scenario(
            _by_column, lambda rng: rng.normal(np.outer(rng.normal(size=40), [0.5, -0.5] * 20))
        ),
        "correlation",
        "all columns",
    ),
    "a factor left out": Fault(
        Scenario(
            NORMAL, lambda rng: rng.normal(ETA + np.resize([0.4, -0.4], N)), {"covariates": REGION}
        ),
        "trend",
        "region",
    ),
    "a spline too stiff": Fault(
        Scenario(
            lambda y: pm.Normal(
                "y", SPLINES @ pm.Normal("w", 0, 5, shape=6), pm.HalfNormal("sigma", 3), observed=y
            ),
            lambda rng: rng.normal(0.8 * np.sin(10 * np.pi * DAY)),
        ),
        "trend",
        "the variable behind.*",
    ),
    "less dependence than a tree's": Fault(
        Scenario(_on_a_tree(TREE), lambda rng: rng.normal(size=128)), "covariance"
    ),
    "more dependence than a tree's": Fault(
        Scenario(
            _on_a_tree(TREE + np.eye(128)),
            lambda rng: np.linalg.cholesky(TREE) @ rng.normal(size=128),
        ),
        "covariance",
    ),
    "a season left out": Fault(
        Scenario(
            NORMAL, lambda rng: rng.normal(ETA + 0.8 * np.sin(np.pi * STEP / 10)), {"order": STEP}
        ),
        "season",
        "every 20 steps",
    ),
    "a season in a latent walk": Fault(
        Scenario(
            _latent_walk,
            lambda rng: rng.normal(
                rng.normal(0, 0.3, 120).cumsum() + np.sin(np.pi * STEP[:120] / 6), 0.3
            ),
        ),
        "level: season",
        "every 12 steps",
    ),
    "counts heaped on fives": Fault(
        Scenario(regression("negative binomial", Z), _heaped), "heaping", "multiples of 5"
    ),
    "counts with a ceiling": Fault(
        Scenario(POISSON, lambda rng: np.minimum(rng.poisson(RATE), 5)), "spike", "the value 5"
    ),
    "a mass on one value": Fault(
        Scenario(NORMAL, lambda rng: np.where(rng.random(N) < 0.08, 0.25, rng.normal(ETA))),
        "ties",
        "the value 0.25",
    ),
    "zeros that follow a covariate": Fault(
        Scenario(_hurdle, lambda rng: rng.lognormal(ETA) * (rng.logistic(WEIGHT) < 0.5)),
        "zero_share",
        "weight",
    ),
    "a skew that follows a covariate": Fault(
        Scenario(
            NORMAL,
            lambda rng: ETA + np.sign(AGE) * (np.abs(rng.normal(size=N)) - np.sqrt(2 / np.pi)),
        ),
        "varying_shape",
        "age, for the skew",
    ),
    "overdispersed counts": Fault(
        Scenario(POISSON, lambda rng: rng.poisson(RATE * rng.gamma(4, 1 / 4, N))), "dispersion"
    ),
    "zero-inflated counts": Fault(
        Scenario(POISSON, lambda rng: rng.poisson(RATE) * (rng.random(N) > 0.15)), "zeros"
    ),
    "t(3) errors": Fault(Scenario(NORMAL, lambda rng: ETA + rng.standard_t(3, N)), "tails"),
    "skewed errors": Fault(Scenario(NORMAL, lambda rng: ETA + rng.gamma(4, 0.5, N)), "skew"),
    "two outliers": Fault(Scenario(NORMAL, _with_outliers), "outliers", r"rows (17, 120|120, 17)"),
    "spread grows with a covariate": Fault(
        Scenario(NORMAL, lambda rng: rng.normal(ETA, np.exp(0.3 * AGE))), "unequal_variance", "age"
    ),
    "a square left out, normal": Fault(
        Scenario(NORMAL, lambda rng: rng.normal(ETA + 0.28 * AGE**2)), "trend", "age"
    ),
    "a square left out, logistic": Fault(
        Scenario(
            regression("logistic", Z),
            lambda rng: rng.binomial(1, special.expit(ETA + 0.9 * (AGE**2 - 1))),
        ),
        "trend",
        "age",
    ),
    "a square left out, binomial with falling trials": Fault(
        Scenario(
            regression("binomial", Z, TRIALS),
            lambda rng: rng.binomial(TRIALS, special.expit(ETA + 0.07 * DOSE**2)),
        ),
        "trend",
        "dose",
    ),
    "a square left out, one category": Fault(
        Scenario(regression("categorical", Z), _by_utilities), "trend", "age, for category 2"
    ),
    "odds not proportional": Fault(
        Scenario(regression("ordinal", Z), _by_thresholds), "category_slopes", "age, for .*"
    ),
    "an interaction left out": Fault(
        Scenario(NORMAL, lambda rng: rng.normal(ETA + 0.38 * DOSE * WEIGHT)),
        "interaction",
        "dose × weight",
    ),
    "AR(2) declared as AR(1)": Fault(
        Scenario(first_order, lambda rng: signal.lfilter([1], [1, -0.4, 0.45], rng.normal(size=N))),
        "autocorrelation",
        "lag 2",
    ),
    "AR(1) errors within sites": Fault(
        Scenario(NORMAL, _within_sites, {"groups": SITE, "order": YEAR}),
        "autocorrelation",
        "lag 1 within site",
    ),
    "spatial errors": Fault(
        Scenario(
            NORMAL,
            lambda rng: rng.normal(ETA + 0.8 * _FIELD @ rng.normal(size=N)),
            {"locations": LOCATIONS},
        ),
        "spatial",
    ),
    "spatial errors, new each year": Fault(
        Scenario(
            NORMAL, _within_years, {"locations": LOCATIONS[np.arange(N) % 40], "groups": SEASON}
        ),
        "spatial",
        "the .* nearest neighbours in the same year, .*",
    ),
    "hazards that cross": Fault(
        Scenario(_weibull_survival, _crossing_hazards), "time_varying_effect", "arm"
    ),
    "zeros never recorded": Fault(
        Scenario(POISSON, lambda rng: stats.poisson.ppf(rng.uniform(np.exp(-RATE), 1), RATE)),
        "few_zeros",
    ),
    "two of three variables correlated": Fault(
        Scenario(side_by_side(Z[:, :2]), _correlated), "correlation", "height and volume"
    ),
    "one site shifted": Fault(
        Scenario(NORMAL, lambda rng: rng.normal(ETA + 1.4 * IS_D), {"groups": SITE}),
        "group_means",
        "site, most in D.*",
    ),
    "one site more variable": Fault(
        Scenario(NORMAL, lambda rng: rng.normal(ETA, 1 + 1.6 * IS_D), {"groups": SITE}),
        "group_variances",
        "site, most in D.*",
    ),
    "slopes differ by site": Fault(
        Scenario(
            NORMAL,
            lambda rng: rng.normal(ETA + AGE * np.repeat([-0.45, 0.45] * 5, N // 10)),
            {"groups": SITE},
        ),
        "varying_slopes",
        "age by site.*",
    ),
}


def first_flag(fault: Fault, number: int) -> tuple[str, str]:
    """Return the label and `where` of a replicate's first flag; both empty if nothing is rejected."""
    report = fault.scenario.report(number, N_COPIES)
    if report.pvalue <= 0.05:
        return report.table.index[0], report.table["where"].iloc[0]
    return "", ""


def _row(name: str, fault: Fault) -> dict[str, object]:
    labels, wheres = in_blocks(f"fault {name}", partial(first_flag, fault), COUNT).T
    is_detected = labels != ""
    leads = labels == fault.flag
    detected = at_least(f"detected, {name}", is_detected.mean(), MIN_DETECTED, COUNT)
    right_flag = at_least(
        f"right flag, {name}", leads[is_detected].mean(), MIN_RIGHT_FLAG, is_detected.sum()
    )
    right_where: float | str = ""
    if fault.where:
        matches = [bool(re.fullmatch(fault.where, text)) for text in wheres[leads]]
        rate = float(np.mean(matches))
        right_where = at_least(f"where, {name}", rate, MIN_RIGHT_WHERE, leads.sum())
    other_flags = set(labels[is_detected]) - {fault.flag}
    return {
        "fault": name,
        "right flag": f"`{fault.flag}`",
        "detected": detected,
        "it leads": right_flag,
        "`where` is right": right_where,
        "otherwise": ", ".join(sorted(other_flags)),
    }


def flags() -> Rows:
    """Tabulate the three rates for each fault, with the flags that came first otherwise."""
    return [_row(name, fault) for name, fault in FAULTS.items()]
