"""Runs `check` on many simulated data sets of one model, and declares the usual regressions.

A `Scenario` pairs the model that is checked with the process that makes its data. The two agree in
a study of the Type I error, and differ in a study of power.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from acss_ppl.base.arrays import Array, resolve_seed, stream
from acss_ppl.checks.given import Given
from acss_ppl.conditioning.estimators.noise import NoiseSetting
from acss_ppl.conditioning.samplers.run import SamplingOptions
from acss_ppl.model.adapters.dispatch import read
from acss_ppl.results.report import Report
from acss_ppl.workflow.choosing import SamplerPolicy, choose
from acss_ppl.workflow.copy_samplers import CopySampler
from acss_ppl.workflow.joint_test import run_check
from validation import running

COVARIATE_NAMES = ("dose", "age", "weight")
Declare = Callable[[Any], object]
"""A function that declares a model of the given data in the current context, or returns one."""


def predictor(z: Array, name: str = "", intercept: bool = True) -> Any:
    """Declare a linear predictor in the columns of `z`. `name` is a suffix for its coefficients."""
    model = pm.modelcontext(None)
    total = pm.Normal(f"intercept{name}", 0, 5) if intercept else 0
    for label, column in zip(COVARIATE_NAMES, z.T, strict=False):
        data = model[label] if label in model.named_vars else pm.Data(label, column)
        total = total + pm.Normal(f"b_{label}{name}", 0, 5) * data
    return total


def regression(family: str, z: Array, trials: Array | None = None) -> Declare:
    """Return a function that declares a regression of that family on the columns of `z`."""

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
    """Declare an AR(1) model with a constant."""
    rho = pm.Normal("rho", 0, 1, shape=2)
    sigma = pm.HalfNormal("sigma", 3)
    return pm.AR("y", rho, sigma, constant=True, init_dist=pm.Normal.dist(0, 2), observed=y)


def side_by_side(z: Array) -> Declare:
    """Return a function that declares a normal regression on `z` for each of several responses."""
    return lambda data: [
        pm.Normal(name, predictor(z, name), pm.LogNormal(f"scale_{name}", 0, 2), observed=values)
        for name, values in data.items()
    ]


@dataclass(frozen=True, eq=False)
class Scenario:
    """A model, and a simulator of the data sets on which it is checked."""

    declare: Declare
    simulate: Callable[[np.random.Generator], Any]
    given: dict[str, Any] = field(default_factory=dict)
    """Further arguments of `check`, such as `groups`, `order` or `covariates`."""

    def __getstate__(self) -> dict[str, Any]:
        """Leave out the cached copy sampler, so that each worker makes one for itself."""
        return {name: getattr(self, name) for name in self.__dataclass_fields__}

    def data(self, number: int) -> Any:
        """Simulate the data set of that replicate."""
        return self.simulate(stream(running.SEED, f"data {number}"))

    def model(self, number: int = 0) -> pm.Model:
        """Declare the model on the data set of that replicate."""
        with pm.Model() as model:
            declared = self.declare(self.data(number))
        return declared if isinstance(declared, pm.Model) else model

    @cached_property
    def copy_sampler(self) -> CopySampler:
        """Read the model, and choose how its copies are drawn."""
        return choose(read(self.model()), None, SamplerPolicy.ALWAYS)

    def report(self, number: int, n_copies: int) -> Report:
        """Return that replicate's report as `check` would, but read the model only once for all."""
        x = self.copy_sampler.model.layout.flatten(self.data(number))
        seed = resolve_seed(stream(running.SEED, f"test {number}"))
        conditioned = self.copy_sampler.condition(NoiseSetting(), seed, x)
        options = SamplingOptions(n_copies, "auto", "hub-and-spoke", None, None, 1)
        return run_check(conditioned, None, options, seed, False, Given(**self.given))


def in_blocks(name: str, outcome: Callable[[int], Any], count: int, size: int = 50) -> Array:
    """Run replicates like `replicated`, in blocks large enough to repay reading the model."""
    return running.replicated(name, outcome, count, size)
