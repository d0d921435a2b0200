"""Whether fitted probabilities come true as often as they say."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from acss_ppl.base.arrays import Array
from acss_ppl.checks.canvas import Canvas, Panel
from acss_ppl.checks.check import SHAPE, Check
from acss_ppl.checks.residuals import ResponseResiduals
from acss_ppl.checks.response import CheckedResponse, ScoreComponent
from acss_ppl.checks.words import ANOTHER_LINK, apart

_MOST_BINS = 8
_FEWEST_ROWS_A_BIN = 10


class BinnedCalibration(Check):
    """Hosmer and Lemeshow's χ², for each bin of the fitted probability, in the worst category."""

    name = "calibration"
    is_signed = True

    @classmethod
    def applies(cls, subject: CheckedResponse) -> bool:
        return subject.fit_varies and subject.category_channels[0].categories is not None

    def __init__(self, subject: CheckedResponse) -> None:
        super().__init__(subject)
        channels = subject.category_channels
        if channels[0].categories is None:
            raise ValueError(
                "The statistic 'calibration' is for yes/no, ordinal or categorical data."
            )
        self.channels = channels
        self.n_bins = int(np.clip(subject.size // _FEWEST_ROWS_A_BIN, 2, _MOST_BINS))

    def bins(self, evidence: ResponseResiduals, channel: ScoreComponent) -> Array:
        """Of about equal size, by each data set's own fit. Ties share a bin, so some may be empty."""
        return ((evidence.ranks_in(channel) + 1) * self.n_bins // 2).astype(np.intp)

    def totals(self, evidence: ResponseResiduals, channel: ScoreComponent, values: Array) -> Array:
        """Data sets by bins."""
        count = len(evidence.x)
        cells = self.bins(evidence, channel) + self.n_bins * np.arange(count)[:, None]
        weights = np.broadcast_to(values, cells.shape).ravel()
        return np.bincount(cells.ravel(), weights, count * self.n_bins).reshape(count, -1)

    def measure(self, evidence: ResponseResiduals) -> Array:
        found = []
        for channel in self.channels:
            chances = evidence.fitted_in(channel)
            variance = self.totals(evidence, channel, chances * (1 - chances))
            gaps = self.totals(evidence, channel, evidence.of(channel) * channel.weights)
            found.append(gaps / np.sqrt(np.maximum(variance, 0.25)))
        return np.hstack(found)

    def sizes(self, measures: Array, summary: Array | None) -> Array:
        is_filled = (measures != 0).reshape(len(measures), -1, self.n_bins)
        squares = super().sizes(measures, summary).reshape(is_filled.shape) ** 2
        return np.sum(squares * is_filled, axis=2) / np.maximum(is_filled.sum(axis=2), 1)

    def _worst_bin(self, evidence: ResponseResiduals) -> tuple[ScoreComponent, int]:
        """Return the category and the bin that `where` and `size` both describe."""
        worst = self.worst(evidence)
        measures = self.measure(evidence)
        z_scores = (self.adjusted(measures, evidence.stack.summary) * (measures != 0))[0]
        return self.channels[worst], int(np.abs(z_scores.reshape(-1, self.n_bins)[worst]).argmax())

    def where(self, evidence: ResponseResiduals) -> str:
        channel, worst_bin = self._worst_bin(evidence)
        chances = evidence.fitted_in(channel)[0, self.bins(evidence, channel)[0] == worst_bin]
        label = f", for {channel.label}" if channel.label else ""
        return (
            f"probabilities {chances.min():.2f} to {chances.max():.2f}{label}"
            if chances.size
            else ""
        )

    @property
    def implies(self) -> Sequence[str]:
        return (*SHAPE, "dispersion", "unequal_variance")

    def size(self, evidence: ResponseResiduals, judged_on: ResponseResiduals) -> str:
        channel, k = self._worst_bin(judged_on)
        parts = (np.ones(1), evidence.answers(channel), evidence.fitted_in(channel))
        counts, seen, fitted = (self.totals(evidence, channel, values)[0] for values in parts)
        if counts[k] == 0:
            return ""
        own, usual = apart(100 * seen[k] / counts[k], 100 * fitted[k] / counts[k])
        return f"{own}% seen where {usual}% is fitted"

    def advice(self, is_high: bool, judged_on: ResponseResiduals) -> str:
        return f"The fitted probabilities do not match the observed shares. {ANOTHER_LINK}"

    @property
    def panel(self) -> Panel | None:
        return calibration_curve

    def view(self, judged_on: ResponseResiduals) -> object:
        """Another flag's curve may be of another category, so it is shared only if there is one."""
        return self.panel if len(self.channels) == 1 else (self.panel, self.worst(judged_on))


def calibration_curve(canvas: Canvas) -> None:
    check = BinnedCalibration(canvas.subject)
    evidence, shown, curves = canvas.evidence, check.worst(canvas.judged_on), []
    channel = check.channels[shown]
    for each in check.channels:
        counts = check.totals(evidence, each, np.ones(1))
        seen, fitted = (
            (check.totals(evidence, each, values) / np.maximum(counts, 1))
            for values in (evidence.answers(each), evidence.fitted_in(each))
        )
        # Each copy has a fit of its own, so its gaps are drawn about the data's.
        curves.append(fitted[0] + seen - fitted)
        if each is channel:
            is_filled, x = counts[0] > 0, fitted[0, counts[0] > 0]
    canvas.ax.plot(x[[0, -1]], x[[0, -1]], ":", color="0.4", linewidth=1)
    (canvas.ribbon if x.size > 1 else canvas.bars)(x, curves, shown, is_filled)
    of = f" of {channel.label}" if channel.label else ""
    canvas.finish(f"fitted probability{of}", "observed share", "Calibration")
