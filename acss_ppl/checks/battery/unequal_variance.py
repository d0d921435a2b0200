"""Whether the scale follows a covariate, a factor, the fit or its own past."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np

from acss_ppl.base.arrays import Array
from acss_ppl.checks.canvas import Canvas
from acss_ppl.checks.check import ZEROS
from acss_ppl.checks.projection import Place, Projection
from acss_ppl.checks.residuals import ResponseResiduals
from acss_ppl.checks.response import FITTED, CheckedResponse, ScoreComponent
from acss_ppl.checks.timeline import Timeline
from acss_ppl.checks.words import figure, ratio, spread_by, typical

PREVIOUS = "the previous residuals' size"
_LAGS_OF_SIZE = 3


class UnequalVariance(Projection):
    name = "unequal_variance"
    share = 1.4
    ylabel = "|residual|, and its local mean"
    looks_back = True
    """Whether it also looks for runs of large residuals in time."""

    @classmethod
    def applies(cls, subject: CheckedResponse) -> bool:
        has_predictors = bool(subject.predictors(subject.channels[0].fitted))
        return has_predictors and subject.family.kind != "categorical"

    def __init__(self, subject: CheckedResponse) -> None:
        super().__init__(subject)
        has_runs = self.looks_back and subject.times is not None
        self.timeline = Timeline.of(subject)[0] if has_runs else None
        if self.timeline is not None:
            self.places.append(Place((PREVIOUS,), self.channels()[0], (self.n_columns,)))
            self.is_signed = np.arange(self.n_columns + 1) < self.n_columns

    def channels(self) -> Sequence[ScoreComponent]:
        return [ScoreComponent("", np.ones(self.subject.size), self.subject.fitted)]

    def known(self) -> Array:
        return self.subject.known[:, :0]

    def shapes(self, values: Array, ranks: Callable[[], Array]) -> list[Array]:
        return [found := ranks(), found**2]

    def residuals(self, evidence: ResponseResiduals, channel: ScoreComponent) -> Array:
        return evidence.sizes

    def measure(self, evidence: ResponseResiduals) -> Array:
        along = super().measure(evidence)
        if self.timeline is None:
            return along
        lagged = self.timeline.correlations(evidence.sizes, _LAGS_OF_SIZE)
        z = lagged @ np.sqrt(self.timeline.pairs[:_LAGS_OF_SIZE] / lagged.shape[1])
        return np.column_stack([along, z])

    def mended(self, evidence: ResponseResiduals) -> ResponseResiduals:
        timeline = self.timeline
        if timeline is not None and self.places[self.worst(evidence)].names == (PREVIOUS,):

            def calmed(values: Array) -> Array:
                sizes = np.abs(values)
                past = sum(timeline.earlier(sizes, lag + 1) for lag in range(_LAGS_OF_SIZE))
                return values / (past / _LAGS_OF_SIZE + sizes.mean(axis=1, keepdims=True))

            return evidence.after(calmed)
        onto = self.onto_the_worst(evidence)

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

    def shown_residuals(self, evidence: ResponseResiduals, channel: ScoreComponent) -> Array:
        return evidence.magnitudes

    def size(self, evidence: ResponseResiduals, judged_on: ResponseResiduals) -> str:
        place = self.places[self.worst(judged_on)]
        if self.timeline is not None and place.names == (PREVIOUS,):
            found = self.timeline.correlations(evidence.sizes)[0, 0]
            return f"{figure(found)} is the correlation of one residual's size with the next's"
        return self.size_at(evidence, place)[1]

    def size_at(self, evidence: ResponseResiduals, place: Place) -> tuple[int, str]:
        curves, spot = self.means_along(evidence, place, evidence.magnitudes, place.channel.weights)
        ratios = curves[0] / typical(curves)
        k = int(
            np.abs(np.log(ratios) / (np.log(curves[1:] + 1e-300).std(axis=0) + 1e-300)).argmax()
        )
        return k, f"{ratio(ratios[k])} times the model's spread {spot(k)}"

    def advice(self, is_high: bool, judged_on: ResponseResiduals) -> str:
        family, name = self.subject.family, self.places[self.worst(judged_on)].names[0]
        if name == PREVIOUS:
            if "volatile" in family.traits:
                return "Large residuals come in runs. Try a longer memory for the variance."
            return "Large residuals come in runs. Try a GARCH or a stochastic volatility model."
        if family.kind == "latent":
            return f"The spread of its values changes along {name}. Let their scale depend on it."
        if name == FITTED and family.kind == "real" and "circular" not in family.traits:
            return "The spread changes with the mean. Try a log scale, or let the scale follow the mean."
        return f"The spread changes along {name}. {spread_by(family, 'it')}"

    def draw(self, canvas: Canvas) -> None:
        if self.timeline is None or self.place_on(canvas).names != (PREVIOUS,):
            return super().draw(canvas)
        found = self.timeline.correlations(canvas.evidence.sizes)
        canvas.bars(1 + np.arange(found.shape[1]), [found])
        canvas.whole_ticks()
        canvas.finish("lag", "correlation of the residuals' sizes")
