"""Samples a posterior by independence Metropolis, with proposals from a Student t about the mode.

With target p and proposal q, each proposed θ has the weight w(θ) = p(θ) / q(θ), and a chain at θ
moves to θ' with probability min(1, w(θ') / w(θ)) (Tierney, 1994, *Annals of Statistics* 22). No
proposal depends on the chain's state, so all are evaluated in one batch. That serves a posterior that
is nearly normal, and one of a few smooth parameters whose density Stan cannot run: a loop, or an ODE.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from scipy import stats

from acss_ppl.base.arrays import Array, row_dot
from acss_ppl.base.differences import CentralDifferences, slopes_and_hessian
from acss_ppl.base.matrices import positive_inverse
from acss_ppl.engine.optimize import quasi_newton
from acss_ppl.engine.tape import Tape
from acss_ppl.model.likelihood.differences import can_be_lowered
from acss_ppl.model.likelihood.likelihood import Likelihood
from acss_ppl.model.posterior.chains import Attempt, Chains, values_of
from acss_ppl.model.posterior.labels import symmetries
from acss_ppl.model.structure.hierarchy import Hierarchy

LogDensity = Callable[[Array], Array]
"""Maps points of shape (..., d) to values of shape (...)."""
StudentT = Any
"""A frozen `scipy.stats.multivariate_t`."""

# For a posterior that may be nearly normal.
_MAX_NEARLY_NORMAL_PARAMETERS = 60
_MIN_EFFECTIVE_SHARE = 0.5
"""The weights' effective sample size over their number. A chain then forgets its start in a few steps."""
_N_WARM_UP = 24
_WORK_OF_PROPOSALS = 3e7
"""In arithmetic operations. It sets the number of proposals, between the next two."""
_FEWEST_PROPOSALS = 48
_MOST_PROPOSALS = 400
_SAME_MODE = 0.1
"""A squared distance in standard errors, within which two searches have found one mode."""
_MAX_HESSIANS = 6
_STEPS_A_HESSIAN = 15

# For a posterior with no gradient at hand.
_DEGREES_OF_FREEDOM = 4
_INFLATION = 1.2
"""The proposal's shape matrix over the estimated covariance."""
_PROPOSALS_A_DRAW = 2
_WARM_UP_SHARE = 0.1
_PRIOR_DRAWS_A_PARAMETER = 4
"""The Hessian's covariance counts as so many effective draws, against the warm-up's estimate."""
_GRADIENT_STEP = 1e-4
_HESSIAN_STEP = 2e-3
_MIN_CURVATURE = 1e-2
"""A flat direction gets proposals with a standard deviation of 10."""
_MIN_LOG_DENSITY = -1e100
"""It stands for minus infinity, so that differences stay finite."""


def may_be_nearly_normal(hierarchy: Hierarchy) -> bool:
    """Judge from the model's structure whether `nearly_normal` is worth a try.

    A mixture is left out, since it may have modes that no search from the start would find.
    """
    likelihood = hierarchy.likelihood
    return (
        # `looped_steps` counts the steps in loops, and `symmetries` finds a mixture's parts.
        not (hierarchy.latents or likelihood.is_differenced or likelihood.rows.looped_steps)
        and likelihood.start.size <= _MAX_NEARLY_NORMAL_PARAMETERS
        and (likelihood.irregularity is None or likelihood.irregularity.kind == "hinge")
        and not any(symmetries(likelihood))
        and can_be_lowered(likelihood.loss(priors=True), "second_order")
    )


def nearly_normal(
    likelihood: Likelihood,
    x: Array,
    log_posterior: Tape,
    starts: Array,
    rng: np.random.Generator,
    fewest: int,
) -> Chains | None:
    """Return one chain of at least `fewest` draws, with proposals from the normal approximation.

    Return None unless all the `starts` lead to one mode, and the weights there are nearly even.
    """
    approximation = _common_mode(likelihood, x, starts)
    if approximation is None:
        return None
    mode, covariance = approximation
    scales = np.sqrt(np.diag(covariance))
    affordable = _WORK_OF_PROPOSALS // log_posterior.cost
    count = max(int(np.clip(affordable, _FEWEST_PROPOSALS, _MOST_PROPOSALS)), fewest + _N_WARM_UP)
    # Many degrees of freedom suit a normal in many dimensions, and still give the heavier tails.
    proposal = stats.multivariate_t(
        np.zeros(mode.size),
        covariance / np.outer(scales, scales),
        df=6 + 2 * mode.size,
        allow_singular=True,
    )
    points, log_weights = _propose(
        lambda z: values_of(log_posterior, mode + scales * z), [proposal], count, rng
    )
    weights = np.exp(log_weights - log_weights.max())
    if not weights.sum() ** 2 >= _MIN_EFFECTIVE_SHARE * count * np.sum(weights**2):
        return None
    draws = _accept_or_reject(points, log_weights, _N_WARM_UP / count, rng)
    return Chains(mode + scales * draws, "metropolis")


def _common_mode(likelihood: Likelihood, x: Array, starts: Array) -> tuple[Array, Array] | None:
    """Return the mode that every start leads to, and the inverse Hessian there; or None."""
    loss = likelihood.loss(priors=True)
    is_transformed = np.concatenate(
        [np.full(p.indices.size, p.is_transformed) for p in likelihood.parameters]
    )

    def evaluate(_: Array, thetas: Array) -> tuple[Array, Array]:
        return loss.value_and_score(thetas, np.broadcast_to(x, (len(thetas), x.size)))

    points = starts
    for _ in range(_MAX_HESSIANS):
        values, gradients = evaluate(np.arange(len(points)), points)
        best = points[values.argmin()]
        (hessian,) = loss.hessian(best[None], x[None])
        (inverse,) = positive_inverse(hessian[None])
        # The exact Hessian judges convergence, so the search's own verdict is not needed.
        decrements = row_dot(gradients @ inverse, gradients)
        distances = np.abs(row_dot((points - best) @ hessian, points - best))
        if np.isfinite(values).all() and np.max([decrements, distances]) < _SAME_MODE:
            return best, inverse
        points = quasi_newton(
            evaluate,
            points,
            partial(np.dot, b=inverse),
            tolerance=_SAME_MODE / 100,
            max_steps=_STEPS_A_HESSIAN,
            is_log_scale=is_transformed,
        ).points
    return None


class ByProposals:
    """Independence Metropolis that needs no gradient. Each chain proposes about its own mode."""

    n_chains = 4

    def __call__(self, attempt: Attempt, starts: Array, rng: np.random.Generator) -> Chains:
        """Run one chain from each start. A warm-up of importance sampling adapts its proposal."""

        def log_density(points: Array) -> Array:
            return values_of(attempt.log_posterior, points * attempt.units)

        modes = _modes(log_density, starts / attempt.units)
        proposals = [_student_t(mode, _covariance_at(log_density, mode)) for mode in modes]
        points, log_weights = _propose(log_density, proposals, attempt.n_draws, rng)
        proposals = list(map(_adapted, proposals, points, log_weights))
        count = _PROPOSALS_A_DRAW * attempt.n_draws
        points, log_weights = _propose(log_density, proposals, count, rng)
        draws = _accept_or_reject(points, log_weights, _WARM_UP_SHARE, rng)
        return Chains(draws * attempt.units, "metropolis")


def _modes(log_density: LogDensity, starts: Array) -> Array:
    """Return the mode that each start leads to, by L-BFGS on central differences.

    A search that fails is given the highest mode that another found. If all fail, the chains
    propose about the points that were reached, and R-hat judges the outcome.
    """
    size = starts.shape[1]
    differences = CentralDifferences(np.eye(size), _GRADIENT_STEP)

    def evaluate(_: Array, points: Array) -> tuple[Array, Array]:
        values = log_density(differences.points(points, with_centre=True))
        return -values[0], -differences.slopes(np.maximum(values, _MIN_LOG_DENSITY)).T

    points = starts
    for _ in range(_MAX_HESSIANS):
        covariance = _covariance_at(log_density, points[log_density(points).argmax()])
        minimum = quasi_newton(
            evaluate,
            points,
            partial(np.dot, b=covariance),
            tolerance=_SAME_MODE / 100,
            max_steps=_STEPS_A_HESSIAN,
        )
        points = minimum.points
        if minimum.converged.all():
            return points
    if minimum.converged.any():
        best = np.where(minimum.converged, minimum.values, np.inf).argmin()
        is_lost = ~minimum.converged & ~(minimum.values < minimum.values[best])
        points[is_lost] = points[best]
    return points


def _covariance_at(log_density: LogDensity, point: Array) -> Array:
    """Return the inverse of minus the Hessian, made positive definite where the point is no mode."""
    _, hessian = slopes_and_hessian(
        lambda points: np.maximum(log_density(points), _MIN_LOG_DENSITY),
        point,
        np.eye(point.size),
        _HESSIAN_STEP,
    )
    curvatures, axes = np.linalg.eigh(-hessian)
    return axes / np.maximum(np.abs(curvatures), _MIN_CURVATURE) @ axes.T


def _student_t(centre: Array, covariance: Array) -> StudentT:
    shape = _INFLATION * covariance
    return stats.multivariate_t(centre, shape, _DEGREES_OF_FREEDOM, allow_singular=True)


def _propose(
    log_density: LogDensity, proposals: list[StudentT], count: int, rng: np.random.Generator
) -> tuple[Array, Array]:
    """Return `count` points from each proposal, of shape (chains, count, d), and their log weights."""
    points = [proposal.rvs(count, random_state=rng).reshape(count, -1) for proposal in proposals]
    log_q = [proposal.logpdf(drawn) for proposal, drawn in zip(proposals, points, strict=True)]
    return np.array(points), log_density(np.array(points)) - log_q


def _adapted(proposal: StudentT, points: Array, log_weights: Array) -> StudentT:
    """Move a proposal towards its weighted points' moments, as far as their effective number allows."""
    if not np.isfinite(log_weights.max()):
        return proposal
    weights = np.exp(log_weights - log_weights.max())
    weights /= weights.sum()
    trust = 1 / (1 + _PRIOR_DRAWS_A_PARAMETER * points.shape[1] * np.sum(weights**2))
    centre = proposal.loc + trust * (weights @ points - proposal.loc)
    deviations = points - centre
    estimate = (weights * deviations.T) @ deviations
    return _student_t(centre, trust * estimate + (1 - trust) * proposal.shape / _INFLATION)


def _accept_or_reject(
    points: Array, log_weights: Array, warm_up_share: float, rng: np.random.Generator
) -> Array:
    """Return each chain's states as it meets its proposals in turn, without the warm-up."""
    n_chains, n_steps = log_weights.shape
    chains = np.arange(n_chains)
    states: Array = np.zeros((n_chains, n_steps), int)
    minus_log_uniforms = rng.exponential(size=(n_steps, n_chains))
    for step in range(1, n_steps):
        current = states[:, step - 1]
        threshold = log_weights[chains, current] - minus_log_uniforms[step - 1]
        states[:, step] = np.where(log_weights[:, step] > threshold, step, current)
    return points[chains[:, None], states[:, int(warm_up_share * n_steps) :]]
