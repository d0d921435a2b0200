"""Reasons not to trust a test, found once the model is fitted. Guards raise where it cannot be tested."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from acss_ppl.base.arrays import Array
from acss_ppl.base.errors import NoVerdict
from acss_ppl.model.guards.constant_data import constant_by_construction
from acss_ppl.model.guards.exposure import survival_in_poisson_form
from acss_ppl.model.guards.fixed_totals import multinomial_in_poisson_form
from acss_ppl.model.guards.guards import guard
from acss_ppl.model.guards.refusal import refuse
from acss_ppl.model.guards.suspicions import made_from_the_response, suspicions
from acss_ppl.model.guards.tail_terms import rows_in_potentials
from acss_ppl.model.likelihood.likelihood import Likelihood
from acss_ppl.model.reading.placeholders import constant_response

RANDOM_CENSORING = (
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
    """Run the guards that need a fit, and return their warnings. A `NoVerdict` among them voids the test.

    Parameters
    ----------
    likelihood, theta, x
        The model, its fit, and the data. If those are the model's own, a `Refusal` raises a `ModelError`.
    draws
        Data sets that were simulated at θ, of shape (m, n).
    of_the_priors
        Maps the scores of `draws` to warnings about the priors. It is called only if all else is sound.
    """
    support = likelihood.support_at(theta)
    reasons = constant_by_construction(likelihood, theta, x, support)
    if constant := constant_response(likelihood.layout.split(x)):
        return _unless_refused([constant, *reasons], likelihood, x)[:1]
    reasons += _rows_elsewhere(likelihood, theta, x, draws)
    reasons += made_from_the_response(likelihood, x)
    reasons += suspicions(likelihood, x, support, draws)
    reasons += survival_in_poisson_form(likelihood, theta, x)
    scores = likelihood.scores(theta, draws)
    # Any of those names the cause better than a guard would.
    if not reasons:
        reasons = guard(likelihood, theta, draws, likelihood.score_spread(theta, draws, scores))
    reasons = _unless_refused(reasons, likelihood, x)
    program = likelihood.source.program
    of_the_program = [] if program is None else program.doubts_at(likelihood, theta, draws)
    return [*likelihood.source.warnings, *of_the_program, *(reasons or of_the_priors(scores))]


def refuse_before_fitting(likelihood: Likelihood) -> None:
    """Raise for what the model's own data show without a fit."""
    refuse(made_from_the_response(likelihood, likelihood.observed))
    refuse(multinomial_in_poisson_form(likelihood, likelihood.observed))


def _unless_refused(reasons: list[str], likelihood: Likelihood, x: Array) -> list[str]:
    """Raise any `Refusal` if x is the user's own data set. Otherwise return each reason as a `NoVerdict`."""
    if np.array_equal(x, likelihood.observed):
        refuse(reasons)
    return [NoVerdict(reason) for reason in reasons]


def _rows_elsewhere(likelihood: Likelihood, theta: Array, x: Array, draws: Array) -> list[str]:
    """Return a reason for each Potential or untested variable that holds censored or truncated rows."""
    model = likelihood.source.model
    layout = likelihood.layout
    if not model.potentials and len(model.observed_RVs) == len(layout.blocks):
        return []
    return rows_in_potentials(model, layout, likelihood.natural(theta), x, draws)


def notes_on(likelihood: Likelihood) -> list[str]:
    """Return what the user should know about how the model was read."""
    notes = list(likelihood.source.notes)
    # `stand_ins` has the randomly censored variables, whose limits were drawn.
    return [*notes, RANDOM_CENSORING] if likelihood.stand_ins else notes
