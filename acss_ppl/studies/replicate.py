"""One replicate of a study: simulate, fit, sample, test. It depends on its number and the seed alone."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache, cached_property
from typing import Any

import numpy as np

from acss_ppl.base.arrays import Array, resolve_seed, stream
from acss_ppl.base.errors import ModelError
from acss_ppl.base.parallel import pytensor_flags, single_threaded_blas, users_arithmetic
from acss_ppl.checks.context import Given
from acss_ppl.checks.statistic import Statistic
from acss_ppl.conditioning.estimators.noise import NoiseSetting
from acss_ppl.conditioning.estimators.problem import Estimator, Problem
from acss_ppl.conditioning.samplers.run import SamplingOptions
from acss_ppl.model.reading.source import Source
from acss_ppl.workflow.battery import run_check
from acss_ppl.workflow.compare import Rival, read_rival, run_comparison
from acss_ppl.workflow.pipeline import condition_data, draw_copies
from acss_ppl.workflow.posing import pose

Outcome = list[dict[str, Any]]
"""For each noise setting: the p-values, and whether the fit failed or the test warned."""


@dataclass(frozen=True)
class Study:
    model: Source
    var_names: str | Sequence[str] | None
    estimator: Estimator
    statistics: list[Statistic] | None
    simulator: Callable[[np.random.Generator], Any] | None
    settings: list[NoiseSetting]
    options: SamplingOptions
    given: Given
    seed: int
    censoring_strata: Any = None
    chooses_for_speed: bool = False
    """Whether `estimator` is only the default, which `check` might leave for simulated copies."""
    rival: Source | None = None

    def __getstate__(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in self.__dataclass_fields__}

    @cached_property
    def problem(self) -> Problem:
        is_left, drawn_from = self.chooses_for_speed, getattr(self.estimator, "idata", None)
        return pose(
            self.model,
            None if is_left else self.estimator,
            self.var_names,
            drawn_from if is_left else None,
            self.censoring_strata,
            self.seed,
            is_left,
        )

    @cached_property
    def read_rival(self) -> Rival | None:
        if self.rival is None:
            return None
        return read_rival(self.model, self.rival, self.var_names, self.censoring_strata, self.seed)

    @cached_property
    def _from_the_fit(self) -> Callable[[np.random.Generator, int], Array]:
        problem, likelihood = self.problem, self.problem.likelihood
        if likelihood.held_data_depend_on_x:
            raise ModelError(
                "Untested data depend on the tested ones, so they cannot be simulated alone. "
                "Give a simulator."
            )
        with single_threaded_blas():
            return problem.simulator_like(likelihood.observed, stream(self.seed, "truth"))

    def data(self, number: int) -> Array:
        rng, likelihood = stream(self.seed, f"data {number}"), self.problem.likelihood
        if self.simulator is None:
            return self._from_the_fit(rng, 1)[0]
        with users_arithmetic():
            x = likelihood.layout.flatten(self.simulator(rng))
        if not np.isfinite(x).all() or np.any(x[likelihood.layout.is_discrete] % 1):
            raise ValueError(
                "The simulator must return finite values, and whole numbers for discrete data."
            )
        likelihood.require_inside(x)
        return x

    @pytensor_flags()
    def run(self, number: int) -> Outcome:
        x, seed = self.data(number), resolve_seed(stream(self.seed, f"test {number}"))
        return [self._test(x, setting, seed) for setting in self.settings]

    def _test(self, x: Array, setting: NoiseSetting, seed: int) -> dict[str, Any]:
        conditioned = condition_data(self.problem, x, setting, seed, self.estimator)
        if self.read_rival is not None:
            result = run_comparison(conditioned, self.read_rival, self.options, seed, False)
            warnings, pvalues = result.warnings, [result.pvalue]
        elif self.statistics is None:
            report = run_check(conditioned, None, self.options, seed, False, self.given)
            warnings, pvalues = report.warnings, [report.pvalue]
        else:
            copies = draw_copies(conditioned, self.options, seed, progressbar=False)
            warnings, context = copies.warnings, cache(lambda: conditioned.context(self.given))
            pvalues = [copies.rank(statistic, context).pvalue for statistic in self.statistics]
        return {
            "pvalues": pvalues,
            "failed": conditioned.target is None,
            "warned": bool(warnings),
        }
