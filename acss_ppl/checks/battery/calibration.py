"""Whether fitted probabilities come true as often as they say."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from acss_ppl.base.arrays import Array
from acss_ppl.checks import remedies
from acss_ppl.checks.canvas import Canvas, Panel
from acss_ppl.checks.check import SHAPE, Check
from acss_ppl.checks.residuals import ResponseResiduals
from acss_ppl.checks.response import CheckedResponse, ScoreComponent
from acss_ppl.checks.words import ANOTHER_LINK, apart
from acss_ppl.model.design.expansion import Expansion

_MOST_BINS = 8
_FEWEST_ROWS_A_BIN = 10


class BinnedCalibration(Check):
    """Hosmer and Lemeshow's χ² over the number of bins of the fitted probability, in the worst category."""

    name = "calibration"
    is_signed = True

    @classmethod
    def applies(cls, response: CheckedResponse) -> bool:
        """Tell whether the data are yes/no or categories, with fitted chances that differ between rows."""
        return response.fit_varies and response.category_components[0].categories is not None

    def __init__(self, response: CheckedResponse) -> None:
        super().__init__(response)
        components = response.category_components
        if components[0].categories is None:
            raise ValueError(
                "The statistic 'calibration' is for yes/no, ordinal or categorical data."
            )
        self.components = components
        self.n_bins = int(np.clip(response.size // _FEWEST_ROWS_A_BIN, 2, _MOST_BINS))

    def bins(self, residuals: ResponseResiduals, component: ScoreComponent) -> Array:
        """Return each row's bin, by its data set's own fit. Ties share a bin, so some may be empty."""
        # The ranks lie between −1 and 1.
        return ((residuals.ranks_in(component) + 1) * self.n_bins // 2).astype(np.intp)

    def totals(
        self, residuals: ResponseResiduals, component: ScoreComponent, values: Array
    ) -> Array:
        """Return the sums of `values`, of shape (data sets, bins)."""
        count = len(residuals.x)
        cells = self.bins(residuals, component) + self.n_bins * np.arange(count)[:, None]
        weights = np.broadcast_to(values, cells.shape).ravel()
        return np.bincount(cells.ravel(), weights, count * self.n_bins).reshape(count, -1)

    def measure(self, residuals: ResponseResiduals) -> Array:
        """Return (observed − expected) / √Σ p(1 − p) for the count in each bin of the fitted chance p.

        The shape is (data sets, categories × bins). The variance is at least 0.25, so an empty bin gives
        zero.
        """
        z_scores = []
        for component in self.components:
            chances = residuals.fitted_in(component)
            variance = self.totals(residuals, component, chances * (1 - chances))
            gaps = self.totals(residuals, component, residuals.of(component) * component.weights)
            z_scores.append(gaps / np.sqrt(np.maximum(variance, 0.25)))
        return np.hstack(z_scores)

    def sizes(self, measures: Array, summary: Array | None) -> Array:
        """Return each category's mean squared z-score over its filled bins; shape (data sets, categories)."""
        # An empty bin has a measure of exactly zero.
        is_filled = (measures != 0).reshape(len(measures), -1, self.n_bins)
        squares = super().sizes(measures, summary).reshape(is_filled.shape) ** 2
        return np.sum(squares * is_filled, axis=2) / np.maximum(is_filled.sum(axis=2), 1)

    def _worst_bin(self, residuals: ResponseResiduals) -> tuple[ScoreComponent, int]:
        """Return the category and the bin that `where` and `size` both describe."""
        worst = self.worst(residuals)
        measures = self.measures_of(residuals)
        z_scores = (self.adjusted(measures, residuals.arrays.summary) * (measures != 0))[0]
        return self.components[worst], int(
            np.abs(z_scores.reshape(-1, self.n_bins)[worst]).argmax()
        )

    def where(self, residuals: ResponseResiduals) -> str:
        """Give the range of the fitted chances in the worst bin, and the category that they are of."""
        component, worst_bin = self._worst_bin(residuals)
        chances = residuals.fitted_in(component)[0, self.bins(residuals, component)[0] == worst_bin]
        label = f", for {component.label}" if component.label else ""
        return (
            f"probabilities {chances.min():.2f} to {chances.max():.2f}{label}"
            if chances.size
            else ""
        )

    @property
    def implies(self) -> Sequence[str]:
        """The flags on shape and spread, which wrong fitted chances can raise too."""
        return (*SHAPE, "dispersion", "unequal_variance")

    def problem(self, is_high: bool, judged_on: ResponseResiduals) -> str:
        """Say that the fitted chances are off, and name the category that is worst in `judged_on`."""
        label = self._worst_bin(judged_on)[0].label
        return f"The fitted probabilities{f' of {label}' if label else ''} do not match the observed shares"

    def size(self, residuals: ResponseResiduals, judged_on: ResponseResiduals) -> str:
        """Give the observed and the fitted percentage in the bin that is worst in `judged_on`."""
        component, k = self._worst_bin(judged_on)
        parts = (np.ones(1), residuals.answers(component), residuals.fitted_in(component))
        counts, seen, fitted = (self.totals(residuals, component, values)[0] for values in parts)
        if counts[k] == 0:
            return ""
        observed, expected = apart(100 * seen[k] / counts[k], 100 * fitted[k] / counts[k])
        return f"The observed share is {observed}% among rows that are fitted at {expected}%."

    def advice(self, is_high: bool, judged_on: ResponseResiduals) -> str:
        """Suggest another link, since the link turns the linear predictor into chances."""
        return ANOTHER_LINK

    @property
    def panel(self) -> Panel | None:
        """The function that draws observed shares against fitted chances."""
        return calibration_curve

    def expansions(self, is_high: bool, judged_on: ResponseResiduals) -> list[Expansion]:
        """Propose other links, chosen by whether the residuals are convex or concave in the fit."""
        component = self._worst_bin(judged_on)[0]
        return remedies.new_links(
            self.response, remedies.is_convex_in_the_fit(judged_on, component)
        )


def calibration_curve(canvas: Canvas) -> None:
    """Draw the observed shares against the fitted probabilities, for the worst category."""
    check = BinnedCalibration(canvas.response)
    residuals = canvas.residuals
    shown = check.worst(canvas.judged_on)
    curves = []
    component = check.components[shown]
    for other in check.components:
        counts = check.totals(residuals, other, np.ones(1))
        seen, fitted = (
            (check.totals(residuals, other, values) / np.maximum(counts, 1))
            for values in (residuals.answers(other), residuals.fitted_in(other))
        )
        # Each copy has a fit of its own, so its gaps are drawn about the data's.
        curves.append(fitted[0] + seen - fitted)
        if other is component:
            is_filled = counts[0] > 0
            x = fitted[0, counts[0] > 0]
    canvas.ax.plot(x[[0, -1]], x[[0, -1]], ":", color="0.4", linewidth=1)
    (canvas.ribbon if x.size > 1 else canvas.bars)(x, curves, shown, is_filled)
    of = f" of {component.label}" if component.label else ""
    canvas.finish(f"fitted probability{of}", "observed share", "Calibration")
