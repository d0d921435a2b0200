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
from acss_ppl.checks.words import apart, figure, gaps_of, wider_family
from acss_ppl.model.design.expansion import Expansion

_MOST_SET_ASIDE = 0.05
"""A larger share of the rows are not outliers, but the distribution."""
_MOST_LABELS = 5


class Outliers(OfShape):
    name = "outliers"
    is_specific = False
    is_readable = True
    share = MINOR

    def value(self, residuals: ResponseResiduals) -> Array:
        return np.maximum(residuals.scores.max(axis=1), -residuals.scores.min(axis=1))

    def entries(self, residuals: ResponseResiduals) -> Array:
        """The data's that lie beyond the most extreme of 95% of the copies, the worst first."""
        sizes = np.abs(residuals.scores[0])
        limit = min(np.quantile(self.shown(residuals)[1:], 0.95), np.nextafter(sizes.max(), 0))
        beyond = np.flatnonzero(sizes > limit)
        gaps = residuals.deviations[0] / self.response.scale  # Scores have a ceiling.
        return beyond[np.lexsort([-np.abs(gaps[beyond]), -sizes[beyond]])]

    def can_be_a_cause(self, residuals: ResponseResiduals) -> bool:
        return True

    def where(self, residuals: ResponseResiduals) -> str:
        labels = [self.response.label_of(entry) for entry in self.entries(residuals)]
        return some(self.response.unit, labels)

    def mended(self, residuals: ResponseResiduals) -> ResponseResiduals:
        """The same rows are set aside in the data and in every copy."""
        is_kept = np.ones(self.response.size, bool)
        most = min(1 + int(_MOST_SET_ASIDE * is_kept.size), is_kept.size - 1)
        is_kept[self.entries(residuals)[:most]] = False
        return residuals.after(
            lambda values: (values - values[:, is_kept].mean(axis=1, keepdims=True)) * is_kept
        )

    def size(self, residuals: ResponseResiduals, judged_on: ResponseResiduals) -> str:
        entry, response = self.entries(judged_on)[0], self.response
        value = residuals.x[0, entry]
        copies = residuals.deviations[1:, entry]
        if "circular" in response.family.traits:
            deviation, usual = apart(
                abs(residuals.deviations[0, entry]), np.quantile(np.abs(copies), 0.95)
            )
            return f"{deviation} radians from its mean direction, where up to {usual} is expected"
        if gaps_of(residuals)[1] or response.category_components[0].categories is not None:
            side = "above" if residuals.scores[0, entry] > 0 else "below"
            return f"{figure(abs(residuals.scores[0, entry]))} standard deviations {side} what is expected"
        low, high = residuals.fitted[0, entry] + np.quantile(copies, [0.025, 0.975])
        if response.is_discrete:
            return f"{value:.0f} where {max(low, 0):.0f} to {high:.0f} is expected"
        low = max(low, residuals.x[1:, entry].min()) if response.family.kind != "real" else low
        own, _ = apart(value, high if value > high else low, 3)
        return f"{own} where {' to '.join(apart(low, high))} is expected"

    def advice(self, is_high: bool, judged_on: ResponseResiduals) -> str:
        if self.response.family.kind == "latent":
            return (
                "At least one of its values is far from the rest. Look at those data, or try a "
                "Student t for this level."
            )
        advice = "At least one value is too extreme for the model. Look at those rows."
        if self.response.family.has_fixed_variance:
            remedy = wider_family(self.response.family).removeprefix("Try")
            return f"{advice} If they are right, try{remedy}"
        return advice

    @property
    def panel(self) -> Panel | None:
        return quantiles if self.response.family.kind == "latent" else self.draw

    def draw(self, canvas: Canvas) -> None:
        scores, n = canvas.residuals.scores, canvas.response.size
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
        return remedies.heavy_tailed(self.response)
