"""The residuals' skewness, with far values damped."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from acss_ppl.base.arrays import Array, row_dot
from acss_ppl.checks import remedies
from acss_ppl.checks.residuals import ResponseResiduals
from acss_ppl.checks.shape import SKEWED, OfShape, placed_like, zeroed
from acss_ppl.checks.words import capitalized, the_residuals, wider_family
from acss_ppl.model.design.expansion import Expansion
from acss_ppl.model.residuals.quantiles import LARGE


class Skew(OfShape):
    """The mean of z² asinh(z) over the standardised residuals z."""

    name = "skew"
    alternative = "two-sided"
    fewest_values = 3
    share = 0.8

    def value(self, residuals: ResponseResiduals) -> Array:
        """Return each data set's mean of z² asinh(z): a third moment in which far residuals z count less."""
        z = residuals.standardised_nodes
        if self.response.size < LARGE:
            damped = np.arcsinh(z)
        else:  # The same, several times faster.
            damped = np.copysign(np.log(np.abs(z) + np.sqrt(1 + residuals.squares)), z)
        return zeroed(row_dot(residuals.squares, damped) / z.shape[1])

    def mended(self, residuals: ResponseResiduals) -> ResponseResiduals:
        """Return the residuals in their own order, with opposite order statistics averaged in size."""

        def made_symmetric(values: Array) -> Array:
            ordered = np.sort(values, axis=1)
            return placed_like(values, (ordered - ordered[:, ::-1]) / 2)

        return residuals.after(made_symmetric)

    @property
    def implies(self) -> Sequence[str]:
        """The flag `dispersion` for a skewed family, whose shape and variance go together."""
        return ("dispersion",) if self.response.family.kind in SKEWED else ()

    def problem(self, is_high: bool, judged_on: ResponseResiduals) -> str:
        """Say that the residuals are skewed to the right if `is_high`, and else to the left."""
        subject = capitalized(the_residuals(self.response))
        return f"{subject} are skewed to the {'right' if is_high else 'left'}"

    def size(self, residuals: ResponseResiduals, judged_on: ResponseResiduals) -> str:
        """Give the ordinary skewness of the data's residuals, beside that of the copies."""
        return self.moment(residuals, 3, "skewness")

    def advice(self, is_high: bool, judged_on: ResponseResiduals) -> str:
        """Suggest a family for this kind of response. `is_high` means too long a right tail."""
        family = self.response.family
        if family.kind == "latent":
            return "Try a skewed prior, or a covariate for them."
        if "circular" in family.traits:
            return "Try a mixture of von Mises distributions."
        if family.kind == "real":
            return "Try a log scale or a skewed family." if is_high else "Try a skewed family."
        if family.kind == "positive":
            return f"Try a family with a {'longer' if is_high else 'shorter'} right tail."
        if family.kind == "proportion":
            return "Try another family, such as a Kumaraswamy or a logit-normal."
        return wider_family(family) if is_high else "Try a zero-inflated model, or a mixture."

    def expansions(self, is_high: bool, judged_on: ResponseResiduals) -> list[Expansion]:
        """Propose families that can skew the same way as the data: to the right if `is_high`."""
        response = self.response
        if response.family.kind == "latent":
            return remedies.new_families(response, "SkewNormal")
        if response.is_discrete:
            return remedies.overdispersed(response) if is_high else []
        if response.family.kind == "positive":
            names = ("LogNormal", "Gamma") if is_high else ("Weibull", "Gamma")
            return remedies.likeliest_families(judged_on, names)
        others = ("LogNormal", "Gamma") if is_high else ("Weibull",)
        return remedies.likeliest_families(judged_on, ("SkewNormal", *others))
