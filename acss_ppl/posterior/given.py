"""A posterior that the user already has, read as θ and checked against the model."""

from __future__ import annotations

from types import SimpleNamespace
from typing import Any

import numpy as np
import xarray as xr

from acss_ppl.arrays import Array
from acss_ppl.compat import bambi_intercepts
from acss_ppl.errors import ModelError, listed
from acss_ppl.graphs.graphs import array_of
from acss_ppl.likelihood.likelihood import Likelihood
from acss_ppl.posterior.chains import (
    POOR_R_HAT,
    Chains,
    Convergence,
    diagnose,
    log_posterior_tape,
    values_of,
)
from acss_ppl.structure.hierarchy import Hierarchy
from acss_ppl.tape import Tape

_GROUPS = ("posterior", "sample_stats", "observed_data", "constant_data")
_DRAWS_COMPARED = 20
_ROUNDING_IN_LOG_DENSITY = 0.05
"""A sampler in single precision records its log density about this well."""
_FEWEST_TO_JUDGE = 50
_OFF_CENTRE = 1.5
"""In standard deviations. Over a true posterior the log density's gradient has mean zero."""
_ADVICE = "Sample for longer, raise target_accept or reparameterise."


def groups_of(idata: Any) -> SimpleNamespace:
    """The groups that matter here, as data sets or None, from either ArviZ."""
    if not hasattr(idata, "posterior"):
        raise TypeError(
            f"The posterior must be what pm.sample returns; got {type(idata).__name__}. "
            "For a variational fit, pass its .sample()."
        )
    found = {name: getattr(idata, name, None) for name in _GROUPS}
    return SimpleNamespace(
        **{
            name: group.to_dataset() if isinstance(group, xr.DataTree) else group
            for name, group in found.items()
        }
    )


def as_sampled(idata: Any, bambi_model: Any) -> SimpleNamespace:
    """Undo what Bambi's `fit` does to its draws: it uncentres the intercepts and drops the offsets."""
    groups = groups_of(idata)
    draws = groups.posterior.copy()
    if "modeling_interface" not in draws.attrs:
        return groups
    for name, (terms, means) in bambi_intercepts(bambi_model).items():
        if all(term in draws for term in (name, *terms)):
            intercept = draws[name].transpose("chain", "draw", ...)
            coefficients = [draws[term].transpose(*intercept.dims, ...).values for term in terms]
            stacked = np.concatenate(
                [values.reshape(*intercept.shape, -1) for values in coefficients], -1
            )
            draws[name] = intercept + stacked @ means
    for name in list(map(str, draws.data_vars)):
        if f"{name}_sigma" in draws and f"{name}_offset" not in draws:
            draws[f"{name}_offset"] = draws[name] / draws[f"{name}_sigma"]
    groups.posterior = draws
    return groups


def chains_in(idata: Any, hierarchy: Hierarchy, sampler: str) -> Chains:
    groups, likelihood = groups_of(idata), hierarchy.likelihood
    draws, model = groups.posterior, likelihood.source.model
    if missing := [name for name in likelihood.graphs.sources if name not in draws]:
        raise ModelError(
            f"The posterior has no draws of {listed(missing)}, so it is from another model, or those "
            "were left out of pm.sample's var_names."
        )
    natural = {}
    for name, sample in likelihood.natural(likelihood.start).items():
        own = [dim for dim in model.named_vars_to_dims.get(name, ()) if dim in draws[name].dims]
        is_named = len(own) == sample.ndim
        values = draws[name].transpose("chain", "draw", *(own if is_named else [...])).values
        if values.shape[2:] != sample.shape:
            raise ModelError(
                f"The posterior is from another model: its {name!r} has shape {values.shape[2:]}, "
                f"not {sample.shape}."
            )
        natural[name] = values.reshape(-1, *sample.shape)
    theta = hierarchy.theta_of(natural).reshape(draws.sizes["chain"], draws.sizes["draw"], -1)
    stats = groups.sample_stats
    divergences = (
        float(stats["diverging"].mean()) if stats is not None and "diverging" in stats else 0.0
    )
    return Chains(theta, sampler, divergences)


def users_chains(
    idata: Any, hierarchy: Hierarchy, x: Array
) -> tuple[Chains, Convergence, list[str]]:
    groups, likelihood = groups_of(idata), hierarchy.likelihood
    _require_same_data(groups, likelihood, x)
    chains, log_posterior = chains_in(idata, hierarchy, "given"), log_posterior_tape(likelihood, x)
    convergence = diagnose(chains, hierarchy, log_posterior)
    count, length = chains.theta.shape[:2]
    if groups.sample_stats is None and count == 1 and length >= _FEWEST_TO_JUDGE:
        variational = (
            "The posterior has one chain and no sampler statistics, as a variational fit has. The test "
            "needs a true draw, so the p-value may be wrong. Use pm.sample, or leave the posterior out."
        )
        return chains, convergence, [variational]
    if convergence.r_hat <= POOR_R_HAT:  # Draws that have not converged are like no model's.
        _require_same_model(groups, chains, likelihood, log_posterior, x)
    return chains, convergence, convergence.warnings(_ADVICE)


def _require_same_data(groups: SimpleNamespace, likelihood: Likelihood, x: Array) -> None:
    model, tested = likelihood.source.model, likelihood.layout.split(x)
    observed = {rv.name: values.data for rv, values in likelihood.graphs.fixed.items()}
    observed |= {name: values for name, values in tested.items() if name in observed}
    constants = {variable.name: array_of(variable) for variable in model.data_vars}
    for group, ours in ((groups.observed_data, observed), (groups.constant_data, constants)):
        for name, values in ours.items():
            if group is None or name not in group or values is None:
                continue
            theirs = group[name].values
            if theirs.size != values.size or not np.allclose(
                theirs.ravel(), values.ravel(), atol=0, equal_nan=True
            ):
                raise ModelError(
                    f"The posterior was fitted to other data: its {name!r} differs from the model's. "
                    "Sample it again, or leave the posterior out."
                )


def _require_same_model(
    groups: SimpleNamespace, chains: Chains, likelihood: Likelihood, log_posterior: Tape, x: Array
) -> None:
    def refuse(evidence: str) -> ModelError:
        return ModelError(
            f"The posterior is from another model of {listed(likelihood.layout.names)}, or from other "
            f"data or predictors: {evidence}. Sample it again, or leave the posterior out."
        )

    theta, stats = chains.theta[:, :_DRAWS_COMPARED], groups.sample_stats
    ours = values_of(log_posterior, theta)
    if not np.isfinite(ours).any():
        raise refuse("its draws are impossible under this one")
    if likelihood.irregularity is not None and likelihood.irregularity.kind not in (
        "kink",
        "hinge",
    ):
        return  # A compound step records its density halfway, and a jump has no gradient.
    recorded = next(
        (stats[name] for name in ("lp", "logp") if stats is not None and name in stats), None
    )
    is_whole_model = len(likelihood.graphs.sources) == len(likelihood.source.model.free_RVs)
    if recorded is not None and is_whole_model and recorded.shape == chains.theta.shape[:2]:
        theirs = recorded.values[:, :_DRAWS_COMPARED]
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
