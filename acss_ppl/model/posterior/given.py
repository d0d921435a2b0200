"""A posterior that the user already has, read as θ and checked against the model."""

from __future__ import annotations

from types import SimpleNamespace
from typing import Any

import numpy as np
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
    Effort,
    log_posterior_tape,
    values_of,
)
from acss_ppl.model.posterior.convergence import POOR_R_HAT, Convergence, diagnose
from acss_ppl.model.posterior.named import groups_of, read_draws, recorded_statistic, require_of
from acss_ppl.model.posterior.own import OwnSampler
from acss_ppl.model.reading.source import Source
from acss_ppl.model.structure.hierarchy import Hierarchy

_DRAWS_COMPARED = 20
_ROUNDING_IN_LOG_DENSITY = 0.05
"""A sampler in single precision records its log density about this well."""
_FEWEST_TO_JUDGE = 50
_OFF_CENTRE = 1.5
"""In standard deviations. Over a true posterior the log density's gradient has mean zero."""
_ADVICE = "Sample for longer, raise target_accept or reparameterise."


def as_sampled(idata: Any, source: Source) -> SimpleNamespace:
    """Its groups, in the PyMC model's variables. Bambi's `fit` uncentres intercepts and drops offsets."""
    if source.program is not None:
        idata = source.program.groups_of(idata)
    groups = groups_of(idata, "posterior_predictive")
    if source.bambi is None or "modeling_interface" not in getattr(groups.posterior, "attrs", ()):
        return groups
    groups.posterior = draws = groups.posterior.copy()
    for name, (terms, means) in bambi_intercepts(source.bambi).items():
        if all(term in draws for term in (name, *terms)):
            intercept = draws[name].transpose("chain", "draw", ...)
            coefficients = [draws[term].transpose(*intercept.dims, ...).values for term in terms]
            stacked = np.concatenate(
                [values.reshape(*intercept.shape, -1) for values in coefficients], -1
            )
            draws[name] = intercept + stacked @ means
    model = source.model
    for effects in model.deterministics:
        offset = f"{effects.name}_offset"
        if offset in model.named_vars and offset not in draws and effects.name in draws:
            # An alias can give the scale any name, so it is found in the graph.
            read = read_by([effects], model.free_RVs)
            scales = [rv.name for rv in model.free_RVs if rv in read and rv.name != offset]
            if len(scales) == 1 and scales[0] in draws:
                draws[offset] = draws[effects.name] / draws[scales[0]]
    draws.attrs = {}  # So that this is never done twice.
    return groups


def chains_in(groups: SimpleNamespace, hierarchy: Hierarchy) -> Chains:
    likelihood = hierarchy.likelihood
    shapes = {name: value.shape for name, value in likelihood.natural(likelihood.start).items()}
    draws = read_draws(groups, shapes, {}, likelihood.source.model.named_vars_to_dims)
    flat = {name: values.reshape(-1, *shapes[name]) for name, values in draws.values.items()}
    theta = hierarchy.theta_of(flat).reshape(*next(iter(draws.values.values())).shape[:2], -1)
    return Chains(theta, draws.sampler, draws.divergences, numbers=draws.numbers)


def one_draw(
    sampler: OwnSampler,
    posterior: Any,
    x: Array,
    rng: np.random.Generator,
    effort: Effort,
) -> Drawn:
    """From the user's `posterior` if `x` is the model's own data, and else from one of our own."""
    if posterior is not None and np.array_equal(x, sampler.likelihood.observed):
        chains, convergence, warnings = users_chains(groups_of(posterior), sampler.hierarchy)
    else:
        chains, convergence = sampler.sample(x, rng, effort)
        warnings = convergence.warnings(SAMPLE_IT_YOURSELF)
    chain, draw = map(int, rng.integers(chains.theta.shape[:2]))
    place = [chain if chains.numbers is None else int(chains.numbers[chain]), draw]
    return Drawn(chains.theta[chain, draw], convergence.details(chains.sampler, place), warnings)


def users_chains(
    groups: SimpleNamespace, hierarchy: Hierarchy
) -> tuple[Chains, Convergence, list[str]]:
    """Refuses a posterior that is not of this model and its own data."""
    likelihood = hierarchy.likelihood
    _require_same_data(groups, likelihood)
    chains = chains_in(groups, hierarchy)
    log_posterior = log_posterior_tape(likelihood, likelihood.observed)
    convergence = diagnose(chains, hierarchy, log_posterior, likelihood.observed)
    count, length = groups.posterior.sizes["chain"], chains.theta.shape[1]
    if groups.sample_stats is None and count == 1 and length >= _FEWEST_TO_JUDGE:
        variational = (
            "The posterior has one chain and no sampler statistics, as a variational fit has. The test "
            "needs a true draw, so the p-value may be wrong. Use pm.sample, or leave the posterior out."
        )
        return chains, convergence, [variational]
    if not convergence.r_hat > POOR_R_HAT:  # Draws that have not converged are like no model's.
        _require_same_model(groups, chains, likelihood, log_posterior)
    return chains, convergence, convergence.warnings(_ADVICE)


def require_own(groups: SimpleNamespace, hierarchy: Hierarchy) -> None:
    """The refusals of `users_chains`, for a posterior that gives only predictive draws."""
    if groups.posterior is None:
        _require_same_data(groups, hierarchy.likelihood)
    else:
        users_chains(groups, hierarchy)


def _require_same_data(groups: SimpleNamespace, likelihood: Likelihood) -> None:
    observed = {rv.name: values.data for rv, values in likelihood.graphs.fixed.items()}
    model = likelihood.source.model
    # A pm.Data that the posterior does not depend on, such as a grid to predict on, may differ.
    used = set(ancestors([*model.observed_RVs, *model.potentials]))
    constants = {data.name: array_of(data) for data in model.data_vars if data in used}
    require_of(observed, groups.observed_data)
    require_of(constants, groups.constant_data)


def _require_same_model(
    groups: SimpleNamespace, chains: Chains, likelihood: Likelihood, log_posterior: Tape
) -> None:
    def refuse(evidence: str) -> ModelError:
        return ModelError(
            f"The posterior is from another model of {listed(likelihood.layout.names)}, or from other "
            f"data or predictors: {evidence}. Sample it again, or leave the posterior out."
        )

    theta, x = chains.theta[:, :_DRAWS_COMPARED], likelihood.observed
    ours = values_of(log_posterior, theta)
    if not np.isfinite(ours).any():
        raise refuse("its draws are impossible under this one")
    if not likelihood.has_gradient:
        return  # A compound step records its density halfway, and a jump has no gradient.
    recorded = recorded_statistic(groups, ["lp", "logp"])
    is_whole_model = len(likelihood.graphs.sources) == len(likelihood.source.model.free_RVs)
    if recorded is not None and is_whole_model and recorded.ndim == 2:
        theirs = recorded[chains.numbers, : theta.shape[1]]
        # Some samplers record the energy, which has the other sign.
        gaps = np.minimum(np.ptp(ours - theirs, axis=1), np.ptp(ours + theirs, axis=1))
        if not np.nanmin(gaps) < _ROUNDING_IN_LOG_DENSITY + 1e-6 * np.abs(theirs).max():
            raise refuse("the log density that it recorded is not this model's")
        return
    flat = chains.theta.reshape(-1, chains.theta.shape[-1])
    flat = flat[:: max(1, len(flat) // (4 * _FEWEST_TO_JUDGE))]
    if len(flat) >= _FEWEST_TO_JUDGE and np.ptp(flat, axis=0).all():
        slopes = likelihood.loss(priors=True).value_and_score(
            flat, np.broadcast_to(x, (len(flat), x.size))
        )[1]
        offsets = np.abs(slopes.mean(axis=0)) / (slopes.std(axis=0) + 1e-300)
        if offsets.max() > _OFF_CENTRE:
            raise refuse(
                f"its draws of {likelihood.names_of(offsets**4)} lie away from this model's"
            )
