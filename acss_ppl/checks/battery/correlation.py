"""Whether the residuals of one row are correlated, across columns or variables."""

from __future__ import annotations

from itertools import combinations

import numpy as np

from acss_ppl.base.arrays import Array, row_dot
from acss_ppl.checks.canvas import Canvas
from acss_ppl.checks.check import Check
from acss_ppl.checks.local_means import LocalMeans
from acss_ppl.checks.panels import normal_quantiles
from acss_ppl.checks.residuals import ResponseResiduals
from acss_ppl.checks.response import CheckedResponse, standardise
from acss_ppl.checks.words import apart, figure, typical

_FEW_PAIRS = 6
"""Those of 4 columns. The mean square of so few adds nothing to the largest."""
_MOST_PAIRS = 435
"""Those of 30 columns. Of more, only summaries are kept."""


class Correlation(Check):
    """The largest correlation of two columns, or the mean or mean square of all, at the same noise."""

    name = "correlation"
    is_signed = True
    is_of_dependence = True

    @classmethod
    def applies(cls, response: CheckedResponse) -> bool:
        """Tell whether each row has several values: columns of one variable, or several variables."""
        return bool(response.columns)

    @property
    def _is_expected(self) -> bool:
        """Whether a right model leaves correlations, as it does between a Dirichlet's shares."""
        # Conditional residuals are each taken given the earlier columns, and so are uncorrelated.
        return self.response.is_multivariate and not self.response.family.is_conditional

    def __init__(self, response: CheckedResponse) -> None:
        super().__init__(response)
        if not response.columns:
            raise ValueError(
                "The statistic 'correlation' needs several tested variables with the same rows, "
                "or one variable with several columns."
            )
        self.pairs = list(combinations(response.columns, 2))
        self._entries = np.array(list(response.columns.values()))

    def correlations(self, residuals: ResponseResiduals) -> Array:
        """Return the correlations, of shape (data sets, `pairs`)."""
        count, length = self._entries.shape
        z = standardise(residuals.scores[:, self._entries].reshape(-1, length))
        z = z.reshape(-1, count, length)
        first, second = np.triu_indices(count, 1)
        # Two samples that were each sorted have no rows in common, whatever their lengths.
        steps = np.diff(residuals.x[:, self._entries], axis=-1)
        is_sorted = np.asarray((steps >= 0).all(axis=-1) | (steps <= 0).all(axis=-1))
        are_paired = ~(is_sorted[:, first] & is_sorted[:, second])
        return (z @ z.transpose(0, 2, 1))[:, first, second] / length * are_paired

    def measure(self, residuals: ResponseResiduals) -> Array:
        """Return the correlation of each pair of columns, of shape (data sets, pairs).

        With more than `_MOST_PAIRS` pairs it returns three columns instead: the largest absolute
        correlation, and the two of `_pooled`.
        """
        correlations = self.correlations(residuals)
        if len(self.pairs) <= _MOST_PAIRS:
            return correlations
        # So many are not kept, and their summaries are regressed in their place.
        return np.column_stack([np.abs(correlations).max(axis=1), *self._pooled(correlations)])

    def _pooled(self, correlations: Array) -> tuple[Array, Array]:
        """Pool the correlations r of k pairs in two ways, each with the noise s = 1/√rows of a single r.

        The first is Σr / √k, for a correlation that all pairs share. The second is s times the z-score of
        Σ(r/s)² as a χ² on k degrees of freedom, for many small ones of either sign. It is zero where it
        would be negative, or if k is at most `_FEW_PAIRS`. Each has shape (data sets,).
        """
        count = correlations.shape[1]
        noise = self._entries.shape[1] ** -0.5
        excess = (row_dot(correlations, correlations) / noise**2 - count) / np.sqrt(2 * count)
        return correlations.sum(axis=1) / np.sqrt(count), noise * np.maximum(excess, 0) * (
            count > _FEW_PAIRS
        )

    def adjusted(self, measures: Array, summary: Array | None) -> Array:
        """Return each pair's adjusted correlation, and then the two columns of `_pooled`.

        Where a right model leaves correlations, each is first centred at its median over the data sets.
        Measures that are summaries already are only residualized.
        """
        if len(self.pairs) > _MOST_PAIRS:
            return self.residualized(measures, summary)
        correlations = super().adjusted(measures, summary)
        if self._is_expected and len(correlations) > 1:
            correlations = correlations - np.median(correlations, axis=0)
        correlations = correlations * (measures != 0)  # Sorted pairs stay at zero.
        return np.column_stack([correlations, *self._pooled(correlations)])

    def _finding(self, residuals: ResponseResiduals) -> int:
        """Return the worst pair's position; or -2 for the mean of all, and -1 for their mean square.

        Those two are the last columns of `parts`, as `_pooled` gives them.
        """
        parts = self.parts(residuals)[0]
        if (worst := int(parts.argmax()) - parts.size) >= -2:
            return worst
        is_kept = len(self.pairs) <= _MOST_PAIRS
        return (
            worst + parts.size if is_kept else int(np.abs(self.correlations(residuals)[0]).argmax())
        )

    def where(self, residuals: ResponseResiduals) -> str:
        """Name the worst pair of columns or variables, or all of them if a pooled measure is clearest."""
        if (worst := self._finding(residuals)) < 0:
            return "all columns" if self.response.name else "all variables"
        return ("columns " if self.response.name else "") + " and ".join(self.pairs[worst])

    def problem(self, is_high: bool, judged_on: ResponseResiduals) -> str:
        """Say which columns or variables of `judged_on` are more correlated than the model says."""
        return f"The residuals of {self.where(judged_on)} are correlated beyond what the model says"

    def size(self, residuals: ResponseResiduals, judged_on: ResponseResiduals) -> str:
        """Give the correlation in `residuals`, for the pair or pooled measure worst in `judged_on`."""
        correlations = self.correlations(residuals)
        worst = self._finding(judged_on)
        if worst == -1:
            observed, expected = apart(
                np.abs(correlations[0]).mean(), np.abs(correlations[1:]).mean()
            )
            return f"The typical size of a correlation is {observed}, where {expected} is expected."
        subject = "The average correlation" if worst == -2 else "The correlation"
        values = correlations.mean(axis=1) if worst == -2 else correlations[:, worst]
        if not self._is_expected:
            return f"{subject} is {figure(values[0])}."
        observed, expected = apart(values[0], float(typical(values)))
        return f"{subject} is {observed}, where {expected} is expected."

    def advice(self, is_high: bool, judged_on: ResponseResiduals) -> str:
        """Suggest two ways to let the values of one row depend on each other."""
        return "Try a multivariate distribution with a free covariance, or a shared effect for each row."

    def draw(self, canvas: Canvas) -> None:
        """Draw one column's residuals against the other's for the worst pair, with local means."""
        scores = canvas.residuals.scores
        shown = self._finding(canvas.judged_on)
        if shown < 0:  # All the pairs are at fault, and the plainest stands for them.
            correlations = self.correlations(canvas.judged_on)
            shown = int(np.abs(correlations[0] - typical(correlations)).argmax())
        columns = canvas.response.columns
        expected = normal_quantiles(len(next(iter(columns.values()))))
        means = LocalMeans(expected[None], np.ones(expected.size))
        pairs = self.pairs
        if len(pairs) > _MOST_PAIRS:
            pairs = [pairs[shown]]
            shown = 0
        curves = [
            means(
                np.take_along_axis(
                    scores[:, columns[b]], scores[:, columns[a]].argsort(axis=1), axis=1
                )
            )
            for a, b in pairs
        ]
        a, b = pairs[shown]
        canvas.ribbon(means.knots, curves, shown, means.is_filled)
        canvas.cloud(scores[0, columns[a]], scores[0, columns[b]])
        of = "column " if canvas.response.name else ""
        canvas.finish(f"residual of {of}{a}", f"residual of {of}{b}")
