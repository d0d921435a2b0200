"""Measures level and power on latent-variable models, where the test conditions on a posterior draw.

The guarantee for such a test is an average over the prior. These studies fix the true θ, draw new
latent values in each replicate, and use the library's posterior sampler.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import cache, partial

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy import special

import acss_ppl as acss
from acss_ppl.base.arrays import Array
from validation.exactness import exactness
from validation.running import LEVEL_COUNT, LEVEL_LIMIT, at_least, at_most, calibrated, require
from validation.scenarios import Scenario, in_blocks
from validation.tables import Rows

N_COPIES = 39
Rng = np.random.Generator
Design = tuple[pm.Model, Callable[[Rng], Array]]
"""A model, and a simulator of its response."""


def _groups(count: int, size: int) -> Array:
    return np.repeat(np.arange(count), size)


def intercepts(spread: float, count: int = 30, size: int = 5) -> Design:
    """Return a normal model with `count` groups of `size` rows, whose means have sd `spread`."""
    group = _groups(count, size)

    def simulate(rng: Rng) -> Array:
        return rng.normal(rng.normal(1, spread, count)[group])

    with pm.Model() as model:
        effects = pm.Normal("u", pm.Normal("mu", 0, 5), pm.HalfNormal("tau", 2), shape=count)
        pm.Normal(
            "y",
            effects[group],
            pm.HalfNormal("sigma", 2),
            observed=simulate(np.random.default_rng(0)),
        )
    return model, simulate


def mixed_model(family: str, count: int, size: int, fault: str = "") -> Design:
    """Return a "Poisson" or "Bernoulli" regression with intercepts for `count` groups of `size` rows.

    Its simulator has the `fault`, if one is given: "skewed", "overdispersed" or "zeros".
    """
    group = _groups(count, size)
    x = np.random.default_rng(1).normal(size=count * size)

    def simulate(rng: Rng) -> Array:
        effects = rng.exponential(size=count) - 1 if fault == "skewed" else rng.normal(size=count)
        predictor = 0.3 + 0.4 * x + 0.7 * effects[group]
        if family == "Bernoulli":
            return rng.binomial(1, special.expit(predictor))
        rate = np.exp(predictor) * (rng.gamma(5, 1 / 5, x.size) if fault == "overdispersed" else 1)
        return rng.poisson(rate) * (rng.random(x.size) > 0.15 * (fault == "zeros"))

    with pm.Model(model=None) as model:
        effects = pm.Normal("u", 0, pm.HalfNormal("tau", 1), shape=count)
        predictor = pm.Normal("a", 0, 2) + pm.Normal("b", 0, 2) * x + effects[group]
        y = simulate(np.random.default_rng(0))
        if family == "Bernoulli":
            pm.Bernoulli("y", logit_p=predictor, observed=y)
        else:
            pm.Poisson("y", pt.exp(predictor), observed=y)
    return model, simulate


def beta_binomial() -> Design:
    """Return a model of 40 binomial counts, whose rates come from one beta distribution."""

    def simulate(rng: Rng) -> Array:
        return rng.binomial(30, rng.beta(4, 10, 40))

    with pm.Model() as model:
        centre = pm.Uniform("centre")
        size = pm.LogNormal("size", 2.5, 1.5)
        rate = pm.Beta("rate", centre * size, (1 - centre) * size, shape=40)
        pm.Binomial("y", 30, rate, observed=simulate(np.random.default_rng(0)))
    return model, simulate


def random_walk() -> Design:
    """Return a model of a Gaussian random walk that is observed with noise."""

    def simulate(rng: Rng) -> Array:
        return rng.normal(np.cumsum(rng.normal(0, 0.3, 50)))

    with pm.Model() as model:
        walk = pm.GaussianRandomWalk(
            "level", sigma=pm.HalfNormal("step", 1), init_dist=pm.Normal.dist(0, 5), shape=50
        )
        pm.Normal("y", walk, pm.HalfNormal("sigma", 2), observed=simulate(np.random.default_rng(0)))
    return model, simulate


def change_point() -> Design:
    """Return a model of counts whose rate changes once, at an unknown time."""
    time = np.arange(100)

    def simulate(rng: Rng) -> Array:
        return rng.poisson(np.where(time < 35, 3.0, 1.2))

    with pm.Model() as model:
        early = pm.Exponential("early", 0.3)
        late = pm.Exponential("late", 0.3)
        rate = pt.switch(time < pm.DiscreteUniform("change", 1, 99), early, late)
        pm.Poisson("y", rate, observed=simulate(np.random.default_rng(0)))
    return model, simulate


NULLS: dict[str, Callable[[], Design]] = {
    "normal, 30 groups of 5, group sd 0.2": partial(intercepts, 0.2),
    "normal, 30 groups of 5, group sd 2": partial(intercepts, 2.0),
    "Bernoulli, 50 groups of 4": partial(mixed_model, "Bernoulli", 50, 4),
    "Beta-binomial, 40 rates": beta_binomial,
    "latent random walk, 50 steps": random_walk,
    "change point, 100 counts": change_point,
}


def _joint_level(designs: dict[str, Callable[[], Design]]) -> Rows:
    """Measure how often the joint test of `check` rejects each true model at 0.05."""
    rows = []
    for name, design in designs.items():
        model, simulate = design()
        study = calibrated(
            f"latent {name}", model, None, LEVEL_COUNT, simulator=simulate, n_copies=N_COPIES
        )
        rate = at_most(name, study.rejection_rate(), LEVEL_LIMIT, LEVEL_COUNT)
        rows.append(
            {"model": name, "rejected": rate, "warned": float(study.summary()["warned"][0])}
        )
    return rows


def _far_hyperprior(count: int) -> Scenario:
    """Return a Poisson model whose prior for the groups' mean is far from the truth."""
    group = _groups(count, 4)

    def declare(y: Array) -> object:
        effects = pm.Normal("u", pm.Normal("mu", 4, 0.3), pm.HalfNormal("tau", 1), shape=count)
        return pm.Poisson("y", pt.exp(effects[group]), observed=y)

    return Scenario(declare, lambda rng: rng.poisson(np.exp(rng.normal(1, 0.7, count))[group]))


def _from_its_priors(count: int) -> Scenario:
    """Return a model whose data come from its priors: Poisson in groups, or with none, Student t."""
    group = _groups(count or 20, 4)
    x = np.random.default_rng(1).normal(size=4 * (count or 20))

    def declare(y: Array) -> object:
        line = pm.Normal("a", 1, 0.5) + pm.Normal("b", 0, 0.5) * x
        if not count:
            return pm.StudentT(
                "y", pm.Gamma("nu", 2, 0.1), mu=line, sigma=pm.HalfNormal("s"), observed=y
            )
        effects = pm.Normal("u", 0, pm.HalfNormal("tau", 0.7), shape=count)
        return pm.Poisson("y", pt.exp(line + effects[group]), observed=y)

    def simulate(rng: Rng) -> Array:
        line = rng.normal(1, 0.5) + rng.normal(0, 0.5) * x
        if not count:
            return line + abs(rng.normal()) * rng.standard_t(rng.gamma(2, 10), x.size)
        return rng.poisson(np.exp(line + rng.normal(0, abs(rng.normal(0, 0.7)), count)[group]))

    return Scenario(declare, simulate)


_PRIORS: dict[str, Callable[[], Scenario]] = {
    "the groups' mean is 1, its prior N(4, 0.3); 10 groups": partial(_far_hyperprior, 10),
    "the same; 40 groups": partial(_far_hyperprior, 40),
    "drawn from the priors; Student t regression": partial(_from_its_priors, 0),
    "drawn from the priors; 10 groups": partial(_from_its_priors, 10),
    "drawn from the priors; 40 groups": partial(_from_its_priors, 40),
}
_PRIOR_COUNT = 300
MAX_FALSE_WARNINGS = 0.01
"""The share of data sets from the priors for which a report may warn of a prior."""


@cache
def _prior_scenario(name: str) -> Scenario:
    return _PRIORS[name]()


def _prior_outcome(name: str, number: int) -> list[bool]:
    """Return whether a replicate is rejected with no warning, and whether it warns of a prior."""
    report = _prior_scenario(name).report(number, 19)
    is_named = any("prior" in text and "posterior has" not in text for text in report.warnings)
    return [report.pvalue <= 0.05 and not report.warnings, is_named]


def prior_conflict() -> Rows:
    """Measure how often a wrong prior passes for a wrong likelihood, or a right one is blamed."""
    rows = []
    for name in _PRIORS:
        outcomes = in_blocks(f"prior conflict {name}", partial(_prior_outcome, name), _PRIOR_COUNT)
        rejected_silently, named = outcomes.mean(axis=0)
        if name.startswith("drawn"):
            require(
                f"{name}: {named:.3f} warned of a prior, against at most {MAX_FALSE_WARNINGS}",
                named <= MAX_FALSE_WARNINGS,
            )
        else:
            at_most(name, rejected_silently, LEVEL_LIMIT, _PRIOR_COUNT)
        rows.append(
            {
                "data": name,
                "rejected with no warning": rejected_silently,
                "warned of a prior": named,
            }
        )
    return rows


def third_mean(y: Array) -> float:
    """Return the share of the two-means sum of squares that a third mean removes.

    The best clusters are runs of the sorted values, so all splits are tried and the result is exact.
    """
    totals = np.concatenate([[0], np.cumsum(np.sort(y))])
    ends = np.arange(totals.size)
    lengths = ends - ends[:, None]
    explained = np.where(
        lengths > 0, (totals - totals[:, None]) ** 2 / np.maximum(lengths, 1), -np.inf
    )
    two = np.max(explained[0] + explained[:, -1])
    three = np.max(explained[0, :, None] + explained + explained[:, -1])
    return (three - two) / (y @ y - two)


def _three_components(weight: float, rng: Rng) -> Array:
    outer_weight = (1 - weight) / 2
    means = rng.choice([-0.4, 0.4, 0], 200, p=[outer_weight, outer_weight, weight])
    return rng.normal(means, 0.1)


def _two_components() -> pm.Model:
    with pm.Model() as model:
        share = pm.Beta("share", 2, 2)
        scales = pt.sqrt(pm.InverseGamma("variances", 1, 0.5, shape=2))
        means = pm.Normal("means", 0, scales, initval=[-0.5, 0.5])
        y = _three_components(0, np.random.default_rng(0))
        pm.NormalMixture("y", pt.stack([share, 1 - share]), means, scales, observed=y)
    return model


MIN_MIXTURE_POWERS = {0.06: 0.60, 0.09: 0.87}
"""By the weight of the third component."""


def mixture() -> Rows:
    """Test two normal components against a third, as Bhaduri and others do (arXiv:2511.05281)."""
    model = _two_components()
    row = {}
    for weight in (0, *MIN_MIXTURE_POWERS):
        name = f"latent mixture {weight}"
        study = calibrated(
            name,
            model,
            third_mean,
            LEVEL_COUNT,  # The powers lie near their limits, so they need as many.
            simulator=partial(_three_components, weight),
            estimator=acss.Posterior(),
            n_copies=N_COPIES,
            alternative="greater",
        )
        rate = study.rejection_rate()
        if weight == 0:
            row["w = 0"] = at_most(name, rate, LEVEL_LIMIT, LEVEL_COUNT)
            warned = float(study.summary()["warned"][0])
        else:
            row[f"w = {weight}"] = at_least(name, rate, MIN_MIXTURE_POWERS[weight], LEVEL_COUNT)
    return [row | {"warned, w = 0": warned}]


STUDIES: dict[str, Callable[[], Rows]] = {
    "exactness": exactness,
    "latent_level": partial(_joint_level, NULLS),
    "prior_conflict": prior_conflict,
    "latent_mixture": mixture,
}
