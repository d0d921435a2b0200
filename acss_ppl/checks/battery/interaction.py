"""Whether one covariate's effect on the mean depends on another."""

from __future__ import annotations

from collections.abc import Iterator
from functools import cached_property
from itertools import combinations, product

import numpy as np

from acss_ppl.base.arrays import Array
from acss_ppl.checks.check import MINOR
from acss_ppl.checks.projection import Place, Projection
from acss_ppl.checks.residuals import ResponseResiduals
from acss_ppl.checks.response import CheckedResponse, ScoreComponent, first_terms
from acss_ppl.checks.words import figure, gaps_of

_MOST_INTERACTING, _MOST_LEVELS_INTERACTING = 10, 12
"""The first so many covariates make 45 pairs. A factor is one, and acts through its commonest levels."""


class Interaction(Projection):
    name = "interaction"
    share = MINOR

    @classmethod
    def applies(cls, subject: CheckedResponse) -> bool:
        return len(subject.terms) > 1 and subject.family.kind != "latent"

    def wholes(self, channel: ScoreComponent) -> Iterator[tuple[Place, Array]]:
        return iter(())

    @cached_property
    def _search(self) -> tuple[list[dict[str, Array]], list[str]]:
        return first_terms(self.subject.terms, _MOST_INTERACTING, _MOST_LEVELS_INTERACTING)

    @property
    def skipped(self) -> list[str]:
        return self._search[1]

    def known(self) -> Array:
        columns = [values for term in self._search[0] for values in term.values()]
        return np.column_stack([self.subject.known, *columns])

    def candidates(self, channel: ScoreComponent) -> Iterator[tuple[tuple[str, ...], Array]]:
        for one, other in combinations(self._search[0], 2):
            for (a, first), (b, second) in product(one.items(), other.items()):
                yield (a, b), (first - first.mean()) * (second - second.mean())

    def size(self, evidence: ResponseResiduals, judged_on: ResponseResiduals) -> str:
        place = self.places[self.worst(judged_on)]
        (gaps, unit), used = gaps_of(evidence, place.channel), place.channel.weights > 0
        a, b = (self.subject.covariates[name] for name in place.names)
        design = np.column_stack([a * b, a, b, np.ones(a.size)])
        slope = np.linalg.lstsq(design[used], gaps[0, used])[0][0]
        first, second = place.names
        change = "added to" if slope > 0 else "taken from"
        return f"{figure(abs(slope))}{unit} {change} the effect of {first} by each unit of {second}"

    def advice(self, is_high: bool, judged_on: ResponseResiduals) -> str:
        return "The effect of one covariate depends on another. Add their product."
