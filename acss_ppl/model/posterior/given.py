"""A posterior that the user already has: read as chains of θ, checked against the model, and drawn from."""

from __future__ import annotations

from dataclasses import replace
from types import SimpleNamespace
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr
from pytensor.graph.traversal import ancestors

from acss_ppl.base.arrays import Array
from acss_ppl.base.compat import bambi_intercepts
from acss_ppl.base.errors import ModelError, listed
from acss_ppl.engine.graphs.graphs import array_of, read_by
from acss_ppl.engine.tape import Tape
from acss_ppl.model.likelihood.likelihood import Likelihood
from acss_ppl.model.posterior.chains import (
    SAMPLE_IT_YOURSELF,
    Chains,
    Drawn,
    RunOptions,
    log_posterior_tape,
    values_of,
)
from acss_ppl.model.posterior.convergence import Convergence, diagnose
from acss_ppl.model.posterior.named import (
    groups_of,
    read_draws,
    recorded_log_density,
    require_of,
)
from acss_ppl.model.posterior.own import OwnSampler
from acss_ppl.model.reading.source import Source
from acss_ppl.model.structure.hierarchy import Hierarchy

_N_DRAWS_COMPARED = 20
"""At so many draws of each chain, the recorded log density is compared with the model's."""
_LOG_DENSITY_TOLERANCE = 0.05
"""A sampler in single precision records its log density about this well."""
_FEWEST_FOR_A_MEAN_GRADIENT = 50
_MAX_MEAN_GRADIENT = 1.5
"""In standard deviations. Over a true posterior the log density's gradient has mean zero."""
_ADVICE = (
    "Sample for longer, raise target_accept or reparameterise; or leave the posterior out, and one "
    "is sampled."
)


def one_draw(
    sampler: OwnSampler, posterior: Any, x: Array, rng: np.random.Generator, run_options: RunOptions
) -> Drawn:
    """Draw θ from the user's `posterior` if `x` is the model's own data, and else from one of our own.

    A posterior that has not converged gives a `NoVerdict`. One whose convergence cannot be checked
    is replaced by our own, with a note.
    """
    notes = {}
    if posterior is not None and np.array_equal(x, sampler.likelihood.observed):
        chains, convergence = users_chains(groups_of(posterior), sampler.hierarchy)
        # `unchecked` says why there is no diagnosis. Draws that plainly disagree (`is_scattered`) are
        # not replaced, and give no verdict.
        if convergence.is_scattered or not convergence.unchecked:
            return _pick(chains, convergence, _ADVICE, rng)
        note = f"A posterior was sampled for the test. Yours was not used: {convergence.unchecked}."
        notes["notes"] = [note]
    chains, convergence = sampler.sample(x, rng, run_options)
    draw = _pick(chains, convergence, SAMPLE_IT_YOURSELF, rng)
    return Drawn(draw.point, draw.details | notes, draw.warnings)


def _pick(chains: Chains, convergence: Convergence, advice: str, rng: np.random.Generator) -> Drawn:
    """Return one draw at random from the chains, with its position, and warnings that end in `advice`."""
    chain, position = map(int, rng.integers(chains.theta.shape[:2]))
    users_number = chain if chains.numbers is None else int(chains.numbers[chain])
    details = convergence.details(chains.sampler, [users_number, position])
    return Drawn(chains.theta[chain, position], details, convergence.warnings(advice))


def users_chains(groups: SimpleNamespace, hierarchy: Hierarchy) -> tuple[Chains, Convergence]:
    """Read and diagnose the user's posterior. Refuse one that is not of this model and its data."""
    likelihood = hierarchy.likelihood
    _require_same_data(groups, likelihood)
    chains = chains_in(groups, hierarchy)
    log_posterior = log_posterior_tape(likelihood, likelihood.observed)
    convergence = diagnose(chains, hierarchy, log_posterior, likelihood.observed)
    is_one_bare_chain = groups.sample_stats is None and groups.posterior.sizes["chain"] == 1
    if is_one_bare_chain and not (convergence.unchecked or convergence.frozen):
        # Draws from an approximation are independent, so they pass R-hat however wrong they are.
        reason = "it has one chain and no sampler statistics, as a variational fit has"
        return chains, replace(convergence, unchecked=reason)
    if not convergence.is_scattered:  # Draws that have not converged are like no model's.
        _require_same_model(groups, chains, likelihood, log_posterior)
    return chains, convergence


def require_own(groups: SimpleNamespace, hierarchy: Hierarchy) -> list[str]:
    """Refuse what `users_chains` refuses, for a posterior that serves only for predictive p-values.

    Return the warnings about those p-values.
    """
    if groups.posterior is None:
        _require_same_data(groups, hierarchy.likelihood)
        return []
    _, convergence = users_chains(groups, hierarchy)
    # Draws that cannot be diagnosed, and show no sign of trouble, are no cause to doubt a side figure.
    if convergence.unchecked and not convergence.is_scattered:
        return []
    return convergence.warnings_about(
        "The posterior predictive p-values", "The test itself takes no draw from it, and holds."
    )


def chains_in(groups: SimpleNamespace, hierarchy: Hierarchy) -> Chains:
    """Turn the draws of a fit's named variables into chains of θ."""
    likelihood = hierarchy.likelihood
    shapes = {name: value.shape for name, value in likelihood.natural(likelihood.start).items()}
    draws = read_draws(groups, shapes, {}, likelihood.source.model.named_vars_to_dims)
    pooled = {name: values.reshape(-1, *shapes[name]) for name, values in draws.values.items()}
    theta = hierarchy.theta_of(pooled).reshape(*draws.shape, -1)
    return Chains(theta, draws.sampler, draws.divergences, numbers=draws.numbers)


def as_sampled(idata: Any, source: Source) -> SimpleNamespace:
    """Return a fit's groups, with the posterior in the PyMC model's own variables.

    Bambi's `fit` changes them after sampling: it uncentres the intercepts, and drops the offsets.
    """
    if source.program is not None:
        idata = source.program.groups_of(idata)
    groups = groups_of(idata, "posterior_predictive")
    if source.bambi is None or "modeling_interface" not in getattr(groups.posterior, "attrs", ()):
        return groups
    groups.posterior = groups.posterior.copy()
    _centre_intercepts(groups.posterior, source.bambi)
    _restore_offsets(groups.posterior, source.model)
    groups.posterior.attrs = {}  # So that this is never done twice.
    return groups


def _centre_intercepts(draws: xr.Dataset, bambi_model: Any) -> None:
    """Move each intercept back to where its predictors are at their means."""
    for name, (terms, means) in bambi_intercepts(bambi_model).items():
        if all(term in draws for term in (name, *terms)):
            intercept = draws[name].transpose("chain", "draw", ...)
            coefficients = [
                draws[term].transpose(*intercept.dims, ...).values.reshape(*intercept.shape, -1)
                for term in terms
            ]
            draws[name] = intercept + np.concatenate(coefficients, -1) @ means


def _restore_offsets(draws: xr.Dataset, model: pm.Model) -> None:
    """Divide each vector of group effects by its scale."""
    for effects in model.deterministics:
        offset = f"{effects.name}_offset"
        if offset in model.named_vars and offset not in draws and effects.name in draws:
            # An alias can give the scale any name, so it is found in the graph.
            parents = read_by([effects], model.free_RVs)
            scales = [rv.name for rv in model.free_RVs if rv in parents and rv.name != offset]
            if len(scales) == 1 and scales[0] in draws:
                draws[offset] = draws[effects.name] / draws[scales[0]]


def _require_same_data(groups: SimpleNamespace, likelihood: Likelihood) -> None:
    """Raise if the data that a fit recorded differ from the model's fixed responses or its `pm.Data`."""
    model = likelihood.source.model
    observed = {rv.name: values.data for rv, values in likelihood.graphs.fixed.items()}
    # A pm.Data that the posterior does not depend on, such as a grid to predict on, may differ.
    used = set(ancestors([*model.observed_RVs, *model.potentials]))
    constants = {data.name: array_of(data) for data in model.data_vars if data in used}
    require_of(observed, groups.observed_data)
    require_of(constants, groups.constant_data)


def _require_same_model(
    groups: SimpleNamespace, chains: Chains, likelihood: Likelihood, log_posterior: Tape
) -> None:
    """Raise a `ModelError` if the user's draws show signs of being from another posterior."""
    if evidence := _sign_of_another_model(groups, chains, likelihood, log_posterior):
        raise ModelError(
            f"The posterior is from another model of {listed(likelihood.layout.names)}, or from other "
            f"data or predictors: {evidence}. Sample it again, or leave the posterior out."
        )


def _sign_of_another_model(
    groups: SimpleNamespace, chains: Chains, likelihood: Likelihood, log_posterior: Tape
) -> str:
    """Return what shows that the draws are of another model, or an empty string."""
    ours = values_of(log_posterior, chains.theta[:, :_N_DRAWS_COMPARED])
    if not np.isfinite(ours).any():
        return "its draws are impossible under this one"
    if not likelihood.has_gradient:
        return ""  # A compound step records its density halfway, and a jump has no gradient.
    recorded = recorded_log_density(groups)
    is_whole_model = len(likelihood.graphs.sources) == len(likelihood.source.model.free_RVs)
    if recorded is None or not is_whole_model:
        names = _off_centre_parameters(chains, likelihood)
        return names and f"its draws of {names} lie away from this model's"
    # `numbers` are the user's chains that were kept.
    theirs = recorded[chains.numbers, : ours.shape[1]]
    # The two may differ by a constant. Some samplers record the energy, which has the other sign.
    gaps = np.minimum(np.ptp(ours - theirs, axis=1), np.ptp(ours + theirs, axis=1))
    if np.nanmin(gaps) < _LOG_DENSITY_TOLERANCE + 1e-6 * np.abs(theirs).max():
        return ""
    return "the log density that it recorded is not this model's"


def _off_centre_parameters(chains: Chains, likelihood: Likelihood) -> str:
    """Name the parameters whose gradient has a mean far from zero over the draws."""
    points = chains.theta.reshape(-1, chains.theta.shape[-1])
    points = points[:: max(1, len(points) // (4 * _FEWEST_FOR_A_MEAN_GRADIENT))]
    if len(points) < _FEWEST_FOR_A_MEAN_GRADIENT or not np.ptp(points, axis=0).all():
        return ""
    x = np.broadcast_to(likelihood.observed, (len(points), likelihood.observed.size))
    _, gradients = likelihood.loss(priors=True).value_and_score(points, x)
    offsets = np.abs(gradients.mean(axis=0)) / (gradients.std(axis=0) + 1e-300)
    # `names_of` names those within a fifth of the largest weight, so here within two thirds.
    return likelihood.names_of(offsets**4) if offsets.max() > _MAX_MEAN_GRADIENT else ""
