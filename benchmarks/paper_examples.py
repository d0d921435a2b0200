"""Times `goodness_of_fit` and its diagnostics on the paper's examples.

Each test is timed cold, beside the posterior predictive check.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pymc as pm

import acss_ppl as acss
from benchmarks.cold import CORES, cold, timed
from benchmarks.posterior_predictive import (
    ample_timeout,
    cold_usual_check,
    compared,
    diagnostics,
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


def _whole_test(example: Example, sampler: str) -> bool:
    """Test the example and diagnose the copies. Return whether neither gave a warning."""
    model, statistic, options = example
    result = acss.goodness_of_fit(
        model, statistic, sampler=sampler, cores=CORES, random_seed=1, progressbar=False, **options
    )
    return not (result.warnings or result.copies.diagnose().warnings)


def _example(name: str) -> Example:
    return EXAMPLES[name](np.random.default_rng(0))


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


TABLES = {"whole_tests": first_tests}
