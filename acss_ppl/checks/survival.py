"""Statistics of times to an event. They read each time and whether it was censored, and no other limit."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy import special

from acss_ppl.base.arrays import Array
from acss_ppl.checks.check import SHAPE
from acss_ppl.checks.evidence import Evidence
from acss_ppl.checks.patterns import UnequalVariance
from acss_ppl.checks.subject import Channel, Subject
from acss_ppl.model.residuals.scores import LARGEST_SCORE

_TIMES_SHOWN = 60
_LEAST_HAZARD = 1e-4
"""Of an event's cumulative hazard, so that one instant event cannot decide the statistic."""


def is_censored(evidence: Evidence) -> Array:
    """A censored time's jump reaches to the top of the distribution."""
    if (jumps := evidence.jumps) is None:
        return np.zeros(evidence.x.shape, bool)
    return (jumps.high > 0.8 * LARGEST_SCORE) & (jumps.high - jumps.low > 1)


def kaplan_meier(times: Array, censored: Array, grid: Array) -> Array:
    """For each data set, the share estimated to outlast each point of `grid`."""
    order = np.lexsort([censored, times], axis=1)
    times, censored = (np.take_along_axis(values, order, axis=1) for values in (times, censored))
    at_risk = np.arange(times.shape[1], 0, -1)
    curves = np.pad(
        np.cumprod(1 - ~censored / at_risk, axis=1), [(0, 0), (1, 0)], constant_values=1
    )
    return np.array(
        [curve[own.searchsorted(grid, "right")] for curve, own in zip(curves, times, strict=True)]
    )


def curves_of(evidence: Evidence, rows: Array | slice) -> tuple[Array, Array]:
    """Times, and each data set's Kaplan-Meier curve of these rows there."""
    times, censored = evidence.x[:, rows], is_censored(evidence)[:, rows]
    # Up to where a twentieth are still followed, in the data and the copies alike.
    grid = np.linspace(times.min(), np.quantile(times, 0.95), _TIMES_SHOWN)
    return grid, kaplan_meier(times, censored, grid)


def halves(values: Array) -> dict[str, Array]:
    """The rows at or below a covariate's median, and those above, each with its description."""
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

    def __init__(self, subject: Subject) -> None:
        if subject.family.kind not in ("real", "positive", "count"):
            raise ValueError("The statistic 'time_varying_effect' is for times to an event.")
        super().__init__(subject)

    def predictors(self, channel: Channel) -> dict[str, Array]:
        return self.subject.varying_covariates

    def shapes(self, values: Array, ranks: object) -> list[Array]:
        return [values - values.mean(axis=-1, keepdims=True)]

    def residuals(self, evidence: Evidence, channel: Channel) -> Array:
        censored, jumps = is_censored(evidence), evidence.jumps
        scores = evidence.stack.low[:, self.subject.span]
        if jumps is not None:
            scores = np.where(censored, jumps.low, jumps.mean)
        hazard = np.maximum(-special.log_ndtr(-scores), _LEAST_HAZARD)
        events, logs = ~censored, np.log(hazard)
        counts = np.maximum(events.sum(axis=1, keepdims=True), 1)
        logs -= np.sum(logs * events, axis=1, keepdims=True) / counts
        # The integral of the centred log cumulative hazard against each row's martingale.
        terms = events * logs - hazard * (logs - 1)
        terms -= terms.mean(axis=1, keepdims=True)
        return terms / np.maximum(terms.std(axis=1, keepdims=True), 1e-30)

    @property
    def implies(self) -> Sequence[str]:
        return (*SHAPE, "dispersion", "unequal_variance")
