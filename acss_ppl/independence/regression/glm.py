"""Regressions for counts and categories, and one draw from their posterior.

The data x have shape (n,), the standardised columns have shape (n, d), and the coefficients θ have
independent normal priors about zero. Fisher scoring finds the posterior's mode, and a short Hamiltonian
Monte Carlo chain from there gives the draw (Neal, 2011, *MCMC using Hamiltonian dynamics*).

A PyMC model of the same regression takes seconds to build and sample. These take milliseconds,
which `crt_columns` needs.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import product
from typing import Self

import numpy as np
from scipy import linalg, optimize, special

from acss_ppl.base.arrays import Array
from acss_ppl.base.errors import NoStableFit
from acss_ppl.engine.optimize import DenseHessian, newton

WIDE_PRIOR = 2.5
"""The prior's standard deviation for a standardised column's coefficient (Gelman and others, 2008)."""
INTERCEPT_PRIOR = 10.0
LOG_DISPERSION_PRIOR = (-3.0, 3.0)
"""Mean and standard deviation: from plainly Poisson to a coefficient of variation of about 4."""
_LOG_DISPERSION_RANGE = (-16.0, 6.0)
_DISPERSION_STEPS = (2.0, 0.3, 0.03)
"""One of them suits the posterior's width, from ten rows to a hundred thousand."""
_NARROWEST_PRIOR = 0.05
"""The least standard deviation that is estimated for the doubtful columns' prior."""
_LARGEST_LOG_MEAN = 40.0
"""Far beyond any count, and far short of overflow."""
_N_ROUNDS_OF_FIT = 6
_N_NEWTON_STEPS = 100
_MODE_TOLERANCE = 1e-4
"""In squared standard errors."""
_NEAR_ENOUGH = 1.0
"""In the same units. Rounding stalls the search with huge counts, and the mode only starts a chain."""
_N_TRAJECTORIES = 40
"""The posterior is close to normal, so that each accepted one nearly forgets its start."""


class Regression(ABC):
    """A likelihood that is log-concave in its coefficients θ."""

    @property
    @abstractmethod
    def column_of(self) -> Array:
        """For each entry of θ, the column that it multiplies; -1 for an intercept."""

    @abstractmethod
    def value_and_score(self, theta: Array, x: Array) -> tuple[float, Array]:
        """Return the log-likelihood, up to terms without θ, and its gradient."""

    @abstractmethod
    def information(self, theta: Array) -> Array:
        """Return the Fisher information for θ."""

    def start(self, x: Array) -> Array:
        """Return a θ from which to search for the mode."""
        return np.zeros(self.column_of.size)

    def refitted(self, theta: Array, x: Array) -> Self:
        """Return the regression with any parameter beside θ at its mode, given θ."""
        return self

    def redrawn(self, theta: Array, x: Array, rng: np.random.Generator) -> Self:
        """Return the regression with any parameter beside θ moved by a kernel that keeps its posterior."""
        return self


@dataclass(frozen=True, eq=False)
class NegativeBinomial(Regression):
    """Counts with the mean μ = exp(Xθ) and the variance μ + φμ², where φ is the `dispersion`.

    The Poisson is its limit as φ falls to zero.
    """

    columns: Array
    intercept: bool
    dispersion: float = 0.1

    @cached_property
    def design(self) -> Array:
        """X: any column of ones, and then the columns."""
        return np.column_stack([np.ones((len(self.columns), int(self.intercept))), self.columns])

    @property
    def column_of(self) -> Array:
        """For each entry of θ, the column that it multiplies; -1 for the intercept."""
        return np.arange(-int(self.intercept), self.columns.shape[1])

    def mean(self, theta: Array) -> Array:
        """Return μ, of shape (n,)."""
        return np.exp(np.clip(self.design @ theta, -_LARGEST_LOG_MEAN, _LARGEST_LOG_MEAN))

    def start(self, x: Array) -> Array:
        """Return the θ that gives every row the data's mean, as far as an intercept can."""
        return np.where(self.column_of < 0, np.log(x.mean() + 1 / x.size), 0.0)

    def value_and_score(self, theta: Array, x: Array) -> tuple[float, Array]:
        """Return Σ [x log μ − (x + 1/φ) log(1 + φμ)], and its gradient Xᵀ((x − μ) / (1 + φμ))."""
        mean = self.mean(theta)
        phi = self.dispersion
        value = x @ np.log(mean) - (x + 1 / phi) @ np.log1p(phi * mean)
        return float(value), (x - mean) / (1 + phi * mean) @ self.design

    def information(self, theta: Array) -> Array:
        """Return Xᵀ diag(μ / (1 + φμ)) X."""
        mean = self.mean(theta)
        return self.design.T * (mean / (1 + self.dispersion * mean)) @ self.design

    def log_likelihood(self, theta: Array, x: Array) -> float:
        """Return the log-likelihood with all its constants, for comparison with other families."""
        return _log_likelihood_of_counts(x, self.mean(theta), self.dispersion)

    def refitted(self, theta: Array, x: Array) -> Self:
        """Return the regression with log φ at its posterior mode, given θ."""
        mean = self.mean(theta)
        best = optimize.minimize_scalar(
            lambda log_phi: -_log_posterior_of_dispersion(log_phi, x, mean),
            bounds=_LOG_DISPERSION_RANGE,
            options={"xatol": 0.01},
        )
        return replace(self, dispersion=float(np.exp(best.x)))

    def redrawn(self, theta: Array, x: Array, rng: np.random.Generator) -> Self:
        """Return the regression after a few random-walk Metropolis steps on log φ, given θ."""
        mean = self.mean(theta)
        log_phi = np.log(self.dispersion)
        current = _log_posterior_of_dispersion(log_phi, x, mean)
        for step in _DISPERSION_STEPS:
            proposal = log_phi + step * rng.normal()
            proposed = _log_posterior_of_dispersion(proposal, x, mean)
            if rng.exponential() > current - proposed:
                log_phi = proposal
                current = proposed
        return replace(self, dispersion=float(np.exp(log_phi)))


def _log_likelihood_of_counts(x: Array, mean: Array, phi: float) -> float:
    """Return the negative binomial log-likelihood of `x`, with variances mean + φ · mean²."""
    log_coefficients = (
        special.gammaln(x + 1 / phi) - special.gammaln(1 / phi) - special.gammaln(x + 1)
    )
    return float(
        log_coefficients.sum() + x @ np.log(phi * mean) - (x + 1 / phi) @ np.log1p(phi * mean)
    )


def _log_posterior_of_dispersion(log_phi: float, x: Array, mean: Array) -> float:
    """Return the log posterior of log φ for counts with these means, under a truncated normal prior."""
    if not _LOG_DISPERSION_RANGE[0] <= log_phi <= _LOG_DISPERSION_RANGE[1]:
        return -np.inf
    centre, spread = LOG_DISPERSION_PRIOR
    log_prior = -(((log_phi - centre) / spread) ** 2) / 2
    return _log_likelihood_of_counts(x, mean, np.exp(log_phi)) + log_prior


@dataclass(frozen=True, eq=False)
class _Term:
    """A part of the categories' logits: Σₐ Σⱼ βₐⱼ columns[i, j] patterns[a, c], for row i and category c."""

    columns: Array
    """Shape (n, d)."""
    patterns: Array
    """Shape (patterns, categories). Each column has one coefficient for each pattern."""

    @property
    def shape(self) -> tuple[int, int]:
        """The shape of the coefficients β."""
        return len(self.patterns), self.columns.shape[1]

    def logits(self, coefficients: Array) -> Array:
        """Return this term's part of the logits, of shape (n, categories), for flat coefficients."""
        return self.columns @ coefficients.reshape(self.shape).T @ self.patterns

    def covariance(self, other: _Term, probabilities: Array) -> Array:
        """Return the covariance of the two terms' scores, which is a block of the Fisher information."""
        block = np.empty(self.shape + other.shape)
        for (a, first), (b, second) in product(enumerate(self.patterns), enumerate(other.patterns)):
            product_of_means = (probabilities @ first) * (probabilities @ second)
            by_row = probabilities @ (first * second) - product_of_means
            block[a, :, b] = self.columns.T * by_row @ other.columns
        return block.reshape(np.prod(self.shape), np.prod(other.shape))


@dataclass(frozen=True, eq=False)
class Logit(Regression):
    """Multinomial logits; for ordered categories, adjacent-category logits with common slopes."""

    columns: Array
    intercept: bool
    n_categories: int
    is_ordered: bool

    @cached_property
    def _terms(self) -> tuple[_Term, _Term]:
        """The intercepts and the slopes. The first category is the reference, with a logit of zero."""
        one_category = np.eye(self.n_categories)[1:]
        # So scaled, a slope is about as large as that of a cumulative logit, and suits its prior.
        steps = np.arange(self.n_categories)[None] / np.sqrt(self.n_categories - 1)
        ones = np.ones((len(self.columns), int(self.intercept or self.is_ordered)))
        return _Term(ones, one_category), _Term(
            self.columns, steps if self.is_ordered else one_category
        )

    @cached_property
    def column_of(self) -> Array:
        """For each entry of θ, the column that it multiplies; -1 for an intercept."""
        intercepts, slopes = self._terms
        on_columns = np.tile(np.arange(slopes.shape[1]), slopes.shape[0])
        return np.concatenate([np.full(np.prod(intercepts.shape), -1), on_columns])

    def logits(self, theta: Array) -> Array:
        """Return the logits, of shape (n, categories)."""
        intercepts, slopes = self._terms
        split = intercepts.shape[0] * intercepts.shape[1]
        return intercepts.logits(theta[:split]) + slopes.logits(theta[split:])

    def probabilities(self, theta: Array) -> Array:
        """Return the probabilities, of shape (n, categories)."""
        return special.softmax(self.logits(theta), axis=1)

    def value_and_score(self, theta: Array, x: Array) -> tuple[float, Array]:
        """Return the log-likelihood of the codes x, and its gradient."""
        logs = special.log_softmax(self.logits(theta), axis=1)
        is_seen = x[:, None] == np.arange(self.n_categories)
        residuals = is_seen - np.exp(logs)
        scores = [(term.patterns @ residuals.T @ term.columns).ravel() for term in self._terms]
        return float(logs[is_seen].sum()), np.concatenate(scores)

    def information(self, theta: Array) -> Array:
        """Return the Fisher information for θ, which is also minus the Hessian."""
        probabilities = self.probabilities(theta)
        return np.block(
            [[a.covariance(b, probabilities) for b in self._terms] for a in self._terms]
        )

    def efficient_scores(self, theta: Array, new_column: Array) -> Array:
        """Return the scores for a further column's slopes, less their regression on the score of θ.

        The result has shape (slopes, n, categories): what each outcome of each row adds to each score.
        """
        probabilities = self.probabilities(theta)
        new = _Term(new_column[:, None], self._terms[1].patterns)
        with_theta = np.vstack([term.covariance(new, probabilities) for term in self._terms])
        explained = linalg.lstsq(self.information(theta), with_theta, cond=1e-10)[0]
        scores = np.array(
            [
                np.outer(new_column, pattern) - self.logits(coefficients)
                for pattern, coefficients in zip(new.patterns, explained.T, strict=True)
            ]
        )
        return scores - np.sum(scores * probabilities, axis=2, keepdims=True)


@dataclass(frozen=True, eq=False)
class Estimate:
    """A regression at one θ, a mode or a draw, with the precisions of θ's normal priors."""

    regression: Regression
    theta: Array
    prior_precision: Array

    def log_posterior(self, theta: Array, x: Array) -> tuple[float, Array]:
        """Return the unnormalised log posterior at any `theta`, and its gradient."""
        value, score = self.regression.value_and_score(theta, x)
        prior_gradient = self.prior_precision * theta
        return value - prior_gradient @ theta / 2, score - prior_gradient

    def precision(self) -> Array:
        """Return the Fisher information at this θ, plus the prior's precision."""
        return self.regression.information(self.theta) + np.diag(self.prior_precision)


def posterior_mode(regression: Regression, x: Array, is_doubtful: Array) -> Estimate:
    """Return the mode of θ, found in turn with that of any other parameter, or raise `NoStableFit`.

    The columns `is_doubtful` share a prior whose width is estimated, since most do not matter.
    """
    column_of = regression.column_of
    # An intercept's column is −1, which picks the appended False.
    shared = np.append(is_doubtful, False)[column_of]
    precision = np.where(column_of < 0, INTERCEPT_PRIOR, WIDE_PRIOR) ** -2.0
    precision[shared] = 1.0
    fit = _maximised(Estimate(regression, regression.start(x), precision), x)
    for _ in range(_N_ROUNDS_OF_FIT):
        precision = fit.prior_precision.copy()
        if shared.any():  # MacKay's update towards the largest marginal likelihood.
            n_determined = np.sum(1 - (precision * np.diag(np.linalg.inv(fit.precision())))[shared])
            variance = np.sum(fit.theta[shared] ** 2) / max(n_determined, 1e-12)
            precision[shared] = 1 / np.clip(variance, _NARROWEST_PRIOR**2, WIDE_PRIOR**2)
        fit = _maximised(Estimate(fit.regression.refitted(fit.theta, x), fit.theta, precision), x)
    return fit


def _maximised(fit: Estimate, x: Array) -> Estimate:
    """Move θ to its mode by Fisher scoring, or raise `NoStableFit`."""
    if not fit.theta.size:
        return fit

    # `newton` minimises a batch of functions, and `items` picks among them. Here the batch has one.
    def evaluate(items: Array, points: Array) -> tuple[Array, Array]:
        value, gradient = fit.log_posterior(points[0], x)
        return -np.array([value]), -gradient[None]

    def precision(items: Array, points: Array) -> Array:
        return replace(fit, theta=points[0]).precision()[None]

    start = fit.theta[None]
    curvature = DenseHessian(precision, start.shape)
    minimum = newton(
        evaluate, start, curvature, tolerance=_MODE_TOLERANCE, max_steps=_N_NEWTON_STEPS
    )
    if not minimum.decrements[0] <= _NEAR_ENOUGH:
        raise NoStableFit(
            "The mode of x's regression on z could not be found, so the p-value is 1. "
            "Look for extreme values in z, or give a PyMC model for x."
        )
    return replace(fit, theta=minimum.points[0])


def posterior_draw(mode: Estimate, x: Array, rng: np.random.Generator) -> Estimate:
    """Return the end of a Hamiltonian Monte Carlo chain that is whitened by the curvature at the mode.

    The step size adapts in the first half. If the second half accepts nothing, `NoStableFit` is raised.
    """
    size = mode.theta.size
    if not size:
        return mode
    root = linalg.solve_triangular(np.linalg.cholesky(mode.precision()), np.eye(size), lower=True).T
    longest = 0.8 * size**-0.25  # The step that keeps the acceptance rate falls like d^(−1/4).
    step = longest
    state = mode
    n_accepted = 0
    for number in range(_N_TRAJECTORIES):
        theta = _trajectory(state, x, root, step * rng.uniform(0.7, 1), rng)
        if number < _N_TRAJECTORIES // 2:
            step = max(longest / 20, 0.7 * step) if theta is None else min(longest, 1.1 * step)
        else:
            n_accepted += theta is not None
        theta = state.theta if theta is None else theta
        state = replace(state, theta=theta, regression=state.regression.redrawn(theta, x, rng))
    if not n_accepted:
        raise NoStableFit(
            "The posterior of x's regression on z could not be sampled, so the p-value is 1. "
            "Look for extreme values in z, or give a PyMC model for x."
        )
    return state


def _trajectory(
    state: Estimate, x: Array, root: Array, step: float, rng: np.random.Generator
) -> Array | None:
    """Return the end of leapfrog steps over a quarter of a normal posterior's period; None if rejected.

    `root` is R with RRᵀ the inverse of the precision at the mode, so the momentum is standard normal.
    """
    theta = state.theta
    momentum = rng.normal(size=theta.size)
    value, gradient = state.log_posterior(theta, x)
    energy = momentum @ momentum / 2 - value
    for _ in range(round(np.pi / 2 / step)):
        momentum = momentum + step / 2 * (gradient @ root)
        theta = theta + step * (root @ momentum)
        value, gradient = state.log_posterior(theta, x)
        momentum = momentum + step / 2 * (gradient @ root)
    return theta if rng.exponential() > momentum @ momentum / 2 - value - energy else None
