"""The steps that every test shares once its data are conditioned: draw copies, and rank."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import dataclass, field, replace
from functools import cache, cached_property, partial
from itertools import chain
from typing import Any

import joblib
import numpy as np

from acss_ppl.base.arrays import Array, stream
from acss_ppl.base.errors import ModelError, NoVerdict, reasons_for_no_verdict
from acss_ppl.base.parallel import single_threaded_blas
from acss_ppl.base.progress import progress
from acss_ppl.checks.context import Context, Given
from acss_ppl.checks.given import NOTHING_GIVEN, Columns
from acss_ppl.checks.reference_set import ReferenceSet
from acss_ppl.checks.statistic import Linear, Statistic
from acss_ppl.conditioning.density.fitted import FittedDensity
from acss_ppl.conditioning.density.target import Target
from acss_ppl.conditioning.estimators.fit import Fit
from acss_ppl.conditioning.estimators.map import MAP
from acss_ppl.conditioning.samplers.run import SamplingOptions, start_run, was_tuned_in_advance
from acss_ppl.conditioning.samplers.schemes import Batch
from acss_ppl.model.adapters.preconditions import doubts_at, notes_on
from acss_ppl.model.guards.guards import confinement
from acss_ppl.model.likelihood.likelihood import Likelihood
from acss_ppl.model.reading.languages import in_language
from acss_ppl.model.reading.layout import Layout
from acss_ppl.model.reading.placeholders import constant_response
from acss_ppl.results.accumulators import BatteryAccumulator, FunctionAccumulator
from acss_ppl.results.copies import Copies
from acss_ppl.results.result import Result, closed_form_result, conditioning_of
from acss_ppl.results.sample import CopySample, collect, unmoved
from acss_ppl.sensitivity.conflict import displacement
from acss_ppl.workflow.obstacles import cannot_condition

DEFAULT_ESTIMATOR = MAP()
MOST_BYTES_KEPT = 16e9
_NO_COLUMNS = Columns()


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
    for_functions: Callable[[], Conditioned] | None = None
    """A user's function is not refitted, so beside copies with new latent values it gets a chain's."""

    @property
    def warnings(self) -> tuple[str, ...]:
        texts = [self.failure] if self.target is None else self.target.warnings
        return tuple(in_language(text, self.layout.language) for text in texts)

    @property
    def details(self) -> dict[str, Any]:
        return {} if self.target is None else dict(self.target.details)

    @cached_property
    def ensemble(self) -> ReferenceSet:
        if self.target is None:
            return unmoved(self.layout, self.observed, 1, {}, "", self.likelihood).ensemble
        return self.target.ensemble

    def context(self, given: Given = NOTHING_GIVEN) -> Context:
        return self.ensemble.context().given(given, self.ensemble.pieces[0])


def given_fit(
    fit: Fit, x: Array, rng: np.random.Generator, settings: dict[str, Any]
) -> Conditioned:
    likelihood = fit.problem.likelihood
    settings = settings | {"noise": fit.setting.noise, "sigma": fit.setting.sigma}
    theta_hat = likelihood.natural(fit.theta)
    if fit.failure is not None:
        causes = [
            *likelihood.source.warnings,
            constant_response(likelihood.layout.split(x)),
            fit.failure,
        ]
        failure = " ".join(filter(None, causes))
        if reasons_for_no_verdict(causes):
            failure = NoVerdict(failure)
        return Conditioned(
            theta_hat, fit.gradient, likelihood.layout, x, None, failure, settings, likelihood
        )
    with single_threaded_blas():
        density = FittedDensity(fit, x, rng)
        density.warnings += [*fit.warnings, *_doubts_about(density)]
    if notes := notes_on(likelihood):
        density.details = density.details | {"notes": notes}
    return Conditioned(theta_hat, fit.gradient, likelihood.layout, x, density, "", settings)


def _doubts_about(density: FittedDensity) -> list[str]:
    problem, likelihood = density.fit.problem, density.likelihood
    theta, x, draws = density.fit.theta, density.observed, density.reference
    if reason := confinement(likelihood.layout, draws[:8]):
        raise ModelError(cannot_condition(reason, likelihood))

    def of_the_priors(scores: Array) -> list[str]:
        if density.stacks is None:  # A penalty or a constraint moves the fit on purpose.
            return []
        has_priors = density.fitted_model.loss.has_priors
        # A noise so large that it has cost the verdict already need not be blamed twice.
        is_noisy = not problem.is_a_draw and not reasons_for_no_verdict(density.fit.warnings)
        density.prior_conflicts, warnings = displacement(
            problem.hierarchy, theta, x, draws, scores, has_priors=has_priors, is_noisy=is_noisy
        )
        return warnings

    return doubts_at(likelihood, theta, x, draws, of_the_priors)


def draw_copies(
    conditioned: Conditioned,
    options: SamplingOptions,
    seed: int,
    progressbar: bool,
    instead_of_keeping: Callable[..., None] | None = None,
    columns: Columns = _NO_COLUMNS,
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

    def on_batch(batch: Batch, recorded: Array) -> None:
        if not strays:
            strays.append(target.strays(batch.x))
        if instead_of_keeping is not None:
            instead_of_keeping(recorded, *batch.starts)
        bar.update(len(batch.x))

    def for_functions() -> CopySample | None:
        if conditioned.for_functions is None:
            return None
        chain = draw_copies(
            conditioned.for_functions(), options, seed, progressbar, columns=columns
        )
        return chain.record

    with single_threaded_blas():
        is_tuned = was_tuned_in_advance(target, options)
        with nullcontext() if is_tuned else progress("Tuning the sampler", progressbar):
            run = start_run(target, options, stream(seed, "copies"))
        with progress("Sampling copies", progressbar, n_copies, "copy") as bar:
            record = collect(target, run, n_copies, settings, keep, on_batch, progressbar)
    return Copies(
        replace(
            record,
            warnings=(*record.warnings, *chain(*strays)),
            columns=columns,
            level_copies=cache(partial(target.level_copies, n_copies, seed)),
            for_functions=cache(for_functions),
        )
    )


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
    weights = statistic.linear_weights(layout)
    is_exact = target is not None and target.rounding is None
    if closed_form and is_plain and is_exact and weights is not None:
        assert target is not None
        assert isinstance(statistic.source, Linear)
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
    tally: BatteryAccumulator | FunctionAccumulator | None = None
    if target is not None and 8 * options.n_copies * layout.size > max_memory:
        cores = options.cores or joblib.cpu_count()
        tally = (
            BatteryAccumulator(conditioned.ensemble, context(), {statistic.name: statistic}, cores)
            if statistic.built_in
            else FunctionAccumulator(
                statistic, layout, context, conditioned.observed, conditioned.ensemble
            )
        )
    columns = _NO_COLUMNS if given.is_empty else context().columns
    copies = draw_copies(
        conditioned, options, seed, progressbar, tally.add if tally else None, columns
    )
    return copies.rank(statistic, context, tally)
