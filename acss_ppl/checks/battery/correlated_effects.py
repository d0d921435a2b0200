"""Whether group effects follow the groups' means of a covariate (Mundlak 1978, *Econometrica* 46).

The model takes the effects to be unrelated to its covariates. If they are not, the covariate's slope
mixes its effect within groups with the differences between them, and can be far from either.
"""

from __future__ import annotations

from collections.abc import Iterator

from acss_ppl.base.arrays import Array
from acss_ppl.checks.projection import Place, Projection
from acss_ppl.checks.residuals import ResponseResiduals
from acss_ppl.checks.response import CheckedResponse, ScoreComponent


class CorrelatedEffects(Projection):
    """The largest z-score of the effects' regression on one covariate's group means."""

    name = "correlated_effects"

    @classmethod
    def applies(cls, subject: CheckedResponse) -> bool:
        return bool(subject.design.group_means)

    def predictors(self, channel: ScoreComponent) -> dict[str, Array]:
        return {f"the mean of {c.name}": c.values for c in self.subject.design.group_means}

    def wholes(self, channel: ScoreComponent) -> Iterator[tuple[Place, Array]]:
        return iter(())

    @property
    def skipped(self) -> list[str]:
        return []

    def covariate_at(self, judged_on: ResponseResiduals) -> str:
        """Return the name of the covariate whose group means the effects follow most."""
        place = self.places[self.worst(judged_on)]
        position = list(self.predictors(place.channel)).index(place.names[0])
        return self.subject.design.group_means[position].name

    def advice(self, is_high: bool, judged_on: ResponseResiduals) -> str:
        name = self.covariate_at(judged_on)
        return (
            f"The group effects follow the groups' mean of {name}, which biases its slope. "
            "Add that mean to the model."
        )
