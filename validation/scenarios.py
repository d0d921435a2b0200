"""Regressions with named covariates, and `check` on many data sets of one model."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from acss_ppl.base.arrays import Array, resolve_seed, stream
from acss_ppl.checks.context import Given
from acss_ppl.conditioning.estimators.noise import NoiseSetting
from acss_ppl.conditioning.samplers.run import SamplingOptions
from acss_ppl.model.adapters.dispatch import read
from acss_ppl.results.report import Report
from acss_ppl.workflow.choosing import SamplerPolicy, choose
from acss_ppl.workflow.copy_samplers import CopySampler
from acss_ppl.workflow.joint_test import run_check
from validation import running

NAMES = ("dose", "age", "weight")
Declare = Callable[[Any], object]


def predictor(z: Array, name: str = "", intercept: bool = True) -> Any:
    model = pm.modelcontext(None)
    total = pm.Normal(f"intercept{name}", 0, 5) if intercept else 0
    for label, column in zip(NAMES, z.T, strict=False):
        data = model[label] if label in model.named_vars else pm.Data(label, column)
        total = total + pm.Normal(f"b_{label}{name}", 0, 5) * data
    return total


def regression(family: str, z: Array, trials: Array | None = None) -> Declare:
    def ordinal(y: Array) -> object:
        ordered = pm.distributions.transforms.ordered
        cuts = pm.Normal("cuts", 0, 5, shape=3, transform=ordered, initval=[-1, 0, 1])
        return pm.OrderedLogistic("y", predictor(z, intercept=False), cuts, observed=y)

    def categorical(y: Array) -> object:
        logits = pt.stack([np.zeros(len(z)), predictor(z, "_1"), predictor(z, "_2")], axis=1)
        return pm.Categorical("y", logit_p=logits, observed=y)

    def scale() -> object:
        return pm.LogNormal("scale", 0, 2)

    families: dict[str, Declare] = {
        "normal": lambda y: pm.Normal("y", predictor(z), scale(), observed=y),
        "gamma": lambda y: pm.Gamma("y", scale(), pt.exp(-predictor(z)), observed=y),
        "Poisson": lambda y: pm.Poisson("y", pt.exp(predictor(z)), observed=y),
        "logistic": lambda y: pm.Bernoulli("y", logit_p=predictor(z), observed=y),
        "binomial": lambda y: pm.Binomial("y", trials, logit_p=predictor(z), observed=y),
        "negative binomial": lambda y: pm.NegativeBinomial(
            "y", mu=pt.exp(predictor(z)), alpha=scale(), observed=y
        ),
        "ordinal": ordinal,
        "categorical": categorical,
    }
    return families[family]


def first_order(y: Array) -> object:
    rho, sigma = pm.Normal("rho", 0, 1, shape=2), pm.HalfNormal("sigma", 3)
    return pm.AR("y", rho, sigma, constant=True, init_dist=pm.Normal.dist(0, 2), observed=y)


def side_by_side(z: Array) -> Declare:
    """Normal regressions of several variables, with independent errors."""
    return lambda data: [
        pm.Normal(name, predictor(z, name), pm.LogNormal(f"scale_{name}", 0, 2), observed=values)
        for name, values in data.items()
    ]


@dataclass(frozen=True, eq=False)
class Scenario:
    declare: Declare
    simulate: Callable[[np.random.Generator], Any]
    given: dict[str, Any] = field(default_factory=dict)

    def __getstate__(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in self.__dataclass_fields__}

    def data(self, number: int) -> Any:
        return self.simulate(stream(running.SEED, f"data {number}"))

    def model(self, number: int = 0) -> pm.Model:
        with pm.Model() as model:
            declared = self.declare(self.data(number))
        return declared if isinstance(declared, pm.Model) else model

    @cached_property
    def copy_sampler(self) -> CopySampler:
        return choose(read(self.model()), None, SamplerPolicy.ALWAYS)

    def report(self, number: int, n_copies: int) -> Report:
        """As `check` gives it, but the model is read once for all data sets."""
        x = self.copy_sampler.model.layout.flatten(self.data(number))
        seed = resolve_seed(stream(running.SEED, f"test {number}"))
        conditioned = self.copy_sampler.condition(NoiseSetting(), seed, x)
        options = SamplingOptions(n_copies, "auto", "hub-and-spoke", None, None, 1)
        return run_check(conditioned, None, options, seed, False, Given(**self.given))


def in_blocks(name: str, outcome: Callable[[int], Any], count: int, size: int = 50) -> Array:
    """Like `replicated`, in blocks that repay a worker's reading of the model."""
    return running.replicated(name, outcome, count, size)
