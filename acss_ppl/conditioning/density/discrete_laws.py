"""Counts and categories that are independent, given one posterior draw of their parameters."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pymc as pm
from scipy import stats

from acss_ppl.base.arrays import Array
from acss_ppl.conditioning.density.laws import ClosedForm
from acss_ppl.conditioning.density.pymc_model import add_potentials


class IndependentRows(ClosedForm):
    is_discrete = True

    def logp(self, x: Array) -> Array:
        return self.fitted().logpmf(x).sum(axis=1)


@dataclass(frozen=True)
class IndependentCounts(IndependentRows):
    mean: Array
    dispersion: float
    """φ in the variance μ + φμ²."""

    def fitted(self) -> Any:
        return stats.nbinom(1 / self.dispersion, 1 / (1 + self.dispersion * self.mean + 1e-15))

    def draw(self, rng: np.random.Generator, count: int) -> Array:
        factors = rng.gamma(1 / self.dispersion, self.dispersion, (count, self.mean.size))
        return rng.poisson(factors * self.mean).astype(float)

    def emit(self, name: str) -> None:
        pm.NegativeBinomial(name, mu=self.mean, alpha=1 / self.dispersion)
        add_potentials(0.0)


@dataclass(frozen=True)
class IndependentCategories(IndependentRows):
    probabilities: Array
    """Rows by categories. The data are the categories' codes."""

    def fitted(self) -> _Categorical:
        return _Categorical(self.probabilities)

    def draw(self, rng: np.random.Generator, count: int) -> Array:
        return self.fitted().rvs((count, len(self.probabilities)), rng)

    def emit(self, name: str) -> None:
        pm.Categorical(name, p=self.probabilities)
        add_potentials(0.0)


@dataclass(frozen=True)
class _Categorical:
    """What is used of a SciPy distribution. SciPy has none whose probabilities differ by row."""

    probabilities: Array

    @property
    def _codes(self) -> Array:
        return np.arange(self.probabilities.shape[1])

    def mean(self) -> Array:
        return self.probabilities @ self._codes

    def std(self) -> Array:
        return np.sqrt(np.sum(self.probabilities * (self._codes - self.mean()[:, None]) ** 2, 1))

    def cdf(self, x: Array) -> Array:
        return np.sum([self.probabilities[:, code] * (x >= code) for code in self._codes], axis=0)

    def logpmf(self, x: Array) -> Array:
        masses = [self.probabilities[:, code] * (x == code) for code in self._codes]
        with np.errstate(divide="ignore"):
            return np.log(np.sum(masses, axis=0))

    def rvs(self, shape: tuple[int, int], random_state: np.random.Generator) -> Array:
        uniform = random_state.random(shape)
        codes = np.zeros(shape)
        for total in self.probabilities.cumsum(axis=1).T[:-1]:
            codes += total <= uniform
        return codes
