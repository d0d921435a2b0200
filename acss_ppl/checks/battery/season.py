"""Whether residuals, or the steps of a latent series, repeat with some period."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy import fft, linalg, ndimage, sparse

from acss_ppl.base.arrays import Array
from acss_ppl.checks.canvas import Canvas
from acss_ppl.checks.check import MINOR, ZEROS, Check
from acss_ppl.checks.residuals import ResponseResiduals
from acss_ppl.checks.response import CheckedResponse, standardise
from acss_ppl.checks.words import figure, gaps_of

_FEWEST_STEPS, _FEWEST_CYCLES, _PADDING = 24, 3, 4
_OWN_BINS, _LEAST_REACH = 2, 8
"""About a frequency, in Fourier bins: those that a peak covers, and those that it is held against."""
_HARMONICS = 3


class Season(Check):
    """The highest peak of the periodogram over its surroundings, which autocorrelation alone lifts too."""

    name = "season"
    argument = "order"
    share = MINOR
    is_of_dependence = True

    @classmethod
    def applies(cls, subject: CheckedResponse) -> bool:
        return subject.times is not None and subject.times.max() + 1 >= _FEWEST_STEPS

    def __init__(self, subject: CheckedResponse) -> None:
        super().__init__(subject)
        self.times = np.arange(subject.size) if subject.times is None else subject.times
        if (length := self.times.max() + 1) < _FEWEST_STEPS:
            raise ValueError(
                f"The statistic 'season' needs an order with {_FEWEST_STEPS} or more times."
            )
        weights = np.bincount(self.times)[self.times] ** -0.5
        self._to_times = sparse.csr_array((weights, (np.arange(subject.size), self.times)))
        self._length = fft.next_fast_len(_PADDING * length, real=True)
        self._first, self._reach = (
            _FEWEST_CYCLES * _PADDING,
            _PADDING * max(_LEAST_REACH, length // 20),
        )
        self.periods = self._length / np.arange(self._first, self._length // 2 + 1)

    def peaks(self, evidence: ResponseResiduals) -> Array:
        """Data sets by `periods`."""
        series = standardise(evidence.signals[0] @ self._to_times)
        power = np.abs(fft.rfft(series, self._length)) ** 2
        wide, own = (
            ndimage.uniform_filter1d(power, 2 * reach + 1, mode="mirror") * (2 * reach + 1)
            for reach in (self._reach, _OWN_BINS * _PADDING)
        )
        around = (wide - own) / (2 * (self._reach - _OWN_BINS * _PADDING))
        return (power / np.maximum(around, 1e-9))[:, self._first :]

    def measure(self, evidence: ResponseResiduals) -> Array:
        return np.log1p(self.peaks(evidence).max(axis=1, keepdims=True))

    def period(self, evidence: ResponseResiduals) -> float:
        """A whole number, if the peak cannot tell it from one."""
        found = self.periods[self.peaks(evidence)[0].argmax()]
        is_whole = abs(1 / found - 1 / round(found)) < 0.4 / (self.times.max() + 1)
        return float(round(found) if is_whole else found)

    def where(self, evidence: ResponseResiduals) -> str:
        return f"every {figure(self.period(evidence), 3)} steps"

    def _fitted(self, period: float, values: Array) -> Array:
        angles = 2 * np.pi / period * np.outer(self.times, np.arange(1, _HARMONICS + 1))
        waves = linalg.orth(np.hstack([np.sin(angles), np.cos(angles)]), 1e-6)
        return values @ waves @ waves.T

    def size(self, evidence: ResponseResiduals, judged_on: ResponseResiduals) -> str:
        gaps, unit = gaps_of(evidence)
        swing = np.ptp(self._fitted(self.period(judged_on), gaps[:1]))
        return f"{figure(swing)}{unit} from trough to peak, {self.where(judged_on)}"

    def advice(self, is_high: bool, judged_on: ResponseResiduals) -> str:
        whose = "Its steps" if self.subject.family.kind == "latent" else "The residuals"
        return f"{whose} repeat with this period. Add a season to the mean."

    def draw(self, canvas: Canvas) -> None:
        period = self.period(canvas.judged_on)
        count = int(np.clip(round(period), 2, 24))
        phases = np.floor(self.times % period / period * count + 1e-9).astype(int)
        cells = phases == np.unique(phases)[:, None]
        means = canvas.evidence.signals[0] @ cells.T / cells.sum(axis=1)
        canvas.bars(
            np.unique(phases) * period / count, [means], least=0.5 / np.sqrt(cells.sum(axis=1))
        )
        canvas.finish(f"step within a period of {figure(period, 3)}", "mean residual")

    def mended(self, evidence: ResponseResiduals) -> ResponseResiduals:
        period = self.period(evidence)
        return evidence.after(lambda values: values - self._fitted(period, values))

    @property
    def implies(self) -> Sequence[str]:
        return (*ZEROS, "autocorrelation")
