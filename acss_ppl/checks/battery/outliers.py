"""The most extreme residual."""

from __future__ import annotations

import numpy as np

from acss_ppl.base.arrays import Array
from acss_ppl.checks import remedies
from acss_ppl.checks.canvas import BAND, COPIES, CURVE, DATA, MOST_POINTS, OUTSIDE, Canvas, Panel
from acss_ppl.checks.check import MINOR, some
from acss_ppl.checks.envelope import global_envelope
from acss_ppl.checks.panels import quantiles
from acss_ppl.checks.residuals import ResponseResiduals
from acss_ppl.checks.shape import OfShape
from acss_ppl.checks.words import apart, capitalized, figure, gaps_of, the_residuals, wider_family
from acss_ppl.model.design.expansion import Expansion

_MOST_SET_ASIDE = 0.05
"""A larger share of the rows are not outliers, but the distribution."""
_MOST_LABELS = 5


class Outliers(OfShape):
    """The largest absolute normal score."""

    name = "outliers"
    has_conditional_advice = True
    is_specific = False
    is_readable = True
    share = MINOR

    def value(self, residuals: ResponseResiduals) -> Array:
        """Return each data set's largest absolute normal score."""
        return np.maximum(residuals.scores.max(axis=1), -residuals.scores.min(axis=1))

    def entries(self, residuals: ResponseResiduals) -> Array:
        """Return the entries that lie beyond the most extreme of 95% of the copies, the worst first.

        The data's most extreme entry is always among them.
        """
        sizes = np.abs(residuals.scores[0])
        limit = min(np.quantile(self.shown(residuals)[1:], 0.95), np.nextafter(sizes.max(), 0))
        beyond = np.flatnonzero(sizes > limit)
        gaps = residuals.deviations[0] / self.response.scale  # Scores have a ceiling.
        return beyond[np.lexsort([-np.abs(gaps[beyond]), -sizes[beyond]])]

    def can_be_a_cause(self, residuals: ResponseResiduals) -> bool:
        """Return True: outliers may lead a report, though other faults raise this flag too."""
        return True

    def where(self, residuals: ResponseResiduals) -> str:
        """List the labels of the outlying rows, the worst first."""
        labels = [self.response.label_of(entry) for entry in self.entries(residuals)]
        return some(self.response.unit, labels)

    def mended(self, residuals: ResponseResiduals) -> ResponseResiduals:
        """Return the residuals with the same rows set aside in the data and in every copy."""
        is_kept = np.ones(self.response.size, bool)
        most = min(1 + int(_MOST_SET_ASIDE * is_kept.size), is_kept.size - 1)
        is_kept[self.entries(residuals)[:most]] = False
        return residuals.after(
            lambda values: (values - values[:, is_kept].mean(axis=1, keepdims=True)) * is_kept
        )

    def problem(self, is_high: bool, judged_on: ResponseResiduals) -> str:
        """Name the rows, or the latent values, that are too extreme in `judged_on`."""
        is_one = self.entries(judged_on).size == 1
        if self.response.family.kind == "latent":
            among = the_residuals(self.response)
            return f"Among {among}, {self.where(judged_on)} {'lies' if is_one else 'lie'} far from the rest"
        return f"{capitalized(self.where(judged_on))} {'is' if is_one else 'are'} too extreme for the model"

    def size(self, residuals: ResponseResiduals, judged_on: ResponseResiduals) -> str:
        """Describe the worst row: its value beside the central 95% of its copies.

        Angles are given in radians from their mean direction. Categories, and data whose residuals are not
        in their own units, are given in standard deviations.
        """
        response = self.response
        entry = self.entries(judged_on)[0]
        subject = f"The value of {some(response.unit, [response.label_of(entry)])}"
        value = residuals.x[0, entry]
        copies = residuals.deviations[1:, entry]
        if "circular" in response.family.traits:
            observed, limit = apart(
                abs(residuals.deviations[0, entry]), np.quantile(np.abs(copies), 0.95)
            )
            distance = f"{observed} radians from its mean direction"
            return f"{subject} is {distance}, where up to {limit} is expected."
        # `gaps_of` names a unit only where the gaps are not in the data's own.
        if gaps_of(residuals)[1] or response.category_components[0].categories is not None:
            score = residuals.scores[0, entry]
            side = "above" if score > 0 else "below"
            return f"{subject} is {figure(abs(score))} standard deviations {side} what is expected."
        low, high = residuals.fitted[0, entry] + np.quantile(copies, [0.025, 0.975])
        if response.is_discrete:
            return f"{subject} is {value:.0f}, where {max(low, 0):.0f} to {high:.0f} is expected."
        if response.family.kind != "real":
            low = max(low, residuals.x[1:, entry].min())
        observed, _ = apart(value, high if value > high else low, 3)
        return f"{subject} is {observed}, where {' to '.join(apart(low, high))} is expected."

    def advice(self, is_high: bool, judged_on: ResponseResiduals) -> str:
        """Suggest looking for errors in the data, and then a wider family if this one has any."""
        family = self.response.family
        if family.kind == "latent":
            return "Look at those data first. If they are right, give the prior heavier tails."
        advice = "Look for errors in those data first."
        if family.kind in remedies.OVERDISPERSED_FAMILIES and "overdispersed" not in family.traits:
            return f"{advice} If they are right, try{wider_family(family).removeprefix('Try')}"
        if family.kind in ("real", "positive"):
            return f"{advice} If they are right, allow for heavier tails."
        return advice

    @property
    def panel(self) -> Panel | None:
        """The function that draws it: a quantile plot for latent values, and else residuals by position."""
        return quantiles if self.response.family.kind == "latent" else self.draw

    def draw(self, canvas: Canvas) -> None:
        """Draw the residuals by row, with the copies' limit for the largest, and label the worst rows.

        A label is left out if it would lie near an earlier one.
        """
        scores = canvas.residuals.scores
        n = canvas.response.size
        limit = global_envelope(self.shown(canvas.residuals)[:, None], canvas.weights)[1][0]
        canvas.ax.fill_between([0, n - 1], -limit, limit, color=COPIES, alpha=0.7, lw=0, label=BAND)
        every = max(1, n // MOST_POINTS)
        canvas.ax.plot(
            np.arange(0, n, every), scores[0, ::every], ".", color="0.15", ms=3, label=CURVE
        )
        beyond = np.flatnonzero(np.abs(scores[0]) > limit)
        if beyond.size:
            canvas.ax.plot(beyond, scores[0, beyond], "o", color=DATA, ms=5, label=OUTSIDE)
        named: list[int] = []
        for entry in self.entries(canvas.residuals)[:_MOST_LABELS]:
            is_near = (np.abs(np.array(named) - entry) < n / 10) & (
                np.abs(scores[0, named] - scores[0, entry]) < 0.5
            )
            if not is_near.any():
                canvas.name(canvas.response.label_of(entry), entry, scores[0, entry])
                named.append(entry)
        canvas.finish("position in the data", "residual")

    def expansions(self, is_high: bool, judged_on: ResponseResiduals) -> list[Expansion]:
        """Propose the heavy-tailed families that suit this response."""
        return remedies.heavy_tailed(self.response)
