"""One replicate of a study: simulate, fit, sample, test. It depends on its number and the seed alone."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache, cached_property
from typing import Any, NamedTuple

import numpy as np

from acss_ppl.base.arrays import Array, resolve_seed, stream
from acss_ppl.base.errors import reasons_for_no_verdict
from acss_ppl.base.parallel import pytensor_flags, single_threaded_blas, users_arithmetic
from acss_ppl.checks.context import Given
from acss_ppl.checks.statistic import Statistic
from acss_ppl.conditioning.estimators.noise import NoiseSetting
from acss_ppl.conditioning.estimators.problem import Estimator
from acss_ppl.conditioning.samplers.run import SamplingOptions
from acss_ppl.model.adapters.dispatch import read
from acss_ppl.model.adapters.interface import ReadModel, Simulable
from acss_ppl.model.reading.source import Source
from acss_ppl.workflow.choosing import choose, policy_for, posterior_of
from acss_ppl.workflow.compare import Rival, read_rival, run_comparison
from acss_ppl.workflow.copy_samplers import CopySampler
from acss_ppl.workflow.joint_test import run_check
from acss_ppl.workflow.pipeline import draw_copies


class Outcome(NamedTuple):
    """What one data set gave at one noise setting."""

    pvalues: list[float]
    """One for each statistic. It is NaN where the test gave no verdict, and 1 where the fit failed."""
    fit_failed: bool
    warned: bool
    reason_for_no_verdict: str


@dataclass(frozen=True)
class Study:
    """The arguments of `calibrate`. Each process reads and fits the model once, when it first needs to."""

    model: Source | Simulable
    var_names: str | Sequence[str] | None
    estimator: Estimator | None
    statistics: list[Statistic] | None
    """None for the joint p-value of `check`, or for `compare` if there is a `rival`."""
    simulator: Callable[[np.random.Generator], Any] | None
    settings: list[NoiseSetting]
    """One for each size of noise."""
    options: SamplingOptions
    given: Given
    """The user's covariates, groups, order and locations."""
    seed: int
    censoring_strata: Any = None
    posterior: Any = None
    rival: Source | None = None

    def __getstate__(self) -> dict[str, Any]:
        """Leave the cached properties out of what is sent to a worker."""
        return {name: getattr(self, name) for name in self.__dataclass_fields__}

    @cached_property
    def read_model(self) -> ReadModel:
        """The model, after its guards. With a simulator, its own data may well be placeholders."""
        # The user's draws may have come as `posterior=`, or inside `estimator=Posterior(draws)`.
        posterior = posterior_of(self.estimator, self.posterior)
        is_real = self.simulator is None
        return read(
            self.model,
            var_names=self.var_names,
            posterior=posterior,
            censoring_strata=self.censoring_strata,
            seed=self.seed,
            has_real_data=is_real,
        )

    def _copy_sampler(self, is_refitted: bool) -> CopySampler:
        policy = policy_for(self.estimator, self.settings, self.options, is_refitted)
        return choose(self.read_model, self.estimator, policy, self.given)

    @cached_property
    def fitter(self) -> CopySampler:
        """Its fit is the truth that data are simulated from, whichever test is studied."""
        return self._copy_sampler(is_refitted=False)

    @cached_property
    def copy_sampler(self) -> CopySampler:
        """What draws each replicate's copies. The battery refits every copy, which may change the choice."""
        return self._copy_sampler(is_refitted=True) if self.statistics is None else self.fitter

    @cached_property
    def read_rival(self) -> Rival | None:
        """The second model, in a study of `compare`."""
        if self.rival is None:
            return None
        return read_rival(
            self.read_model, self.rival, self.var_names, self.censoring_strata, self.seed
        )

    @cached_property
    def _from_the_fit(self) -> Callable[[np.random.Generator, int], Array]:
        """A function of (rng, m) that simulates m data sets from the model at its fit."""
        with single_threaded_blas():
            return self.fitter.simulator_like(stream(self.seed, "truth"))

    def data(self, number: int) -> Array:
        """Simulate the data set of this replicate, as a flat vector."""
        rng = stream(self.seed, f"data {number}")
        model = self.read_model
        if self.simulator is None:
            return self._from_the_fit(rng, 1)[0]
        with users_arithmetic():
            x = model.layout.flatten(self.simulator(rng))
        if not np.isfinite(x).all() or np.any(x[model.layout.is_discrete] % 1):
            raise ValueError(
                "The simulator must return finite values, and whole numbers for discrete data."
            )
        # It has a density, and so a support to hold the data to.
        if model.hierarchy is not None:
            model.hierarchy.likelihood.require_inside(x)
        return x

    @pytensor_flags()
    def run(self, number: int) -> tuple[Array, list[Outcome]]:
        """Return the replicate's data, and the outcome of its test at each noise setting."""
        x = self.data(number)
        seed = resolve_seed(stream(self.seed, f"test {number}"))
        return x, [self._test(x, setting, seed) for setting in self.settings]

    def _test(self, x: Array, setting: NoiseSetting, seed: int) -> Outcome:
        """Run the study's test on one simulated data set `x`, at one size of noise."""
        conditioned = self.copy_sampler.condition(setting, seed, x)
        results: list[Any]
        if self.read_rival is not None:
            results = [
                run_comparison(conditioned, self.read_rival, self.options, seed, progressbar=False)
            ]
            warned = bool(results[0].warnings)
        elif self.statistics is None:
            results = [
                run_check(
                    conditioned,
                    statistics=None,
                    options=self.options,
                    seed=seed,
                    progressbar=False,
                    given=self.given,
                )
            ]
            warned = bool(results[0].warnings)
        else:
            copies = draw_copies(conditioned, self.options, seed, progressbar=False)
            context = cache(lambda: conditioned.context(self.given))
            results = [copies.rank(statistic, context) for statistic in self.statistics]
            warned = bool(copies.warnings)  # A result also warns of an absorbed statistic.
        reasons = reasons_for_no_verdict(text for result in results for text in result.warnings)
        return Outcome(
            pvalues=[float(result.pvalue) for result in results],
            fit_failed=conditioned.target is None,
            warned=warned or bool(reasons),
            reason_for_no_verdict=str(reasons[0]) if reasons else "",
        )
