"""The four steps of every test: pose a problem, condition on its fit, draw copies, rank."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cache, cached_property
from itertools import chain
from typing import Any

import joblib
import numpy as np

from acss_ppl.base.arrays import Array, stream
from acss_ppl.base.parallel import single_threaded_blas
from acss_ppl.base.progress import progress
from acss_ppl.checks.context import Context, Given
from acss_ppl.checks.statistic import Linear, Statistic
from acss_ppl.conditioning.density.fitted import FittedDensity
from acss_ppl.conditioning.density.latent import LatentTarget
from acss_ppl.conditioning.density.target import Target
from acss_ppl.conditioning.estimators.fit import Fit, perturbed_fit
from acss_ppl.conditioning.estimators.map import MAP
from acss_ppl.conditioning.estimators.noise import NoiseSetting
from acss_ppl.conditioning.estimators.problem import Estimator, Problem
from acss_ppl.conditioning.samplers.run import SamplingOptions, start_run
from acss_ppl.model.likelihood.likelihood import Likelihood
from acss_ppl.model.posterior.chains import Effort
from acss_ppl.model.reading.layout import Layout
from acss_ppl.results.copies import Copies
from acss_ppl.results.ensemble import Ensemble, conditioned_ensemble, simulated_ensemble
from acss_ppl.results.record import collect, unmoved
from acss_ppl.results.result import Result, closed_form_result, conditioning_of
from acss_ppl.results.tally import FunctionTally, Tally
from acss_ppl.workflow.doubts import doubts_about
from acss_ppl.workflow.posing import estimator_of, pose

DEFAULT_ESTIMATOR = MAP()
NOTHING_GIVEN = Given()
MOST_BYTES_KEPT = 16e9
_RANDOM_CENSORING = (
    "Rows that were not censored got limits drawn from the censoring times. That assumes censoring "
    "independent of the response and of the covariates, within any censoring_strata."
)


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
    likelihood: Likelihood | None = None
    """After a failed fit, the model that the columns' names belong to."""

    @property
    def warnings(self) -> tuple[str, ...]:
        return (self.failure,) if self.target is None else tuple(self.target.warnings)

    @property
    def details(self) -> dict[str, Any]:
        return {} if self.target is None else dict(self.target.details)

    @cached_property
    def ensemble(self) -> Ensemble:
        if self.target is None:
            return unmoved(self.layout, self.observed, 1, {}, "", self.likelihood).ensemble
        return conditioned_ensemble(self.target)

    @property
    def regressed(self) -> Ensemble | None:
        """The ensemble, if a user's statistic is to be regressed on its summaries."""
        return self.ensemble if self.target is not None and self.target.is_simulated else None

    def context(self, given: Given = NOTHING_GIVEN) -> Context:
        return self.ensemble.context().given(given)


def condition_model(
    model: Any, estimator: Estimator | None, setting: NoiseSetting, seed: int
) -> Conditioned:
    """Pose the problem, and condition the model's own data."""
    problem = pose(model, estimator, None, seed=seed)
    observed, chosen = problem.likelihood.observed, estimator_of(problem, estimator)
    return condition_data(problem, observed, setting, seed, chosen)


def condition_data(
    problem: Problem,
    x: Array,
    setting: NoiseSetting,
    seed: int,
    estimator: Estimator,
    effort: Effort | None = None,
) -> Conditioned:
    rng, shown = stream(seed, "fit"), effort is not None and effort.progressbar
    # A posterior's sampler shows its own progress.
    with (
        single_threaded_blas(),
        progress("Fitting", shown and not problem.is_a_draw),
    ):
        fit = perturbed_fit(problem, x, setting, rng, effort)
    if problem.step_down and not (problem.is_a_draw or fit.failure):
        with single_threaded_blas():
            if (below := problem.step_down(fit.theta)) is not None:
                fit, estimator = (
                    perturbed_fit(below, x, setting, rng, effort),
                    below.estimator(estimator),
                )
    with progress("Checking the fit", shown):
        return given_fit(fit, x, rng, {"estimator": type(estimator).__name__, "fit_seed": seed})


def given_fit(
    fit: Fit, x: Array, rng: np.random.Generator, settings: dict[str, Any]
) -> Conditioned:
    problem, likelihood = fit.problem, fit.problem.likelihood
    settings = settings | {"noise": fit.setting.noise, "sigma": fit.setting.sigma}
    theta_hat = likelihood.natural(fit.theta)
    if fit.failure is not None:
        return Conditioned(
            theta_hat, fit.gradient, likelihood.layout, x, None, fit.failure, settings, likelihood
        )
    with single_threaded_blas():
        density = FittedDensity(fit, x, rng)
        density.warnings += [*fit.warnings, *doubts_about(density)]
    if notes := [*likelihood.source.notes, *[_RANDOM_CENSORING] * bool(likelihood.stand_ins)]:
        density.details = density.details | {"notes": notes}
    if problem.why_simulated and not problem.tested_latents:
        by = "fit" if density.stacks and density.stacks.refit.moves else "score"
        density.details = with_how_simulated(density.details, problem.why_simulated, by)
    target: Target = density
    if problem.tested_latents:
        target = LatentTarget(problem.hierarchy, list(problem.tested_latents), fit.theta, rng)
        target.warnings, target.details = density.warnings, density.details
    return Conditioned(
        theta_hat, fit.gradient, target.layout, target.observed, target, "", settings
    )


def with_how_simulated(details: dict[str, Any], reason: str, by: str) -> dict[str, Any]:
    regressors = "residuals' mean and spread" if by == "residuals" else by
    note = (
        f"The copies were simulated, because {reason}. Each statistic was regressed on its data "
        f"set's own {regressors}."
    )
    return details | {"regressed_on": by, "notes": [*details.get("notes", ()), note]}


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
                conditioned.layout,
                conditioned.observed,
                n_copies,
                settings,
                conditioned.failure,
                conditioned.likelihood,
            )
        )
    keep, strays = instead_of_keeping is None, list[list[str]]()
    require_room(n_copies, conditioned.layout.size * (keep or options.scheme == "serial"))

    def on_batch(x: Array) -> None:
        if not strays:
            strays.append(target.strays(x))
        if instead_of_keeping is not None:
            instead_of_keeping(x)
        bar.update(len(x))

    with single_threaded_blas():
        with progress("Tuning the sampler", progressbar):
            run = start_run(target, options, stream(seed, "copies"))
        with progress("Sampling copies", progressbar, n_copies, "copy") as bar:
            record = collect(
                target, conditioned.ensemble, run, n_copies, settings, keep, on_batch, progressbar
            )
    simulated = cache(lambda: simulated_ensemble(target, n_copies, seed))
    warnings = (*record.warnings, *chain(*strays))
    return Copies(replace(record, warnings=warnings, simulated=simulated))


def require_room(n_copies: int, size: int) -> None:
    if 8 * n_copies * size > MOST_BYTES_KEPT:
        raise ValueError(
            f"n_copies={n_copies:,} would keep {8e-9 * n_copies * size:,.0f} GB of copies, and the limit is "
            f"{MOST_BYTES_KEPT / 1e9:.0f} GB. Use fewer, or check or goodness_of_fit, which can stream them."
        )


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
    with progress("Preparing the statistics", progressbar):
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
                conditioning_of(conditioned.settings),
            )
    tally: Tally | FunctionTally | None = None
    if target is not None and 8 * options.n_copies * layout.size > max_memory:
        cores = options.cores or joblib.cpu_count()
        tally = (
            Tally(conditioned.ensemble, context(), {statistic.name: statistic}, cores)
            if statistic.built_in
            else FunctionTally(
                statistic, layout, context, conditioned.observed, conditioned.regressed
            )
        )
    copies = draw_copies(conditioned, options, seed, progressbar, tally.add if tally else None)
    return copies.rank(statistic, context, tally)
