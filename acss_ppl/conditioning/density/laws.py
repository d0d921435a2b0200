"""Conditional distributions that are drawn directly. None of them holds the observed data."""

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


class ClosedForm(ABC):
    """Data sets are the rows of `x`."""

    is_discrete = False

    @abstractmethod
    def logp(self, x: Array) -> Array: ...

    @abstractmethod
    def draw(self, rng: np.random.Generator, count: int) -> Array: ...

    @abstractmethod
    def emit(self, name: str) -> None:
        """Add the variable and the Potentials to the PyMC model that is being built."""

    @abstractmethod
    def fitted(self) -> Any:
        """The fitted model, conditional on nothing, as a SciPy distribution."""

    def linear(self, weights: Array) -> Any:
        """The SciPy distribution of weightsᵀx, if it is known."""
        return None

    def doubts(self, weights: Array) -> list[str]:
        return []

    def marginals(self) -> Marginals:
        law = self.fitted()
        if not self.is_discrete:
            return gaussian_marginals(law.mean(), law.std())
        return Marginals(
            law.mean(),
            np.maximum(law.std(), 1e-12),
            lambda x: scores_from_cdf(law.cdf(x - 1), law.cdf(x)),
        )


@dataclass(frozen=True)
class GivenNoisyCopy(ClosedForm):
    """f(x; mean) · exp(−‖noisy − x‖² / 2σ²)."""

    mean: Array
    noisy: Array
    sigma: float
    columns: Array | None
    """What the mean was fitted on."""

    def logp(self, x: Array) -> Array:
        law = self.fitted()
        return (
            (law.logpmf if self.is_discrete else law.logpdf)(x)
            - (self.noisy - x) ** 2 / (2 * self.sigma**2)
        ).sum(axis=1)

    def _add_gradient_factor(self, x: Any) -> None:
        add_potentials(-pt.sum((self.noisy - x) ** 2) / (2 * self.sigma**2))

    def doubts(self, weights: Array) -> list[str]:
        """Along a fitted column the mean has absorbed the noise, and the copies are too narrow."""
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
    scale: float

    @cached_property
    def gaussian(self) -> Gaussian:
        trust = self.sigma**2 / (self.sigma**2 + self.scale**2)
        return Gaussian.independent(
            trust * self.mean + (1 - trust) * self.noisy, np.sqrt(trust) * self.scale
        )

    def draw(self, rng: np.random.Generator, count: int) -> Array:
        return self.gaussian.draw(rng, count)

    def linear(self, weights: Array) -> Any:
        return self.gaussian.linear(weights)

    def fitted(self) -> Any:
        return stats.norm(self.mean, self.scale)

    def emit(self, name: str) -> None:
        self._add_gradient_factor(pm.Normal(name, self.mean, self.scale))


@dataclass(frozen=True)
class CountsGivenNoisyCopy(GivenNoisyCopy):
    family: str
    is_discrete = True

    def fitted(self) -> Any:
        return (
            stats.bernoulli(self.mean) if self.family == "bernoulli" else stats.poisson(self.mean)
        )

    @cached_property
    def _table(self) -> tuple[Array, Array]:
        """Each row's first value and cumulative probabilities. The density is log-concave, so the
        mass outside a window of many standard deviations about its mode is below rounding.
        """
        if self.family == "bernoulli":
            first, width = np.zeros(self.mean.size), 2
        else:
            low, high = np.zeros(self.mean.size), np.maximum(self.mean, self.noisy) + 1
            for _ in range(60):
                mode = (low + high) / 2
                rising = (
                    np.log(self.mean) - special.psi(mode + 1) + (self.noisy - mode) / self.sigma**2
                    > 0
                )
                low, high = np.where(rising, mode, low), np.where(rising, high, mode)
            reach = int(_WINDOW_IN_SDS * min(self.sigma, np.sqrt(mode.max() + 1))) + 20
            first, width = np.maximum(np.rint(mode) - reach, 0), 2 * reach + 1
        values = first + np.arange(width)[:, None]
        return first, special.softmax(
            self.fitted().logpmf(values) - (self.noisy - values) ** 2 / (2 * self.sigma**2), axis=0
        ).cumsum(axis=0)

    def draw(self, rng: np.random.Generator, count: int) -> Array:
        first, totals = self._table
        uniform = rng.random((count, 1, first.size))
        return np.vstack(
            [
                first + (totals[:-1] <= uniform[part]).sum(axis=1)
                for part in batches(count, totals.size, 1 << 22)
            ]
        )

    def expected(self) -> Array:
        first, totals = self._table
        return first + (1 - totals[:-1]).sum(axis=0)

    def emit(self, name: str) -> None:
        self._add_gradient_factor(
            (pm.Bernoulli if self.family == "bernoulli" else pm.Poisson)(name, self.mean)
        )


@dataclass(frozen=True)
class NormalOnSome(ClosedForm):
    """The rows `is_held` are fixed at `held`; the others are independent normals."""

    mean: Array
    scale: float
    is_held: Array
    held: Array

    @cached_property
    def gaussian(self) -> Gaussian:
        centre = self.mean.copy()
        centre[self.is_held] = self.held
        return Gaussian.independent(centre, self.scale * ~self.is_held)

    def fitted(self) -> Any:
        return stats.norm(self.mean, self.scale)

    def logp(self, x: Array) -> Array:
        free = self.fitted().logpdf(x)[:, ~self.is_held].sum(axis=1)
        return np.where(np.all(x[:, self.is_held] == self.held, axis=1), free, -np.inf)

    def draw(self, rng: np.random.Generator, count: int) -> Array:
        return self.gaussian.draw(rng, count)

    def linear(self, weights: Array) -> Any:
        return self.gaussian.linear(weights)

    def emit(self, name: str) -> None:
        pm.Deterministic(
            name,
            self.gaussian.mean
            + self.gaussian.root * pm.Normal("white_noise", shape=self.mean.size),
        )
        add_potentials(0.0)


@dataclass(frozen=True)
class NormalGivenProjection(ClosedForm):
    """A linear model's data given their projection on `basis`; with a `radius`, the residuals' norm too."""

    projection: Array
    basis: Array
    scale: float
    radius: float | None

    def _residual(self, x: Any) -> Any:
        return x - x @ self.basis @ self.basis.T

    def fitted(self) -> Any:
        return stats.norm(self.projection, self.scale)

    def logp(self, x: Array) -> Array:
        norms, slack = np.linalg.norm(self._residual(x), axis=1), 1e-8 * np.linalg.norm(x, axis=1)
        is_on = np.linalg.norm((x - self.projection) @ self.basis, axis=1) <= slack
        if self.radius is not None:
            is_on &= np.abs(norms - self.radius) <= slack
        return np.where(is_on, -((norms / self.scale) ** 2) / 2, -np.inf)

    def draw(self, rng: np.random.Generator, count: int) -> Array:
        noise = self._residual(rng.normal(size=(count, self.projection.size)))
        return self.projection + noise * (
            self.scale
            if self.radius is None
            else self.radius / np.linalg.norm(noise, axis=1, keepdims=True)
        )

    def linear(self, weights: Array) -> Any:
        centre, norm = weights @ self.projection, np.linalg.norm(self._residual(weights))
        if self.radius is None:
            return stats.norm(centre, self.scale * norm)
        # One coordinate of a uniform point on a sphere.
        shape = (len(self.basis) - self.basis.shape[1] - 1) / 2
        return stats.beta(shape, shape, centre - self.radius * norm, 2 * self.radius * norm)

    def emit(self, name: str) -> None:
        noise = self._residual(pm.Normal("white_noise", shape=self.projection.size))
        pm.Deterministic(
            name,
            self.projection
            + noise
            * (self.scale if self.radius is None else self.radius / pt.sqrt(pt.sum(noise**2))),
        )
        add_potentials(0.0)
