"""Whether the tails are as heavy as the model says."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from acss_ppl.base.arrays import Array, row_dot
from acss_ppl.checks import remedies
from acss_ppl.checks.panels import normal_quantiles
from acss_ppl.checks.residuals import ResponseResiduals
from acss_ppl.checks.shape import SKEWED, OfShape, placed_like, zeroed
from acss_ppl.checks.words import capitalized, the_residuals, wider_family
from acss_ppl.model.design.expansion import Expansion


class Tails(OfShape):
    """The log of the kurtosis of the standardised residuals."""

    name = "tails"
    alternative = "two-sided"
    fewest_values = 4
    share = 1.7

    def value(self, residuals: ResponseResiduals) -> Array:
        """Return the log of each data set's kurtosis, mean(z⁴), for standardised residuals z."""
        kurtosis = row_dot(residuals.squares, residuals.squares) / residuals.squares.shape[1]
        return zeroed(np.log(np.maximum(kurtosis, 1.0)))

    def mended(self, residuals: ResponseResiduals) -> ResponseResiduals:
        """Return the residuals with half-normal quantiles for sizes, keeping their order and their signs.

        Sizes and signs are taken about the median, and the quantiles are scaled by the standard deviation.
        """

        def with_normal_sizes(values: Array) -> Array:
            centred = values - np.median(values, axis=1, keepdims=True)
            n = values.shape[1]
            sizes = normal_quantiles(2 * n)[n:] * values.std(axis=1, keepdims=True)
            return np.copysign(placed_like(np.abs(centred), sizes), centred)

        return residuals.after(with_normal_sizes)

    @property
    def implies(self) -> Sequence[str]:
        """The flag `dispersion` for a skewed family, whose tails and variance go together."""
        return ("dispersion",) if self.response.family.kind in SKEWED else ()

    def problem(self, is_high: bool, judged_on: ResponseResiduals) -> str:
        """Say that the tails are too heavy if `is_high`, and else too light."""
        subject = capitalized(the_residuals(self.response))
        reference = "their prior" if self.response.family.kind == "latent" else "the model"
        if is_high:
            return f"{subject} have heavier tails than {reference} allows"
        return f"{subject} have lighter tails than {reference} implies, or several modes"

    def size(self, residuals: ResponseResiduals, judged_on: ResponseResiduals) -> str:
        """Give the kurtosis of the data's residuals, beside that of the copies."""
        return self.moment(residuals, 4, "kurtosis")

    def advice(self, is_high: bool, judged_on: ResponseResiduals) -> str:
        """Suggest a family with heavier tails if `is_high`; light tails point to clusters."""
        family = self.response.family
        if not is_high:
            return "Look for a covariate that parts them into clusters, or try a mixture."
        if "circular" in family.traits:
            return "Try a wrapped Cauchy, or a mixture of von Mises distributions."
        if "heavy-tailed" in family.traits:
            return "Try fewer degrees of freedom, or a mixture."
        return {
            "real": "Try a Student t.",
            "latent": "Try a Student t for them.",
            "positive": "Try a Student t for the logarithm, or a mixture.",
            "proportion": "Try a Student t for the logit, or a mixture.",
        }.get(family.kind) or wider_family(family)

    def expansions(self, is_high: bool, judged_on: ResponseResiduals) -> list[Expansion]:
        """Propose heavy-tailed families if the tails are too heavy (`is_high`), and else nothing."""
        return remedies.heavy_tailed(self.response) if is_high else []
