"""Reasons not to trust a test, found once the model is fitted."""

from __future__ import annotations

from acss_ppl.base.arrays import Array
from acss_ppl.base.errors import ModelError
from acss_ppl.conditioning.density.fitted import FittedDensity
from acss_ppl.model.guards.exposure import survival_in_poisson_form
from acss_ppl.model.guards.guards import confinement, guard
from acss_ppl.model.guards.suspicions import potentials_like_data, suspicions
from acss_ppl.model.likelihood.likelihood import Likelihood
from acss_ppl.model.reading.placeholders import constant_response
from acss_ppl.model.refit.priors import displacement
from acss_ppl.workflow.ladder import cannot_condition


def doubts_about(density: FittedDensity) -> list[str]:
    """Guards raise where the model cannot be tested at all."""
    problem, likelihood = density.fit.problem, density.likelihood
    theta, x, draws = density.fit.theta, density.observed, density.reference
    if constant := constant_response(likelihood.layout.split(x)):
        return [constant]
    if not problem.why_simulated and (reason := confinement(likelihood.layout, draws[:8])):
        raise ModelError(cannot_condition(reason, likelihood))
    found, may_be_a_prior = doubts_at(likelihood, theta, x, draws)
    found = [*likelihood.source.warnings, *found]
    # A penalty or a constraint moves the fit on purpose.
    if may_be_a_prior and density.stacks is not None:
        found += displacement(
            problem.hierarchy,
            theta,
            x,
            draws,
            has_priors=problem.is_a_draw or problem.loss.has_priors,
            is_noisy=not problem.is_a_draw,
        )
    return found


def doubts_at(
    likelihood: Likelihood, theta: Array, x: Array, draws: Array
) -> tuple[list[str], bool]:
    """Of any density, given `draws` at θ; and whether its Potentials may be taken as priors."""
    spread = likelihood.score_spread(theta, draws, likelihood.scores(theta, draws))
    found = suspicions(likelihood, x, likelihood.support_at(theta), draws)
    found += survival_in_poisson_form(likelihood, theta, x)
    # A suspicion already says that the p-value is not valid, and names the cause better than a guard.
    found = found or guard(likelihood, theta, draws, spread)
    like_data = potentials_like_data(likelihood, theta, spread)
    return found + like_data, not like_data
