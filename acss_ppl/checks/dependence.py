"""Statistics of dependence between residuals: in time, and between columns."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import combinations

import numpy as np
import pandas as pd
from scipy import sparse

from acss_ppl.base.arrays import Array, row_dot
from acss_ppl.checks.check import ZEROS, Check, without
from acss_ppl.checks.evidence import Evidence
from acss_ppl.checks.ranks import distances
from acss_ppl.checks.subject import Subject, standardise

_LONGEST_LAG = 12
"""A year of months."""
_SHARE_OF_LATER_LAGS = 0.72
"""The best of eleven later lags, times this, passes the first lag's 5% point as often as it does."""


class Timeline:
    """Entries laid out in time, series after series. Entries at one time share a slot."""

    def __init__(self, times: Array, series: Array, within: str = "") -> None:
        self.within = within
        self.series = pd.factorize(series)[0]
        stamps, slot = np.unique(self.series * (times.max() + 1) + times, return_inverse=True)
        owner = stamps // (times.max() + 1)
        longest = int(np.bincount(owner).max())
        self.has_ties = stamps.size < times.size
        self.has_pairs = longest > 2
        self.n_lags = int(np.clip(longest // 3, 1, _LONGEST_LAG))
        # Empty slots between the series keep every lag within one.
        self._slot = slot + self.n_lags * (self.series + 1)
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
    def of(subject: Subject) -> list[Timeline]:
        """Within the groups; and across them too, if they take turns in one sequence."""
        times = np.arange(subject.size) if subject.times is None else subject.times
        series = np.zeros(subject.size, int) if subject.series is None else subject.series
        overall = Timeline(times, series)
        grouped = [
            Timeline(times, (grouping.codes + 1) * subject.size + series, grouping.name)
            for grouping in subject.groupings
        ]
        usable = sorted((line for line in grouped if line.has_pairs), key=lambda t: t.has_ties)
        if not usable:
            return [overall]
        changes = np.diff(usable[0].series[np.lexsort([times, series])]) != 0
        return usable[:1] + [overall] * bool(not overall.has_ties and changes.mean() > 0.5)

    @staticmethod
    def _products(slots: Array, n_lags: int) -> Array:
        lags = range(1, n_lags + 1)
        return np.column_stack([row_dot(slots[:, lag:], slots[:, :-lag]) for lag in lags])

    def correlations(self, values: Array, most_lags: int = _LONGEST_LAG) -> Array:
        """Data sets by lags: the mean correlation of two entries so many times apart."""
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
        """For each entry, the mean value `lag` times before it, or zero."""
        means = values @ self._to_slots / np.maximum(self._filled, 1)
        return means[:, self._slot - min(lag, self.n_lags)]


class Autocorrelation(Check):
    """The clearest correlation at any lag, with its sign. Later lags count for less."""

    name = "autocorrelation"
    alternative = "two-sided"
    is_signed = True

    def __init__(self, subject: Subject) -> None:
        super().__init__(subject)
        self.timelines = Timeline.of(subject)
        self.places = [(line, lag + 1) for line in self.timelines for lag in range(line.n_lags)]
        pairs = np.concatenate([line.pairs for line in self.timelines])
        self._shares = [1 if lag == 1 else _SHARE_OF_LATER_LAGS for _, lag in self.places]
        self._precisions = np.sqrt(pairs / pairs[0])

    def correlations(self, evidence: Evidence) -> Array:
        """Data sets by `places`."""
        return np.mean(
            [
                np.hstack([line.correlations(values) for line in self.timelines])
                for values in evidence.signals
            ],
            axis=0,
        )

    def measure(self, evidence: Evidence) -> Array:
        return self.correlations(evidence) * self._precisions

    def adjusted(self, measures: Array, summary: Array | None) -> Array:
        return super().adjusted(measures, summary) * self._shares

    def conclude(self, measures: Array, summary: Array | None) -> Array:
        weighted = self.adjusted(measures, summary)
        return weighted[np.arange(len(weighted)), np.abs(weighted).argmax(axis=1)]

    def clearness(self, evidence: Evidence) -> float:
        # With its sign the statistic has two modes, and so a misleading spread.
        return float(distances(self.parts(evidence).max(axis=1), "greater")[0])

    def where(self, evidence: Evidence) -> str:
        line, lag = self.places[self.worst(evidence)]
        return f"lag {lag}" + f" within {line.within}" * bool(line.within)

    def mended(self, evidence: Evidence) -> Evidence:
        line, lag = self.places[self.worst(evidence)]
        return evidence.after(lambda values: without(values, line.earlier(values, lag)))

    @property
    def implies(self) -> Sequence[str]:
        return ZEROS


class Correlation(Check):
    """The largest between two columns or variables; or their mean, scaled to the same noise."""

    name = "correlation"
    is_signed = True

    def __init__(self, subject: Subject) -> None:
        super().__init__(subject)
        if not subject.columns:
            raise ValueError(
                "The statistic 'correlation' needs several tested variables with the same rows, "
                "or one variable with several columns."
            )
        self.pairs = list(combinations(subject.columns, 2))
        self._entries = np.array(list(subject.columns.values()))

    def correlations(self, evidence: Evidence) -> Array:
        """Data sets by `pairs`."""
        count, length = self._entries.shape
        z = standardise(evidence.scores[:, self._entries].reshape(-1, length))
        z = z.reshape(-1, count, length)
        first, second = np.triu_indices(count, 1)
        # Two samples that were each sorted have no rows in common, whatever their lengths.
        steps = np.diff(evidence.x[:, self._entries], axis=-1)
        is_sorted = np.asarray((steps >= 0).all(axis=-1) | (steps <= 0).all(axis=-1))
        are_paired = ~(is_sorted[:, first] & is_sorted[:, second])
        return (z @ z.transpose(0, 2, 1))[:, first, second] / length * are_paired

    def measure(self, evidence: Evidence) -> Array:
        return self.correlations(evidence)

    def adjusted(self, measures: Array, summary: Array | None) -> Array:
        each = super().adjusted(measures, summary) * (measures != 0)  # Sorted pairs stay at zero.
        return np.column_stack([each, each.sum(axis=1) / np.sqrt(each.shape[1])])

    def where(self, evidence: Evidence) -> str:
        worst = self.worst(evidence)
        if worst == len(self.pairs):
            return "all columns" if self.subject.name else "all variables"
        return "columns " * bool(self.subject.name) + " and ".join(self.pairs[worst])
