"""A posterior that the user already has, read as θ and checked against the model."""

from __future__ import annotations

from types import SimpleNamespace
from typing import Any

import numpy as np
import xarray as xr
from pytensor.graph.traversal import ancestors

from acss_ppl.base.arrays import Array
from acss_ppl.base.compat import bambi_intercepts
from acss_ppl.base.errors import ModelError, listed
from acss_ppl.engine.graphs.graphs import array_of, read_by
from acss_ppl.engine.tape import Tape
from acss_ppl.model.likelihood.likelihood import Likelihood
from acss_ppl.model.posterior.chains import Chains, log_posterior_tape, values_of
from acss_ppl.model.posterior.convergence import FEWEST_FOR_R_HAT, POOR_R_HAT, Convergence, diagnose
from acss_ppl.model.reading.source import Source
from acss_ppl.model.structure.hierarchy import Hierarchy

_GROUPS = ("posterior", "sample_stats", "observed_data", "constant_data", "posterior_predictive")
_DRAWS_COMPARED = 20
_ROUNDING_IN_LOG_DENSITY = 0.05
"""A sampler in single precision records its log density about this well."""
_FEWEST_TO_JUDGE = 50
_OFF_CENTRE = 1.5
"""In standard deviations. Over a true posterior the log density's gradient has mean zero."""
_ADVICE = "Sample for longer, raise target_accept or reparameterise."


def groups_of(idata: Any, needed: str = "posterior") -> SimpleNamespace:
    """The groups that matter here, as data sets or None, from either ArviZ."""
    if isinstance(idata, dict):
        idata = SimpleNamespace(posterior=_one_chain(idata))
    if getattr(idata, "posterior", None) is None and getattr(idata, needed, None) is None:
        if isinstance(idata, xr.Dataset | xr.DataTree) and "draw" in idata.dims:
            raise TypeError(
                "The posterior is only one group of a fit. Pass the whole of what pm.sample "
                "returned, and not its .posterior."
            )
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


def _one_chain(draws: dict[Any, Any]) -> xr.Dataset:
    arrays = {str(name): np.asarray(values)[None] for name, values in draws.items()}
    if len({values.shape[1:2] for values in arrays.values()} - {()}) != 1 or any(
        v.ndim < 2 for v in arrays.values()
    ):
        raise ValueError(
            "A posterior that is a dict needs arrays with equally many draws, on their first axis."
        )
    return xr.Dataset(
        {
            k: (["chain", "draw", *(f"{k} {axis}" for axis in range(2, v.ndim))], v)
            for k, v in arrays.items()
        }
    )


def as_sampled(idata: Any, source: Source) -> SimpleNamespace:
    """Its groups, in the PyMC model's variables. Bambi's `fit` uncentres intercepts and drops offsets."""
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


def declared_hierarchy(likelihood: Likelihood) -> Hierarchy:
    """One in whose θ a posterior's draws can be read."""
    if not likelihood.graphs.is_as_declared:
        names = likelihood.layout.names
        likelihood = Likelihood(likelihood.source, names, None, likelihood.stand_ins)
    return Hierarchy(likelihood)


def chains_in(groups: SimpleNamespace, hierarchy: Hierarchy) -> Chains:
    likelihood = hierarchy.likelihood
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
        natural[name] = values
    numbers, length = without_padding(natural)
    flat = {
        name: values[numbers, :length].reshape(-1, *values.shape[2:])
        for name, values in natural.items()
    }
    theta = hierarchy.theta_of(flat).reshape(numbers.size, length, -1)
    return Chains(theta, "given", divergent_share(groups, numbers, length), numbers=numbers)


def divergent_share(groups: SimpleNamespace, numbers: Array, length: int) -> float:
    diverging = _statistic(groups, ["diverging"])
    return 0.0 if diverging is None else float(diverging[numbers, :length].mean())


def without_padding(natural: dict[str, Array]) -> tuple[Array, int]:
    """The chains that have draws, and how many all of them have. A stopped run pads with NaN."""
    is_nan = np.any(
        [np.isnan(v).any(axis=tuple(range(2, v.ndim))) for v in natural.values()], axis=0
    )
    lengths = np.sum(~is_nan, axis=1)
    if np.any(is_nan[:, :-1] & ~is_nan[:, 1:]):
        raise ModelError(
            "The posterior has NaN among its draws, and not only as padding after them. Sample it "
            "again, or leave the posterior out."
        )
    if not lengths.any():
        raise ModelError("The posterior has no draws: its run was stopped before the first one.")
    # A chain that had hardly begun would cut all the others too short to check.
    numbers = np.flatnonzero(lengths >= min(FEWEST_FOR_R_HAT, lengths.max()))
    return numbers, int(lengths[numbers].min())


def _statistic(groups: SimpleNamespace, names: list[str]) -> Array | None:
    """The first of them that the sampler recorded for each draw."""
    stats, sizes = groups.sample_stats, groups.posterior.sizes
    found = (stats[name].values for name in names if stats is not None and name in stats)
    return next((v for v in found if v.shape[:2] == (sizes["chain"], sizes["draw"])), None)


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


def require_own(groups: SimpleNamespace, likelihood: Likelihood) -> None:
    """The refusals of `users_chains`, for a posterior that gives only predictive draws."""
    if groups.posterior is None:
        _require_same_data(groups, likelihood)
    else:
        users_chains(groups, declared_hierarchy(likelihood))


def _require_same_data(groups: SimpleNamespace, likelihood: Likelihood) -> None:
    observed = {rv.name: values.data for rv, values in likelihood.graphs.fixed.items()}
    model = likelihood.source.model
    # A pm.Data that the posterior does not depend on, such as a grid to predict on, may differ.
    used = set(ancestors([*model.observed_RVs, *model.potentials]))
    constants = {data.name: array_of(data) for data in model.data_vars if data in used}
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
    recorded = _statistic(groups, ["lp", "logp"])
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
