"""python -m benchmarks.jobs JOB ARG ...: one measurement in a process of its own, printed as JSON."""

from __future__ import annotations

import json
import logging
import resource
import sys
import time
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import arviz  # noqa: F401  Times are taken after imports, and PyMC 6 imports these lazily.
import numba  # noqa: F401
import numpy as np
import pymc as pm
from scipy import stats
from sklearn.base import BaseEstimator
from sklearn.linear_model import LassoCV

import acss_ppl as acss
from acss_ppl.arrays import Array
from models import (
    behrens_fisher,
    independence,
    logistic,
    multivariate_t,
    regressions,
    sparse,
    spatial,
)

CORES = 2
Example = tuple[pm.Model, Any, dict[str, Any]]


def _module(module: Any, rng: np.random.Generator) -> Example:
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
    "Behrens-Fisher": partial(_module, behrens_fisher),
    "Student t, n = 500, d = 10": partial(_regression, "student", 500, 10),
    "logistic": partial(_module, logistic),
    "multivariate t": partial(_module, multivariate_t),
    "spatial": partial(_module, spatial),
    "SCAD logistic, n = 500, d = 100": partial(_sparse, "logistic"),
    "SCAD linear, n = 100, d = 500": partial(_sparse, "linear"),
}


def timed(function: Callable[..., Any], *args: Any, **kwargs: Any) -> tuple[float, Any]:
    started = time.perf_counter()
    value = function(*args, **kwargs)
    return time.perf_counter() - started, value


def _whole_test(example: Example, sampler: str) -> bool:
    model, statistic, options = example
    result = acss.goodness_of_fit(
        model, statistic, sampler=sampler, cores=CORES, random_seed=1, progressbar=False, **options
    )
    return not (result.warnings or result.copies.diagnose().warnings)


def usual_check(example: Example) -> bool:
    with example[0]:
        trace = pm.sample(chains=2, cores=CORES, random_seed=1, progressbar=False)
        pm.sample_posterior_predictive(trace, random_seed=1, progressbar=False)
    return True


def repeat(name: str, method: str, count: str) -> dict[str, Any]:
    """The first run meets cold caches. Each later one gets new data in a newly declared model."""
    run = usual_check if method == "posterior" else partial(_whole_test, sampler=method)
    runs = [timed(run, EXAMPLES[name](np.random.default_rng(seed))) for seed in range(int(count))]
    return {"seconds": [seconds for seconds, _ in runs], "clean": all(clean for _, clean in runs)}


def peak_bytes() -> int:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (
        1 if sys.platform == "darwin" else 1024
    )


def beside_scipy(family: str) -> dict[str, float]:
    """SciPy refits each of 499 plain simulations, and has no covariates."""
    z = regressions.design(200, 1)
    y = regressions.simulate(np.random.default_rng(0), family, z)
    law, known = (stats.gamma, {"loc": 0}) if family == "gamma" else (stats.t, {})
    return {
        "acss": timed(_whole_test, (regressions.declare(y, family, z), "distribution", {}), "auto")[
            0
        ],
        "scipy": timed(stats.goodness_of_fit, law, y, known_params=known, n_mc_samples=499)[0],
    }


class _TimedLasso(BaseEstimator):
    seconds = 0.0

    def fit(self, z: Array, x: Array) -> _TimedLasso:
        seconds, self.fitted_ = timed(LassoCV().fit, z, x)
        _TimedLasso.seconds += seconds
        return self

    def predict(self, z: Array) -> Array:
        return self.fitted_.predict(z)


def crt_overhead() -> dict[str, float]:
    """The marginal statistic fits nothing to y, so all fitting is the estimator's."""
    data = [independence.simulate(np.random.default_rng(seed)) for seed in range(20)]
    options: dict[str, Any] = {
        "estimator": _TimedLasso(),
        "sigma": 0.7,
        "x_scale": 1,
        "statistic": "marginal",
        "check": False,
    }
    total = sum(timed(acss.crt, *columns, **options)[0] for columns in data)
    return {"crt": total / len(data), "fits": _TimedLasso.seconds / len(data)}


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    logging.getLogger("pymc").setLevel(logging.ERROR)
    jobs: dict[str, Callable[..., Any]] = {
        job.__name__: job for job in (repeat, beside_scipy, crt_overhead)
    }
    print(json.dumps(jobs[sys.argv[1]](*sys.argv[2:])))
