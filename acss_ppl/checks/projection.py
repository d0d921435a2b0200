"""Score tests: whether one argument of the distribution should follow a covariate, a factor or the fit.

A channel holds each row's score for one argument, such as the mean, the scale, the share of zeros or
a threshold. Its sum against a term, less what is fitted already, tests that term (Rao; Zeileis and
Hornik 2007). Scores are made from the residuals, so that models with no density have them too.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import ClassVar

import numpy as np
from scipy import linalg, special

from acss_ppl.base.arrays import Array, row_dot
from acss_ppl.checks.canvas import Canvas
from acss_ppl.checks.check import SHAPE, ZEROS, Check
from acss_ppl.checks.local_means import LocalMeans
from acss_ppl.checks.panels import by_label, draw_along, view_of
from acss_ppl.checks.residuals import Adjustment, ResponseResiduals, ranks_of
from acss_ppl.checks.response import FITTED, CheckedResponse, ScoreComponent
from acss_ppl.checks.words import figure, gaps_of, near, typical
from acss_ppl.model.design.terms import Term
from acss_ppl.model.design.variables import Grouping

_LEAST_LEAD, _LEAD_SHARE = 0.5, 0.15
"""The fitted values or an exposure are named before a covariate only if so much clearer, in z."""
_LEAST_NEW = 0.1
"""The part of a unit column that must be left, after what is fitted already, for it to be tested."""
_MOST_LEVELS = 60
"""Of a grouping that is taken as a factor. More would cost much, and each would say little."""


@dataclass(frozen=True, eq=False)
class Place:
    """A term along which a score may drift. One with several columns is tested as a whole."""

    names: tuple[str, ...]
    channel: ScoreComponent
    columns: tuple[int, ...] = ()
    """Among the measures."""
    shape: int = 0
    handicap: float = 0.0
    """In z. It keeps a rarer fault's place from diluting the search of the others."""
    factor: Grouping | None = None
    term: Term | None = None
    """The candidate term that it scores, where it is more than a variable itself."""


class Projection(Check):
    """The largest z score of any term."""

    is_signed: Array | bool = True
    tests_groupings: ClassVar[bool] = False
    """Whether groupings count as factors. The mean and the scale have checks of their own for those."""

    def __init__(self, subject: CheckedResponse) -> None:
        super().__init__(subject)
        self.places: list[Place] = []
        self._bases = {channel: self._basis(channel) for channel in self.channels()}
        self._directions: dict[ScoreComponent, Array] = {}
        self.n_columns = 0
        for channel in self._bases:
            found = [np.zeros((0, subject.size))]
            for place, directions in self._terms(channel):
                first, self.n_columns = self.n_columns, self.n_columns + len(directions)
                self.places.append(replace(place, columns=tuple(range(first, self.n_columns))))
                found.append(directions)
            self._directions[channel] = np.concatenate(found).astype(subject.dtype)

    def _terms(self, channel: ScoreComponent) -> Iterator[tuple[Place, Array]]:
        for names, values in self.candidates(channel):
            is_fit = names == (FITTED,)
            for k, direction in enumerate(self._along(channel, values[None], None)):
                if direction.any() or (is_fit and self.subject.has_fitted_effects):
                    yield Place(names, channel, shape=k), direction
        for place, columns in self.wholes(channel):
            directions = _new_directions(columns * channel.weights, self._bases[channel])
            if len(directions) > 1:
                yield place, directions.astype(self.subject.dtype, copy=False)

    def _along(self, channel: ScoreComponent, values: Array, ranks: Array | None) -> Array:
        """Shapes by rows of `values` by entries: unit directions, or zero where one is already fitted."""
        shapes = np.array(self.shapes(values, lambda: ranks_of(values) if ranks is None else ranks))
        shapes *= channel.weights
        left = shapes - (shapes @ self._bases[channel]) @ self._bases[channel].T
        norms = np.sqrt(row_dot(left, left))
        is_new = norms > 1e-6 * np.sqrt(row_dot(shapes, shapes))
        left *= (is_new / np.maximum(norms, 1e-300))[..., None]
        return left.astype(self.subject.dtype, copy=False)

    def _along_own_fits(self, evidence: ResponseResiduals, channel: ScoreComponent) -> Array:
        return self._along(channel, evidence.fitted_in(channel), evidence.ranks_in(channel))

    @property
    def is_empty(self) -> bool:
        return not self.places

    @property
    def is_absorbed(self) -> bool:
        """The model may hold every term already, as it does the mean of each of two arms."""
        return self.is_empty and any(next(self.candidates(c), None) for c in self._bases)

    @property
    def skipped(self) -> list[str]:
        return self.subject.skipped_covariates

    def channels(self) -> Sequence[ScoreComponent]:
        return self.subject.channels

    def predictors(self, channel: ScoreComponent) -> dict[str, Array]:
        return self.subject.predictors(channel.fitted)

    def candidates(self, channel: ScoreComponent) -> Iterator[tuple[tuple[str, ...], Array]]:
        for name, values in self.predictors(channel).items():
            yield (name,), values

    def wholes(self, channel: ScoreComponent) -> Iterator[tuple[Place, Array]]:
        """Terms of several columns, each column a row."""
        groupings = self.subject.groupings if self.tests_groupings else ()
        for factor in (*self.subject.factors, *groupings):
            if len(factor.labels) <= _MOST_LEVELS:
                indicators = factor.codes == np.arange(len(factor.labels))[:, None]
                yield Place((factor.name,), channel, factor=factor), indicators

    def shapes(self, values: Array, ranks: Callable[[], Array]) -> list[Array]:
        return [values - values.mean(axis=-1, keepdims=True)]

    def known(self) -> Array:
        return self.subject.known

    def residuals(self, evidence: ResponseResiduals, channel: ScoreComponent) -> Array:
        return evidence.of(channel)

    def _basis(self, channel: ScoreComponent) -> Array:
        known = self.known()
        columns = np.ones((self.subject.size, 1))
        if 0 < known.shape[1] < np.count_nonzero(channel.weights) / 2:
            centred = known - known.mean(axis=0)
            columns = np.hstack(
                [columns, centred / np.maximum(np.abs(centred).max(axis=0), 1e-300)]
            )
        return linalg.orth(columns * channel.weights[:, None])

    def measure(self, evidence: ResponseResiduals) -> Array:
        found = np.hstack(
            [self.residuals(evidence, c) @ each.T for c, each in self._directions.items()]
        )
        for channel in self._bases if evidence.has_own_fits else ():
            if own := [p for p in self.places if p.channel is channel and p.names == (FITTED,)]:
                along = row_dot(
                    self._along_own_fits(evidence, channel), self.residuals(evidence, channel)
                )
                found[:, [p.columns[0] for p in own]] = along[[p.shape for p in own]].T
        return found

    def sizes(self, measures: Array, summary: Array | None) -> Array:
        each, found = super().sizes(measures, summary), np.zeros((len(measures), len(self.places)))
        for k, place in enumerate(self.places):
            own = each[:, place.columns]
            found[:, k] = (
                own[:, 0] if own.shape[1] == 1 else _as_one_z(row_dot(own, own), own.shape[1])
            )
        return found - [place.handicap for place in self.places]

    def worst(self, evidence: ResponseResiduals) -> int:
        z = self.parts(evidence)[0]
        is_second = {p.names: self.subject.is_second_choice(p.names[0]) for p in self.places}
        handicap = np.maximum(_LEAST_LEAD, _LEAD_SHARE * z)
        return int((z - handicap * [is_second[place.names] for place in self.places]).argmax())

    def place_on(self, canvas: Canvas) -> Place:
        wanted = (place for place in self.places if place.names == canvas.along)
        return next(wanted, None) or self.places[self.worst(canvas.judged_on)]

    def view(self, judged_on: ResponseResiduals) -> object:
        return self.panel, self.where(judged_on)

    def where(self, evidence: ResponseResiduals) -> str:
        if not self.places:
            return ""
        place = self.places[self.worst(evidence)]
        text = " × ".join(place.names)
        return f"{text}, for {place.channel.label}" if place.channel.label else text

    def means_along(
        self, evidence: ResponseResiduals, place: Place, values: Array, weights: Array
    ) -> tuple[Array, Callable[[int], str]]:
        """Data sets by a few spots along the place: means of `values`; and each spot in words."""
        name = place.names[0]
        if (factor := place.factor) is not None:
            levels = np.unique(factor.codes[(weights > 0) & (factor.codes >= 0)])
            cells = (factor.codes == levels[:, None]) * weights
            return values @ cells.T / cells.sum(
                axis=1
            ), lambda k: f"in {name} {factor.labels[levels[k]]}"
        along = (
            evidence.fitted_in(place.channel)
            if name == FITTED
            else (self.subject.predictors() | self.predictors(place.channel))[name][None]
        )
        means = LocalMeans(along, weights, is_fine=len(place.columns) > 1)
        return means(values)[:, means.is_filled], partial(
            near, name, means, self.subject.design.time
        )

    def size(self, evidence: ResponseResiduals, judged_on: ResponseResiduals) -> str:
        return self.size_at(evidence, self.places[self.worst(judged_on)])[1]

    def size_at(self, evidence: ResponseResiduals, place: Place) -> tuple[int, str]:
        """Return which spot of `means_along` is worst, and the size of the fault there in words."""
        gaps, unit = gaps_of(evidence, place.channel)
        curves, spot = self.means_along(evidence, place, gaps, 1.0 * (place.channel.weights > 0))
        excess = curves[0] - typical(curves)
        k = int(np.abs(excess / (curves[1:].std(axis=0) + 1e-300)).argmax())
        if place.channel.categories is not None:
            side = "more" if excess[k] > 0 else "fewer"
            return k, f"{figure(100 * abs(excess[k]))} in 100 {side} than fitted {spot(k)}"
        side = "higher" if excess[k] > 0 else "lower"
        return k, f"{figure(abs(excess[k]))}{unit} {side} than fitted, on average, {spot(k)}"

    ylabel: ClassVar[str] = "residual, and its local mean"

    def shown_residuals(self, evidence: ResponseResiduals, channel: ScoreComponent) -> Array:
        return self.residuals(evidence, channel)

    def draw(self, canvas: Canvas) -> None:
        worst, evidence = self.place_on(canvas), canvas.evidence
        if worst.factor is not None:
            is_used = worst.channel.weights > 0
            factor = replace(worst.factor, codes=np.where(is_used, worst.factor.codes, -1))
            ylabel = f"{self.ylabel.split(',')[0]}, on average\n{worst.channel.label}".strip()
            with np.errstate(all="ignore"):
                level, _ = self.size_at(evidence, worst)
            residuals = self.shown_residuals(evidence, worst.channel)
            by_label(canvas, factor, residuals, ylabel, "", named=[level])
            return
        views = {}
        for place in self.places:
            predictors = self.subject.predictors(place.channel.fitted) | self.predictors(
                place.channel
            )
            if place.factor is not None or place.names[0] not in predictors:
                continue
            columns = [predictors[name] for name in place.names]
            name, along = place.names[0], columns[0]
            if len(columns) > 1:
                name = f"{' × '.join(place.names)} (centred)"
                along = np.prod([values - values.mean() for values in columns], axis=0)
            views[place.names, place.channel] = replace(
                view_of(canvas, name, along, place.channel),
                residuals=self.shown_residuals(evidence, place.channel),
                is_fine=place.names == worst.names and len(worst.columns) > 1,
            )
        shown = list(views).index((worst.names, worst.channel))
        draw_along(canvas, list(views.values()), shown, self.ylabel)

    def onto_the_worst(self, evidence: ResponseResiduals) -> Adjustment:
        """Projects residuals on all the shapes at the worst place."""
        worst = self.places[self.worst(evidence)]
        if worst.names == (FITTED,) and evidence.has_own_fits:
            rows = np.concatenate([self._along_own_fits(evidence, each) for each in self._bases])
        else:
            alike = [
                p
                for p in self.places
                if p.names == worst.names and len(p.columns) <= len(worst.columns)
            ]
            every = np.concatenate(list(self._directions.values()))
            rows = every[[k for place in alike for k in place.columns], None]
        shapes = rows.swapaxes(0, 1).astype(float)
        inverse = np.linalg.pinv(shapes @ shapes.mT, 1e-9, hermitian=True)
        return lambda values: (values[:, None] @ shapes.mT @ inverse @ shapes)[:, 0]

    def mended(self, evidence: ResponseResiduals) -> ResponseResiduals:
        onto = self.onto_the_worst(evidence)
        return evidence.after(lambda values: values - onto(values))

    @property
    def implies(self) -> Sequence[str]:
        if self.subject.family.kind in ("binary", "ordinal"):
            return (*SHAPE, "dispersion", "unequal_variance", "calibration")
        return (*ZEROS, "calibration")


def _new_directions(rows: Array, basis: Array) -> Array:
    """Gram and Schmidt's, in place. An SVD would leave to round-off how equal directions are turned."""
    count = 0
    for row in rows:
        left = row / max(np.linalg.norm(row), 1e-300)
        left -= basis @ (left @ basis) + (rows[:count] @ left) @ rows[:count]
        if (size := np.linalg.norm(left)) > _LEAST_NEW:
            rows[count], count = left / size, count + 1
    return rows[:count]


def _as_one_z(squares: Array, count: int) -> Array:
    """The |z| that is as unlikely as this χ²."""
    chance = special.chdtrc(count, squares)
    beyond_floats = np.sqrt(np.abs(squares - (count - 1) * np.log1p(squares * math.e / count)))
    return np.where(chance > 1e-300, -special.ndtri(np.maximum(chance, 1e-300) / 2), beyond_floats)
