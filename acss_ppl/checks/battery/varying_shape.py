"""Whether the distribution's skew or tails follow a covariate or a grouping."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np

from acss_ppl.base.arrays import Array
from acss_ppl.checks.check import RARE, without
from acss_ppl.checks.projection import Place, Projection
from acss_ppl.checks.residuals import ResponseResiduals
from acss_ppl.checks.response import CheckedResponse, ScoreComponent, standardise
from acss_ppl.checks.words import apart, typical
from acss_ppl.model.residuals.quantiles import LARGE

_FEWEST_ROWS = 100
_FARTHEST = 3.0
"""Residuals beyond count as if they lay there, or one would decide the score."""


class VaryingShape(Projection):
    name = "varying_shape"
    share = RARE
    tests_groupings = True
    ylabel = "score for the shape, and its local mean"

    @classmethod
    def applies(cls, subject: CheckedResponse) -> bool:
        is_plain = not subject.is_discrete and subject.family.kind != "latent"
        return is_plain and _FEWEST_ROWS <= subject.size < LARGE and not subject.family.has_jumps

    def channels(self) -> Sequence[ScoreComponent]:
        ones = np.ones(self.subject.size)
        return [
            ScoreComponent(label, ones, self.subject.fitted) for label in ("the skew", "the tails")
        ]

    def predictors(self, channel: ScoreComponent) -> dict[str, Array]:
        return self.subject.covariates

    def known(self) -> Array:
        return self.subject.known[:, :0]

    def shapes(self, values: Array, ranks: Callable[[], Array]) -> list[Array]:
        return [ranks()]

    def residuals(self, evidence: ResponseResiduals, channel: ScoreComponent) -> Array:
        """An odd and an even function, less what the scores for the mean and the scale hold of them."""
        z = standardise(evidence.standardised.clip(-_FARTHEST, _FARTHEST))
        if channel.label == "the skew":
            # It rises as a cube does, but a long tail adds less to its noise.
            return standardise(without(z - np.tanh(z), z))
        squares = standardise(z * z)
        return standardise(without(squares * squares - 1, squares))

    def size_at(self, evidence: ResponseResiduals, place: Place) -> tuple[int, str]:
        power, name = (3, "skewness") if place.channel.label == "the skew" else (4, "kurtosis")
        z, weights = evidence.standardised, place.channel.weights
        (first, _), (second, _), (third, _), (fourth, spot) = (
            self.means_along(evidence, place, z**k, weights) for k in (1, 2, 3, 4)
        )
        central = {
            3: third - 3 * first * second + 2 * first**3,
            4: fourth - 4 * first * third + 6 * first**2 * second - 3 * first**4,
        }
        values = central[power] / (second - first**2) ** (power / 2)
        k = int(
            np.nan_to_num(np.abs(values[0] - typical(values)) / values[1:].std(axis=0)).argmax()
        )
        own, usual = apart(values[0, k], round(float(typical(values)[k]), 1))
        return k, f"{own} is the residuals' {name} {spot(k)}, where {usual} is expected"

    def advice(self, is_high: bool, judged_on: ResponseResiduals) -> str:
        return "The shape of the distribution changes along this. Give it a skew or tails that depend on it."

    @property
    def implies(self) -> Sequence[str]:
        return ("tails", "outliers", "distribution")
