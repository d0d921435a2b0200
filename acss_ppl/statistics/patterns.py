"""Statistics that look for a pattern along the covariates or the fitted values."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import combinations

import numpy as np
from scipy import linalg, sparse

from acss_ppl.arrays import Array
from acss_ppl.statistics.check import SHAPE, Check
from acss_ppl.statistics.dependence import Timeline
from acss_ppl.statistics.subject import Channel, Evidence, Subject

_MOST_INTERACTING = 10
"""The first so many covariates make 45 pairs."""
_LEAST_LEAD = 0.5
_LEAD_SHARE = 0.15
"""The fitted values or an exposure are named before a covariate only if so much clearer, in z."""
PREVIOUS = "the previous residuals' size"
_LAGS_OF_SIZE = 3
_MOST_BINS = 8
_FEWEST_ROWS_A_BIN = 10


def ranks_of(values: Array) -> Array:
    """Between -1 and 1. No far-out row can dominate them."""
    _, codes, counts = np.unique(values, return_inverse=True, return_counts=True)
    return ((2 * counts.cumsum() - counts + 1) / (values.size + 1) - 1)[codes]


def bins_of(values: Array, weights: Array) -> sparse.csr_array:
    """Entries by bins of about equal size, holding each entry's weight. Ties share a bin."""
    used = np.flatnonzero(weights)
    count = int(np.clip(used.size // _FEWEST_ROWS_A_BIN, 2, _MOST_BINS))
    codes = np.unique((ranks_of(values[used]) + 1) * count // 2, return_inverse=True)[1]
    return sparse.csr_array((weights[used], (used, codes)), shape=(values.size, codes.max() + 1))


@dataclass(frozen=True, eq=False)
class Place:
    """Where a pattern may lie, with the shapes that it may take there."""

    names: tuple[str, ...]
    channel: Channel
    shapes: Sequence[Array]


class _Projection(Check):
    """The largest projection of the residuals on a shape, less what the model has fitted."""

    def __init__(self, subject: Subject) -> None:
        super().__init__(subject)
        self.places: list[Place] = []
        """For each part. Its shapes are kept only as directions."""
        self._directions: dict[Channel, Array] = {}
        for channel in self.channels():
            basis = self._basis(channel)
            directions = []
            for place in self.candidates(channel):
                shapes = np.array(place.shapes) * channel.weights
                left = shapes - (shapes @ basis) @ basis.T
                norms = np.linalg.norm(left, axis=1)
                is_new = norms > 1e-6 * np.linalg.norm(shapes, axis=1)
                directions += list((left[is_new] / norms[is_new, None]).astype(subject.dtype))
                self.places += [Place(place.names, channel, ())] * int(is_new.sum())
            self._directions[channel] = np.array(directions, subject.dtype).reshape(
                -1, subject.size
            )

    @property
    def is_empty(self) -> bool:
        return not self.places

    def channels(self) -> Sequence[Channel]:
        return self.subject.channels

    def candidates(self, channel: Channel) -> Iterator[Place]:
        raise NotImplementedError

    def known(self) -> Array:
        return self.subject.known

    def residuals(self, evidence: Evidence, channel: Channel) -> Array:
        return evidence.of(channel)

    def _basis(self, channel: Channel) -> Array:
        known = self.known()
        columns = np.ones((self.subject.size, 1))
        if 0 < known.shape[1] < np.count_nonzero(channel.weights) / 2:
            centred = known - known.mean(axis=0)
            columns = np.hstack(
                [columns, centred / np.maximum(np.abs(centred).max(axis=0), 1e-300)]
            )
        return linalg.orth(columns * channel.weights[:, None])

    def parts(self, evidence: Evidence) -> Array:
        return np.hstack(
            [
                np.abs(self.residuals(evidence, channel) @ directions.T)
                for channel, directions in self._directions.items()
            ]
        )

    def worst(self, evidence: Evidence) -> int:
        z = self.parts(evidence)[0]
        is_second = {p.names: self.subject.is_second_choice(p.names[0]) for p in self.places}
        handicap = np.maximum(_LEAST_LEAD, _LEAD_SHARE * z)
        return int((z - handicap * [is_second[place.names] for place in self.places]).argmax())

    def where(self, evidence: Evidence) -> str:
        if not self.places:
            return ""
        place = self.places[self.worst(evidence)]
        return " × ".join(place.names) + f", for {place.channel.label}" * bool(place.channel.label)

    def _span_of_the_worst(self, evidence: Evidence) -> Array:
        """Orthonormal columns for all the shapes at the worst place."""
        names = self.places[self.worst(evidence)].names
        every = [row for directions in self._directions.values() for row in directions]
        chosen = [
            row for row, place in zip(every, self.places, strict=False) if place.names == names
        ]
        return linalg.orth(np.array(chosen).T)

    def mended(self, evidence: Evidence) -> Evidence:
        span = self._span_of_the_worst(evidence)
        return evidence.after(lambda values: values - (values @ span) @ span.T)

    @property
    def brings(self) -> Sequence[str]:
        if self.subject.family.kind in ("binary", "ordinal"):
            return (*SHAPE, "dispersion", "unequal_variance", "calibration")
        return ("zeros", "calibration")


class Trend(_Projection):
    name = "trend"

    def candidates(self, channel: Channel) -> Iterator[Place]:
        for name, values in self.subject.predictors(channel.fitted).items():
            centred = values - values.mean()
            yield Place((name,), channel, [centred, centred**2, ranks_of(values) ** 2])


class Interaction(_Projection):
    name = "interaction"

    def _interacting(self) -> dict[str, Array]:
        first = list(self.subject.varying_covariates.items())[:_MOST_INTERACTING]
        return {name: values - values.mean() for name, values in first}

    def known(self) -> Array:
        return np.column_stack([self.subject.known, *self._interacting().values()])

    def candidates(self, channel: Channel) -> Iterator[Place]:
        for (a, first), (b, second) in combinations(self._interacting().items(), 2):
            yield Place((a, b), channel, [first * second])


class CategorySlopes(_Projection):
    """A covariate's effect on each category, or each split of ordered ones, taken alone."""

    name = "category_slopes"

    def channels(self) -> Sequence[Channel]:
        if self.subject.family.probabilities is None:
            raise ValueError("The statistic 'category_slopes' is for categorical or ordinal data.")
        return self.subject.category_channels

    def known(self) -> Array:
        return self.subject.known[:, :0]

    def candidates(self, channel: Channel) -> Iterator[Place]:
        for name, values in self.subject.varying_covariates.items():
            yield Place((name,), channel, [values - values.mean()])


class UnequalVariance(_Projection):
    name = "unequal_variance"

    def __init__(self, subject: Subject) -> None:
        super().__init__(subject)
        self.timeline = None if subject.times is None else Timeline.of(subject)[0]
        if self.timeline is not None:
            self.places.append(Place((PREVIOUS,), next(iter(self._directions)), ()))

    def channels(self) -> Sequence[Channel]:
        return [Channel("", np.ones(self.subject.size), self.subject.fitted)]

    def known(self) -> Array:
        return self.subject.known[:, :0]

    def candidates(self, channel: Channel) -> Iterator[Place]:
        for name, values in self.subject.predictors().items():
            ranks = ranks_of(values)
            yield Place((name,), channel, [ranks, ranks**2])

    def residuals(self, evidence: Evidence, channel: Channel) -> Array:
        return evidence.sizes

    def parts(self, evidence: Evidence) -> Array:
        along = super().parts(evidence)
        if self.timeline is None:
            return along
        lagged = self.timeline.correlations(evidence.sizes, _LAGS_OF_SIZE)
        z = lagged @ np.sqrt(self.timeline.pairs[:_LAGS_OF_SIZE] / lagged.shape[1])
        return np.column_stack([along, z])

    def mended(self, evidence: Evidence) -> Evidence:
        timeline = self.timeline
        if timeline is not None and self.places[self.worst(evidence)].names == (PREVIOUS,):

            def calmed(values: Array) -> Array:
                sizes = np.abs(values)
                past = sum(timeline.earlier(sizes, lag + 1) for lag in range(_LAGS_OF_SIZE))
                return values / (past / _LAGS_OF_SIZE + sizes.mean(axis=1, keepdims=True))

            return evidence.after(calmed)
        span = self._span_of_the_worst(evidence)

        def evened(values: Array) -> Array:
            # Fisher scoring for a spread that is log-linear in the shapes.
            for _ in range(4):
                sizes = np.abs(values)
                excess = sizes / np.maximum(sizes.mean(axis=1, keepdims=True), 1e-30) - 1
                values = values * np.exp(-np.clip((excess @ span) @ span.T, -1, 1))
            return values

        return evidence.after(evened)

    @property
    def brings(self) -> Sequence[str]:
        return ("zeros",)


class BinnedCalibration(Check):
    """Hosmer and Lemeshow's χ², for each bin of the fitted probability, in the worst category."""

    name = "calibration"

    def __init__(self, subject: Subject) -> None:
        super().__init__(subject)
        channels = subject.category_channels
        if channels[0].categories is None:
            raise ValueError(
                "The statistic 'calibration' is for yes/no, ordinal or categorical data."
            )
        self.bins = {channel: bins_of(channel.fitted, channel.weights) for channel in channels}

    def _by_bin(self, evidence: Evidence, channel: Channel) -> Array:
        bins = self.bins[channel]
        return (evidence.of(channel) @ bins) ** 2 / np.maximum((bins**2).sum(axis=0), 0.25)

    def parts(self, evidence: Evidence) -> Array:
        return np.column_stack([self._by_bin(evidence, c).mean(axis=1) for c in self.bins])

    def where(self, evidence: Evidence) -> str:
        channel = list(self.bins)[self.worst(evidence)]
        inside = self.bins[channel][:, [self._by_bin(evidence, channel)[0].argmax()]].nonzero()[0]
        chances = channel.fitted[inside]
        label = f", for {channel.label}" * bool(channel.label)
        return f"probabilities {chances.min():.2f} to {chances.max():.2f}{label}"

    @property
    def brings(self) -> Sequence[str]:
        return (*SHAPE, "dispersion", "unequal_variance")
