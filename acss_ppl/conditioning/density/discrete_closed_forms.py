"""Counts and categories that are independent, given one posterior draw of their parameters."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pymc as pm
from scipy import stats

from acss_ppl.base.arrays import Array
from acss_ppl.conditioning.density.closed_forms import ClosedForm
from acss_ppl.conditioning.density.pymc_model import add_potentials


class IndependentRows(ClosedForm):
    """A discrete distribution whose copies are plain draws from the fitted model."""

    is_discrete = True

    def logp(self, x: Array) -> Array:
        """Return the log probability of each data set."""
        return self.fitted().logpmf(x).sum(axis=1)


@dataclass(frozen=True)
class IndependentCounts(IndependentRows):
    """Negative binomial counts with the means μ, of shape (n,)."""

    mean: Array
    dispersion: float
    """φ in the variance μ + φμ²."""

    def fitted(self) -> Any:
        """Return the counts' SciPy distribution."""
        return stats.nbinom(1 / self.dispersion, 1 / (1 + self.dispersion * self.mean + 1e-15))

    def draw(self, rng: np.random.Generator, count: int) -> Array:
        """Return `count` data sets, drawn as Poisson counts with gamma-distributed rates."""
        factors = rng.gamma(1 / self.dispersion, self.dispersion, (count, self.mean.size))
        return rng.poisson(factors * self.mean).astype(float)

    def emit(self, name: str) -> None:
        """Add the variable to the PyMC model that is being built."""
        pm.NegativeBinomial(name, mu=self.mean, alpha=1 / self.dispersion)
        add_potentials(0.0)


@dataclass(frozen=True)
class IndependentCategories(IndependentRows):
    """Categorical data, with probabilities that differ from row to row."""

    probabilities: Array
    """Rows by categories. The data are the categories' codes."""

    def fitted(self) -> _Categorical:
        """Return the codes' distribution, with the methods of SciPy's that are used."""
        return _Categorical(self.probabilities)

    def draw(self, rng: np.random.Generator, count: int) -> Array:
        """Return `count` data sets of codes."""
        return self.fitted().rvs((count, len(self.probabilities)), rng)

    def emit(self, name: str) -> None:
        """Add the variable to the PyMC model that is being built."""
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
        """Return each row's expected code, Σ k pₖ, for categories coded k = 0, 1, …."""
        return self.probabilities @ self._codes

    def std(self) -> Array:
        """Return the standard deviation of each row's code."""
        return np.sqrt(np.sum(self.probabilities * (self._codes - self.mean()[:, None]) ** 2, 1))

    def cdf(self, x: Array) -> Array:
        """Return P(code ≤ x) for each row. The rows are on the last axis of `x`."""
        return np.sum([self.probabilities[:, code] * (x >= code) for code in self._codes], axis=0)

    def logpmf(self, x: Array) -> Array:
        """Return each row's log chance of the code in `x`; −∞ for a value that is no code."""
        masses = [self.probabilities[:, code] * (x == code) for code in self._codes]
        with np.errstate(divide="ignore"):
            return np.log(np.sum(masses, axis=0))

    def rvs(self, shape: tuple[int, int], random_state: np.random.Generator) -> Array:
        """Draw codes of shape (data sets, rows), by inverting each row's distribution function."""
        uniform = random_state.random(shape)
        codes = np.zeros(shape)
        for total in self.probabilities.cumsum(axis=1).T[:-1]:
            codes += total <= uniform
        return codes
