"""Statistics of the residuals' distribution, whatever their rows."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property

import numpy as np
from scipy import special

from acss_ppl.base.arrays import Array, row_dot
from acss_ppl.checks.check import SHAPE, Check, Single, some
from acss_ppl.checks.evidence import Evidence
from acss_ppl.checks.ranks import distances
from acss_ppl.checks.subject import standardise
from acss_ppl.model.residuals import jumps
from acss_ppl.model.residuals.quantiles import LARGE

_GRID = np.linspace(-5, 5, 1001)
"""Where a large sample's distribution function is compared with the normal one."""
_SKEWED = ("positive", "proportion")
"""In such data Pearson's dispersion also answers to shape, which the scores' own spread does not."""
_MOST_SET_ASIDE = 0.05
"""A larger share of the rows are not outliers, but the distribution."""


def normal_quantiles(n: int) -> Array:
    return special.ndtri((np.arange(1, n + 1) - 0.375) / (n + 0.25))


def shapiro_wilk_weights(n: int) -> Array:
    """Royston's (1992) approximation: normal quantiles, with the outer two pairs corrected."""
    weights = normal_quantiles(n)
    weights /= np.linalg.norm(weights)
    corrections = [
        [-2.706056, 4.434685, -2.071190, -0.147981, 0.221157, 0],
        [-3.582633, 5.682633, -1.752461, -0.293762, 0.042981, 0],
    ][: 1 + (n > 5)]
    for k, polynomial in enumerate(corrections):
        weights[-1 - k] += np.polyval(polynomial, n**-0.5)
        weights[k] = -weights[-1 - k]
    inner = slice(len(corrections), -len(corrections))
    left = 1 - 2 * np.sum(weights[: len(corrections)] ** 2)
    weights[inner] *= np.sqrt(left / np.sum(weights[inner] ** 2))
    return weights


def _placed_like(values: Array, ordered: Array) -> Array:
    """Each row of `ordered`, arranged to have the ranks of that row of `values`."""
    out = np.empty(values.shape)
    np.put_along_axis(out, values.argsort(axis=1), ordered, axis=1)
    return out


def _zeroed(values: Array) -> Array:
    """Of a statistic that has no units. All symmetric data sets tie at a skew of zero."""
    return np.where(np.abs(values) < 1e-12, 0, values)


def _anderson_darling(shares: Array, grid: Array, n: int) -> Array:
    normal = special.ndtr(grid)
    return n * (shares - normal) ** 2 @ (np.gradient(normal) / (normal * (1 - normal)))


class Dispersion(Single):
    name = "dispersion"
    alternative = "two-sided"

    def value(self, evidence: Evidence) -> Array:
        residuals = evidence.pearson if self.subject.has_pearson else evidence.nodes
        if self.subject.family.has_fixed_variance:
            # A missing effect inflates large counts most. Equal weights would suit a constant inflation,
            # and the variances a gamma mixture's score; standard deviations serve both nearly as well.
            return row_dot(residuals**2, evidence.scale) / evidence.scale.sum(axis=1)
        return row_dot(residuals, residuals) / residuals.shape[1]

    def clearness(self, evidence: Evidence) -> float:
        if self.subject.family.kind not in _SKEWED or not self.subject.has_pearson:
            return super().clearness(evidence)
        return float(distances(np.mean(evidence.scores**2, axis=1), self.alternative)[0])

    def mended(self, evidence: Evidence) -> Evidence:
        return evidence.after(standardise)

    @property
    def implies(self) -> Sequence[str]:
        return (*SHAPE, "unequal_variance") if self.subject.is_discrete else ()


class Zeros(Check):
    name = "zeros"

    def measure(self, evidence: Evidence) -> Array:
        """The count, and how far it exceeds what the data set's own fit expects."""
        count = np.count_nonzero(evidence.x == 0, axis=1).astype(float)
        return np.column_stack([count, count - evidence.stack.zeros.get(self.subject.name, 0)])

    def conclude(self, measures: Array, summary: Array | None) -> Array:
        if summary is None:
            return measures[:, 1]
        if np.median(measures[:, 0]) == 0:  # Data sets with no zero differ only in their fits.
            return measures[:, 0]
        return self.residualized(measures[:, 1:], summary)[:, 0]

    def observed(self, measures: Array) -> float:
        return float(measures[0, 0])

    def mended(self, evidence: Evidence) -> Evidence:
        counted = evidence.x != 0

        def among_the_rest(values: Array) -> Array:
            mean = np.sum(values * counted, axis=1) / np.maximum(counted.sum(axis=1), 1)
            return (values - mean[:, None]) * counted

        return evidence.after(among_the_rest)

    @property
    def implies(self) -> Sequence[str]:
        return (*SHAPE, "dispersion", "unequal_variance")


class FewZeros(Zeros):
    """Apart from `Zeros`, so that the search for the commoner fault keeps all its power."""

    name = "few_zeros"
    alternative = "less"


class Tails(Single):
    name = "tails"
    alternative = "two-sided"
    fewest_values = 4

    def value(self, evidence: Evidence) -> Array:
        kurtosis = row_dot(evidence.squares, evidence.squares) / evidence.squares.shape[1]
        return _zeroed(np.log(np.maximum(kurtosis, 1.0)))

    def mended(self, evidence: Evidence) -> Evidence:
        def with_normal_sizes(values: Array) -> Array:
            centred = values - np.median(values, axis=1, keepdims=True)
            n = values.shape[1]
            sizes = normal_quantiles(2 * n)[n:] * values.std(axis=1, keepdims=True)
            return np.copysign(_placed_like(np.abs(centred), sizes), centred)

        return evidence.after(with_normal_sizes)

    @property
    def implies(self) -> Sequence[str]:
        return ("dispersion",) if self.subject.family.kind in _SKEWED else ()


class Skew(Single):
    name = "skew"
    alternative = "two-sided"
    fewest_values = 3

    def value(self, evidence: Evidence) -> Array:
        z = evidence.standardised_nodes
        if self.subject.size < LARGE:
            damped = np.arcsinh(z)
        else:  # The same, several times faster.
            damped = np.copysign(np.log(np.abs(z) + np.sqrt(1 + evidence.squares)), z)
        return _zeroed(row_dot(evidence.squares, damped) / z.shape[1])

    def mended(self, evidence: Evidence) -> Evidence:
        def made_symmetric(values: Array) -> Array:
            ordered = np.sort(values, axis=1)
            return _placed_like(values, (ordered - ordered[:, ::-1]) / 2)

        return evidence.after(made_symmetric)

    @property
    def implies(self) -> Sequence[str]:
        return ("dispersion",) if self.subject.family.kind in _SKEWED else ()


class Distribution(Single):
    """Anderson and Darling's; for a latent level, one less Shapiro and Wilk's."""

    name = "distribution"
    is_specific = False

    def value(self, evidence: Evidence) -> Array:
        n = self.subject.size
        if evidence.jumps is not None:
            inside = np.abs(jumps.GRID) <= _GRID[-1]
            return _anderson_darling(evidence.distribution[:, inside], jumps.GRID[inside], n)
        z = np.sort(evidence.scores, axis=1)
        if self.subject.family.kind == "latent":
            return 1 - (z @ self._weights) ** 2 / n
        if n < LARGE:
            logs = special.log_ndtr(z) + special.log_ndtr(-z[:, ::-1])
            return -n - logs @ (2 * np.arange(n) + 1) / n
        grid = _GRID.astype(z.dtype)
        return _anderson_darling(np.array([row.searchsorted(grid) for row in z]) / n, _GRID, n)

    @cached_property
    def _weights(self) -> Array:
        return shapiro_wilk_weights(self.subject.size)


class Outliers(Single):
    name = "outliers"
    is_specific = False

    def value(self, evidence: Evidence) -> Array:
        return np.maximum(evidence.scores.max(axis=1), -evidence.scores.min(axis=1))

    def entries(self, evidence: Evidence) -> Array:
        """The data's that lie beyond the most extreme of 95% of the copies, the worst first."""
        sizes = np.abs(evidence.scores[0])
        limit = min(np.quantile(self.shown(evidence)[1:], 0.95), np.nextafter(sizes.max(), 0))
        beyond = np.flatnonzero(sizes > limit)
        gaps = (evidence.x[0] - evidence.fitted[0]) / self.subject.scale  # Scores have a ceiling.
        return beyond[np.lexsort([-np.abs(gaps[beyond]), -sizes[beyond]])]

    def where(self, evidence: Evidence) -> str:
        labels = [self.subject.label_of(entry) for entry in self.entries(evidence)]
        return some(self.subject.unit, labels)

    def mended(self, evidence: Evidence) -> Evidence:
        """The same rows are set aside in the data and in every copy."""
        is_kept = np.ones(self.subject.size, bool)
        most = min(1 + int(_MOST_SET_ASIDE * is_kept.size), is_kept.size - 1)
        is_kept[self.entries(evidence)[:most]] = False
        return evidence.after(
            lambda values: (values - values[:, is_kept].mean(axis=1, keepdims=True)) * is_kept
        )


class Frequencies(Check):
    """Pearson's χ² for the categories' totals, for each category."""

    name = "frequencies"
    is_signed = True

    def totals(self, evidence: Evidence) -> tuple[Array, Array]:
        """Of each data set, and as the fit expects."""
        shares = self.subject.family.probabilities
        if shares is None:
            raise ValueError("The statistic 'frequencies' is for categorical or ordinal data.")
        count = shares.shape[1]
        if self.subject.family.kind == "multinomial":
            seen = evidence.x.reshape(len(evidence.x), -1, count).sum(axis=1)
            return seen, evidence.fitted.reshape(len(evidence.fitted), -1, count).sum(axis=1)
        seen = np.array([np.bincount(row.astype(int), minlength=count) for row in evidence.x])
        return seen, evidence.probabilities.sum(axis=1)

    def measure(self, evidence: Evidence) -> Array:
        seen, expected = self.totals(evidence)
        return (seen - expected) / np.sqrt(np.maximum(expected, 1))

    def conclude(self, measures: Array, summary: Array | None) -> Array:
        return np.mean(self.sizes(measures, summary) ** 2, axis=1)

    def where(self, evidence: Evidence) -> str:
        return f"category {self.worst(evidence)}"

    @property
    def implies(self) -> Sequence[str]:
        return (*SHAPE, "dispersion", "calibration")
