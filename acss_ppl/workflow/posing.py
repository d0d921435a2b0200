"""The first step of a test: read the model, and choose what to condition on from its structure."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from acss_ppl.base.arrays import stream
from acss_ppl.base.errors import ModelError
from acss_ppl.base.parallel import single_threaded_blas
from acss_ppl.base.tables import read_column, require_aligned
from acss_ppl.conditioning.density.latent import latents_behind
from acss_ppl.conditioning.estimators.map import MAP
from acss_ppl.conditioning.estimators.noise import NoiseSetting
from acss_ppl.conditioning.estimators.posterior import Posterior, PosteriorProblem, needs_a_draw
from acss_ppl.conditioning.estimators.problem import Estimator, OnVariables, Problem
from acss_ppl.conditioning.samplers.run import SamplingOptions
from acss_ppl.model.guards.derived import refuse_reading_the_data
from acss_ppl.model.likelihood.differences import can_be_lowered
from acss_ppl.model.likelihood.likelihood import Likelihood
from acss_ppl.model.posterior.given import as_sampled, require_own
from acss_ppl.model.reading.censoring import with_drawn_limits
from acss_ppl.model.reading.declaration import as_names, name_of, observed_values, tested_variables
from acss_ppl.model.reading.families import is_whole
from acss_ppl.model.reading.placeholders import constant_response, with_fitted_data
from acss_ppl.model.reading.source import Source, as_source
from acss_ppl.model.structure.hierarchy import Hierarchy
from acss_ppl.workflow.ladder import (
    NO_DERIVATIVE,
    StepDown,
    can_simulate,
    cannot_condition,
    obstacle,
    plain_obstacle,
    simulating,
)


def source_of(model: Any, estimator: Estimator | None, posterior: Any) -> Source:
    """The model, with the posterior's data where it holds only placeholders."""
    source = as_source(model)
    if (groups := users_posterior(source, estimator, posterior)) is None:
        return source
    return with_fitted_data(source, groups.observed_data, groups.constant_data)


def check_response(source: Source, var_names: str | Sequence[str] | None) -> str:
    """Why a constant response tests nothing. Only counts can truly be so, and others are refused."""
    model = source.model
    tested = tested_variables(model, None if _unobserved(source, var_names) else var_names)
    cause = constant_response({name_of(model, rv): observed_values(model, rv) for rv in tested})
    if cause and not all(map(is_whole, tested)):
        raise ModelError(cause)
    return cause


def pose(
    model: Any,
    estimator: Estimator | None,
    var_names: str | Sequence[str] | None,
    posterior: Any = None,
    censoring_strata: Any = None,
    seed: int = 0,
    chooses_for_speed: bool = False,
) -> Problem:
    """With no `estimator`, `Posterior` where the model needs it and `MAP` elsewhere.

    Unless it `chooses_for_speed`, copies are simulated only where no chain can draw them.
    """
    if estimator is not None and (
        not isinstance(estimator, Estimator) or isinstance(estimator, type)
    ):
        raise TypeError(
            f"estimator must be one such as acss_ppl.MAP() or acss_ppl.MLE(); got {estimator!r}."
        )
    source = as_source(model)
    latents = _unobserved(source, var_names)
    var_names = None if latents else var_names
    if latents and not isinstance(estimator, Posterior | None):
        raise ValueError(
            f"var_names names {latents[0]!r}, which is not observed. Only estimator=Posterior() tests a "
            "latent variable."
        )
    for name in latents:
        refuse_reading_the_data(source.model, name)
    with single_threaded_blas():
        stand_ins, doubts = drawn_limits(source, censoring_strata, seed)
        source = replace(source, warnings=tuple(dict.fromkeys([*source.warnings, *doubts])))
        drawn_from = users_posterior(source, estimator, posterior)
        problem = _problem(
            source, estimator, var_names, latents, stand_ins, drawn_from, chooses_for_speed
        )
        # A draw checks the posterior that it is taken from. Any other is checked here.
        has_own = isinstance(estimator, Posterior) and estimator.idata is not None
        if posterior is not None and (has_own or not problem.is_a_draw):
            require_own(as_sampled(posterior, source), problem.likelihood)
        return problem


def _problem(
    source: Source,
    estimator: Estimator | None,
    var_names: str | Sequence[str] | None,
    latents: list[str],
    stand_ins: dict[Any, Any],
    drawn_from: Any,
    chooses_for_speed: bool,
) -> Problem:
    if not isinstance(estimator, Posterior | None):
        on = as_names(estimator.on) if isinstance(estimator, OnVariables) else ()
        likelihood = Likelihood(source, var_names, on, stand_ins)
        lacks_one = not can_be_lowered(likelihood.loss(), "second_order")
        if reason := plain_obstacle(likelihood) or NO_DERIVATIVE * lacks_one:
            raise ModelError(cannot_condition(reason, likelihood))
        return estimator.problem(likelihood)
    likelihood = Likelihood(source, var_names, None, stand_ins)
    problem: Problem
    if reason := obstacle(likelihood, chooses_for_speed):
        if not can_simulate(likelihood):
            raise ModelError(cannot_condition(reason, likelihood))
        problem = simulating(likelihood, drawn_from, reason)
    elif needs_a_draw(hierarchy := Hierarchy(likelihood)) or latents or estimator is not None:
        problem = PosteriorProblem(hierarchy, drawn_from)
    elif likelihood.graphs.has_recentred_offsets:
        problem = MAP().problem(Likelihood(source, var_names, (), stand_ins))
    else:
        problem = MAP().problem(likelihood)
    if latents:
        latents_behind(problem.hierarchy, latents)
        problem.tested_latents = latents
    if not reason and can_simulate(likelihood):
        problem.step_down = StepDown(problem, drawn_from, chooses_for_speed)
    return problem


def leaves_the_choice(
    estimator: Estimator | None, settings: Sequence[NoiseSetting], options: SamplingOptions
) -> bool:
    """Whether the call asks for nothing that only a chain can give."""
    is_plain = replace(options, n_copies=1, cores=None) == SamplingOptions(1)
    return estimator is None and is_plain and all(each == NoiseSetting() for each in settings)


def users_posterior(source: Source, estimator: Estimator | None, posterior: Any) -> Any:
    """The estimator's own, or else `posterior`, in terms of the PyMC model's variables."""
    if isinstance(estimator, Posterior) and estimator.idata is not None:
        posterior = estimator.idata
    return None if posterior is None else as_sampled(posterior, source)


def estimator_of(problem: Problem, asked_for: Estimator | None) -> Estimator:
    return problem.estimator(MAP() if asked_for is None else asked_for)


def _unobserved(source: Source, var_names: str | Sequence[str] | None) -> list[str]:
    """`var_names`, if they are all free variables or Deterministics."""
    model, names = source.model, [] if var_names is None else as_names(var_names)
    known = {
        variable.name
        for variable in model.unobserved_RVs
        if f"{variable.name}_observed" not in model.named_vars
    }
    return names if set(names) <= known and len(set(names)) == len(names) else []


def drawn_limits(source: Source, strata: Any, seed: int) -> tuple[dict[Any, Any], list[str]]:
    doubts = []
    if strata is not None:
        column = read_column(strata, "censoring_strata", frame=source.frame)
        require_aligned(**{"the model's data": source.frame, "censoring_strata": column})
        strata, doubts = column.categories()[0], column.spelling_warnings
    stand_ins = with_drawn_limits(source.model, strata, stream(seed, "censoring"))
    if strata is not None and not stand_ins:
        raise ValueError(
            "censoring_strata applies only to a pm.Censored variable whose uncensored rows have no limits."
        )
    return stand_ins, doubts
