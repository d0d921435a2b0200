"""The one place that chooses how a model's copies are made: by the paper's chain, or by simulation.

The choice rests on the call, on the model's structure and on simulated data, never on the observed.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from enum import IntEnum
from typing import Any

from acss_ppl.base.errors import ModelError
from acss_ppl.base.parallel import single_threaded_blas
from acss_ppl.checks.context import Given
from acss_ppl.checks.given import NOTHING_GIVEN
from acss_ppl.conditioning.estimators.map import MAP
from acss_ppl.conditioning.estimators.noise import NoiseSetting
from acss_ppl.conditioning.estimators.posterior import Posterior, PosteriorProblem, needs_a_draw
from acss_ppl.conditioning.estimators.problem import Estimator, OnVariables, Problem
from acss_ppl.conditioning.samplers.run import SamplingOptions
from acss_ppl.model.adapters.dispatch import WithDensity, read
from acss_ppl.model.adapters.interface import ReadModel, Simulable
from acss_ppl.model.families import is_series
from acss_ppl.model.likelihood.differences import can_be_lowered
from acss_ppl.model.likelihood.likelihood import Likelihood
from acss_ppl.model.posterior.given import require_own
from acss_ppl.model.reading.declaration import as_names
from acss_ppl.workflow.copy_samplers import (
    ByChain,
    BySimulation,
    BySimulator,
    CopySampler,
    OfLatents,
)
from acss_ppl.workflow.obstacles import (
    NO_DERIVATIVE,
    can_simulate,
    cannot_condition,
    obstacle,
    plain_obstacle,
)
from acss_ppl.workflow.pipeline import Conditioned

MOST_VALUES_FOR_A_CHAIN = 1000
"""Beyond, simulated copies are quicker, and as powerful and as steady (the study `refitted_power`)."""
_MAX_DEPENDENT_VALUES = 60
"""A chain over more dependent values, unless they are one of PyMC's series, takes seconds, where
simulating takes a tenth of one."""
_MAX_WORK_A_COPY = 1.5e6
"""In arithmetic operations: a few seconds for 499 copies. Beyond, refitted statistics get simulated ones."""
_MAX_WORK_A_COPY_FOR_A_FUNCTION = 1.5e7
"""A user's function is not refitted and gains from conditioning, so it is worth a slower chain."""


class SamplerPolicy(IntEnum):
    """When a call lets the copies be simulated."""

    IF_NEEDED = 0
    """Only if no chain can run, because the call asks for something that only a chain gives."""
    IF_QUICKER = 1
    """Also if a chain would run badly. The statistic is not refitted, and so gains from conditioning."""
    ALWAYS = 2
    """Unless the model is small and smooth. Refitted statistics have as much power on simulated copies."""


def policy_for(
    estimator: Estimator | None,
    settings: Sequence[NoiseSetting],
    options: SamplingOptions,
    is_refitted: bool,
) -> SamplerPolicy:
    """Return the policy for a call. Naming an estimator, a noise or a sampler's setting asks for a chain."""
    has_default_sampling = replace(options, n_copies=1, cores=None) == SamplingOptions(1)
    has_default_noise = all(setting == NoiseSetting() for setting in settings)
    if estimator is not None or not has_default_sampling or not has_default_noise:
        return SamplerPolicy.IF_NEEDED
    return SamplerPolicy.ALWAYS if is_refitted else SamplerPolicy.IF_QUICKER


def posterior_of(estimator: Estimator | None, posterior: Any) -> Any:
    """Check `estimator`, and return the posterior that it holds, or else `posterior`."""
    is_an_estimator = isinstance(estimator, Estimator) and not isinstance(estimator, type)
    if estimator is not None and not is_an_estimator:
        raise TypeError(
            f"estimator must be one such as acss_ppl.MAP() or acss_ppl.MLE(); got {estimator!r}."
        )
    if isinstance(estimator, Posterior) and estimator.idata is not None:
        return estimator.idata
    return posterior


def choose(
    model: ReadModel,
    estimator: Estimator | None,
    policy: SamplerPolicy,
    given: Given = NOTHING_GIVEN,
) -> CopySampler:
    """Return the copy sampler for a model, under this `policy`. Raise if none can serve the call.

    The covariates in `given` serve a model that cannot name its own.
    """
    asks_for_a_mode = not isinstance(estimator, Posterior | None)
    if not isinstance(model, WithDensity):
        assert isinstance(model, Simulable)
        if asks_for_a_mode:
            raise ModelError(
                f"No fit can be conditioned on, because {model.reason}. Leave estimator out, and "
                "copies are simulated at a posterior draw."
            )
        return BySimulator(model, given)
    if asks_for_a_mode and model.tested_latents:
        raise ValueError(
            f"var_names names {model.tested_latents[0]!r}, which is not observed. Only "
            "estimator=Posterior() tests a latent variable."
        )
    with single_threaded_blas():
        if estimator is not None and asks_for_a_mode:
            return _at_a_mode(model, estimator, needs_free_values=None)
        return _by_structure(model, estimator, policy)


def _by_structure(
    model: WithDensity, estimator: Estimator | None, policy: SamplerPolicy
) -> CopySampler:
    """Choose for a model with a density, where `estimator` is None or a `Posterior`."""
    likelihood = model.hierarchy.likelihood
    no_chain_because = obstacle(likelihood, minds_speed=policy > SamplerPolicy.IF_NEEDED)
    if no_chain_because:
        if not can_simulate(likelihood):
            raise ModelError(cannot_condition(no_chain_because, likelihood))
        # The refits of simulated copies then take finite differences.
        if no_chain_because == NO_DERIVATIVE or not likelihood.rows.is_batched:
            model = model.differenced()
    if model.tested_latents:
        return OfLatents(model)
    if no_chain_because:
        return BySimulation(model, no_chain_because, renews=policy == SamplerPolicy.ALWAYS)
    if policy == SamplerPolicy.ALWAYS and can_simulate(likelihood):
        reason = _why_simulation_is_better(model)
        if reason:
            return BySimulation(model, reason, renews=True, has_a_chain=True)
    return _by_chain(model, estimator, policy)


def _by_chain(model: WithDensity, estimator: Estimator | None, policy: SamplerPolicy) -> ByChain:
    """Return a chain at a draw or at the MAP, which gives way to simulation as far as `policy` allows."""
    # When the chain gives way to simulation: with None never, with False if the score is NaN, and with True
    # also if discrete data leave it little room, or its pilot is slow or divergent.
    needs_free_values = None
    if can_simulate(model.hierarchy.likelihood):
        needs_free_values = policy > SamplerPolicy.IF_NEEDED
    if estimator is not None or needs_a_draw(model.hierarchy):
        problem = PosteriorProblem(model.hierarchy, model.posterior)
        chain = ByChain(model, problem, Posterior(model.posterior), needs_free_values)
    else:
        chain = _at_a_mode(model, MAP(), needs_free_values)
    if needs_free_values:
        is_refitted = policy == SamplerPolicy.ALWAYS
        chain.max_work = _MAX_WORK_A_COPY if is_refitted else _MAX_WORK_A_COPY_FOR_A_FUNCTION
    return chain


def _why_simulation_is_better(model: WithDensity) -> str:
    """Return why to simulate the copies although a chain could run, or "" if the chain is as good."""
    if model.hierarchy.latents:
        return "the model has latent values"
    if model.layout.size > MOST_VALUES_FOR_A_CHAIN:
        return "that is quicker for so many values"
    likelihood = model.hierarchy.likelihood
    is_a_series = any(is_series(rv.owner.op) for rv in likelihood.graphs.random)
    is_dependent = not (likelihood.has_independent_rows or is_a_series)
    if is_dependent and model.layout.size > _MAX_DEPENDENT_VALUES:
        return "that is quicker for values that depend on each other"
    return "the model has no smooth mode" if needs_a_draw(model.hierarchy) else ""


def _at_a_mode(model: WithDensity, estimator: Estimator, needs_free_values: bool | None) -> ByChain:
    """Return the paper's chain, given the perturbed minimum of `estimator`."""
    likelihood = model.hierarchy.likelihood
    if likelihood.graphs.has_recentred_offsets:
        # The fit is taken in scale × offset, except for variables that the estimator acts on.
        as_declared = as_names(estimator.on) if isinstance(estimator, OnVariables) else ()
        likelihood = Likelihood(
            likelihood.source, likelihood.layout.names, as_declared, likelihood.stand_ins
        )
    reason = plain_obstacle(likelihood)
    if reason or not can_be_lowered(likelihood.loss(), "second_order"):
        raise ModelError(cannot_condition(reason or NO_DERIVATIVE, likelihood))
    problem = estimator.problem(likelihood)
    # Only a draw checks the posterior that it is taken from, and none is taken here.
    warnings = [] if model.posterior is None else require_own(model.posterior, model.hierarchy)
    return ByChain(model, problem, estimator, needs_free_values, warnings)


def pose(
    model: Any, estimator: Estimator | None, var_names: str | Sequence[str] | None = None
) -> Problem:
    """Return the problem that `estimator` poses for a model, whose data may be placeholders."""
    read_model = read(model, var_names, posterior_of(estimator, None), has_real_data=False)
    return choose(read_model, estimator, SamplerPolicy.IF_NEEDED).problem


def condition_model(
    model: Any, estimator: Estimator | None, setting: NoiseSetting, seed: int
) -> Conditioned:
    """Condition a model's own data, by a chain unless none can run. It raises no warnings."""
    read_model = read(model, None, posterior_of(estimator, None), seed=seed, has_real_data=False)
    return choose(read_model, estimator, SamplerPolicy.IF_NEEDED).condition(setting, seed)
