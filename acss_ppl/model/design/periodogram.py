"""The periodogram of residuals in time, from which a season's period is read.

With the residuals summed at each step t of time's grid, and zeros in its gaps, the power at frequency ω
is |Σₜ rₜ exp(−iωt)|². Each power is divided by the mean of its neighbours, since autocorrelation alone
raises a whole band of them.
"""

from __future__ import annotations

import numpy as np
from scipy import fft, ndimage, sparse

from acss_ppl.base.arrays import Array
from acss_ppl.model.design.variables import Time

MIN_TIMES = 24
_MIN_CYCLES = 3
_PADDING = 4
"""The number of frequencies tried for each Fourier frequency."""
_BINS_OF_A_PEAK = 2
_MIN_BINS_AROUND = 8
_WHOLE_WITHIN = 0.4
"""In Fourier bins. A peak so near a whole number of steps cannot be told from it."""
_MAX_SHARE_UNSEEN = 0.35
"""Of a cycle. Missing weekends hide less of a week, and missing alternate cycles hide a half."""


class Periodogram:
    """That of any residuals at these times.

    Attributes
    ----------
    periods
        Those that are tried, in steps, from the longest.
    """

    def __init__(self, time: Time) -> None:
        self._time = time
        steps = time.steps
        self._n_steps = int(steps.max()) + 1
        # Dividing a step's sum by the root of its number of rows gives all steps one variance.
        weights = np.bincount(steps)[steps] ** -0.5
        self._to_steps = sparse.csr_array((weights, (np.arange(steps.size), steps)))
        self._length = fft.next_fast_len(_PADDING * self._n_steps, real=True)
        # Frequencies are counted on the padded grid. Those of fewer than `_MIN_CYCLES` cycles are
        # skipped.
        self._first = _MIN_CYCLES * _PADDING
        self._reach = _PADDING * max(_MIN_BINS_AROUND, self._n_steps // 20)
        self.periods = self._length / np.arange(self._first, self._length // 2 + 1)

    def peaks(self, residuals: Array) -> Array:
        """Return each power over its surroundings, of shape (data sets, periods)."""
        series = (residuals - residuals.mean(axis=1, keepdims=True)) @ self._to_steps
        series /= np.maximum(series.std(axis=1, keepdims=True), 1e-30)
        power = np.abs(fft.rfft(series, self._length)) ** 2
        own_reach = _BINS_OF_A_PEAK * _PADDING
        wide, narrow = (
            ndimage.uniform_filter1d(power, 2 * reach + 1, mode="mirror") * (2 * reach + 1)
            for reach in (self._reach, own_reach)
        )
        surroundings = (wide - narrow) / (2 * (self._reach - own_reach))
        return (power / np.maximum(surroundings, 1e-9))[:, self._first :]

    def period(self, residuals: Array) -> float:
        """Return the period of one data set's highest peak, in time's own units.

        Where every other cycle is missing, as with alternate years, the peak can lie at twice the true
        period. The data then show only half of that cycle, so it is halved.
        """
        in_steps = self.periods[self.peaks(residuals[None])[0].argmax()]
        phases = np.unique(self._time.steps % in_steps)
        widest_gap = np.diff(phases, append=phases[0] + in_steps).max()
        if widest_gap - 1 > _MAX_SHARE_UNSEEN * in_steps:
            in_steps /= 2
        period = in_steps * self._time.step
        wholes = (
            [round(period)] if self._time.grid_step is None else [round(in_steps) * self._time.step]
        )
        wholes += [365.25] if self._time.unit == "days" else []
        bin_width = 1 / (self._n_steps * self._time.step)
        for whole in reversed(wholes):
            if whole and abs(1 / period - 1 / whole) < _WHOLE_WITHIN * bin_width:
                return float(f"{whole:.10g}")
        return float(f"{period:.4g}")
