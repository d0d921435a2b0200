"""Whether residuals, or the steps of a latent series, repeat with some period."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy import linalg

from acss_ppl.base.arrays import Array
from acss_ppl.checks import remedies
from acss_ppl.checks.canvas import Canvas
from acss_ppl.checks.check import MINOR, ZEROS, Check
from acss_ppl.checks.residuals import ResponseResiduals
from acss_ppl.checks.response import CheckedResponse
from acss_ppl.checks.words import capitalized, figure, gaps_of, the_residuals
from acss_ppl.model.design.expansion import Expansion
from acss_ppl.model.design.periodogram import MIN_TIMES, Periodogram
from acss_ppl.model.design.terms import SEASON, term_of
from acss_ppl.model.design.variables import Time

_HARMONICS = 3


class Season(Check):
    """The highest peak of the periodogram over its surroundings, which autocorrelation alone raises too."""

    name = "season"
    argument = "order"
    share = MINOR
    is_of_dependence = True

    @classmethod
    def applies(cls, response: CheckedResponse) -> bool:
        """Tell whether the rows have at least `MIN_TIMES` times, enough for a periodogram."""
        return response.times is not None and response.times.max() + 1 >= MIN_TIMES

    def __init__(self, response: CheckedResponse) -> None:
        super().__init__(response)
        self.time = response.design.time or Time("time", np.arange(response.size, dtype=float))
        if self.time.ranks.max() + 1 < MIN_TIMES:
            raise ValueError(
                f"The statistic 'season' needs an order with {MIN_TIMES} or more times."
            )
        self.times = self.time.values - self.time.values.min()
        self._periodogram = Periodogram(self.time)

    def measure(self, residuals: ResponseResiduals) -> Array:
        """Return log(1 + h), of shape (data sets, 1), for the periodogram's highest relative peak h."""
        peaks = self._periodogram.peaks(residuals.signals[0])
        return np.log1p(peaks.max(axis=1, keepdims=True))

    def period(self, residuals: ResponseResiduals) -> float:
        """Return the period of the data's highest peak, in time's own units."""
        return self._periodogram.period(residuals.signals[0][0])

    def where(self, residuals: ResponseResiduals) -> str:
        """Give the period of the data's highest peak in words, after "every"."""
        return f"every {self.time.duration_in_words(self.period(residuals))}"

    def _fitted(self, period: float, values: Array) -> Array:
        """Project each row of `values` on the sines and cosines of `period` and its first harmonics."""
        angles = 2 * np.pi / period * np.outer(self.times, np.arange(1, _HARMONICS + 1))
        waves = linalg.orth(np.hstack([np.sin(angles), np.cos(angles)]), 1e-6)
        return values @ waves @ waves.T

    def problem(self, is_high: bool, judged_on: ResponseResiduals) -> str:
        """Say with which period the residuals `judged_on` repeat."""
        return f"{capitalized(the_residuals(self.response))} repeat {self.where(judged_on)}"

    def size(self, residuals: ResponseResiduals, judged_on: ResponseResiduals) -> str:
        """Give the range of the cycle that is fitted to the data's residuals, at the period of
        `judged_on`.
        """
        gaps, unit = gaps_of(residuals)
        swing = np.ptp(self._fitted(self.period(judged_on), gaps[:1]))
        return f"The cycle spans {figure(swing)}{unit} from trough to peak."

    def advice(self, is_high: bool, judged_on: ResponseResiduals) -> str:
        """Suggest a seasonal term with the period that `problem` names."""
        return "Add a season of that period to the mean."

    def draw(self, canvas: Canvas) -> None:
        """Draw the mean residual in 2 to 24 phases of the worst period, over the copies' band."""
        period = self.period(canvas.judged_on)
        count = int(np.clip(round(period / self.time.step), 2, 24))
        phases = np.floor(self.times % period / period * count + 1e-9).astype(int)
        cells = phases == np.unique(phases)[:, None]
        means = canvas.residuals.signals[0] @ cells.T / cells.sum(axis=1)
        canvas.bars(
            np.unique(phases) * period / count, [means], least=0.5 / np.sqrt(cells.sum(axis=1))
        )
        canvas.finish(
            f"time within a period of {self.time.duration_in_words(period)}", "mean residual"
        )

    def mended(self, residuals: ResponseResiduals) -> ResponseResiduals:
        """Return the residuals less their fitted cycle, at the period of the data's highest peak."""
        period = self.period(residuals)
        return residuals.after(lambda values: values - self._fitted(period, values))

    @property
    def implies(self) -> Sequence[str]:
        """The flags on zeros and autocorrelation, which a missing season can raise too."""
        return (*ZEROS, "autocorrelation")

    def expansions(self, is_high: bool, judged_on: ResponseResiduals) -> list[Expansion]:
        """Propose `season(t, period)`. A latent series' period is first put in the data's units of time."""
        response = self.response
        time = response.design.time
        period = self.period(judged_on)
        if response.family.kind == "latent":
            time = response.use.time if response.use else None
            period *= time.step if time else 1
        if time is None:
            return []
        return remedies.new_terms(response, [(term_of(time.name, SEASON, period),)])
