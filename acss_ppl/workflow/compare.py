"""Tests one model against another."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import joblib
import numpy as np

from acss_ppl.base.arrays import Array, Seed, batches, resolve_seed, stream
from acss_ppl.base.errors import ModelError, listed, warn
from acss_ppl.base.parallel import ordered_map, pytensor_flags, single_threaded_blas
from acss_ppl.base.progress import progress
from acss_ppl.checks.ranks import rank
from acss_ppl.conditioning.density.simulated import Renewed, SimulatedCopies
from acss_ppl.conditioning.estimators.problem import Estimator
from acss_ppl.conditioning.samplers.run import SamplingOptions
from acss_ppl.model.likelihood.differences import can_be_lowered
from acss_ppl.model.likelihood.likelihood import Likelihood
from acss_ppl.model.posterior.given import declared_hierarchy
from acss_ppl.model.reading.declaration import name_of, observed_values, tested_variables
from acss_ppl.model.reading.source import Source, as_source, is_model
from acss_ppl.model.refit.gain import BestFit, guesses
from acss_ppl.model.structure.hierarchy import Hierarchy
from acss_ppl.results.result import Result
from acss_ppl.results.tally import regressed_on
from acss_ppl.workflow.pipeline import Conditioned, draw_copies
from acss_ppl.workflow.posing import drawn_limits, source_of
from acss_ppl.workflow.setup import set_up

NAME = "the alternative's gain in log posterior density"
_NUMBERS_A_BATCH, _LARGEST_BATCH = 1 << 18, 125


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
    source = source_of(model, estimator, posterior)
    with progress("Reading the alternative", progressbar):
        rival = read_rival(source, as_rival(alternative), var_names, censoring_strata, seed)
    setup = set_up(
        source,
        estimator,
        noise,
        None,
        var_names,
        posterior,
        censoring_strata,
        cores,
        seed,
        progressbar,
        options,
    )
    result = run_comparison(setup.conditioned, rival, options, seed, progressbar)
    warn(result.warnings)
    return result


def as_rival(alternative: Any) -> Source:
    if not (is_model(alternative) or is_model(getattr(alternative, "model", None))):
        raise TypeError(
            f"alternative must be a second PyMC or Bambi model, and not its fit; "
            f"got {type(alternative).__name__}."
        )
    return as_source(alternative)


@dataclass(frozen=True, eq=False)
class Rival:
    hierarchy: Hierarchy
    order: Array
    """For each of its entries, the first model's."""


def read_rival(
    source: Source,
    rival: Source,
    var_names: str | Sequence[str] | None,
    censoring_strata: Any,
    seed: int,
) -> Rival:
    ours, theirs = (_data_of(each, var_names) for each in (source, rival))
    starts = dict(
        zip(ours, np.cumsum([0, *(values.size for values in ours.values())]), strict=False)
    )
    # Variables of one name belong together, and the rest in their order.
    names = list(theirs) if set(theirs) == set(ours) else list(ours)
    order = np.concatenate([starts[name] + np.arange(ours[name].size) for name in names])
    own, other = (np.concatenate(list(data.values())) for data in (ours, theirs))
    if own.size != other.size or not np.allclose(own[order], other, rtol=1e-6, atol=0):
        how = (
            f"they have {own.size} and {other.size} values, as where one drops rows with a missing predictor"
            if own.size != other.size
            else "their values differ. Keep the rows in one order, and declare a transformation by the "
            "family, as LogNormal does"
        )
        raise ModelError(
            f"The two models are not of the same data, {listed(ours)} and {listed(theirs)}: {how}."
        )
    with single_threaded_blas():
        likelihood = Likelihood(
            rival, var_names, None, drawn_limits(rival, censoring_strata, seed)[0]
        )
        if not can_be_lowered(likelihood.loss(priors=True), "second_order"):
            likelihood = likelihood.differenced()
    return Rival(Hierarchy(likelihood), order)


def _data_of(source: Source, var_names: str | Sequence[str] | None) -> dict[str, Array]:
    model = source.model
    tested = tested_variables(model, var_names)
    return {name_of(model, rv): observed_values(model, rv).ravel().astype(float) for rv in tested}


def run_comparison(
    conditioned: Conditioned, rival: Rival, options: SamplingOptions, seed: int, progressbar: bool
) -> Result:
    target = conditioned.target
    if target is not None and target.likelihood is None:
        raise ModelError(
            "compare refits both models, so it needs the density of each. Use check for this one."
        )
    values, doubts = np.zeros(1 + options.n_copies), list[str]()
    if target is None:
        copies = draw_copies(conditioned, options, seed, progressbar)
    else:
        with progress("Preparing both fits", progressbar), single_threaded_blas():
            conditioned, fits = _prepared(conditioned, rival, stream(seed, "comparison"))
        copies = draw_copies(conditioned, options, seed, progressbar)
        data = np.vstack([target.observed, copies.record.values])
        with progress("Refitting both models", progressbar, len(data), "copy") as bar:
            values = _gains(fits, data, rival.order, options.cores or joblib.cpu_count(), bar)
        values = np.where(np.append(True, copies.record.stats["at_data"]), values[0], values)
        doubts = [
            f"The {name} is too large to refit whole, so the test may miss a real gain."
            for name, fit in zip(("model", "alternative"), fits, strict=True)
            if fit.refit.holds_the_top
        ]
    ranking = rank(values, "greater")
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
        conditioned.details,
        conditioned_on=copies.conditioned_on,
    )


def _prepared(
    conditioned: Conditioned, rival: Rival, rng: np.random.Generator
) -> tuple[Conditioned, tuple[BestFit, BestFit]]:
    """With new latent values in each copy, where the model has levels. No start may then use the draw's."""
    target = conditioned.target
    assert target is not None and target.likelihood is not None
    hierarchy, is_a_draw = (
        declared_hierarchy(target.likelihood),
        target.factored.fit.problem.is_a_draw,
    )
    (theta,) = hierarchy.theta_of(
        {name: value[None] for name, value in conditioned.theta_hat.items()}
    )
    simulated = SimulatedCopies(hierarchy, theta, hierarchy.tested if is_a_draw else [])
    if is_a_draw and hierarchy.tested and simulated.has_data:
        target = Renewed(simulated, target, rng)
        (theta,) = simulated.thetas(rng, 1)
    pilot = target.reference[:40]
    own = BestFit(hierarchy, theta[None], pilot)
    other = BestFit(
        rival.hierarchy,
        guesses(rival.hierarchy, hierarchy.likelihood.natural(theta)),
        pilot[:, rival.order],
    )
    return replace(conditioned, target=target), (own, other)


def _gains(fits: tuple[BestFit, BestFit], data: Array, order: Array, cores: int, bar: Any) -> Array:
    def of_part(part: slice) -> tuple[Array, Array]:
        own = fits[0](data[part])
        with np.errstate(invalid="ignore"):
            return own.loss - fits[1](data[part][:, order]).loss, own.summary

    found = []
    size = max(data.shape[1], _NUMBERS_A_BATCH // _LARGEST_BATCH)
    with single_threaded_blas():
        for each in ordered_map(of_part, list(batches(len(data), size, _NUMBERS_A_BATCH)), cores):
            found.append(each)
            bar.update(len(each[0]))
    gains, summary = map(np.concatenate, zip(*found, strict=True))
    if np.any(np.isnan(gains) | (gains == np.inf)) or not np.isfinite(gains[0]):
        raise ModelError(
            "A model could not be refitted to the data or to a copy, so there is no p-value. Give its "
            "parameters an initval= at which the data are possible."
        )
    if np.isfinite(gains).all():
        return regressed_on(summary, gains)
    # A copy that the alternative rules out speaks for the model more than any other does.
    return np.maximum(gains, gains[np.isfinite(gains)].min() - 1)
