"""Whether the mean misses a line, a bend, a wiggle or a factor."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence

import numpy as np

from acss_ppl.base.arrays import Array
from acss_ppl.checks.attributes import AttributeScores
from acss_ppl.checks.canvas import Canvas
from acss_ppl.checks.panels import along_the_fit
from acss_ppl.checks.projection import Place, Projection
from acss_ppl.checks.residuals import ResponseResiduals
from acss_ppl.checks.response import FITTED, CheckedResponse, ScoreComponent
from acss_ppl.checks.words import ANOTHER_LINK
from acss_ppl.model.design.candidates import MAX_WITH_SPLINES, largest_spline
from acss_ppl.model.design.columns import spline_basis
from acss_ppl.model.design.terms import SPLINE, term_of
from acss_ppl.model.design.variables import Covariate

_PENALTY_OF_A_SPLINE = 0.5
"""In z. It keeps the rarer wiggle from diluting the search for a line or a bend."""


class Trend(Projection):
    name = "trend"
    share = 2.4

    @classmethod
    def applies(cls, subject: CheckedResponse) -> bool:
        return bool(subject.predictors(subject.channels[0].fitted))

    def __init__(self, subject: CheckedResponse) -> None:
        super().__init__(subject)
        self._attributes = AttributeScores(subject, self.n_columns)
        self.places += self._attributes.places

    def measure(self, evidence: ResponseResiduals) -> Array:
        return np.hstack([super().measure(evidence), self._attributes.measure(evidence)])

    def _attribute_at(self, judged_on: ResponseResiduals) -> Place | None:
        place = self.places[self.worst(judged_on)]
        return place if place in self._attributes.places else None

    def size(self, evidence: ResponseResiduals, judged_on: ResponseResiduals) -> str:
        if (place := self._attribute_at(judged_on)) is None:
            return super().size(evidence, judged_on)
        return self._attributes.size(evidence, place)

    def mended(self, evidence: ResponseResiduals) -> ResponseResiduals:
        return evidence if self._attribute_at(evidence) else super().mended(evidence)

    def draw(self, canvas: Canvas) -> None:
        if (place := self.place_on(canvas)) in self._attributes.places:
            return self._attributes.draw(canvas, place)
        return super().draw(canvas)

    @property
    def implies(self) -> Sequence[str]:
        of_attributes = ("category_slopes", "interaction") if self._attributes.places else ()
        return (*super().implies, *of_attributes)

    def shapes(self, values: Array, ranks: Callable[[], Array]) -> list[Array]:
        (centred,) = super().shapes(values, ranks)
        return [centred, centred**2, ranks() ** 2]

    def wholes(self, channel: ScoreComponent) -> Iterator[tuple[Place, Array]]:
        yield from super().wholes(channel)
        subject = self.subject
        predictors = {k: v for k, v in self.predictors(channel).items() if k != FITTED}
        n_rows = int(np.count_nonzero(channel.weights))
        covariates = (Covariate(name, values) for name, values in predictors.items())
        for covariate in [c for c in covariates if c.n_distinct > 2][:MAX_WITH_SPLINES]:
            if size := largest_spline(covariate, n_rows):
                # Where the model has a basis of it, a wiggle is all that is left to find.
                penalty = 0.0 if subject.has_a_basis_of(covariate.name) else _PENALTY_OF_A_SPLINE
                term = term_of(covariate.name, SPLINE, size)
                place = Place((covariate.name,), channel, handicap=penalty, term=term)
                yield place, spline_basis(covariate.values, size).T

    def view(self, judged_on: ResponseResiduals) -> object:
        return along_the_fit if self.where(judged_on) == FITTED else super().view(judged_on)

    def advice(self, is_high: bool, judged_on: ResponseResiduals) -> str:
        place, subject = self.places[self.worst(judged_on)], self.subject
        (name,) = place.names
        whose = "Its values miss" if subject.family.kind == "latent" else "The mean misses"
        if name == FITTED:
            return f"The mean bends away from the fitted values. {ANOTHER_LINK}"
        if place in self._attributes.places:
            return f"The choices miss a bend along {name}. Add its square to the utility."
        if place.factor is not None:
            return f"{whose} differences between the levels of {name}. Add it as a factor."
        if np.unique(self.predictors(place.channel)[name]).size == 2:
            return f"{whose} the difference that {name} makes. Add it to the model."
        if subject.has_a_basis_of(name):
            return f"The model's curve in {name} is too stiff. Give it more knots."
        if subject.is_fitted(name) or place.shape or len(place.columns) > 1:
            return f"{whose} a bend along {name}. Add its logarithm, its square or a spline."
        return f"{whose} a trend along {name}. Add it to the model."
