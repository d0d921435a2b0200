"""Tests one model against another."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import joblib
import numpy as np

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
from acss_ppl.model.guards.suspicions import bounds_from_the_data
from acss_ppl.model.likelihood.differences import can_be_lowered
from acss_ppl.model.likelihood.likelihood import Likelihood
from acss_ppl.model.posterior.chains import RunOptions
from acss_ppl.model.reading.families import family_name
from acss_ppl.model.reading.languages import errors_in_the_models_language
from acss_ppl.model.refit.gain import BestFit, guesses
from acss_ppl.model.structure.hierarchy import Hierarchy
from acss_ppl.results.accumulators import regressed_on
from acss_ppl.results.findings import FLAG_LEVEL
from acss_ppl.results.result import Result
from acss_ppl.sensitivity.conflict import PriorConflict, conflict_phrase
from acss_ppl.workflow.choosing import choose, leeway_of, posterior_of
from acss_ppl.workflow.pipeline import Conditioned, draw_copies

NAME = "the alternative's gain in log posterior density"
_NUMBERS_A_BATCH, _LARGEST_BATCH = 1 << 18, 125
_PILOTS = 40
_TOLERATED_FAILURES = 0.05
"""Failed refits on a larger share of the copies could fill the tail that decides a test at 5%."""


@errors_in_the_models_language
@pytensor_flags()
def compare(
    model: Any,
    alternative: Any,
    *,
    n_copies: int = 499,
    posterior: Any = None,
    estimator: Estimator | None = None,
    noise: float | None = None,
    var_names: str | Sequence[str] | None = None,
    censoring_strata: Any = None,
    cores: int | None = None,
    random_seed: Seed = None,
    progressbar: bool = True,
) -> Result:
    """Test whether `alternative` explains something in the data that `model` cannot.

    Both are refitted to the data and to each of `model`'s copies, and the gain in log posterior
    density is ranked. A small p-value rejects `model`; it does not show that `alternative` fits.

    Parameters
    ----------
    model, alternative
        PyMC or Bambi models of the same observed values. They need not be nested.
    posterior
        That of `model`. The alternative's is never used, since the copies have none.

    The other arguments are those of `goodness_of_fit`.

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
    options, seed = SamplingOptions(n_copies, cores=cores), resolve_seed(random_seed)
    setting = NoiseSetting(noise)
    with progress("Reading the models", progressbar):
        own = read(model, var_names, posterior_of(estimator, posterior), censoring_strata, seed)
        rival = read_rival(own, alternative, var_names, censoring_strata, seed)
        maker = choose(own, estimator, leeway_of(estimator, [setting], options, is_refitted=True))
    conditioned = maker.condition(setting, seed, effort=RunOptions(progressbar, cores))
    result = run_comparison(conditioned, rival, options, seed, progressbar)
    warn(result.warnings)
    return result


@dataclass(frozen=True, eq=False)
class Rival:
    own: Hierarchy
    """The first model's."""
    hierarchy: Hierarchy
    order: Array
    """For each of its entries, the first model's."""


def read_rival(
    own: ReadModel,
    alternative: Any,
    var_names: str | Sequence[str] | None,
    censoring_strata: Any,
    seed: int,
) -> Rival:
    try:
        rival = read(alternative, var_names, None, censoring_strata, seed, has_real_data=False)
    except TypeError as error:
        raise TypeError(
            "alternative must be a second PyMC or Bambi model, or a StanProgram, and not a fit; got "
            f"{type(alternative).__name__}."
        ) from error
    if own.hierarchy is None or not isinstance(rival, WithDensity) or rival.tested_latents:
        raise ModelError(
            "compare refits both models to the data, so it needs the density of each. Use check for "
            "this one."
        )
    order = _matched_entries(own, rival)
    with single_threaded_blas():
        if not can_be_lowered(rival.hierarchy.likelihood.loss(priors=True), "second_order"):
            rival = rival.differenced()
    return Rival(own.hierarchy, rival.hierarchy, order)


def _matched_entries(own: ReadModel, rival: ReadModel) -> Array:
    ours, theirs = own.layout.names, rival.layout.names
    # Variables of one name belong together, and the rest in their order.
    spans = [own.layout.block(name).span for name in (theirs if set(theirs) == set(ours) else ours)]
    order = np.concatenate([np.arange(span.start, span.stop) for span in spans])
    if order.size != rival.layout.size:
        how = (
            f"they have {order.size} and {rival.layout.size} values, as where one drops rows with a "
            "missing predictor"
        )
    elif not are_the_same(own.observed[order], rival.observed):
        how = (
            "their values differ. Keep the rows in one order, and declare a transformation by the "
            "family, as LogNormal does"
        )
    elif _are_shuffled(_row_labels(own), _row_labels(rival)):
        how = "their rows have the same labels in another order"
    else:
        return order
    raise ModelError(
        f"The two models are not of the same data, {listed(ours)} and {listed(theirs)}: {how}."
    )


def _row_labels(model: ReadModel) -> list[Any]:
    assert model.source is not None
    frame = model.source.frame
    labels = model.source.labels_of(model.layout.names[0]) if frame is None else frame.index
    return [] if labels is None else list(labels)


def _are_shuffled(first: list[Any], second: list[Any]) -> bool:
    """Rows with tied responses can change places unseen."""
    return first != second and Counter(first) == Counter(second)


def run_comparison(
    conditioned: Conditioned, rival: Rival, options: SamplingOptions, seed: int, progressbar: bool
) -> Result:
    target, details = conditioned.target, conditioned.details
    copies = draw_copies(replace(conditioned, for_functions=None), options, seed, progressbar)
    values, doubts = np.zeros(1 + options.n_copies), list[str]()
    if target is not None:
        with progress("Preparing both fits", progressbar), single_threaded_blas():
            fits = best_fits(target, rival)
            doubts = _doubts_about(rival, fits[1], target)
        data = np.vstack([target.observed, copies.record.values])
        with progress("Refitting both models", progressbar, len(data), "copy") as bar:
            cores = options.cores or joblib.cpu_count()
            values, has_failed = gains(fits, data, rival.order, cores, bar.update)
        doubts += _failed_refits(has_failed)
        values = np.where(np.append(True, copies.record.stats["at_data"]), values[0], values)
        doubts += [
            f"The {name} is too large to refit whole, so the test may miss a real gain."
            for name, fit in zip(("model", "alternative"), fits, strict=True)
            if fit.refit.holds_the_top
        ]
        details["notes"] = [*details.get("notes", ()), *_unused_initvals(rival)]
    ranking = rank(values, "greater")
    conflicts = [] if target is None else target.prior_conflicts
    return Result(
        float(values[0]),
        ranking.pvalue,
        ranking.values[1:],
        "greater",
        NAME,
        copies.sampler,
        ranking.monte_carlo_error,
        copies,
        np.zeros(options.n_copies),
        (*copies.warnings, *doubts),
        conditioned.layout.n_missing,
        details,
        conditioned_on=copies.conditioned_on,
        verdict=_verdict(rival, ranking.pvalue, bool(copies.warnings or doubts), conflicts),
    )


def _verdict(rival: Rival, pvalue: float, is_doubtful: bool, conflicts: list[PriorConflict]) -> str:
    own, other = (
        described(each.likelihood, beside.likelihood)
        for each, beside in ((rival.own, rival.hierarchy), (rival.hierarchy, rival.own))
    )
    if pvalue <= FLAG_LEVEL and conflicts:
        return (
            f"The alternative ({other}) explains something that the model ({own}) cannot. But in the "
            f"model {conflict_phrase(conflicts)}, and that alone may be why."
        )
    if pvalue <= FLAG_LEVEL:
        return (
            f"The alternative ({other}) explains something that the model ({own}) cannot, so the "
            "model is rejected. That does not show that the alternative fits."
        )
    doubt = ", but see the warnings" if is_doubtful else ""
    return (
        f"There is no clear evidence that the alternative ({other}) fits better than the "
        f"model ({own}){doubt}."
    )


def described(likelihood: Likelihood, beside: Likelihood) -> str:
    """By its name or formula; or else by its family, and the parameters that the other lacks."""
    source = likelihood.source
    if source.bambi is not None:
        return f"{source.bambi.formula.main}, {source.bambi.family.name}"
    families = ", ".join(dict.fromkeys(family_name(rv) for rv in likelihood.graphs.random))
    own = [name for name in likelihood.graphs.sources if name not in beside.graphs.sources]
    return source.model.name or (f"{families} with {some('', own)}" if own else families)


def best_fits(target: Target, rival: Rival) -> tuple[BestFit, BestFit]:
    """Rules that owe nothing to the data but what the copies are conditioned on."""
    assert target.fitted_model is not None
    fitted = target.fitted_model.hierarchy.likelihood.natural(target.fitted_model.theta)
    own = target.fitted_model.hierarchy if target.fitted_model.integrates else rival.own
    theta, pilot = own.theta_of({k: v[None] for k, v in fitted.items()}), target.reference[:_PILOTS]
    theirs = pilot[:, rival.order]
    other = BestFit(rival.hierarchy, guesses(rival.hierarchy, fitted, theirs), theirs)
    return BestFit(own, theta, pilot), other


def _doubts_about(rival: Rival, fit: BestFit, target: Target) -> list[str]:
    """Its priors may conflict with the data, since that costs only power."""
    likelihood, x = rival.hierarchy.likelihood, target.observed[rival.order]
    theta = fit.theta_for(x)
    try:
        draws = likelihood.simulate_roughly(theta)(stream(0, "alternative"), _PILOTS)
        found = doubts_at(likelihood, theta, x, draws)
    except ModelError as error:
        raise ModelError(f"The alternative cannot be used. {error}") from error
    found += bounds_from_the_data(
        likelihood, likelihood.support, x, target.reference[:, rival.order]
    )
    return [
        type(text)(f"In the alternative: {text}")  # A reason for no verdict stays one.
        for text in dict.fromkeys(found)
        if text not in target.warnings
    ]


def _unused_initvals(rival: Rival) -> list[str]:
    likelihood = rival.hierarchy.likelihood
    given = likelihood.source.model.rvs_to_initial_values
    names = [name for name, rv in likelihood.graphs.sources.items() if given.get(rv) is not None]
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
    """Return the alternative's gain on each data set, and whether either of its refits failed."""

    def of_part(part: slice) -> tuple[Array, Array, Array]:
        null = fits[0](data[part])
        alternative = fits[1](data[part][:, order])
        # A data set that the alternative rules out has no fit to find.
        has_failed = ~null.converged | (~alternative.converged & np.isfinite(alternative.loss))
        with np.errstate(invalid="ignore"):
            return null.loss - alternative.loss, null.summary, has_failed

    found = []
    size = max(data.shape[1], _NUMBERS_A_BATCH // _LARGEST_BATCH)
    with single_threaded_blas():
        for each in ordered_map(of_part, list(batches(len(data), size, _NUMBERS_A_BATCH)), cores):
            found.append(each)
            on_batch(len(each[0]))
    gains, summary, has_failed = map(np.concatenate, zip(*found, strict=True))
    if np.any(np.isnan(gains) | (gains == np.inf)) or not np.isfinite(gains[0]):
        raise ModelError(
            "A model could not be refitted to the data or to a copy, so there is no p-value. Give its "
            "parameters priors that are centred where the data are possible."
        )
    if np.isfinite(gains).all():
        return regressed_on(summary, gains), has_failed
    # A copy that the alternative rules out speaks for the model more than any other does.
    return np.maximum(gains, gains[np.isfinite(gains)].min() - 1), has_failed
