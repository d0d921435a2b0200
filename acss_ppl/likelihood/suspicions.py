"""Signs that a model is not the likelihood that it appears to be. Each would bias a p-value."""

from __future__ import annotations

import numpy as np
from scipy import special

from acss_ppl.arrays import Array
from acss_ppl.errors import listed
from acss_ppl.likelihood.covariates import constant_columns
from acss_ppl.likelihood.likelihood import Likelihood
from acss_ppl.likelihood.support import find_support

_LONGEST_LAG = 12
_FALSE_ALARM_RATE = 1e-4


def suspicions(likelihood: Likelihood, x: Array, theta: Array, draws: Array) -> list[str]:
    found, names = [], listed(likelihood.layout.names)
    if _predicts_itself(constant_columns(likelihood), x):
        found.append(
            f"A covariate repeats earlier values of {names}. It stays fixed while the copies "
            "change, so the p-value is not valid. Write the dependence with pm.AR or a pm.CustomDist."
        )
    if any(_follows_the_data(limits, x) for limits in likelihood.support.atoms):
        found.append(
            f"The censoring limits of {names} seem to be made from the data: only the censored "
            "rows have limits of their own. They stay fixed while the copies change, so the p-value "
            "is not valid. Give every row the limit that it was under, censored or not."
        )
    if _has_unseen_atoms(likelihood, x, theta):
        found.append(
            f"A point mass of {names}, such as a censoring limit, does not show at the model's "
            "initial point, so the p-value is not valid. Rescale the data or give the parameters "
            "an initval=."
        )
    for block, rv in zip(likelihood.layout.blocks, likelihood.graphs.random, strict=True):
        is_users_own = "CustomDist" in type(rv.owner.op).__name__
        if is_users_own and not block.is_discrete and _are_counts(x[block.span]):
            found.append(
                f"{block.name!r} is declared as continuous, but holds whole numbers with ties. "
                'If they are counts the p-value is not valid: give pm.CustomDist dtype="int64".'
            )
        elif is_users_own and not _score_is_centred(likelihood, theta, draws):
            found.append(
                f"Draws of {names} do not match its logp, so the p-value is not valid. Check that the "
                "logp is normalised for every parameter value and that random= draws from it."
            )
    return found


def displacement(likelihood: Likelihood, x: Array, theta: Array, draws: Array) -> list[str]:
    """The level rests on θ̂ being near the truth. Priors or noise can carry it far from the data's fit."""
    score = likelihood.loss().value_and_score(theta[None], x[None])[1][0]
    errors = np.abs(score) / (_score_moments(likelihood, theta, draws)[1] + 1e-300)
    if errors.max() < -special.ndtri(_FALSE_ALARM_RATE / (2 * theta.size)):
        return []
    return [
        f"The priors or the noise hold {likelihood.names_of(errors**4)} about {errors.max():.0f} "
        "standard errors from where the data put it, so a small p-value may not be the "
        "likelihood's fault. Use wider priors, estimator=MLE() or less noise."
    ]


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


def _follows_the_data(limits: Array, x: Array) -> bool:
    """Whether the limits look like `where(censored, x, far)`."""
    is_on = limits == x
    own, others, gaps = limits[is_on], limits[~is_on], (limits - x)[~is_on]
    if own.size < 3 or others.size < 3:
        return False
    if np.isnan(others).all():
        return np.ptp(own) > 0 or own.size >= 10
    return np.ptp(own) > 0 and (np.ptp(others) == 0 or np.allclose(gaps, gaps[0], atol=0))


def _has_unseen_atoms(likelihood: Likelihood, x: Array, theta: Array) -> bool:
    if likelihood.layout.is_discrete.all():
        return False
    at_the_fit = find_support(likelihood.rows.bind(theta=theta), likelihood.layout, x)
    return bool(np.any(at_the_fit.is_atom(x) & ~likelihood.support.is_atom(x)))


def _are_counts(x: Array) -> bool:
    return not np.any(x % 1) and np.unique(x).size < 0.9 * x.size


def _score_is_centred(likelihood: Likelihood, theta: Array, draws: Array) -> bool:
    """Under a true density the score has mean zero. True where that cannot be checked."""
    if (
        not likelihood.simulator.exists
        or len(likelihood.graphs.random) > 1
        or likelihood.inputs.lower([likelihood.graphs.held]).depends_on("theta")
    ):
        return True
    mean, deviation = _score_moments(likelihood, theta, draws)
    return bool(np.all(np.abs(mean) <= 7 * deviation / np.sqrt(len(draws)) + 1e-9))


def _score_moments(likelihood: Likelihood, theta: Array, draws: Array) -> tuple[Array, Array]:
    """The mean and standard deviation of the likelihood's score under the fit."""
    loss = likelihood.loss()
    scores = loss.value_and_score(np.tile(theta, (len(draws), 1)), draws)[1]
    # The curvature stands in for the variance where an event is too rare for the draws to show it.
    curvature = np.abs(np.diag(loss.hessian(theta[None], draws[:1])[0]))
    return scores.mean(axis=0), np.sqrt(np.maximum(scores.var(axis=0), curvature))
