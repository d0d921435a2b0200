"""Signs that a model is not the likelihood that it appears to be. Either would bias a p-value."""

from __future__ import annotations

import numpy as np

from acss_ppl.arrays import Array
from acss_ppl.errors import listed
from acss_ppl.likelihood.likelihood import Likelihood

_LONGEST_LAG = 12


def suspicions(likelihood: Likelihood, x: Array, theta: Array, draws: Array) -> list[str]:
    found, names = [], listed(likelihood.layout.names)
    if _predicts_itself(likelihood.covariates, x):
        found.append(
            f"A covariate repeats earlier values of {names}. "
            "It stays fixed while the copies change, "
            "so the p-value is not valid. Write the dependence with pm.AR or a pm.CustomDist."
        )
    is_users_own = any(
        "CustomDist" in type(rv.owner.op).__name__ for rv in likelihood.graphs.random
    )
    if (
        is_users_own
        and likelihood.simulator.exists
        and not _score_is_centred(likelihood, theta, draws)
    ):
        found.append(
            f"Draws of {names} do not match its logp, so the p-value is not valid. Check that the "
            "logp is normalised for every parameter value and that random= draws from it."
        )
    return found


def _predicts_itself(covariates: Array, x: Array) -> bool:
    if len(covariates) != x.size:
        return False
    for lag in range(1, min(_LONGEST_LAG, x.size - 20) + 1):
        earlier = x[:-lag]
        if np.sum(earlier != np.median(earlier)) >= 10 and np.any(
            np.all(covariates[lag:] == earlier[:, None], axis=0)
        ):
            return True
    return False


def _score_is_centred(likelihood: Likelihood, theta: Array, draws: Array) -> bool:
    """Under a true density the score has mean zero."""
    if len(likelihood.graphs.random) > 1 or likelihood.inputs.lower(
        [likelihood.graphs.held]
    ).depends_on("theta"):
        return True
    scores = likelihood.loss().value_and_score(np.tile(theta, (len(draws), 1)), draws)[1]
    # The curvature stands in for the variance where an event is too rare for the draws to show it.
    variance = np.maximum(
        scores.var(axis=0), np.abs(np.diag(likelihood.loss().hessian(theta[None], draws[:1])[0]))
    )
    return bool(np.all(np.abs(scores.mean(axis=0)) <= 7 * np.sqrt(variance / len(draws)) + 1e-9))
