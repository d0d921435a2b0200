"""The four steps of every test: pose a problem, condition on its fit, draw copies, rank."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cache
from typing import Any

import numpy as np
from tqdm import tqdm

from acss_ppl.arrays import Array, stream
from acss_ppl.density.fitted import FittedDensity
from acss_ppl.density.target import Target
from acss_ppl.estimators.fit import Fit, perturbed_fit
from acss_ppl.estimators.map import MAP
from acss_ppl.estimators.noise import NoiseSetting
from acss_ppl.estimators.problem import Estimator, OnVariables, Problem
from acss_ppl.estimators.smooth import SmoothProblem
from acss_ppl.likelihood.layout import Layout
from acss_ppl.likelihood.likelihood import Likelihood
from acss_ppl.likelihood.suspicions import displacement, suspicions
from acss_ppl.parallel import single_threaded_blas
from acss_ppl.results.copies import Copies
from acss_ppl.results.record import collect, context_of, unmoved
from acss_ppl.results.report import Report, make_report
from acss_ppl.results.result import Result, closed_form_result
from acss_ppl.samplers.run import SamplingOptions, start_run
from acss_ppl.statistics.context import Context, Given
from acss_ppl.statistics.statistic import Linear, Statistic

DEFAULT_ESTIMATOR = MAP()
NOTHING_GIVEN = Given()


@dataclass(frozen=True, eq=False)
class Conditioned:
    """One data set, and its distribution given what was released of it."""

    theta_hat: dict[str, Array]
    g_hat: Array
    layout: Layout
    observed: Array
    target: Target | None
    """None if the fit failed; `failure` then says why."""
    failure: str = ""
    settings: dict[str, Any] = field(default_factory=dict)

    @property
    def warnings(self) -> tuple[str, ...]:
        return (self.failure,) if self.target is None else tuple(self.target.warnings)

    @property
    def details(self) -> dict[str, Any]:
        return {} if self.target is None else dict(self.target.details)

    def context(self, given: Given = NOTHING_GIVEN) -> Context:
        if self.target is None:
            return unmoved(self.layout, self.observed, 1, {}, "").context().given(given)
        return context_of(self.target).given(given)


def pose(model: Any, estimator: Estimator, var_names: str | Sequence[str] | None) -> Problem:
    if not isinstance(estimator, Estimator) or isinstance(estimator, type):
        raise TypeError(
            f"estimator must be one such as acss_ppl.MAP() or acss_ppl.MLE(); got {estimator!r}."
        )
    on = estimator.on if isinstance(estimator, OnVariables) else ()
    with single_threaded_blas():
        return estimator.problem(Likelihood(model, var_names, [on] if isinstance(on, str) else on))


def condition_model(
    model: Any,
    estimator: Estimator,
    var_names: str | Sequence[str] | None,
    setting: NoiseSetting,
    seed: int,
) -> Conditioned:
    """Pose the problem, and condition the model's own data."""
    problem = pose(model, estimator, var_names)
    return condition_data(problem, problem.likelihood.observed, setting, seed, estimator)


def condition_data(
    problem: Problem, x: Array, setting: NoiseSetting, seed: int, estimator: Estimator
) -> Conditioned:
    rng = stream(seed, "fit")
    with single_threaded_blas():
        fit = perturbed_fit(problem, x, setting, rng)
    return given_fit(fit, x, rng, {"estimator": type(estimator).__name__, "fit_seed": seed})


def given_fit(
    fit: Fit, x: Array, rng: np.random.Generator, settings: dict[str, Any]
) -> Conditioned:
    likelihood, density = fit.problem.likelihood, None
    if fit.failure is None:
        with single_threaded_blas():
            density = FittedDensity(fit, x, rng)
            density.warnings += fit.warnings
            density.warnings += suspicions(likelihood, x, fit.theta, density.reference)
            if isinstance(fit.problem, SmoothProblem):  # Other estimators displace it on purpose.
                density.warnings += displacement(likelihood, x, fit.theta, density.reference)
    settings = settings | {"noise": fit.setting.noise, "sigma": fit.setting.sigma}
    return Conditioned(
        likelihood.natural(fit.theta),
        fit.gradient,
        likelihood.layout,
        x,
        density,
        fit.failure or "",
        settings,
    )


def draw_copies(
    conditioned: Conditioned,
    options: SamplingOptions,
    seed: int,
    progressbar: bool,
    instead_of_keeping: Callable[[Array], None] | None = None,
) -> Copies:
    target, n_copies = conditioned.target, options.n_copies
    settings = conditioned.settings | {
        "sample_seed": seed,
        "scheme": options.scheme,
        "n_copies": n_copies,
    }
    if target is None:
        return Copies(
            unmoved(
                conditioned.layout, conditioned.observed, n_copies, settings, conditioned.failure
            )
        )
    # Plain text, because it needs no widgets in a notebook. A quick run shows nothing.
    bar = tqdm(
        total=n_copies,
        desc="Sampling copies",
        unit="copy",
        leave=False,
        delay=1,
        disable=not progressbar,
    )

    def on_batch(x: Array) -> None:
        if instead_of_keeping is not None:
            instead_of_keeping(x)
        bar.update(len(x))

    with bar, single_threaded_blas():
        run = start_run(target, options, stream(seed, "copies"))
        keep = instead_of_keeping is None
        return Copies(collect(target, run, n_copies, settings, keep, on_batch))


def run_test(
    conditioned: Conditioned,
    statistic: Statistic,
    options: SamplingOptions,
    seed: int,
    progressbar: bool,
    given: Given = NOTHING_GIVEN,
    max_memory: float = np.inf,
    closed_form: bool = True,
) -> Result:
    """Rank one statistic. Copies that would take over `max_memory` bytes are not kept."""
    target, layout = conditioned.target, conditioned.layout
    context = cache(lambda: conditioned.context(given))
    # A bad statistic fails here, before any sampling.
    value = statistic(conditioned.observed[None], layout, context, "the observed data")[0]
    is_plain = options.sampler == "auto" and options.scheme == "hub-and-spoke"
    if closed_form and is_plain and target is not None and isinstance(statistic.source, Linear):
        weights = np.asarray(statistic.source.weights, dtype=float).ravel()
        if (law := target.linear(weights)) is not None:
            *shapes, centre, scale = law.args
            return closed_form_result(
                statistic,
                float(value),
                law.dist(*shapes, centre + statistic.source.offset, scale),
                float(np.linalg.norm(weights * target.marginals.scale)),
                conditioned.warnings + tuple(target.doubts(weights)),
                conditioned.details,
            )
    if target is None or 8 * options.n_copies * layout.size <= max_memory:
        return draw_copies(conditioned, options, seed, progressbar).rank(statistic, context)
    values: list[Array] = []
    copies = draw_copies(
        conditioned,
        options,
        seed,
        progressbar,
        lambda x: values.append(statistic(x, layout, context)),
    )
    return copies.rank(statistic, context, np.concatenate(values))


def run_check(
    conditioned: Conditioned,
    statistics: Sequence[Statistic] | None,
    options: SamplingOptions,
    seed: int,
    progressbar: bool,
    given: Given = NOTHING_GIVEN,
    predictive: Array | None = None,
) -> Report:
    """Rank several statistics, by default the battery, on one set of copies."""
    context = conditioned.context(given)
    for statistic in statistics or ():
        statistic(
            conditioned.observed[None], conditioned.layout, lambda: context, "the observed data"
        )
    copies = draw_copies(conditioned, options, seed, progressbar)
    return make_report(copies, context, statistics, predictive)
