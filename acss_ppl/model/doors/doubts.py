"""Reasons not to trust a test, found once the model is fitted. Guards raise where it cannot be tested."""

from __future__ import annotations

from collections.abc import Callable

from acss_ppl.base.arrays import Array
from acss_ppl.model.guards.exposure import survival_in_poisson_form
from acss_ppl.model.guards.guards import guard
from acss_ppl.model.guards.suspicions import potentials_like_data, suspicions
from acss_ppl.model.likelihood.likelihood import Likelihood
from acss_ppl.model.reading.placeholders import constant_response

_RANDOM_CENSORING = (
    "Rows that were not censored got limits drawn from the censoring times. That assumes censoring "
    "independent of the response and of the covariates, within any censoring_strata."
)


def doubts_at(
    likelihood: Likelihood,
    theta: Array,
    x: Array,
    draws: Array,
    of_the_priors: Callable[[Array], list[str]] = lambda scores: [],
) -> list[str]:
    """`draws` are data sets simulated at θ. `of_the_priors` gets their scores, if all else is sound."""
    if constant := constant_response(likelihood.layout.split(x)):
        return [constant]
    spread = likelihood.score_spread(theta, draws, scores := likelihood.scores(theta, draws))
    found = suspicions(likelihood, x, likelihood.support_at(theta), draws)
    found += survival_in_poisson_form(likelihood, theta, x)
    # A suspicion already says that the p-value is not valid, and names the cause better than a guard.
    found = found or guard(likelihood, theta, draws, spread)
    like_data = potentials_like_data(likelihood, theta, spread)
    program = likelihood.source.program
    of_the_program = [] if program is None else program.doubts_at(likelihood, theta, draws)
    found = found + like_data or of_the_priors(scores)
    return [*likelihood.source.warnings, *of_the_program, *found]


def notes_on(likelihood: Likelihood) -> list[str]:
    """How the model was read, where the user should know that."""
    notes = list(likelihood.source.notes)
    return [*notes, _RANDOM_CENSORING] if likelihood.stand_ins else notes
