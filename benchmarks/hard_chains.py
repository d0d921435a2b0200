"""Times two models whose copies are hard to draw by a chain, beside the posterior predictive check.

Times are CPU seconds on one core, which other work on the machine disturbs little.
"""

from __future__ import annotations

import os
from collections.abc import Callable
from typing import Any

import numpy as np
import pymc as pm
from threadpoolctl import threadpool_limits

import acss_ppl as acss
from benchmarks.cold import cold
from benchmarks.paper_examples import EXAMPLES
from benchmarks.posterior_predictive import compared, diagnostics, usual_check
from validation.tables import Rows

STUDENT_T = "Student t, n = 500, d = 10"
_OPTIONS: dict[str, Any] = {"cores": 1, "random_seed": 1, "progressbar": False}


def student_t() -> pm.Model:
    """Return the Student t regression of the paper's examples."""
    return EXAMPLES[STUDENT_T](np.random.default_rng(0))[0]


def irregular_times() -> pm.Model:
    """Return a true model of 25 subjects, each seen at ten random times, with an exponential kernel."""
    rng = np.random.default_rng(0)
    times = np.sort(rng.uniform(0, 12, (25, 10)))
    gaps = np.abs(times[:, :, None] - times[:, None, :])
    roots = np.linalg.cholesky(np.exp(-gaps / 3))
    y = 1 + 0.2 * times + np.einsum("sij,sj->si", roots, rng.normal(size=times.shape))
    with pm.Model() as model:
        mean = pm.Normal("intercept", 0, 5) + pm.Normal("slope", 0, 1) * times
        correlation = pm.math.exp(-gaps / pm.LogNormal("length", 1, 1))
        pm.MvNormal("y", mean, pm.HalfNormal("sigma", 2) ** 2 * correlation, observed=y)
    return model


def by_pymcs_nuts(model: pm.Model, **options: Any) -> bool:
    """Test the maximum and diagnose the copies. Return whether neither gave a warning."""
    result = acss.goodness_of_fit(model, np.max, sampler="pymc", **_OPTIONS | options)
    return not (result.warnings or result.copies.diagnose().warnings)


def by_default(model: pm.Model, **options: Any) -> bool:
    """Run `check`. Return whether it gave no warning."""
    return not acss.check(model, **_OPTIONS | options).warnings


def _predictive(model: pm.Model) -> bool:
    usual_check(model, cores=1)
    return True


def cpu_seconds(
    test: Callable[[pm.Model], bool], declare: Callable[[], pm.Model]
) -> tuple[float, bool]:
    """Return the time of a test, with that of any compiler that it starts, and its outcome."""
    model = declare()
    with threadpool_limits(1):
        started = sum(os.times()[:4])
        is_clean = test(model)
        return sum(os.times()[:4]) - started, is_clean


CASES: dict[str, tuple[Callable[[pm.Model], bool], Callable[[], pm.Model]]] = {
    f'{STUDENT_T}, `sampler="pymc"`': (by_pymcs_nuts, student_t),
    "`MvNormal`, 25 subjects at 10 irregular times, `check`": (by_default, irregular_times),
}


def hard_chains() -> Rows:
    """Time each case cold, and its usual check."""
    rows = []
    for name, (test, declare) in CASES.items():
        seconds, is_clean = cold(cpu_seconds, test, declare)
        usual = cold(cpu_seconds, _predictive, declare)[0]
        rows.append({"model": name} | compared(seconds, usual) | diagnostics(is_clean))
    return rows


TABLES = {"hard_chains": hard_chains}
