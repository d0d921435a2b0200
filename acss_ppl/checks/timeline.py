"""Entries in time, for the checks that look along it."""

from __future__ import annotations

import numpy as np
import pandas as pd
from scipy import sparse

from acss_ppl.base.arrays import Array, row_dot
from acss_ppl.checks.response import CheckedResponse
from acss_ppl.model.design.variables import Time

_LONGEST_LAG = 12
"""A year of months."""
_MIN_SHARE_OF_NEIGHBOURS = 0.6
"""Where fewer of a series' gaps are one step, as between visits, a lag counts observations instead."""


class Timeline:
    """Entries laid out in time, series after series. Entries of one series at one time share a slot.

    Attributes
    ----------
    within
        The name of the grouping whose groups are the series; empty if there is none.
    series
        Each entry's series, from 0.
    has_ties, has_pairs
        Whether any slot has several entries, and whether some series has three or more times.
    pairs
        The number of pairs of entries at each of the lags 1 to `n_lags`, or 1 if there are none.
    """

    def __init__(
        self, times: Array, series: Array, within: str = "", is_on_a_grid: bool = False
    ) -> None:
        """Lay out whole-numbered `times`. If they are steps of a grid, its gaps stay as empty slots."""
        self.within = within
        self.series = pd.factorize(series)[0]
        # A stamp is one number for a series and a time, and `owner` is the series of each.
        stamps, slot = np.unique(self.series * (times.max() + 1) + times, return_inverse=True)
        owner = stamps // (times.max() + 1)
        longest = int(np.bincount(owner).max())
        self.has_ties = stamps.size < times.size
        self.has_pairs = longest > 2
        self.n_lags = int(np.clip(longest // 3, 1, _LONGEST_LAG))
        # Empty slots between the series keep every lag within one.
        self._slot = slot + self.n_lags * (self.series + 1)
        gaps = np.where(np.diff(owner) == 0, np.diff(stamps), 0)
        if is_on_a_grid and np.sum(gaps == 1) >= _MIN_SHARE_OF_NEIGHBOURS * np.count_nonzero(gaps):
            empty_slots = np.clip(gaps - 1, 0, self.n_lags)
            self._slot += np.append(0, empty_slots.cumsum())[slot]
        entries = np.arange(times.size)
        self._to_slots = sparse.csr_array((np.ones(times.size, np.float32), (entries, self._slot)))
        self._to_series = sparse.csr_array(
            (np.ones(times.size, np.float32), (entries, self.series))
        )
        self._filled = np.bincount(self._slot).astype(float)
        self._lengths = np.bincount(self.series)
        self.pairs = np.maximum(self._products(self._filled[None], self.n_lags)[0], 1)
        # Taking out a series' own mean leaves each pair in it this correlation, negated.
        shares = np.bincount(self._slot, self._lengths[self.series] ** -0.5)
        self._bias = self._products(shares[None], self.n_lags)[0] / self.pairs

    @staticmethod
    def of(response: CheckedResponse) -> list[Timeline]:
        """Return the timeline within the groups; and across them too, if they take turns in one sequence."""
        time = response.design.time or Time("time", np.arange(response.size, dtype=float))
        is_on_a_grid = time.grid_step is not None
        times = time.steps if is_on_a_grid else time.ranks
        series = np.zeros(response.size, int) if response.series is None else response.series
        overall = Timeline(times, series, is_on_a_grid=is_on_a_grid)
        grouped = [
            Timeline(
                times, (grouping.codes + 1) * response.size + series, grouping.name, is_on_a_grid
            )
            for grouping in response.groupings
            if not grouping.is_an_axis
        ]
        usable = sorted((line for line in grouped if line.has_pairs), key=lambda t: t.has_ties)
        if not usable:
            return [overall]
        # Groups take turns if the next entry in time is mostly of another group.
        changes = np.diff(usable[0].series[np.lexsort([times, series])]) != 0
        return [usable[0], overall] if not overall.has_ties and changes.mean() > 0.5 else usable[:1]

    @staticmethod
    def _products(slots: Array, n_lags: int) -> Array:
        """Return Σₜ xₜ xₜ₊ₖ along each row of `slots`, for k = 1 to `n_lags`; shape (rows, lags)."""
        lags = range(1, n_lags + 1)
        return np.column_stack([row_dot(slots[:, lag:], slots[:, :-lag]) for lag in lags])

    def correlations(self, values: Array, most_lags: int = _LONGEST_LAG) -> Array:
        """Return the mean correlation of two entries so many times apart, of shape (data sets, lags)."""
        n_lags = min(self.n_lags, most_lags)
        if self._lengths.size > 1:
            means = (values @ self._to_series / self._lengths).astype(values.dtype)
            values = values - means[:, self.series]
        variance = row_dot(values, values) / max(values.shape[1] - self._lengths.size, 1)
        if self.has_ties:
            slots = np.ascontiguousarray(values @ self._to_slots)
        else:
            slots = np.zeros((len(values), self._filled.size), values.dtype)
            slots[:, self._slot] = values
        covariances = self._products(slots, n_lags) / self.pairs[:n_lags]
        return covariances / np.maximum(variance, 1e-30)[:, None] + self._bias[:n_lags]

    def earlier(self, values: Array, lag: int) -> Array:
        """Return, for each entry, the mean value `lag` times before it, or zero."""
        means = values @ self._to_slots / np.maximum(self._filled, 1)
        return means[:, self._slot - min(lag, self.n_lags)]
