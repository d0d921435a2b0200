"""Whether the distribution's skew or tails follow a covariate or a grouping."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np

from acss_ppl.base.arrays import Array
from acss_ppl.checks import remedies
from acss_ppl.checks.check import RARE, without
from acss_ppl.checks.projection import Projection, TestedTerm
from acss_ppl.checks.residuals import ResponseResiduals
from acss_ppl.checks.response import CheckedResponse, ScoreComponent, standardise
from acss_ppl.checks.words import apart, capitalized, typical
from acss_ppl.model.design.expansion import Expansion
from acss_ppl.model.families import SHAPE
from acss_ppl.model.residuals.quantiles import LARGE

_FEWEST_ROWS = 100
_FARTHEST = 3.0
"""Residuals beyond count as if they lay there, or one would decide the score."""


class VaryingShape(Projection):
    """The largest z-score of a score for skew or for tails, along a covariate's ranks."""

    name = "varying_shape"
    share = RARE
    tests_groupings = True
    ylabel = "score for the shape, and its local mean"

    @classmethod
    def applies(cls, response: CheckedResponse) -> bool:
        """Tell whether the data are observed, continuous and uncensored, with enough rows but
        under `LARGE`.
        """
        is_plain = not response.is_discrete and response.family.kind != "latent"
        return (
            is_plain
            and _FEWEST_ROWS <= response.size < LARGE
            and not response.family.has_pit_intervals
        )

    def components(self) -> Sequence[ScoreComponent]:
        """Return two score components, for the skew and for the tails, with equal weights for all rows."""
        ones = np.ones(self.response.size)
        return [
            ScoreComponent(label, ones, self.response.fitted) for label in ("the skew", "the tails")
        ]

    def predictors(self, component: ScoreComponent) -> dict[str, Array]:
        """Return the covariates by name, without the fitted values."""
        return self.response.covariates

    def known(self) -> Array:
        """Return no columns, since those of the mean do not fit the shape."""
        return self.response.known[:, :0]

    def shapes(self, values: Array, ranks: Callable[[], Array]) -> list[Array]:
        """Return a predictor's ranks alone, so that only a monotone change is tested."""
        return [ranks()]

    def row_scores(self, residuals: ResponseResiduals, component: ScoreComponent) -> Array:
        """Return an odd or an even function of the residuals, less what the mean and scale explain of it."""
        z = standardise(residuals.standardised.clip(-_FARTHEST, _FARTHEST))
        if component.label == "the skew":
            # It rises as a cube does, but a long tail adds less to its noise.
            return standardise(without(z - np.tanh(z), z))
        squares = standardise(z * z)
        return standardise(without(squares * squares - 1, squares))

    def problem(self, is_high: bool, judged_on: ResponseResiduals) -> str:
        """Say whether the skew or the tails change, and with which covariate, by the worst term."""
        tested = self.worst_term(judged_on)
        verb = "changes" if tested.component.label == "the skew" else "change"
        return (
            f"{capitalized(tested.component.label)} of the residuals {verb} with {tested.names[0]}"
        )

    def size_at(self, residuals: ResponseResiduals, tested: TestedTerm) -> tuple[int, str]:
        """Return the point along `tested` where the skewness or kurtosis is most wrong, and a sentence.

        The local central moments come from the local means of z to z⁴. The point is a position among those
        of `means_along`.
        """
        power, name = (3, "skewness") if tested.component.label == "the skew" else (4, "kurtosis")
        z = residuals.standardised
        weights = tested.component.weights
        (first, _), (second, _), (third, _), (fourth, point) = (
            self.means_along(residuals, tested, z**k, weights) for k in (1, 2, 3, 4)
        )
        central = {
            3: third - 3 * first * second + 2 * first**3,
            4: fourth - 4 * first * third + 6 * first**2 * second - 3 * first**4,
        }
        values = central[power] / (second - first**2) ** (power / 2)
        k = int(
            np.nan_to_num(np.abs(values[0] - typical(values)) / values[1:].std(axis=0)).argmax()
        )
        observed, expected = apart(values[0, k], round(float(typical(values)[k]), 1))
        return k, f"The residuals have a {name} of {observed} {point(k)}; {expected} is expected."

    def advice(self, is_high: bool, judged_on: ResponseResiduals) -> str:
        """Suggest a shape parameter that follows the covariate that `problem` names."""
        return "Give the distribution a shape that depends on it."

    @property
    def implies(self) -> Sequence[str]:
        """The flags on tails, outliers and the distribution, which a mixture of shapes can raise too."""
        return ("tails", "outliers", "distribution")

    def expansions(self, is_high: bool, judged_on: ResponseResiduals) -> list[Expansion]:
        """Propose a skewed or a heavy-tailed family whose shape follows the worst variable."""
        variable = self.worst_variable(judged_on)
        if variable is None:
            return []
        is_skew = self.worst_term(judged_on).component.label == "the skew"
        terms = remedies.plain_term(self.response, variable, SHAPE)
        families = ["SkewNormal"] if is_skew else ["StudentT", "LogStudentT"]
        if self.response.family.kind != "real":
            # The first family of each list is for real data only.
            families = families[1:]
        return [Expansion(self.response.name, terms, family) for family in families]
