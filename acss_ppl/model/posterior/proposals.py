"""Posteriors by Metropolis, with independent proposals from a Student t about the mode.

All proposals are evaluated in one batch. That serves a posterior that is nearly normal, and one of a
few smooth parameters whose density Stan cannot run: a loop, or an ODE.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

import numpy as np
from scipy import optimize, stats

from acss_ppl.base.arrays import Array, row_dot
from acss_ppl.base.differences import CentralDifferences, slopes_and_hessian
from acss_ppl.base.matrices import positive_inverse
from acss_ppl.base.parallel import stop_if_cancelled
from acss_ppl.engine.optimize import quasi_newton
from acss_ppl.engine.tape import Tape
from acss_ppl.model.likelihood.differences import can_be_lowered
from acss_ppl.model.likelihood.likelihood import Likelihood
from acss_ppl.model.posterior.chains import Attempt, Chains, values_of
from acss_ppl.model.posterior.labels import symmetries
from acss_ppl.model.structure.hierarchy import Hierarchy

_DEGREES, _WIDENING = 4, 1.2
_STEP = 1e-4
_MOST_STEPS = 100
_PROPOSALS_A_DRAW, _FEWEST_A_PARAMETER = 2, 8
_MOST_NEARLY_NORMAL, _MOST_RESTARTS = 60, 6
_WORK, _FEWEST_PROPOSALS, _MOST_PROPOSALS = 3e7, 48, 400
_WARM_UP = 24
_LEAST_EFFECTIVE = 0.5
"""Of the proposals, by their weights. Metropolis then forgets its start within a few steps."""
_SAME_MODE = 0.1
"""A squared distance in standard errors."""
LogDensity = Callable[[Array], Array]


def may_be_nearly_normal(hierarchy: Hierarchy) -> bool:
    """Judged from the structure. A mixture may have modes that no search from the start would find."""
    likelihood = hierarchy.likelihood
    return (
        not (hierarchy.latents or likelihood.is_differenced or likelihood.rows.looped_steps)
        and likelihood.start.size <= _MOST_NEARLY_NORMAL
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
    """None unless all the `starts` lead to one mode, and the proposals there suit the posterior."""
    if (found := common_mode(likelihood, x, starts)) is None:
        return None
    mode, covariance = found
    scales = np.sqrt(np.diag(covariance))
    count = int(np.clip(_WORK // log_posterior.cost, _FEWEST_PROPOSALS, _MOST_PROPOSALS))
    count = max(count, fewest + _WARM_UP)
    # Many degrees of freedom suit a normal in many dimensions, and still give the heavier tails.
    law = stats.multivariate_t(
        0 * mode, covariance / np.outer(scales, scales), 6 + 2 * mode.size, True
    )
    points, log_weights = _proposed(
        lambda z: values_of(log_posterior, mode + scales * z), [law], count, rng
    )
    weights = np.exp(log_weights - log_weights.max())
    if not weights.sum() ** 2 >= _LEAST_EFFECTIVE * count * np.sum(weights**2):
        return None
    return Chains(
        mode + scales * _metropolis(points, log_weights, _WARM_UP / count, rng), "metropolis"
    )


def common_mode(likelihood: Likelihood, x: Array, starts: Array) -> tuple[Array, Array] | None:
    """With the inverse of the Hessian there."""
    loss, points = likelihood.loss(priors=True), starts
    is_transformed = np.concatenate(
        [np.full(p.indices.size, p.is_transformed) for p in likelihood.parameters]
    )

    def evaluate(_: Array, thetas: Array) -> tuple[Array, Array]:
        return loss.value_and_score(thetas, np.broadcast_to(x, (len(thetas), x.size)))

    for _ in range(_MOST_RESTARTS):
        values, slopes = evaluate(points, points)
        best = points[values.argmin()]
        hessian = loss.hessian(best[None], x[None])
        (inverse,), gaps = positive_inverse(hessian), points - best
        distances = [row_dot(slopes @ inverse, slopes), np.abs(row_dot(gaps @ hessian[0], gaps))]
        if np.isfinite(values).all() and np.max(distances) < _SAME_MODE:
            return best, inverse
        points = quasi_newton(
            evaluate,
            points,
            partial(np.dot, b=inverse),
            tolerance=_SAME_MODE / 100,
            max_steps=15,
            is_log_scale=is_transformed,
        ).points
    return None


def _metropolis(
    points: Array, log_weights: Array, warm_up: float, rng: np.random.Generator
) -> Array:
    """Each chain's states as it meets its proposals in turn, without that share of the first."""
    chains = np.arange(len(points))
    held: Array = np.zeros(log_weights.shape, int)
    bars = rng.exponential(size=held.shape[::-1])
    for step in range(1, held.shape[1]):
        bar = log_weights[chains, held[:, step - 1]] - bars[step - 1]
        held[:, step] = np.where(log_weights[:, step] > bar, step, held[:, step - 1])
    return points[chains[:, None], held[:, int(warm_up * held.shape[1]) :]]


class ByProposals:
    n_chains = 4

    def __call__(self, attempt: Attempt, starts: Array, rng: np.random.Generator) -> Chains:
        def density(scaled: Array) -> Array:
            return values_of(attempt.log_posterior, scaled * attempt.units)

        count, starts = attempt.n_draws, starts / attempt.units
        laws = [_about(mode := _mode(density, start), _spread(density, mode)) for start in starts]
        points, log_weights = _proposed(density, laws, count, rng)
        laws = list(map(_adapted, laws, points, log_weights))
        points, log_weights = _proposed(density, laws, _PROPOSALS_A_DRAW * count, rng)
        return Chains(_metropolis(points, log_weights, 0.1, rng) * attempt.units, "metropolis")


def _mode(density: LogDensity, start: Array) -> Array:
    differences = CentralDifferences(np.eye(start.size), _STEP)

    def loss(theta: Array) -> tuple[float, Array]:
        stop_if_cancelled()
        values = np.maximum(density(differences.points(theta, with_centre=True)), -1e100)
        return -values[0], -differences.slopes(values)

    options = {"maxfun": _MOST_STEPS, "ftol": 1e-7}
    return optimize.minimize(loss, start, jac=True, method="L-BFGS-B", options=options).x


def _spread(density: LogDensity, mode: Array) -> Array:
    """The inverse of minus the Hessian, made positive where the mode was not reached."""
    _, hessian = slopes_and_hessian(
        lambda points: np.maximum(density(points), -1e100), mode, np.eye(mode.size), 20 * _STEP
    )
    sizes, axes = np.linalg.eigh(-hessian)
    return axes / np.maximum(np.abs(sizes), 1e-2) @ axes.T


def _about(centre: Array, covariance: Array) -> stats.rv_continuous:
    return stats.multivariate_t(centre, _WIDENING * covariance, _DEGREES, allow_singular=True)


def _proposed(
    density: LogDensity, laws: list[stats.rv_continuous], count: int, rng: np.random.Generator
) -> tuple[Array, Array]:
    points = np.array([law.rvs(count, random_state=rng).reshape(count, -1) for law in laws])
    return points, density(points) - [
        law.logpdf(own) for law, own in zip(laws, points, strict=True)
    ]


def _adapted(law: stats.rv_continuous, points: Array, log_weights: Array) -> stats.rv_continuous:
    """Towards the moments of the weighted warm-up, as far as its weights can be trusted."""
    if not np.isfinite(log_weights.max()):
        return law
    weights = np.exp(log_weights - log_weights.max())
    weights /= weights.sum()
    trust = 1 / (1 + _FEWEST_A_PARAMETER * points.shape[1] * np.sum(weights**2) / 2)
    gaps = points - (centre := law.loc + trust * (weights @ points - law.loc))
    return _about(centre, trust * (weights * gaps.T) @ gaps + (1 - trust) * law.shape / _WIDENING)
