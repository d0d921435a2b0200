"""Reasons not to trust a test, found once the model is fitted."""

from __future__ import annotations

import numpy as np

from acss_ppl.density.fitted import FittedDensity
from acss_ppl.errors import ModelError
from acss_ppl.guards.exposure import survival_in_poisson_form
from acss_ppl.guards.guards import confinement, guard
from acss_ppl.guards.suspicions import displacement, potentials_like_data, suspicions
from acss_ppl.reading.placeholders import constant_response
from acss_ppl.workflow.ladder import cannot_condition


def doubts_about(density: FittedDensity) -> list[str]:
    """Guards raise where the model cannot be tested at all."""
    problem, likelihood = density.fit.problem, density.likelihood
    theta, x, draws = density.fit.theta, density.observed, density.reference
    if constant := constant_response(likelihood.layout.split(x)):
        return [constant]
    if not problem.why_simulated and (reason := confinement(likelihood.layout, draws[:8])):
        raise ModelError(cannot_condition(reason, likelihood))
    spread = problem.score_spread(theta, draws)
    # A suspicion already says that the p-value is not valid, and names the cause better than a guard.
    found = suspicions(likelihood, x, density.support, draws) + survival_in_poisson_form(
        likelihood, theta, x
    )
    found = [*likelihood.source.warnings, *(found or guard(likelihood, theta, draws, spread))]
    if like_data := potentials_like_data(likelihood, theta, spread):
        return found + like_data
    if (score := problem.displacing_score(theta, x, draws)) is None:
        return found
    return found + displacement(likelihood, np.abs(score) * (spread > 0) / (spread + 1e-300))
