"""Tests one model against another, by a calibrated likelihood-ratio test.

Each data set x, the observed one and every copy from the first model, gets the statistic

    T(x) = min L₀(θ; x) − min L₁(θ; x),

where L₀ and L₁ are minus the log posterior densities of the model and of the alternative, with latent
values integrated out. T is regressed on the first model's estimates, and then ranked. Both refits are
fixed rules that treat all data sets alike, so the p-value holds even where they do not converge.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import joblib
import numpy as np

from acss_ppl.base.aliases import ColumnLike, PosteriorDraws
from acss_ppl.base.arrays import Array, Seed, are_the_same, batches, resolve_seed, stream
from acss_ppl.base.errors import ModelError, listed, warn
from acss_ppl.base.parallel import ordered_map, pytensor_flags, single_threaded_blas
from acss_ppl.base.progress import progress
from acss_ppl.checks.check import some
from acss_ppl.checks.ranks import rank
from acss_ppl.conditioning.density.target import Target
from acss_ppl.conditioning.estimators.noise import NoiseSetting
from acss_ppl.conditioning.estimators.problem import Estimator
from acss_ppl.conditioning.samplers.run import SamplingOptions
from acss_ppl.model.adapters.dispatch import WithDensity, read
from acss_ppl.model.adapters.interface import ReadModel
from acss_ppl.model.adapters.preconditions import doubts_at
from acss_ppl.model.aliases import ModelWithDensity
from acss_ppl.model.guards.suspicions import bounds_from_the_data
from acss_ppl.model.likelihood.differences import can_be_lowered
from acss_ppl.model.likelihood.likelihood import Likelihood
from acss_ppl.model.posterior.chains import RunOptions
from acss_ppl.model.reading.families import family_name
from acss_ppl.model.reading.languages import errors_in_the_models_language
from acss_ppl.model.refit.gain import BestFit, guesses
from acss_ppl.model.structure.hierarchy import Hierarchy
from acss_ppl.results.accumulators import regressed_on
from acss_ppl.results.copies import Copies
from acss_ppl.results.findings import FLAG_LEVEL
from acss_ppl.results.result import GAIN, Result
from acss_ppl.sensitivity.conflict import PriorConflict, conflict_phrase
from acss_ppl.workflow.choosing import choose, policy_for, posterior_of
from acss_ppl.workflow.pipeline import Conditioned, draw_copies

_NUMBERS_A_BATCH = 1 << 18
_LARGEST_BATCH = 125
"""The most data sets that are refitted together, so that 499 copies can be shared among cores."""
_PILOTS = 40
"""The number of simulated data sets on which the refits are tuned, and the alternative is guarded."""
_TOLERATED_FAILURES = 0.05
"""Failed refits on a larger share of the copies could fill the tail that decides a test at 5%."""


@errors_in_the_models_language
@pytensor_flags()
def compare(
    model: ModelWithDensity,
    alternative: ModelWithDensity,
    *,
    n_copies: int = 499,
    posterior: PosteriorDraws | None = None,
    estimator: Estimator | None = None,
    noise: float | None = None,
    var_names: str | Sequence[str] | None = None,
    censoring_strata: ColumnLike | None = None,
    cores: int | None = None,
    random_seed: Seed = None,
    progressbar: bool = True,
) -> Result:
    """Test whether `alternative` explains something in the data that `model` cannot.

    Both are refitted to the data and to each of `model`'s copies, and the gain in log posterior
    density is ranked. A small p-value rejects `model`; it does not show that `alternative` fits.

    Parameters
    ----------
    model, alternative : pymc.Model, bambi.Model or StanProgram
        Two models of the same observed values, in the same order. They need not be nested, but the
        density of each must be readable. Neither is changed.
    n_copies : int, default 499
        The number of copies. The smallest possible p-value is `1 / (n_copies + 1)`.
    posterior : InferenceData or DataTree, optional
        The posterior of `model`, for use where the test rests on a draw. By default one is sampled if it
        is needed. The alternative's is never used, since the copies have none.
    estimator : Estimator, optional
        What the copies of `model` are conditioned on, such as `MAP()`, `MLE()` or `Posterior()`. By
        default the model's structure decides, as in `check`.
    noise : float, optional
        The size of the fit's perturbation, in standard errors. By default it is 0.25 or less.
    var_names : str or sequence of str, optional
        The observed variables to compare the models on; by default all. The others are held fixed.
    censoring_strata : array_like or str, optional
        For randomly censored data, a label for each row. Censoring may differ between the labels.
    cores : int, optional
        The most cores to use; by default all. The result does not depend on it.
    random_seed : int or numpy.random.Generator, optional
        Makes the result reproducible.
    progressbar : bool, default True
        Whether to show progress.

    Returns
    -------
    Result
        Its `statistic` is the alternative's gain on the data, `null_distribution` holds its gains on the
        copies, and `pvalue` is one-sided. Printing it gives the verdict in words.

    Raises
    ------
    ModelError
        If the models are not of the same data, or either cannot be read or refitted.

    See Also
    --------
    check : Test a model with no alternative in mind.

    Examples
    --------
    >>> import numpy as np, pymc as pm, acss_ppl as acss
    >>> counts = np.random.default_rng(0).negative_binomial(2, 0.3, 80)
    >>> with pm.Model() as poisson:
    ...     _ = pm.Poisson("y", pm.Exponential("mean", 0.1), observed=counts)
    >>> with pm.Model() as wider:
    ...     mean, alpha = pm.Exponential("mean", 0.1), pm.Exponential("alpha", 0.1)
    ...     _ = pm.NegativeBinomial("y", mu=mean, alpha=alpha, observed=counts)
    >>> acss.compare(poisson, wider, n_copies=99, random_seed=1).pvalue
    0.01
    """
    options = SamplingOptions(n_copies, cores=cores)
    seed = resolve_seed(random_seed)
    setting = NoiseSetting(noise)
    with progress("Reading the models", progressbar):
        null = read(model, var_names, posterior_of(estimator, posterior), censoring_strata, seed)
        rival = read_rival(null, alternative, var_names, censoring_strata, seed)
        policy = policy_for(estimator, [setting], options, is_refitted=True)
        copy_sampler = choose(null, estimator, policy)
    conditioned = copy_sampler.condition(setting, seed, run_options=RunOptions(progressbar, cores))
    result = run_comparison(conditioned, rival, options, seed, progressbar)
    warn(result.warnings)
    return result


@dataclass(frozen=True, eq=False)
class Rival:
    """The alternative model, matched with the first one."""

    null_model: Hierarchy
    """The first model."""
    hierarchy: Hierarchy
    """The alternative."""
    order: Array
    """The first model's data set x is the alternative's x[order]."""


def read_rival(
    null_model: ReadModel,
    alternative: Any,
    var_names: str | Sequence[str] | None,
    censoring_strata: Any,
    seed: int,
) -> Rival:
    """Read the alternative to `null_model`. Raise unless both have densities, and the same data."""
    try:
        rival = read(
            alternative,
            var_names,
            posterior=None,
            censoring_strata=censoring_strata,
            seed=seed,
            has_real_data=False,
        )
    except TypeError as error:
        raise TypeError(
            "alternative must be a second PyMC or Bambi model, or a StanProgram, and not a fit; got "
            f"{type(alternative).__name__}."
        ) from error
    if null_model.hierarchy is None or not isinstance(rival, WithDensity) or rival.tested_latents:
        raise ModelError(
            "compare refits both models to the data, so it needs the density of each. Use check for "
            "this one."
        )
    order = _matched_entries(null_model, rival)
    with single_threaded_blas():
        if not can_be_lowered(rival.hierarchy.likelihood.loss(priors=True), "second_order"):
            rival = rival.differenced()
    return Rival(null_model.hierarchy, rival.hierarchy, order)


def _matched_entries(null: ReadModel, rival: ReadModel) -> Array:
    """Return, for each entry of the alternative's data, its position in the first model's."""
    null_names = null.layout.names
    rival_names = rival.layout.names
    # Variables of one name belong together, and the rest in their order.
    spans = [
        null.layout.block(name).span
        for name in (rival_names if set(rival_names) == set(null_names) else null_names)
    ]
    order = np.concatenate([np.arange(span.start, span.stop) for span in spans])
    if order.size != rival.layout.size:
        difference = (
            f"they have {order.size} and {rival.layout.size} values, as where one drops rows with a "
            "missing predictor"
        )
    elif not are_the_same(null.observed[order], rival.observed):
        difference = (
            "their values differ. Keep the rows in one order, and declare a transformation by the "
            "family, as LogNormal does"
        )
    elif _are_shuffled(_row_labels(null), _row_labels(rival)):
        difference = "their rows have the same labels in another order"
    else:
        return order
    raise ModelError(
        f"The two models are not of the same data, {listed(null_names)} and {listed(rival_names)}: "
        f"{difference}."
    )


def _row_labels(model: ReadModel) -> list[Any]:
    assert model.source is not None
    frame = model.source.frame
    labels = model.source.labels_of(model.layout.names[0]) if frame is None else frame.index
    return [] if labels is None else list(labels)


def _are_shuffled(first: list[Any], second: list[Any]) -> bool:
    """Return whether the labels differ only in order. Rows with tied responses can change places unseen."""
    return first != second and Counter(first) == Counter(second)


def run_comparison(
    conditioned: Conditioned, rival: Rival, options: SamplingOptions, seed: int, progressbar: bool
) -> Result:
    """Draw the first model's copies, and rank the alternative's gain. It raises no warnings."""
    target = conditioned.target
    details = conditioned.details
    copies = draw_copies(replace(conditioned, for_functions=None), options, seed, progressbar)
    # After a failed fit every copy is the data, so all the gains tie.
    values = np.zeros(1 + options.n_copies)
    doubts: list[str] = []
    if target is not None:
        cores = options.cores or joblib.cpu_count()
        values, doubts = _gains_and_doubts(target, copies, rival, cores, progressbar)
        details["notes"] = [*details.get("notes", ()), *_unused_initvals(rival)]
    ranking = rank(values, "greater")
    conflicts = [] if target is None else target.prior_conflicts
    return Result(
        statistic=float(values[0]),
        pvalue=ranking.pvalue,
        null_distribution=ranking.values[1:],
        alternative="greater",
        statistic_name=GAIN,
        sampler=copies.sampler,
        monte_carlo_error=ranking.monte_carlo_error,
        copies=copies,
        log_weights=np.zeros(options.n_copies),
        warnings=(*copies.warnings, *doubts),
        n_missing=conditioned.layout.n_missing,
        details=details,
        conditioned_on=copies.conditioned_on,
        verdict=_verdict(rival, ranking.pvalue, conflicts),
    )


def _gains_and_doubts(
    target: Target, copies: Copies, rival: Rival, cores: int, progressbar: bool
) -> tuple[Array, list[str]]:
    """Return the alternative's gain on the data and then on each copy, and warnings about the refits."""
    with progress("Preparing both fits", progressbar), single_threaded_blas():
        fits = best_fits(target, rival)
        doubts = _doubts_about(rival, fits[1], target)
    data = np.vstack([target.observed, copies.sample.values])
    with progress("Refitting both models", progressbar, len(data), "copy") as bar:
        values, has_failed = gains(fits, data, rival.order, cores=cores, on_batch=bar.update)
    # A copy that never left the data must tie with them exactly, whatever its batch's round-off.
    is_the_data = np.append(True, copies.sample.stats["at_data"])
    values = np.where(is_the_data, values[0], values)
    doubts += _failed_refits(has_failed)
    doubts += [
        f"The {name} is too large to refit whole, so the test may miss a real gain."
        for name, fit in zip(("model", "alternative"), fits, strict=True)
        if fit.refit.holds_the_top
    ]
    return values, doubts


def _verdict(rival: Rival, pvalue: float, conflicts: list[PriorConflict]) -> str:
    """Say whether the alternative fits better, and whether a prior's conflict may be the reason."""
    model = described(rival.null_model.likelihood, beside=rival.hierarchy.likelihood)
    alternative = described(rival.hierarchy.likelihood, beside=rival.null_model.likelihood)
    if pvalue > FLAG_LEVEL:
        return (
            f"There is no clear evidence that the alternative ({alternative}) fits better than the "
            f"model ({model})."
        )
    start = f"The alternative ({alternative}) explains something that the model ({model}) cannot"
    if conflicts:
        return f"{start}. But in the model {conflict_phrase(conflicts)}, and that alone may be why."
    return f"{start}, so the model is rejected."


def described(likelihood: Likelihood, beside: Likelihood) -> str:
    """Describe a model by its name or formula, or by its family and the parameters `beside` lacks."""
    source = likelihood.source
    if source.bambi is not None:
        return f"{source.bambi.formula.main}, {source.bambi.family.name}"
    families = ", ".join(dict.fromkeys(family_name(rv) for rv in likelihood.graphs.random))
    extra = [name for name in likelihood.graphs.sources if name not in beside.graphs.sources]
    return source.model.name or (f"{families} with {some('', extra)}" if extra else families)


def best_fits(target: Target, rival: Rival) -> tuple[BestFit, BestFit]:
    """Return the rules that refit the model and the alternative to any data set.

    They are tuned on reference draws, so they owe nothing to the data but what the copies are
    conditioned on.
    """
    fitted_model = target.fitted_model
    assert fitted_model is not None
    values = fitted_model.hierarchy.likelihood.natural(fitted_model.theta)
    # A fit at a mode may have used other coordinates, so there the model as first read serves.
    null = fitted_model.hierarchy if fitted_model.integrates else rival.null_model
    null_start = null.theta_of({name: value[None] for name, value in values.items()})
    pilot = target.reference[:_PILOTS]
    rival_pilot = pilot[:, rival.order]
    rival_starts = guesses(rival.hierarchy, values, rival_pilot)
    rival_fit = BestFit(rival.hierarchy, rival_starts, rival_pilot)
    return BestFit(null, null_start, pilot), rival_fit


def _doubts_about(rival: Rival, fit: BestFit, target: Target) -> list[str]:
    """Run the guards on the alternative. Its priors may conflict with the data: that costs only power."""
    likelihood = rival.hierarchy.likelihood
    x = target.observed[rival.order]
    theta = fit.theta_for(x)
    try:
        draws = likelihood.simulate_roughly(theta)(stream(0, "alternative"), _PILOTS)
        doubts = doubts_at(likelihood, theta, x, draws)
    except ModelError as error:
        raise ModelError(f"The alternative cannot be used. {error}") from error
    doubts += bounds_from_the_data(
        likelihood, likelihood.support, x, target.reference[:, rival.order]
    )
    return [
        type(text)(f"In the alternative: {text}")  # A reason for no verdict stays one.
        for text in dict.fromkeys(doubts)
        if text not in target.warnings
    ]


def _unused_initvals(rival: Rival) -> list[str]:
    """Return a note that names the alternative's `initval`s, which its refits ignore; none if it has none."""
    likelihood = rival.hierarchy.likelihood
    initvals = likelihood.source.model.rvs_to_initial_values
    names = [name for name, rv in likelihood.graphs.sources.items() if initvals.get(rv) is not None]
    note = (
        f"The alternative's initval for {listed(names)} was not used, since it may have come from the "
        "data. Put what you knew beforehand into the prior."
    )
    return [note] if names else []


def _failed_refits(has_failed: Array) -> list[str]:
    """Warn if a refit failed on the data, which come first, or on many copies."""
    if not has_failed[0] and has_failed[1:].mean() <= _TOLERATED_FAILURES:
        return []
    the_data = "the data and on " if has_failed[0] else ""
    return [
        f"A refit did not converge on {the_data}{has_failed[1:].sum()} of {has_failed.size - 1} "
        "copies. All were fitted by one rule, so the p-value holds, but the gain is inexact and the "
        "test may miss a real one. Firmer priors or a non-centred form may help."
    ]


def gains(
    fits: tuple[BestFit, BestFit],
    data: Array,
    order: Array,
    cores: int = 1,
    on_batch: Callable[[int], object] = int,
) -> tuple[Array, Array]:
    """Return the alternative's gain on each of m data sets, and whether either refit failed on it.

    `fits` are from `best_fits`, and `order` is the `Rival`'s. The gains have lost what the first model's
    estimates predict of them. `on_batch` is told the size of each batch as it is finished; the default
    does nothing.
    """

    def of_part(part: slice) -> tuple[Array, Array, Array]:
        null = fits[0](data[part])
        alternative = fits[1](data[part][:, order])
        # A data set that the alternative rules out has no fit to find.
        has_failed = ~null.converged | (~alternative.converged & np.isfinite(alternative.loss))
        with np.errstate(invalid="ignore"):
            return null.loss - alternative.loss, null.summary, has_failed

    size = max(data.shape[1], _NUMBERS_A_BATCH // _LARGEST_BATCH)
    parts = list(batches(len(data), size, _NUMBERS_A_BATCH))
    results = []
    with single_threaded_blas():
        for result in ordered_map(of_part, parts, cores):
            results.append(result)
            on_batch(len(result[0]))
    gains, summary, has_failed = map(np.concatenate, zip(*results, strict=True))
    if np.any(np.isnan(gains) | (gains == np.inf)) or not np.isfinite(gains[0]):
        raise ModelError(
            "A model could not be refitted to the data or to a copy, so there is no p-value. Give its "
            "parameters priors that are centred where the data are possible."
        )
    if np.isfinite(gains).all():
        return regressed_on(summary, gains), has_failed
    # A copy that the alternative rules out speaks for the model more than any other does.
    return np.maximum(gains, gains[np.isfinite(gains)].min() - 1), has_failed
