"""One variable as the built-in statistics see it: what stays fixed, and a stack of data sets."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from acss_ppl.arrays import Array, row_dot
from acss_ppl.residuals.quantiles import LARGE
from acss_ppl.statistics.given import Grouping
from acss_ppl.structure.kinds import Family

FITTED = "the fitted values"
MOST_COVARIATES = 50
"""The best of more would be mostly chance."""
_MOST_CHANNELS = 20
_LARGEST_SINGLE = 1e14
"""The squares of any number of such residuals still add up in single precision."""
_LEAST_VARIANCE_OF_A_COUNT = 0.1
"""Else one rare count, where the fit expects none, outweighs all the other rows."""


@dataclass(frozen=True, eq=False)
class Channel:
    """One series of residuals whose mean should be zero: of the variable, a column or a category."""

    label: str
    weights: Array
    """How much each entry says about the mean; zero for those of other columns."""
    fitted: Array
    """For a category, its probability."""
    categories: tuple[int, int] | None = None
    """The first and last that count as a yes."""


@dataclass(frozen=True, eq=False)
class Subject:
    """A tested variable, a latent level, or all tested variables together. Arrays are by entry."""

    name: str
    family: Family
    span: slice
    fitted: Array
    scale: Array
    fit_varies: bool
    known: Array
    """The columns on which the mean was fitted."""
    covariates: dict[str, Array]
    label_of: Callable[[int], str]
    unit: str = "row"
    groupings: tuple[Grouping, ...] = ()
    times: Array | None = None
    time_name: str = "time"
    series: Array | None = None
    """Where the variable holds several series side by side, which one each entry is in."""
    locations: Array | None = None
    columns: dict[str, Array] = field(default_factory=dict)
    """The entries of each column; the k-th of each belong to one row."""
    is_multivariate: bool = False
    has_given_covariates: bool = True

    @property
    def size(self) -> int:
        return self.fitted.size

    @property
    def dtype(self) -> type:
        return np.float32 if self.size >= LARGE else np.float64

    @property
    def is_discrete(self) -> bool:
        return self.family.kind not in ("real", "positive", "proportion", "latent")

    @cached_property
    def varying_covariates(self) -> dict[str, Array]:
        varying = [(name, values) for name, values in self.covariates.items() if varies(values)]
        return dict(varying[:MOST_COVARIATES])

    def predictors(self, fitted: Array | None = None) -> dict[str, Array]:
        """All along which a pattern may lie."""
        found = dict(self.varying_covariates)
        if self.times is not None and varies(self.times):
            found.setdefault(self.time_name, self.times.astype(float))
        fitted = self.fitted if fitted is None else fitted
        if self.fit_varies and varies(fitted):
            found[FITTED] = fitted
        return found

    def is_second_choice(self, name: str) -> bool:
        """Whether it is the fit itself, or a column of the model's that has no coefficient."""
        if self.has_given_covariates or name not in self.covariates:
            return name == FITTED
        alike = standardise(self.known.T) @ standardise(self.covariates[name][None])[0]
        return not np.any(np.abs(alike) > 0.999 * self.size)

    @cached_property
    def column_of(self) -> Array:
        """Zero throughout, unless the columns are different quantities."""
        codes = np.zeros(self.size, int)
        for k, entries in enumerate(self.columns.values() if self.is_multivariate else ()):
            codes[entries] = k
        return codes

    @cached_property
    def channels(self) -> list[Channel]:
        kind = self.family.kind
        if kind == "categorical":
            return self.category_channels
        if kind == "binary" and not self.family.is_conditional:
            return [_yes_or_no("", self.fitted, (1, 1))]
        weights = self.scale if kind in ("trials", "multinomial") else np.ones(self.size)
        if self.is_multivariate and 1 < len(self.columns) <= _MOST_CHANNELS:
            return [
                Channel(f"column {label}", weights * (self.column_of == k), self.fitted)
                for k, label in enumerate(self.columns)
            ]
        return [Channel("", weights, self.fitted)]

    @cached_property
    def category_channels(self) -> list[Channel]:
        """For ordinal data each split into low and high; for unordered data each common category."""
        shares = self.family.probabilities
        if shares is None or self.family.kind == "multinomial":
            return self.channels
        last = shares.shape[1] - 1
        if self.family.kind == "ordinal":
            cuts = np.unique(np.linspace(1, last, _MOST_CHANNELS).round().astype(int))
            return [
                _yes_or_no(f"categories {k} and above", shares[:, k:].sum(axis=1), (k, last))
                for k in cuts
            ]
        common = np.sort(np.argsort(-shares.sum(axis=0))[:_MOST_CHANNELS])
        return [_yes_or_no(f"category {k}", shares[:, k], (k, k)) for k in common]

    @cached_property
    def pearson_scale(self) -> Array:
        floor = np.sqrt(_LEAST_VARIANCE_OF_A_COUNT) if self.is_discrete else 0
        return np.maximum(self.scale, floor)


def _yes_or_no(label: str, chance: Array, categories: tuple[int, int]) -> Channel:
    chance = np.clip(chance, 1e-9, 1 - 1e-9)
    return Channel(label, np.sqrt(chance * (1 - chance)), chance, categories)


def varies(values: Array) -> bool:
    return bool(np.ptp(values) > 1e-9 * np.abs(values).max())


def standardise(values: Array) -> Array:
    """Each row to mean 0 and variance 1."""
    centred = values - values.mean(axis=1, keepdims=True)
    deviation = np.sqrt(row_dot(centred, centred) / values.shape[1])
    centred /= np.maximum(deviation, 1e-30)[:, None]
    return centred


Adjustment = Callable[[Array], Array]


class Evidence:
    """A stack of data sets of one subject, one a row."""

    def __init__(
        self,
        subject: Subject,
        x: Array,
        scores: Callable[[], Array],
        adjust: Adjustment = lambda residuals: residuals,
    ) -> None:
        self.subject = subject
        self.x = x
        self._scores = scores
        self._adjust = adjust
        self._made: dict[object, Array] = {}

    def after(self, adjust: Adjustment) -> Evidence:
        """With every kind of residual adjusted, as mending one fault would adjust it."""
        return Evidence(self.subject, self.x, self._scores, adjust)

    def _once(self, key: object, make: Callable[[], Array]) -> Array:
        # Before Python 3.12, cached_property would make all threads wait for one lock.
        if key not in self._made:
            self._made[key] = make()
        return self._made[key]

    def _residuals(self, key: object, make: Callable[[], Array]) -> Array:
        dtype = self.subject.dtype
        largest = _LARGEST_SINGLE if dtype is np.float32 else np.inf
        return self._once(
            key, lambda: self._adjust(make()).clip(-largest, largest).astype(dtype, copy=False)
        )

    @property
    def scores(self) -> Array:
        return self._residuals("scores", self._scores)

    @property
    def pearson(self) -> Array:
        subject = self.subject
        if subject.family.is_conditional and subject.family.kind != "multinomial":
            return self.scores
        return self._residuals("pearson", lambda: (self.x - subject.fitted) / subject.pearson_scale)

    @property
    def standardised(self) -> Array:
        return self._once("standardised", lambda: standardise(self.scores))

    @property
    def squares(self) -> Array:
        return self._once("squares", lambda: np.square(self.standardised))

    @property
    def sizes(self) -> Array:
        return self._once("sizes", lambda: standardise(np.abs(self.standardised)))

    def of(self, channel: Channel) -> Array:
        """Residuals of variance near 1. A category's need no randomising, which would cost power."""
        if channel.categories is not None:
            return self._residuals(
                channel, lambda: (self.answers(channel) - channel.fitted) / channel.weights
            )
        if self.subject.family.kind == "multinomial":
            return self._once("tallies", lambda: standardise(self.pearson))
        return self.standardised

    def answers(self, channel: Channel) -> Array:
        assert channel.categories is not None
        return (self.x >= channel.categories[0]) & (self.x <= channel.categories[1])

    @property
    def signals(self) -> list[Array]:
        """Standardised residuals to be summed over groups or neighbours."""
        channels = self.subject.channels
        if channels[0].categories is None:
            return [self.of(channels[0])]
        return [standardise(self.of(channel) * channel.weights) for channel in channels]
