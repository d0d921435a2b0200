"""The posterior of a few smooth parameters whose density Stan cannot run: a loop, or an ODE.

Each chain proposes independent draws from a Student t about its own mode. All are evaluated in one
batch, so a loop runs a few times in all, and not once for each step of each chain.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from scipy import optimize, stats

from acss_ppl.base.arrays import Array
from acss_ppl.base.parallel import stop_if_cancelled
from acss_ppl.model.posterior.chains import Attempt, Chains, values_of

_DEGREES, _WIDENING = 4, 1.2
_STEP = 1e-4
_MOST_STEPS = 100
_PROPOSALS_A_DRAW, _FEWEST_A_PARAMETER = 2, 8
LogDensity = Callable[[Array], Array]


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
        chains = np.arange(len(starts))
        held: Array = np.zeros(log_weights.shape, int)
        for step in range(1, held.shape[1]):
            bar = log_weights[chains, held[:, step - 1]] - rng.exponential(size=len(starts))
            held[:, step] = np.where(log_weights[:, step] > bar, step, held[:, step - 1])
        warm = held[:, held.shape[1] // 10 :]
        return Chains(points[chains[:, None], warm] * attempt.units, "metropolis")


def _mode(density: LogDensity, start: Array) -> Array:
    steps = _STEP * np.eye(start.size)

    def loss(theta: Array) -> tuple[float, Array]:
        stop_if_cancelled()
        values = np.maximum(density(theta + np.vstack([0 * start, steps, -steps])), -1e100)
        above, below = np.split(values[1:], 2)
        return -values[0], (below - above) / (2 * _STEP)

    options = {"maxfun": _MOST_STEPS, "ftol": 1e-7}
    return optimize.minimize(loss, start, jac=True, method="L-BFGS-B", options=options).x


def _spread(density: LogDensity, mode: Array) -> Array:
    """The inverse of minus the Hessian, made positive where the mode was not reached."""
    steps = 10 * _STEP * np.eye(mode.size)
    signs = np.array([[1, 1], [1, -1], [-1, 1], [-1, -1]])
    points = np.array([mode + a * steps[:, None] + b * steps for a, b in signs])
    hessian = np.tensordot(signs.prod(axis=1), np.maximum(density(points), -1e100), 1)
    sizes, axes = np.linalg.eigh(-hessian / (20 * _STEP) ** 2)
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
