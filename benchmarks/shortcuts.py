"""Measures what each speed-up earns, by timing work that it is meant for with it and without it.

A speed-up is switched off by patching one attribute of the library. Times are in CPU seconds.
"""

from __future__ import annotations

import time
import warnings
from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import dataclass
from functools import partial
from typing import Any
from unittest import mock

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt

import acss_ppl as acss
from acss_ppl.conditioning.estimators import smooth
from acss_ppl.conditioning.estimators.fit import perturbed_fit
from acss_ppl.conditioning.estimators.noise import NoiseSetting
from acss_ppl.conditioning.samplers import coordinates, kernels, nuts, pilot, pymc_nuts, tails
from acss_ppl.engine.graphs import hessian
from acss_ppl.engine.tape import Tape
from acss_ppl.model.likelihood import loss
from acss_ppl.model.posterior import stan
from acss_ppl.model.posterior.chains import RunOptions
from acss_ppl.sensitivity import influence
from acss_ppl.workflow.choosing import pose
from benchmarks import checks, large
from models import hierarchical, regressions
from validation.tables import Rows

_REPEATS = 2


Job = Callable[[], object]


@dataclass(frozen=True)
class Work:
    """A named task, whose set-up is not timed."""

    name: str
    prepare: Callable[[], Job]
    """Does the set-up, and returns the job to time."""


def _copies(name: str, declare: Callable[[], pm.Model], count: int, **options: Any) -> Work:
    def prepare() -> Job:
        conditional = acss.condition(declare(), estimator=acss.MAP(), random_seed=1)
        return partial(
            conditional.sample, count, cores=1, random_seed=1, progressbar=False, **options
        )

    return Work(f"{count} copies, {name}", prepare)


def _posterior() -> Job:
    model = checks.declared(checks.MODELS["varying intercepts, 85 groups, 919 rows"])
    problem = pose(model, acss.Posterior(), None)
    x = problem.likelihood.observed
    return lambda: perturbed_fit(
        problem, x, NoiseSetting(), np.random.default_rng(0), RunOptions(cores=1)
    )


def _transitions() -> Job:
    """Prepare one transition alone, since a whole test would take many minutes without lockstep."""
    target = acss.condition(_nonlinear_series(), random_seed=1).conditioned.target
    assert target is not None and target.factored is not None
    kernel = nuts.Nuts(pymc_nuts.PymcEngine(coordinates.Coordinates(target.factored)), 0.2, 4)
    return lambda: kernel(target.starts(16), np.random.default_rng(0))


def _weibull() -> pm.Model:
    z = regressions.design(10_000, 3)
    y = large.SIMULATE["Weibull"](np.random.default_rng(0), np.exp(z @ [0.5, 0.3, -0.2]))
    return large.declare("Weibull", z, y)


def _regression(family: str, n: int, d: int) -> pm.Model:
    z = regressions.design(n, d)
    return regressions.declare(regressions.simulate(np.random.default_rng(0), family, z), family, z)


def _nonlinear_series() -> pm.Model:
    def logp(y: Any, pull: Any) -> Any:
        errors = pytensor.scan(
            lambda value, last, pull: value - pull * pt.tanh(last),
            [y],
            [pt.zeros((), dtype="float64")],
            [pull.ravel()[0]],
            return_updates=False,
        )
        return pm.logp(pm.Normal.dist(), errors)

    def random(pull: Any, rng: np.random.Generator, size: tuple[int]) -> Any:
        errors = rng.normal(size=size)
        return errors + pull * np.tanh(np.append(0, errors[:-1]))

    with pm.Model() as model:
        y = random(0.5, np.random.default_rng(0), (20,))
        pm.CustomDist("y", pm.Normal("pull"), logp=logp, random=random, observed=y)
    return model


def _random_walk() -> pm.Model:
    with pm.Model() as model:
        y = np.random.default_rng(0).normal(size=500).cumsum()
        first = pm.Normal.dist()
        pm.GaussianRandomWalk("y", sigma=pm.HalfNormal("sigma", 3), init_dist=first, observed=y)
    return model


def _fit_of_groups() -> Job:
    model = hierarchical.declare(hierarchical.simulate(np.random.default_rng(0), n_groups=300))
    problem = pose(model, acss.MAP(), None)
    x = problem.likelihood.observed
    return lambda: perturbed_fit(problem, x, NoiseSetting(), np.random.default_rng(0))


def _influence() -> Job:
    model = checks.declared(checks.MODELS["ordered logit, 10,000 rows"])
    report = acss.check(model, n_copies=19, cores=1, random_seed=1, progressbar=False)
    return report.on_demand.influence


MANY_ROWS = _copies("Weibull, 10,000 rows", _weibull, 199)
SOME_ROWS = _copies("gamma, 2,000 rows", partial(_regression, "gamma", 2000, 3), 199)
FEW_ROWS = _copies("Student t, 200 rows", partial(_regression, "student", 200, 5), 499)
BY_PYMC = _copies(
    "Student t, 500 rows", partial(_regression, "student", 500, 10), 49, sampler="pymc"
)

# For each: the work, and the attribute whose new value switches the speed-up off.
SHORTCUTS: dict[str, tuple[Work, Any, str, Any]] = {
    "redraws in place of NUTS": (SOME_ROWS, kernels, "suits_redraws", lambda _: False),
    "solves start from a part of the rows": (MANY_ROWS, loss, "_WORTH_THINNING", np.inf),
    "their first steps use that part's Hessian": (MANY_ROWS, smooth, "_STEPS_WITH_A_SUBSAMPLE", 0),
    "steps in the tails evaluate only their rows": (MANY_ROWS, tails, "entrywise", lambda *_: None),
    "short moves only where the pilot hardly went": (
        FEW_ROWS,
        pilot,
        "unusual_region",
        lambda *_: lambda x, deferred: np.ones(len(x), bool),
    ),
    "a tape is condensed for Stan": (
        Work("the posterior of 85 groups", _posterior),
        stan,
        "condensed",
        lambda tape: tape,
    ),
    "constants are merged for PyMC's NUTS": (BY_PYMC, pymc_nuts, "factored", lambda tape: tape),
    "a constant of one entry has no axes": (BY_PYMC, Tape, "_scalar_operands", lambda _: set()),
    "PyMC's chains move in lockstep": (
        Work("16 transitions, a nonlinear `scan` of 20 steps", _transitions),
        pymc_nuts,
        "has_loop",
        lambda _: False,
    ),
    "a series moves in a recursion's coordinates": (
        _copies("a random walk of 500 steps", _random_walk, 19),
        coordinates,
        "recursions_of",
        lambda _: [],
    ),
    "a sparse Hessian from few products": (
        Work("the mode of 300 groups", _fit_of_groups),
        hessian,
        "_SMALLEST_WORTH_GROUPING",
        np.inf,
    ),
    "with no leverage, copies share one fit": (
        Work("`influence`, ordered logit, 10,000 rows", _influence),
        influence,
        "_SLIGHT_LEVERAGE",
        0,
    ),
}


def _timer(work: Work, patch: Any) -> Callable[[], float]:
    """Prepare the work, and return a function that times it under the patch.

    The model is read under the patch too, since some speed-ups are settled then.
    """
    with patch:
        job = work.prepare()

    def seconds() -> float:
        with patch:
            started = time.process_time()
            job()
            return time.process_time() - started

    return seconds


def _least_seconds(work: Work, switch_off: Any) -> tuple[float, float]:
    """Return the least CPU time with the speed-up and without it.

    The two alternate, so that changes in the machine's speed affect both.
    """
    with warnings.catch_warnings(action="ignore", category=acss.AcssWarning):
        time_with = _timer(work, nullcontext())
        time_without = _timer(work, switch_off)
        runs = [(time_with(), time_without()) for _ in range(_REPEATS)]
    on, off = np.min(runs, axis=0)
    return on, off


def shortcuts() -> Rows:
    """Tabulate each speed-up's work, its two times and their ratio."""
    rows = []
    for name, (work, owner, attribute, replacement) in SHORTCUTS.items():
        on, off = _least_seconds(work, mock.patch.object(owner, attribute, replacement))
        rows.append(
            {
                "speed-up": name,
                "work": work.name,
                "with (s)": f"{on:.2f}",
                "without (s)": f"{off:.2f}",
                "ratio": f"{off / on:.1f}",
            }
        )
    return rows


TABLES = {"shortcuts": shortcuts}
