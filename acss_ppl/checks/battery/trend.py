"""Whether the mean misses a line, a bend, a wiggle or a factor."""

from __future__ import annotations

from collections.abc import Callable, Iterator

import numpy as np

from acss_ppl.base.arrays import Array
from acss_ppl.checks.panels import along_the_fit
from acss_ppl.checks.projection import Place, Projection
from acss_ppl.checks.residuals import ResponseResiduals, ranks_of
from acss_ppl.checks.response import FITTED, CheckedResponse, ScoreComponent
from acss_ppl.checks.words import ANOTHER_LINK

_ROWS_A_WAVE, _MOST_WAVES, _MOST_WIGGLING = 20, 14, 10
_HANDICAP_OF_A_WIGGLE = 0.5


class Trend(Projection):
    name = "trend"
    share = 2.4

    @classmethod
    def applies(cls, subject: CheckedResponse) -> bool:
        return bool(subject.predictors(subject.channels[0].fitted))

    def shapes(self, values: Array, ranks: Callable[[], Array]) -> list[Array]:
        (centred,) = super().shapes(values, ranks)
        return [centred, centred**2, ranks() ** 2]

    def wholes(self, channel: ScoreComponent) -> Iterator[tuple[Place, Array]]:
        yield from super().wholes(channel)
        subject = self.subject
        predictors = {k: v for k, v in self.predictors(channel).items() if k != FITTED}
        for name, values in list(predictors.items())[:_MOST_WIGGLING]:
            count = min(
                np.unique(values).size - 1,
                int(np.count_nonzero(channel.weights)) // _ROWS_A_WAVE,
                _MOST_WAVES,
            )
            if count > 2:
                slowest = np.cos(np.pi * (ranks_of(values) + 1) / 2)
                waves = np.polynomial.chebyshev.chebvander(slowest, count).T[1:]  # cos(k t)
                # Where the model has a basis of it, a wiggle is all that is left to find.
                handicap = 0.0 if subject.has_a_basis_of(name) else _HANDICAP_OF_A_WIGGLE
                yield Place((name,), channel, handicap=handicap), waves

    def view(self, judged_on: ResponseResiduals) -> object:
        return along_the_fit if self.where(judged_on) == FITTED else super().view(judged_on)

    def advice(self, is_high: bool, judged_on: ResponseResiduals) -> str:
        place, subject = self.places[self.worst(judged_on)], self.subject
        (name,) = place.names
        whose = "Its values miss" if subject.family.kind == "latent" else "The mean misses"
        if name == FITTED:
            return f"The mean bends away from the fitted values. {ANOTHER_LINK}"
        if place.factor is not None:
            return f"{whose} differences between the levels of {name}. Add it as a factor."
        if np.unique(self.predictors(place.channel)[name]).size == 2:
            return f"{whose} the difference that {name} makes. Add it to the model."
        if subject.has_a_basis_of(name):
            return f"The model's curve in {name} is too stiff. Give it more knots."
        if subject.is_fitted(name) or place.shape or len(place.columns) > 1:
            return f"{whose} a bend along {name}. Add its logarithm, its square or a spline."
        return f"{whose} a trend along {name}. Add it to the model."
