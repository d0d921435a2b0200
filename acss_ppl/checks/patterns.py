"""Statistics that look for a pattern along the covariates or the fitted values."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations, product

import numpy as np
from scipy import linalg

from acss_ppl.base.arrays import Array, row_dot
from acss_ppl.checks.check import SHAPE, ZEROS, Check
from acss_ppl.checks.dependence import Timeline
from acss_ppl.checks.evidence import Adjustment, Evidence, ranks_of
from acss_ppl.checks.subject import FITTED, Channel, Subject, first_terms

_MOST_INTERACTING, _MOST_LEVELS_INTERACTING = 10, 12
"""The first so many covariates make 45 pairs. A factor is one, and acts through its commonest levels."""
_LEAST_LEAD = 0.5
_LEAD_SHARE = 0.15
"""The fitted values or an exposure are named before a covariate only if so much clearer, in z."""
Candidate = tuple[tuple[str, ...], Array]
PREVIOUS = "the previous residuals' size"
_LAGS_OF_SIZE = 3
_MOST_BINS = 8
_FEWEST_ROWS_A_BIN = 10


@dataclass(frozen=True, eq=False)
class Place:
    """Where a pattern may lie, and in which of the statistic's shapes."""

    names: tuple[str, ...]
    channel: Channel
    shape: int = 0


class _Projection(Check):
    """The largest projection of the residuals on a shape, less what the model has fitted."""

    is_signed: Array | bool = True

    def __init__(self, subject: Subject) -> None:
        super().__init__(subject)
        self.places: list[Place] = []
        """For each part."""
        self._bases = {channel: self._basis(channel) for channel in self.channels()}
        self._directions: dict[Channel, Array] = {}
        for channel in self._bases:
            directions = []
            for names, values in self.candidates(channel):
                for k, (direction,) in enumerate(self._along(channel, values[None], None)):
                    if direction.any() or (names == (FITTED,) and subject.has_fitted_effects):
                        directions.append(direction)
                        self.places.append(Place(names, channel, k))
            self._directions[channel] = np.array(directions, subject.dtype).reshape(
                -1, subject.size
            )

    def _along(self, channel: Channel, values: Array, ranks: Array | None) -> Array:
        """Shapes by rows of `values` by entries: unit directions, or zero where one is already fitted."""
        shapes = np.array(self.shapes(values, lambda: ranks_of(values) if ranks is None else ranks))
        shapes *= channel.weights
        left = shapes - (shapes @ self._bases[channel]) @ self._bases[channel].T
        norms = np.sqrt(row_dot(left, left))
        is_new = norms > 1e-6 * np.sqrt(row_dot(shapes, shapes))
        left *= (is_new / np.maximum(norms, 1e-300))[..., None]
        return left.astype(self.subject.dtype, copy=False)

    def _along_own_fits(self, evidence: Evidence, channel: Channel) -> Array:
        return self._along(channel, evidence.fitted_in(channel), evidence.ranks_in(channel))

    @property
    def is_empty(self) -> bool:
        return not self.places

    @property
    def skipped(self) -> list[str]:
        return self.subject.skipped_covariates

    def channels(self) -> Sequence[Channel]:
        return self.subject.channels

    def predictors(self, channel: Channel) -> dict[str, Array]:
        return self.subject.predictors(channel.fitted)

    def candidates(self, channel: Channel) -> Iterator[Candidate]:
        for name, values in self.predictors(channel).items():
            yield (name,), values

    def shapes(self, values: Array, ranks: Callable[[], Array]) -> list[Array]:
        return [values - values.mean(axis=-1, keepdims=True)]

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

    def measure(self, evidence: Evidence) -> Array:
        found = []
        for channel, directions in self._directions.items():
            residuals = self.residuals(evidence, channel)
            found.append(residuals @ directions.T)
            places = [place for place in self.places if place.channel is channel]
            own = [k for k, place in enumerate(places) if place.names == (FITTED,)]
            if own and evidence.has_own_fits:
                along = row_dot(self._along_own_fits(evidence, channel), residuals)
                found[-1][:, own] = along[[places[k].shape for k in own]].T
        return np.hstack(found)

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

    def _onto_the_worst(self, evidence: Evidence) -> Adjustment:
        """Projects residuals on all the shapes at the worst place."""
        names = self.places[self.worst(evidence)].names
        if names == (FITTED,) and evidence.has_own_fits:
            rows = np.concatenate([self._along_own_fits(evidence, each) for each in self._bases])
        else:
            every = np.concatenate(list(self._directions.values()))
            rows = every[[place.names == names for place in self.places[: len(every)]], None]
        shapes = rows.swapaxes(0, 1).astype(float)
        inverse = np.linalg.pinv(shapes @ shapes.mT, 1e-9, hermitian=True)
        return lambda values: (values[:, None] @ shapes.mT @ inverse @ shapes)[:, 0]

    def mended(self, evidence: Evidence) -> Evidence:
        onto = self._onto_the_worst(evidence)
        return evidence.after(lambda values: values - onto(values))

    @property
    def implies(self) -> Sequence[str]:
        if self.subject.family.kind in ("binary", "ordinal"):
            return (*SHAPE, "dispersion", "unequal_variance", "calibration")
        return (*ZEROS, "calibration")


class Trend(_Projection):
    name = "trend"

    def shapes(self, values: Array, ranks: Callable[[], Array]) -> list[Array]:
        (centred,) = super().shapes(values, ranks)
        return [centred, centred**2, ranks() ** 2]


class Interaction(_Projection):
    name = "interaction"

    @cached_property
    def _search(self) -> tuple[list[dict[str, Array]], list[str]]:
        return first_terms(self.subject.terms, _MOST_INTERACTING, _MOST_LEVELS_INTERACTING)

    @property
    def skipped(self) -> list[str]:
        return self._search[1]

    def known(self) -> Array:
        columns = [values for term in self._search[0] for values in term.values()]
        return np.column_stack([self.subject.known, *columns])

    def candidates(self, channel: Channel) -> Iterator[Candidate]:
        for one, other in combinations(self._search[0], 2):
            for (a, first), (b, second) in product(one.items(), other.items()):
                yield (a, b), (first - first.mean()) * (second - second.mean())


class CategorySlopes(_Projection):
    """A covariate's effect on each category, or each split of ordered ones, taken alone."""

    name = "category_slopes"

    def channels(self) -> Sequence[Channel]:
        if self.subject.family.probabilities is None:
            raise ValueError("The statistic 'category_slopes' is for categorical or ordinal data.")
        return self.subject.category_channels

    def known(self) -> Array:
        return self.subject.known[:, :0]

    def predictors(self, channel: Channel) -> dict[str, Array]:
        return self.subject.varying_covariates


class UnequalVariance(_Projection):
    name = "unequal_variance"
    looks_back = True
    """Whether it also looks for runs of large residuals in time."""

    def __init__(self, subject: Subject) -> None:
        super().__init__(subject)
        has_runs = self.looks_back and subject.times is not None
        self.timeline = Timeline.of(subject)[0] if has_runs else None
        if self.timeline is not None:
            self.places.append(Place((PREVIOUS,), next(iter(self._directions))))
            self.is_signed = np.array([place.names != (PREVIOUS,) for place in self.places])

    def channels(self) -> Sequence[Channel]:
        return [Channel("", np.ones(self.subject.size), self.subject.fitted)]

    def known(self) -> Array:
        return self.subject.known[:, :0]

    def shapes(self, values: Array, ranks: Callable[[], Array]) -> list[Array]:
        return [found := ranks(), found**2]

    def residuals(self, evidence: Evidence, channel: Channel) -> Array:
        return evidence.sizes

    def measure(self, evidence: Evidence) -> Array:
        along = super().measure(evidence)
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
        onto = self._onto_the_worst(evidence)

        def standardized(values: Array) -> Array:
            # Fisher scoring for a spread that is log-linear in the shapes.
            for _ in range(4):
                sizes = np.abs(values)
                excess = sizes / np.maximum(sizes.mean(axis=1, keepdims=True), 1e-30) - 1
                values = values * np.exp(-np.clip(onto(excess), -1, 1))
            return values

        return evidence.after(standardized)

    @property
    def implies(self) -> Sequence[str]:
        return ZEROS


class BinnedCalibration(Check):
    """Hosmer and Lemeshow's χ², for each bin of the fitted probability, in the worst category."""

    name = "calibration"
    is_signed = True

    def __init__(self, subject: Subject) -> None:
        super().__init__(subject)
        channels = subject.category_channels
        if channels[0].categories is None:
            raise ValueError(
                "The statistic 'calibration' is for yes/no, ordinal or categorical data."
            )
        self.channels = channels
        self.n_bins = int(np.clip(subject.size // _FEWEST_ROWS_A_BIN, 2, _MOST_BINS))

    def bins(self, evidence: Evidence, channel: Channel) -> Array:
        """Of about equal size, by each data set's own fit. Ties share a bin, so some may be empty."""
        return ((evidence.ranks_in(channel) + 1) * self.n_bins // 2).astype(np.intp)

    def totals(self, evidence: Evidence, channel: Channel, values: Array) -> Array:
        """Data sets by bins."""
        count = len(evidence.x)
        cells = self.bins(evidence, channel) + self.n_bins * np.arange(count)[:, None]
        weights = np.broadcast_to(values, cells.shape).ravel()
        return np.bincount(cells.ravel(), weights, count * self.n_bins).reshape(count, -1)

    def measure(self, evidence: Evidence) -> Array:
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

    def where(self, evidence: Evidence) -> str:
        worst, measures = self.worst(evidence), self.measure(evidence)
        z = (self.adjusted(measures, evidence.stack.summary) * (measures != 0))[0]
        channel, worst_bin = (
            self.channels[worst],
            np.abs(z.reshape(-1, self.n_bins)[worst]).argmax(),
        )
        chances = evidence.fitted_in(channel)[0, self.bins(evidence, channel)[0] == worst_bin]
        label = f", for {channel.label}" * bool(channel.label)
        return (
            f"probabilities {chances.min():.2f} to {chances.max():.2f}{label}"
            if chances.size
            else ""
        )

    @property
    def implies(self) -> Sequence[str]:
        return (*SHAPE, "dispersion", "unequal_variance")
