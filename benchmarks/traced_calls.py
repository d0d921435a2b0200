"""For each table of timings, a few of the calls that it times, made small and run on one core.

`footprint.py` traces them, to learn which code the table depends on. The timed calls themselves are
not traced, since that would slow them.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

import acss_ppl as acss
from benchmarks import (
    checks,
    hard_chains,
    large,
    mending,
    other_workflows,
    paper_examples,
    printing,
    shortcuts,
)
from models import regressions
from validation import gallery, simulated_copies
from validation.independence_defaults import wide_table
from validation.latent import mixed_model

_OPTIONS: dict[str, Any] = {"n_copies": 39, "cores": 1, "random_seed": 1, "progressbar": False}
_check: Callable[..., Any] = partial(acss.check, **_OPTIONS)


def _paper_examples(*names: str) -> None:
    for name in names:
        model, statistic, options = paper_examples.EXAMPLES[name](np.random.default_rng(0))
        acss.goodness_of_fit(model, statistic, **options, **_OPTIONS).copies.diagnose()


def _hard_chains() -> None:
    hard_chains.by_pymcs_nuts(hard_chains.student_t(), n_copies=5)
    hard_chains.by_default(hard_chains.irregular_times(), n_copies=39)


def _checks() -> None:
    for name in ("varying intercepts, 85 groups, 919 rows", "censored negative binomial, 80 rows"):
        _check(checks.declared(checks.MODELS[name]))


def _gallery_models() -> None:
    for declare in list(gallery.MODELS.values())[::16]:
        _check(declare())


def _large() -> None:
    z = regressions.design(50_000, 3)
    y = large.SIMULATE["gamma"](np.random.default_rng(0), np.exp(z @ [0.5, 0.3, -0.2]))
    _check(large.declare("gamma", z, y))


def _crt() -> None:
    table, y = wide_table(np.random.default_rng(0))
    for x, z in ((table[:, 0], table[:, 1:]), (table[:, 0] > 0, table[:, 1:6])):
        acss.crt(x, y, z, **_OPTIONS)
    acss.crt_columns(table[:, :10], y, **_OPTIONS)


def _shortcuts() -> None:
    for work in (shortcuts.MANY_ROWS, shortcuts.FEW_ROWS):
        work.prepare()()


def _other_workflows() -> None:
    null, alternative = other_workflows.regressions()
    acss.compare(null, alternative, **_OPTIONS)
    _, simulate = mixed_model("Poisson", 40, 4)
    y = simulate(np.random.default_rng(0))
    _check(simulated_copies.mixed_program(y))


JOBS: dict[str, Callable[[], object]] = {
    "machine": lambda: None,
    "whole_tests": partial(
        _paper_examples, "Behrens-Fisher", "logistic", "SCAD linear, n = 100, d = 500"
    ),
    "hard_chains": _hard_chains,
    "checks": _checks,
    "printing": partial(printing.time_printing, (1_000, 3, 50), is_wrong=True, n_copies=39),
    "scaling": _large,
    "catalogue": _gallery_models,
    "slowest": _gallery_models,
    "crt-speed": _crt,
    "shortcuts": _shortcuts,
    "beyond_check": _other_workflows,
    "mend_speed": partial(mending.mended, "`lme4::cbpp`", n_copies=39, cores=1),
}
