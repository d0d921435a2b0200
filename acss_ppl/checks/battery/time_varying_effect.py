"""Whether hazards are proportional."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np
from scipy import special

from acss_ppl.base.arrays import Array
from acss_ppl.checks import remedies
from acss_ppl.checks.battery.unequal_variance import UnequalVariance
from acss_ppl.checks.canvas import Canvas
from acss_ppl.checks.check import SHAPE
from acss_ppl.checks.projection import TestedTerm
from acss_ppl.checks.residuals import ResponseResiduals
from acss_ppl.checks.response import CheckedResponse, ScoreComponent
from acss_ppl.checks.survival import curves_of, is_censored
from acss_ppl.checks.words import figure, typical
from acss_ppl.model.design.expansion import Expansion
from acss_ppl.model.families import SCALE

_LEAST_HAZARD = 1e-4
"""Of an event's cumulative hazard, so that one instant event cannot decide the statistic."""


def halves(values: Array) -> dict[str, Array]:
    """Return the rows at or below a covariate's median, and those above, each by its description."""
    levels = np.unique(values)
    middle = min(np.median(values), levels[-2])
    sides = ("low", "high") if levels.size > 2 else (f"= {levels[0]:.3g}", f"= {levels[1]:.3g}")
    return dict(zip(sides, (values <= middle, values > middle), strict=True))


class TimeVaryingEffect(UnequalVariance):
    """The score for a covariate whose effect on the hazard changes with log time, as a z score.

    Hazards that cross or converge give one group both more early and more late times.
    """

    name = "time_varying_effect"
    looks_back = False
    share = 1.3

    @classmethod
    def applies(cls, response: CheckedResponse) -> bool:
        """Tell whether the data are times to an event."""
        return "survival" in response.family.traits

    def multi_column_terms(self, component: ScoreComponent) -> Iterator[tuple[TestedTerm, Array]]:
        """Yield no factors or splines, since each covariate's column is tested alone."""
        return iter(())

    def __init__(self, response: CheckedResponse) -> None:
        if response.family.kind not in ("real", "positive", "count"):
            raise ValueError("The statistic 'time_varying_effect' is for times to an event.")
        super().__init__(response)

    def predictors(self, component: ScoreComponent) -> dict[str, Array]:
        """Return the covariates by name, without the fitted values."""
        return self.response.covariates

    def shapes(self, values: Array, ranks: object) -> list[Array]:
        """Return the centred covariate alone, so that only a linear effect is tested. `ranks` is not used."""
        return [values - values.mean(axis=-1, keepdims=True)]

    def row_scores(self, residuals: ResponseResiduals, component: ScoreComponent) -> Array:
        """Return each row's standardised score for an effect that changes with time; shape (data sets, n).

        Let H be a row's cumulative hazard at its time (Cox and Snell's residual), δ its event indicator,
        and l = log H less its mean over the events. The score is δ l − H (l − 1).
        """
        censored = is_censored(residuals)
        intervals = residuals.pit_intervals
        scores = residuals.arrays.low[:, self.response.span]
        if intervals is not None:
            # A censored time is at the lower end of its PIT interval.
            scores = np.where(censored, intervals.low, intervals.mean)
        hazard = np.maximum(-special.log_ndtr(-scores), _LEAST_HAZARD)
        events = ~censored
        logs = np.log(hazard)
        counts = np.maximum(events.sum(axis=1, keepdims=True), 1)
        logs -= np.sum(logs * events, axis=1, keepdims=True) / counts
        # The integral of the centred log cumulative hazard against each row's martingale.
        terms = events * logs - hazard * (logs - 1)
        terms -= terms.mean(axis=1, keepdims=True)
        return terms / np.maximum(terms.std(axis=1, keepdims=True), 1e-30)

    @property
    def implies(self) -> Sequence[str]:
        """The flags on shape and spread, which hazards that are not proportional can raise too."""
        return (*SHAPE, "dispersion", "unequal_variance")

    def problem(self, is_high: bool, judged_on: ResponseResiduals) -> str:
        """Name the covariate whose effect on the hazard changes most clearly in `judged_on`."""
        name = self.worst_term(judged_on).names[0]
        return f"The effect of {name} changes over time, so the hazards are not proportional"

    def size(self, residuals: ResponseResiduals, judged_on: ResponseResiduals) -> str:
        """Give the largest gap between the data's survival curve and the copies', in either half of the rows.

        The rows are split at the median of the covariate that is worst in `judged_on`.
        """
        (name,) = self.worst_term(judged_on).names
        largest_gaps = []
        for side, rows in halves(self.response.covariates[name]).items():
            grid, curves = curves_of(residuals, rows)
            gaps = curves[0] - typical(curves)
            at = int(np.abs(gaps).argmax())
            largest_gaps.append(
                (abs(gaps[at]), "above" if gaps[at] > 0 else "below", grid[at], side)
            )
        gap, direction, time, side = max(largest_gaps)
        return (
            f"Survival past {figure(time)} is {figure(100 * gap)} percentage points {direction} the fit, "
            f"with {name} {side}."
        )

    def advice(self, is_high: bool, judged_on: ResponseResiduals) -> str:
        """Suggest two ways to free the hazards' ratio along the covariate that `problem` names."""
        return "Let the shape depend on it too, or stratify by it."

    def draw(self, canvas: Canvas) -> None:
        """Draw the survival curves for low and for high values of the worst covariate, each with its band."""
        (worst,) = self.term_on(canvas).names
        parts = {}
        for name, values in canvas.response.covariates.items():
            for side, rows in halves(values).items():
                parts[name, side] = curves_of(canvas.residuals, rows)
        curves = [survival for _, survival in parts.values()]
        shown = [k for k, (name, _) in enumerate(parts) if name == worst]
        for k, style, share in zip(shown, ("-", "--"), (0.35, 0.7), strict=True):
            grid, survival = list(parts.values())[k]
            canvas.ribbon(grid, curves, k, style=style)
            at = int(share * grid.size)
            canvas.name(" ".join(list(parts)[k]), grid[at], survival[0, at] + 0.06)
        canvas.ax.set_ylim(0, 1.02)
        canvas.finish(canvas.response.name or "time", "share with no event yet")

    def expansions(self, is_high: bool, judged_on: ResponseResiduals) -> list[Expansion]:
        """Propose the worst covariate as a term in the scale."""
        variable = self.worst_variable(judged_on)
        if variable is None:
            return []
        return remedies.new_terms(
            self.response, [remedies.plain_term(self.response, variable, SCALE)]
        )
