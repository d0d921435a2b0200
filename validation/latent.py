"""Level and power given one posterior draw, with our own sampler and a fixed true θ."""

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


def _groups(count: int, size: int) -> Array:
    return np.repeat(np.arange(count), size)


def intercepts(spread: float, count: int = 30, size: int = 5) -> Design:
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
    group, x = _groups(count, size), np.random.default_rng(1).normal(size=count * size)

    def simulate(rng: Rng) -> Array:
        effects = rng.exponential(size=count) - 1 if fault == "skewed" else rng.normal(size=count)
        predictor = 0.3 + 0.4 * x + 0.7 * effects[group]
        if family == "Bernoulli":
            return rng.binomial(1, special.expit(predictor))
        rate = np.exp(predictor) * (rng.gamma(5, 1 / 5, x.size) if fault == "overdispersed" else 1)
        return rng.poisson(rate) * (rng.random(x.size) > 0.15 * (fault == "zeros"))

    with pm.Model(model=None) as model:
        effects = pm.Normal("u", 0, pm.HalfNormal("tau", 1), shape=count)
        predictor, y = (
            pm.Normal("a", 0, 2) + pm.Normal("b", 0, 2) * x + effects[group],
            simulate(np.random.default_rng(0)),
        )
        if family == "Bernoulli":
            pm.Bernoulli("y", logit_p=predictor, observed=y)
        else:
            pm.Poisson("y", pt.exp(predictor), observed=y)
    return model, simulate


def beta_binomial() -> Design:
    def simulate(rng: Rng) -> Array:
        return rng.binomial(30, rng.beta(4, 10, 40))

    with pm.Model() as model:
        centre, size = pm.Uniform("centre"), pm.LogNormal("size", 2.5, 1.5)
        rate = pm.Beta("rate", centre * size, (1 - centre) * size, shape=40)
        pm.Binomial("y", 30, rate, observed=simulate(np.random.default_rng(0)))
    return model, simulate


def random_walk() -> Design:
    def simulate(rng: Rng) -> Array:
        return rng.normal(np.cumsum(rng.normal(0, 0.3, 50)))

    with pm.Model() as model:
        level = pm.GaussianRandomWalk(
            "level", sigma=pm.HalfNormal("step", 1), init_dist=pm.Normal.dist(0, 5), shape=50
        )
        pm.Normal(
            "y", level, pm.HalfNormal("sigma", 2), observed=simulate(np.random.default_rng(0))
        )
    return model, simulate


def change_point() -> Design:
    time = np.arange(100)

    def simulate(rng: Rng) -> Array:
        return rng.poisson(np.where(time < 35, 3.0, 1.2))

    with pm.Model() as model:
        early, late = pm.Exponential("early", 0.3), pm.Exponential("late", 0.3)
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


def _joint(designs: dict[str, Callable[[], Design]]) -> Rows:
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
    group = _groups(count, 4)

    def declare(y: Array) -> object:
        effects = pm.Normal("u", pm.Normal("mu", 4, 0.3), pm.HalfNormal("tau", 1), shape=count)
        return pm.Poisson("y", pt.exp(effects[group]), observed=y)

    return Scenario(declare, lambda rng: rng.poisson(np.exp(rng.normal(1, 0.7, count))[group]))


def _from_its_priors(count: int) -> Scenario:
    """With no groups, a Student t regression."""
    group, x = _groups(count or 20, 4), np.random.default_rng(1).normal(size=4 * (count or 20))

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


@cache
def _prior_scenario(name: str) -> Scenario:
    return _PRIORS[name]()


def _prior_outcome(name: str, number: int) -> list[bool]:
    report = _prior_scenario(name).report(number, 19)
    is_named = any("prior" in text and "posterior has" not in text for text in report.warnings)
    return [report.pvalue <= 0.05 and not report.warnings, is_named]


def prior_conflict() -> Rows:
    rows = []
    for name in _PRIORS:
        outcomes = in_blocks(f"prior conflict {name}", partial(_prior_outcome, name), _PRIOR_COUNT)
        silent, named = outcomes.mean(axis=0)
        if name.startswith("drawn"):
            require(f"{name}: {named:.3f} warned of a prior, against at most 0.01", named <= 0.01)
        else:
            at_most(name, silent, LEVEL_LIMIT, _PRIOR_COUNT)
        rows.append({"data": name, "rejected with no warning": silent, "warned of a prior": named})
    return rows


def third_mean(y: Array) -> float:
    """The share of the two-means sum of squares that a third mean removes, exactly."""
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
    return rng.normal(
        rng.choice([-0.4, 0.4, 0], 200, p=[(1 - weight) / 2, (1 - weight) / 2, weight]), 0.1
    )


def mixture() -> Rows:
    with pm.Model() as model:
        share, scales = (
            pm.Beta("share", 2, 2),
            pt.sqrt(pm.InverseGamma("variances", 1, 0.5, shape=2)),
        )
        means = pm.Normal("means", 0, scales, initval=[-0.5, 0.5])
        y = _three_components(0, np.random.default_rng(0))
        pm.NormalMixture("y", pt.stack([share, 1 - share]), means, scales, observed=y)
    row, warned = {}, {}
    for weight, target in ((0, None), (0.06, 0.60), (0.09, 0.87)):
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
        rate, warned[weight] = study.rejection_rate(), float(study.summary()["warned"][0])
        row[f"w = {weight}"] = (
            at_most(name, rate, LEVEL_LIMIT, LEVEL_COUNT)
            if target is None
            else at_least(name, rate, target, LEVEL_COUNT)
        )
    return [row | {"warned, w = 0": warned[0]}]


STUDIES: dict[str, Callable[[], Rows]] = {
    "exactness": exactness,
    "latent_level": partial(_joint, NULLS),
    "prior_conflict": prior_conflict,
    "latent_mixture": mixture,
}
