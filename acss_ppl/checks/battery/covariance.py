"""Whether data have as much dependence as a covariance that the model fixes, such as a tree's."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from acss_ppl.base.arrays import Array
from acss_ppl.checks.canvas import Canvas
from acss_ppl.checks.check import SHAPE, Check
from acss_ppl.checks.residuals import ResponseResiduals
from acss_ppl.checks.response import CheckedResponse
from acss_ppl.checks.words import capitalized, figure, ratio, the_residuals, typical

_MOST_BINS = 6


class Covariance(Check):
    """The score for raising the covariance to a power.

    Under less dependence, the principal components that the covariance makes small are too large.
    """

    name = "covariance"
    alternative = "two-sided"
    is_signed = is_of_dependence = True

    @classmethod
    def applies(cls, response: CheckedResponse) -> bool:
        """Tell whether the response is multivariate with a known covariance matrix."""
        return response.family.covariance is not None

    def __init__(self, response: CheckedResponse) -> None:
        super().__init__(response)
        if (covariance := response.family.covariance) is None:
            raise ValueError(
                "The statistic 'covariance' is for a multivariate normal or Student t."
            )
        # The eigenvalues are those of the correlation matrix, in rising order, without any that are zero.
        scales = np.sqrt(np.diag(covariance))
        values, vectors = np.linalg.eigh(covariance / np.outer(scales, scales))
        self._values = values[values > 1e-9]
        self._whitener = vectors[:, values > 1e-9] / np.sqrt(self._values) / scales[:, None]
        self._logs = np.log(self._values) - np.log(self._values).mean()

    @property
    def is_empty(self) -> bool:
        """Whether the correlation matrix has equal eigenvalues, so that no power of it differs."""
        return bool(np.ptp(self._logs) < 1e-6)

    def _squares(self, residuals: ResponseResiduals) -> Array:
        """Return the mean squares of the components, the smallest first, over their mean in each data set."""
        gaps = (residuals.x - residuals.fitted).reshape(len(residuals.x), -1, len(self._whitener))
        squares = np.mean((gaps @ self._whitener) ** 2, axis=1)
        return squares / np.maximum(squares.mean(axis=1, keepdims=True), 1e-300)

    def measure(self, residuals: ResponseResiduals) -> Array:
        """Return Σ sₖ lₖ / √(2 Σ lₖ²), the score for a power of the correlation matrix; shape (data sets, 1).

        Here lₖ is the centred log of the k-th eigenvalue, and sₖ is the relative mean square of the
        whitened residuals along its eigenvector. It is positive if the data are more dependent than the
        model says.
        """
        scores = self._squares(residuals) @ self._logs
        return scores[:, None] / np.sqrt(2 * self._logs @ self._logs + 1e-300)

    def conclude(self, measures: Array, summary: Array | None) -> Array:
        """Return each data set's signed score, less what its estimates `summary` predict of it."""
        return self.residualized(measures, summary)[:, 0]

    def problem(self, is_high: bool, judged_on: ResponseResiduals) -> str:
        """Say that the residuals are more dependent than the model says if `is_high`, and else less."""
        subject = capitalized(the_residuals(self.response))
        return f"{subject} depend on each other {'more' if is_high else 'less'} than their covariance says"

    def size(self, residuals: ResponseResiduals, judged_on: ResponseResiduals) -> str:
        """Compare the spread along the small principal components with that along the large, as a ratio.

        The ratio is the data's over a typical copy's. Small components are contrasts between close values.
        """
        squares = self._squares(residuals)
        is_fine = self._logs < 0
        ratios = squares[:, is_fine].mean(axis=1) / squares[:, ~is_fine].mean(axis=1)
        times = ratio(np.sqrt(ratios[0] / typical(ratios)))
        return f"Close values differ {times} times as much as the model says, relative to distant ones."

    def advice(self, is_high: bool, judged_on: ResponseResiduals) -> str:
        """Suggest a longer range if there is too much dependence (`is_high`), and else independent noise."""
        if is_high:
            return "Give the covariance a longer range."
        return "Add independent noise to the covariance, as Pagel's λ does for a tree."

    def draw(self, canvas: Canvas) -> None:
        """Draw the whitened residuals' variance in bins of principal components, from small to large."""
        bins = np.array_split(np.arange(self._logs.size), min(_MOST_BINS, self._logs.size))
        squares = self._squares(canvas.residuals)
        canvas.bars(
            np.arange(len(bins)), [np.column_stack([squares[:, b].mean(axis=1) for b in bins])]
        )
        canvas.ticks([figure(self._values[members].mean()) for members in bins])
        canvas.finish("components, by their variance in the model", "variance over the model's")

    @property
    def implies(self) -> Sequence[str]:
        """The flags on shape, spread and autocorrelation, which a wrong covariance can raise too."""
        return (*SHAPE, "dispersion", "unequal_variance", "autocorrelation")
