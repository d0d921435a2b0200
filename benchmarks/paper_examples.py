"""Times `goodness_of_fit` and its diagnostics on the paper's examples.

A first test is timed cold, beside the posterior predictive check. Further tests, of new data in the
same process, are timed in CPU seconds. Two tests of a distribution are set beside SciPy's.
"""

from __future__ import annotations

import statistics
import time
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pymc as pm
from scipy import stats
from threadpoolctl import threadpool_limits

import acss_ppl as acss
from benchmarks.cold import CORES, cold, timed
from benchmarks.phases import PROFILE, longest, phases
from benchmarks.posterior_predictive import (
    ample_timeout,
    cold_usual_check,
    compared,
    diagnostics,
    usual_check,
)
from models import (
    behrens_fisher,
    logistic,
    multivariate_t,
    regressions,
    sparse,
    spatial,
)
from validation.tables import Rows

WITH_PYMC_NUTS = ("Behrens-Fisher", "Student t, n = 500, d = 10")
REPEATED = ("Behrens-Fisher", "logistic")
_N_FURTHER = 7
Example = tuple[pm.Model, Any, dict[str, Any]]
"""A model, its statistic, and further arguments of `goodness_of_fit`."""


def _from_module(module: Any, rng: np.random.Generator) -> Example:
    return module.declare(module.simulate(rng)), module.statistic, {}


def _regression(family: str, n: int, d: int, rng: np.random.Generator) -> Example:
    z = regressions.design(n, d)
    return regressions.declare(regressions.simulate(rng, family, z), family, z), np.max, {}


def _sparse(family: str, rng: np.random.Generator) -> Example:
    z = sparse.design(family)
    return (
        sparse.declare(sparse.simulate(rng, family, z), family, z),
        sparse.statistic(z),
        {"estimator": sparse.estimator(family)},
    )


EXAMPLES: dict[str, Callable[[np.random.Generator], Example]] = {
    "Behrens-Fisher": partial(_from_module, behrens_fisher),
    "Student t, n = 500, d = 10": partial(_regression, "student", 500, 10),
    "logistic": partial(_from_module, logistic),
    "multivariate t": partial(_from_module, multivariate_t),
    "spatial": partial(_from_module, spatial),
    "SCAD logistic, n = 500, d = 100": partial(_sparse, "logistic"),
    "SCAD linear, n = 100, d = 500": partial(_sparse, "linear"),
}


def _whole_test(example: Example, sampler: str = "auto", cores: int = CORES) -> bool:
    """Test the example and diagnose the copies. Return whether neither gave a warning."""
    model, statistic, options = example
    result = acss.goodness_of_fit(
        model, statistic, sampler=sampler, cores=cores, random_seed=1, progressbar=False, **options
    )
    return not (result.warnings or result.copies.diagnose().warnings)


def _example(name: str, seed: int = 0) -> Example:
    return EXAMPLES[name](np.random.default_rng(seed))


def _model(name: str) -> pm.Model:
    return _example(name)[0]


def _time_test(name: str, sampler: str) -> tuple[float, bool]:
    return timed(_whole_test, _example(name), sampler)


def first_tests() -> Rows:
    """Time a cold test of each example, beside a cold usual check."""
    rows = []
    for name in EXAMPLES:
        samplers = ("auto", "pymc") if name in WITH_PYMC_NUTS else ("auto",)
        runs = {sampler: cold(_time_test, name, sampler) for sampler in samplers}
        timeout = ample_timeout(runs["auto"][0])
        usual = cold_usual_check(partial(_model, name), timeout)
        for sampler, (seconds, is_clean) in runs.items():
            label = name if sampler == "auto" else f'{name}, `sampler="{sampler}"`'
            rows.append(
                {"model": label} | compared(seconds, usual, timeout) | diagnostics(is_clean)
            )
    return rows


def _time_alternately(name: str) -> dict[str, str]:
    """Return the median CPU times of a test and of the usual check, on one core.

    The two alternate, so that changes in the machine's speed affect both. The first run is dropped.
    """
    tests = []
    usual_seconds = []
    are_clean = []
    with threadpool_limits(1):
        for seed in range(1 + _N_FURTHER):
            example = _example(name, seed)
            model = _example(name, seed)[0]
            started = time.process_time()
            with phases() as spent:
                are_clean.append(_whole_test(example, cores=1))
            between = time.process_time()
            usual_check(model, cores=1)
            tests.append((between - started, longest(spent, digits=2)))
            usual_seconds.append(time.process_time() - between)
    seconds, profile = sorted(tests[1:])[_N_FURTHER // 2]
    return (
        compared(seconds, statistics.median(usual_seconds[1:]))
        | diagnostics(all(are_clean))
        | {PROFILE: profile}
    )


def further_tests() -> Rows:
    """Time tests of new data, in a process that has tested the same model before."""
    return [{"model": name} | cold(_time_alternately, name) for name in REPEATED]


def _beside_scipy(family: str) -> dict[str, str]:
    """Time both tests. SciPy refits each of 499 plain simulations, and has no covariates."""
    z = regressions.design(200, 1)
    y = regressions.simulate(np.random.default_rng(0), family, z)
    distribution, known = (stats.gamma, {"loc": 0}) if family == "gamma" else (stats.t, {})
    acss_seconds = timed(_whole_test, (regressions.declare(y, family, z), "distribution", {}))[0]
    scipy_seconds = timed(
        stats.goodness_of_fit, distribution, y, known_params=known, n_mc_samples=499
    )[0]
    return {
        "family": family,
        "aCSS, cold (s)": f"{acss_seconds:.2f}",
        "SciPy (s)": f"{scipy_seconds:.2f}",
    }


def scipy() -> Rows:
    """Time a test of a gamma and of a Student t sample, beside `scipy.stats.goodness_of_fit`."""
    return [cold(_beside_scipy, family) for family in ("gamma", "student")]


TABLES = {
    "whole_tests": first_tests,
    "further_tests_pymc5": further_tests,
    "further_tests_pymc6": further_tests,
    "scipy": scipy,
}
