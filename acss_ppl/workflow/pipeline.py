"""The steps that every test shares once its data are conditioned: draw copies, and rank."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import dataclass, field, replace
from functools import cache, cached_property, partial
from typing import Any

import joblib
import numpy as np

from acss_ppl.base.arrays import Array, stream
from acss_ppl.base.errors import ModelError, NoVerdict, reasons_for_no_verdict
from acss_ppl.base.parallel import single_threaded_blas
from acss_ppl.base.progress import progress
from acss_ppl.checks.context import Context, Given
from acss_ppl.checks.given import NOTHING_GIVEN, GivenVariables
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
"""A call that would keep more bytes of copies is refused before it can exhaust the memory."""
_NO_COLUMNS = GivenVariables()


@dataclass(frozen=True, eq=False)
class Conditioned:
    """One data set, and its distribution given what was released of it."""

    theta_hat: dict[str, Array]
    """The estimate or the posterior draw by name, on the natural scale."""
    g_hat: Array
    """The gradient that was released; for a generalized method, whatever it released."""
    layout: Layout
    observed: Array
    target: Target | None
    """The copies' distribution, or None if the fit failed; `failure` then says why."""
    failure: str = ""
    settings: dict[str, Any] = field(default_factory=dict)
    likelihood: Likelihood | None = None
    """After a failed fit, the model that the columns' names belong to."""
    for_functions: Callable[[], Conditioned] | None = None
    """Where the copies have new latent values, this conditions for a chain on the same draw. A user's
    function is not refitted, and so needs that chain's copies."""

    @property
    def warnings(self) -> tuple[str, ...]:
        """The fit's warnings, or the reason for its failure, in the language of the user's model."""
        texts = [self.failure] if self.target is None else self.target.warnings
        return tuple(in_language(text, self.layout.language) for text in texts)

    @property
    def details(self) -> dict[str, Any]:
        """A copy of what the estimator reports."""
        return {} if self.target is None else dict(self.target.details)

    @cached_property
    def reference_set(self) -> ReferenceSet:
        """The reference set that statistics are measured on. As yet it holds the data and no copies."""
        if self.target is None:
            return unmoved(
                self.layout,
                self.observed,
                n_copies=1,
                settings={},
                failure="",
                likelihood=self.likelihood,
            ).reference_set
        return self.target.reference_set

    def context(self, given: Given = NOTHING_GIVEN) -> Context:
        """Return what the built-in statistics know of the rows, with the columns that the user gave."""
        return self.reference_set.context().given(given, self.reference_set.batches[0])


def given_fit(
    fit: Fit, x: Array, rng: np.random.Generator, settings: dict[str, Any]
) -> Conditioned:
    """Build the density of `x` given its `fit`, and run the guards there. A failed fit gives no density.

    `settings` are recorded with the copies, together with the noise that was used.
    """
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
            theta_hat,
            g_hat=fit.gradient,
            layout=likelihood.layout,
            observed=x,
            target=None,
            failure=failure,
            settings=settings,
            likelihood=likelihood,
        )
    with single_threaded_blas():
        density = FittedDensity(fit, x, rng)
        density.warnings += [*fit.warnings, *_doubts_about(density)]
    if notes := notes_on(likelihood):
        density.details = density.details | {"notes": notes}
    return Conditioned(
        theta_hat,
        g_hat=fit.gradient,
        layout=likelihood.layout,
        observed=x,
        target=density,
        failure="",
        settings=settings,
    )


def _doubts_about(density: FittedDensity) -> list[str]:
    """Run the guards at the fit, record any priors' conflicts on `density`, and return the warnings."""
    problem = density.fit.problem
    likelihood = density.likelihood
    theta = density.fit.theta
    x = density.observed
    draws = density.reference
    if reason := confinement(likelihood.layout, draws[:8]):
        raise ModelError(cannot_condition(reason, likelihood))

    def of_the_priors(scores: Array) -> list[str]:
        if density.refitted_residuals is None:
            # A penalty or a constraint moves the fit on purpose.
            return []
        has_priors = density.fitted_model.loss.has_priors
        # A noise so large that it has cost the verdict already need not be blamed twice.
        is_noisy = not problem.is_a_draw and not reasons_for_no_verdict(density.fit.warnings)
        density.prior_conflicts, warnings, density.prior_losses = displacement(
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
    columns: GivenVariables = _NO_COLUMNS,
) -> Copies:
    """Draw copies of a conditioned data set. After a failed fit, each of them is the data.

    If `instead_of_keeping` is given, it receives each batch, with its copies' own θ if they have any, and
    the copies are not stored. `columns` are the user's, which are saved with the copies. It raises no
    warnings.
    """
    target = conditioned.target
    n_copies = options.n_copies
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
    sample = _sample(target, options, seed, settings, progressbar, instead_of_keeping)

    def for_functions() -> CopySample | None:
        if conditioned.for_functions is None:
            return None
        by_chain = conditioned.for_functions()
        return draw_copies(by_chain, options, seed, progressbar, columns=columns).sample

    return Copies(
        replace(
            sample,
            columns=columns,
            latent_copies=cache(partial(target.latent_copies, n_copies, seed)),
            for_functions=cache(for_functions),
        )
    )


def _sample(
    target: Target,
    options: SamplingOptions,
    seed: int,
    settings: dict[str, Any],
    progressbar: bool,
    instead_of_keeping: Callable[..., None] | None,
) -> CopySample:
    """Tune the sampler and run it. The first batch is examined for copies that stray from the model."""
    keep = instead_of_keeping is None
    # The serial scheme holds its whole chain, even if the copies are not kept.
    holds_them_all = keep or options.scheme == "serial"
    require_within_limit(options.n_copies, target.layout.size * holds_them_all)
    stray_warnings: list[str] | None = None

    def on_batch(batch: Batch, recorded: Array) -> None:
        nonlocal stray_warnings
        if stray_warnings is None:
            stray_warnings = target.strays(batch.x)
        if instead_of_keeping is not None:
            instead_of_keeping(recorded, *batch.starts)
        bar.update(len(batch.x))

    with single_threaded_blas():
        is_tuned = was_tuned_in_advance(target, options)
        with nullcontext() if is_tuned else progress("Tuning the sampler", progressbar):
            run = start_run(target, options, stream(seed, "copies"))
        with progress("Sampling copies", progressbar, options.n_copies, "copy") as bar:
            sample = collect(
                target,
                run,
                n_copies=options.n_copies,
                settings=settings,
                keep=keep,
                on_batch=on_batch,
                progressbar=progressbar,
            )
    return replace(sample, warnings=(*sample.warnings, *(stray_warnings or ())))


def require_within_limit(n_copies: int, size: int) -> None:
    """Raise a `ValueError` if so many copies of `size` values each would take too much memory."""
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
    """Rank one statistic among copies of a conditioned data set. It raises no warnings.

    Copies that would take over `max_memory` bytes are not kept. With `closed_form`, none are drawn for a
    linear statistic whose distribution is known.
    """
    layout = conditioned.layout
    context = cache(lambda: conditioned.context(given))
    # A bad statistic fails here, before any sampling.
    with progress("Preparing the statistics", progressbar):
        value = statistic(conditioned.observed[None], layout, context, "the observed data")[0]
    weights = statistic.linear_weights(layout)
    has_default_sampling = options.sampler == "auto" and options.scheme == "hub-and-spoke"
    if closed_form and has_default_sampling and weights is not None:
        result = _in_closed_form(conditioned, statistic, float(value), weights)
        if result is not None:
            return result

    accumulator = None
    if conditioned.target is not None and 8 * options.n_copies * layout.size > max_memory:
        accumulator = _accumulator(conditioned, statistic, context, options.cores)
    columns = _NO_COLUMNS if given.is_empty else context().columns
    instead_of_keeping = None if accumulator is None else accumulator.add
    copies = draw_copies(conditioned, options, seed, progressbar, instead_of_keeping, columns)
    return copies.rank(statistic, context, accumulator)


def _in_closed_form(
    conditioned: Conditioned, statistic: Statistic, value: float, weights: Array
) -> Result | None:
    """Return the exact test of weightsᵀx + offset, or None if its distribution is not known."""
    target = conditioned.target
    if target is None or target.rounding is not None:
        return None
    assert isinstance(statistic.source, Linear)
    distribution = target.linear(weights)
    if distribution is None:
        return None
    # A frozen SciPy distribution, whose last two arguments are its location and scale.
    *shapes, centre, scale = distribution.args
    return closed_form_result(
        statistic,
        value,
        null_distribution=distribution.dist(*shapes, centre + statistic.source.offset, scale),
        plain_std=float(np.linalg.norm(weights * target.marginals.scale)),
        warnings=conditioned.warnings + tuple(target.doubts(weights)),
        details=conditioned.details,
        conditioned_on=conditioning_of(conditioned.settings),
    )


def _accumulator(
    conditioned: Conditioned,
    statistic: Statistic,
    context: Callable[[], Context],
    cores: int | None,
) -> BatteryAccumulator | FunctionAccumulator:
    """Return what measures the statistic on each batch of copies, so that they need not be kept."""
    if statistic.built_in:
        statistics = {statistic.name: statistic}
        n_threads = cores or joblib.cpu_count()
        return BatteryAccumulator(conditioned.reference_set, context(), statistics, n_threads)
    return FunctionAccumulator(
        statistic, conditioned.layout, context, conditioned.observed, conditioned.reference_set
    )
