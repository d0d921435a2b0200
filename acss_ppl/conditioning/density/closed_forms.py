"""Conditional distributions of one vector x, of shape (n,), that are drawn directly.

They serve the generalized forms of the method (the paper's sections 4.2 and 5) and `crt`:

    GivenNoisyCopy          given x + σ z, for standard normal z
    NormalOnSome            given some of the rows
    NormalGivenProjection   given a linear model's sufficient statistic

Each holds only what it is conditioned on, and never the observed data themselves.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy import linalg, special, stats

from acss_ppl.base.arrays import Array, batches
from acss_ppl.base.errors import NoVerdict
from acss_ppl.conditioning.density.gaussian import Gaussian
from acss_ppl.conditioning.density.pymc_model import add_potentials
from acss_ppl.model.residuals.marginals import Marginals, gaussian_marginals
from acss_ppl.model.residuals.scores import scores_from_cdf

_TOLERABLE_INFLATION = 0.25
"""A statistic whose variance is a quarter above its copies' is rejected 8% of the time at 0.05."""
_WINDOW_IN_SDS = 12
"""A table of counts reaches this many standard deviations from the mode, and `_WINDOW_MARGIN` more."""
_WINDOW_MARGIN = 20
"""Small counts are far from normal, so their tails need room of their own."""
_N_BISECTIONS = 60
_ON_THE_SURFACE = 1e-8
"""Relative to a data set's norm: how far round-off may move it from its constraints."""


class ClosedForm(ABC):
    """A conditional distribution with exact draws. Data sets are the rows of an array of shape (m, n)."""

    is_discrete = False

    @abstractmethod
    def logp(self, x: Array) -> Array:
        """Return the unnormalised log density of each data set, of shape (m,)."""

    @abstractmethod
    def draw(self, rng: np.random.Generator, count: int) -> Array:
        """Return `count` independent copies, of shape (count, n)."""

    @abstractmethod
    def emit(self, name: str) -> None:
        """Add the variable and the Potentials to the PyMC model that is being built."""

    @abstractmethod
    def fitted(self) -> Any:
        """Return the fitted model, conditional on nothing, as a SciPy distribution."""

    def linear(self, weights: Array) -> Any:
        """Return the SciPy distribution of weightsᵀx, or None if it is not known."""
        return None

    def doubts(self, weights: Array) -> list[str]:
        """Return the reasons not to trust a test of weightsᵀx."""
        return []

    def marginals(self) -> Marginals:
        """Return each entry's mean, scale and normal score under the fitted model."""
        fitted = self.fitted()
        if not self.is_discrete:
            return gaussian_marginals(fitted.mean(), fitted.std())
        return Marginals(
            fitted.mean(),
            np.maximum(fitted.std(), 1e-12),
            lambda x: scores_from_cdf(fitted.cdf(x - 1), fitted.cdf(x)),
        )


@dataclass(frozen=True)
class GivenNoisyCopy(ClosedForm):
    """The data given `noisy` = x + σ z, whose density is ∝ f(x; mean) · exp(−‖noisy − x‖² / 2σ²)."""

    mean: Array
    """The fitted mean, which must have been computed from `noisy` and not from x."""
    noisy: Array
    sigma: float
    columns: Array | None
    """The design on which the mean was fitted, if that is known."""

    def logp(self, x: Array) -> Array:
        """Return the unnormalised log density of each data set."""
        fitted = self.fitted()
        log_likelihood = fitted.logpmf(x) if self.is_discrete else fitted.logpdf(x)
        return (log_likelihood - (self.noisy - x) ** 2 / (2 * self.sigma**2)).sum(axis=1)

    def _add_gradient_factor(self, x: Any) -> None:
        """Add the noisy copy's log-likelihood, −‖noisy − x‖² / 2σ², to the current PyMC model."""
        add_potentials(-pt.sum((self.noisy - x) ** 2) / (2 * self.sigma**2))

    def doubts(self, weights: Array) -> list[str]:
        """Return a reason for no verdict if too much of weightsᵀx lies along the fitted columns.

        Along those the mean has absorbed the noise, so the copies are too narrow.
        """
        if self.columns is None or self.columns.size == 0:
            return []
        share = np.sum((weights @ linalg.orth(self.columns)) ** 2) / max(weights @ weights, 1e-300)
        if share * self.sigma**2 / self.fitted().var().mean() < _TOLERABLE_INFLATION:
            return []
        reason = (
            f"A share of {share:.0%} of the statistic lies along what the estimator fitted, so the "
            "p-value would be too small. Remove that part of its weights, or use less noise."
        )
        return [NoVerdict(reason)]


@dataclass(frozen=True)
class NormalGivenNoisyCopy(GivenNoisyCopy):
    """Gaussian aCSS: x ~ N(mean, ν² I), with ν = `scale`, given its noisy copy.

    The copies are N(w · mean + (1 − w) · noisy, w ν² I), where w = σ² / (σ² + ν²).
    """

    scale: float

    @cached_property
    def gaussian(self) -> Gaussian:
        """The copies' distribution."""
        w = self.sigma**2 / (self.sigma**2 + self.scale**2)
        return Gaussian.independent(w * self.mean + (1 - w) * self.noisy, np.sqrt(w) * self.scale)

    def draw(self, rng: np.random.Generator, count: int) -> Array:
        """Return `count` independent copies."""
        return self.gaussian.draw(rng, count)

    def linear(self, weights: Array) -> Any:
        """Return the normal distribution of weightsᵀx."""
        return self.gaussian.linear(weights)

    def fitted(self) -> Any:
        """Return N(mean, ν²)."""
        return stats.norm(self.mean, self.scale)

    def emit(self, name: str) -> None:
        """Add the normal variable and the noise's Potential to the model that is being built."""
        self._add_gradient_factor(pm.Normal(name, self.mean, self.scale))


@dataclass(frozen=True)
class CountsGivenNoisyCopy(GivenNoisyCopy):
    """Bernoulli or Poisson data given their noisy copy. The rows stay independent, so each is tabulated."""

    family: str
    """Either "bernoulli" or "poisson"."""
    is_discrete = True

    def fitted(self) -> Any:
        """Return the Bernoulli or Poisson distribution with the fitted mean."""
        if self.family == "bernoulli":
            return stats.bernoulli(self.mean)
        return stats.poisson(self.mean)

    @cached_property
    def _table(self) -> tuple[Array, Array]:
        """Each row's first value, of shape (n,), and its cumulative probabilities, of shape (width, n).

        The density is log-concave, so the mass outside a wide window about its mode is below round-off.
        """
        if self.family == "bernoulli":
            first = np.zeros(self.mean.size)
            width = 2
        else:
            mode = self._poisson_mode()
            deviation = min(self.sigma, np.sqrt(mode.max() + 1))
            half_width = int(_WINDOW_IN_SDS * deviation) + _WINDOW_MARGIN
            first = np.maximum(np.rint(mode) - half_width, 0)
            width = 2 * half_width + 1
        values = first + np.arange(width)[:, None]
        log_weights = self.fitted().logpmf(values) - (self.noisy - values) ** 2 / (
            2 * self.sigma**2
        )
        return first, special.softmax(log_weights, axis=0).cumsum(axis=0)

    def _poisson_mode(self) -> Array:
        """Return each row's real-valued mode, by bisection on log μ − ψ(x + 1) + (noisy − x) / σ² = 0."""
        low = np.zeros(self.mean.size)
        high = np.maximum(self.mean, self.noisy) + 1
        for _ in range(_N_BISECTIONS):
            mode = (low + high) / 2
            slope = np.log(self.mean) - special.psi(mode + 1) + (self.noisy - mode) / self.sigma**2
            low = np.where(slope > 0, mode, low)
            high = np.where(slope > 0, high, mode)
        return mode

    def draw(self, rng: np.random.Generator, count: int) -> Array:
        """Return `count` independent copies, by inverting each row's distribution function."""
        first, cdf = self._table
        uniform = rng.random((count, 1, first.size))
        parts = batches(count, cdf.size, 1 << 22)
        return np.vstack([first + (cdf[:-1] <= uniform[part]).sum(axis=1) for part in parts])

    def expected(self) -> Array:
        """Return each row's mean given the noisy copy, of shape (n,)."""
        first, cdf = self._table
        return first + (1 - cdf[:-1]).sum(axis=0)

    def emit(self, name: str) -> None:
        """Add the discrete variable and the noise's Potential to the model that is being built."""
        distribution = pm.Bernoulli if self.family == "bernoulli" else pm.Poisson
        self._add_gradient_factor(distribution(name, self.mean))


@dataclass(frozen=True)
class NormalOnSome(ClosedForm):
    """The rows `is_held` are fixed at the values `held`; the others are independent N(mean, scale²)."""

    mean: Array
    scale: float
    is_held: Array
    held: Array

    @cached_property
    def gaussian(self) -> Gaussian:
        """The copies' distribution, with no variance in the held rows."""
        centre = self.mean.copy()
        centre[self.is_held] = self.held
        return Gaussian.independent(centre, self.scale * ~self.is_held)

    def fitted(self) -> Any:
        """Return N(mean, scale²) for all the rows."""
        return stats.norm(self.mean, self.scale)

    def logp(self, x: Array) -> Array:
        """Return the log density of the free rows; −∞ for a data set that changes a held one."""
        free = self.fitted().logpdf(x)[:, ~self.is_held].sum(axis=1)
        return np.where(np.all(x[:, self.is_held] == self.held, axis=1), free, -np.inf)

    def draw(self, rng: np.random.Generator, count: int) -> Array:
        """Return `count` independent copies."""
        return self.gaussian.draw(rng, count)

    def linear(self, weights: Array) -> Any:
        """Return the normal distribution of weightsᵀx."""
        return self.gaussian.linear(weights)

    def emit(self, name: str) -> None:
        """Add the copies, as a Deterministic of white noise, to the model that is being built."""
        noise = pm.Normal("white_noise", shape=self.mean.size)
        pm.Deterministic(name, self.gaussian.mean + self.gaussian.root * noise)
        add_potentials(0.0)


@dataclass(frozen=True)
class NormalGivenProjection(ClosedForm):
    """Exact co-sufficient sampling for a Gaussian linear model, whose design spans the columns of Q.

    Given the projection QQᵀx, the residual (I − QQᵀ)x is normal within the orthogonal complement. Given
    its norm too, it is uniform on a sphere there, whatever the scale.
    """

    projection: Array
    basis: Array
    """Q: orthonormal columns, of shape (n, k)."""
    scale: float
    radius: float | None
    """The residual's norm, or None if the scale is known and the norm is free."""

    def _residual(self, x: Any) -> Any:
        """Return x less its projection on the orthonormal `basis`."""
        return x - x @ self.basis @ self.basis.T

    def fitted(self) -> Any:
        """Return N(projection, scale²)."""
        return stats.norm(self.projection, self.scale)

    def logp(self, x: Array) -> Array:
        """Return the log density of the residual; −∞ for a data set that breaks the constraints."""
        norms = np.linalg.norm(self._residual(x), axis=1)
        tolerance = _ON_THE_SURFACE * np.linalg.norm(x, axis=1)
        is_possible = np.linalg.norm((x - self.projection) @ self.basis, axis=1) <= tolerance
        if self.radius is not None:
            is_possible &= np.abs(norms - self.radius) <= tolerance
        return np.where(is_possible, -((norms / self.scale) ** 2) / 2, -np.inf)

    def draw(self, rng: np.random.Generator, count: int) -> Array:
        """Return `count` independent copies."""
        noise = self._residual(rng.normal(size=(count, self.projection.size)))
        if self.radius is None:
            return self.projection + noise * self.scale
        return self.projection + noise * (
            self.radius / np.linalg.norm(noise, axis=1, keepdims=True)
        )

    def linear(self, weights: Array) -> Any:
        """Return the distribution of weightsᵀx: a normal, or with a `radius` a symmetric beta."""
        centre = weights @ self.projection
        norm = np.linalg.norm(self._residual(weights))
        if self.radius is None:
            return stats.norm(centre, self.scale * norm)
        # It is one coordinate of a uniform point on a sphere in n − k dimensions.
        shape = (len(self.basis) - self.basis.shape[1] - 1) / 2
        return stats.beta(shape, shape, centre - self.radius * norm, 2 * self.radius * norm)

    def emit(self, name: str) -> None:
        """Add the copies, as a Deterministic of white noise, to the model that is being built."""
        noise = self._residual(pm.Normal("white_noise", shape=self.projection.size))
        factor = self.scale if self.radius is None else self.radius / pt.sqrt(pt.sum(noise**2))
        pm.Deterministic(name, self.projection + noise * factor)
        add_potentials(0.0)
