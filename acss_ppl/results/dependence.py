"""What a report says that the estimates depend on. The tables are those of `sensitivity/analysis.py`."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pandas as pd

from acss_ppl.checks.words import joined_by_and
from acss_ppl.sensitivity.analysis import MIN_NOTABLE_RATIO, RATIO_COLUMNS


def intervals_in_words(impact: pd.DataFrame, unmeasured: Sequence[str], may_reassure: bool) -> str:
    """Return a sentence on what a misfit does to the intervals, or else the empty string.

    `unmeasured` has the labels of flags for dependence that the sandwich ratios in `impact` may miss.
    Only if it `may_reassure` does it say that no interval changes.
    """
    if impact.empty:
        reason = impact.attrs.get("reason")
        return f"The effect on the intervals is not known, because {reason}." if reason else ""
    # A right model keeps the ratio between `low` and `high` 95% of the time.
    ratio, low, high = (impact[name] for name in RATIO_COLUMNS)
    change = np.maximum(ratio, 1 / ratio.clip(lower=1e-9))
    is_clear = (change > MIN_NOTABLE_RATIO) & ((ratio > high) | (ratio < low))
    # An intercept is named only if no covariate's coefficient is affected.
    of_slopes = is_clear & ratio.index.isin(impact.attrs.get("slopes", ()))
    is_clear = of_slopes if of_slopes.any() else is_clear
    is_too_narrow = is_clear & (ratio > 1)
    dependence = f"the dependence that {joined_by_and(unmeasured)} found"
    if is_too_narrow.any():
        worst = ratio[is_too_narrow].idxmax()
        more = f", or more, given {dependence}" if unmeasured else ""
        return (
            f"The interval of {worst} is too narrow: it should be about {ratio[worst]:.2g} times as "
            f"wide{more}."
        )
    if unmeasured:
        return f"The intervals may be much too narrow, because of {dependence}."
    if is_clear.any():
        worst = change[is_clear].idxmax()
        return f"The interval of {worst} is about {change[worst]:.2g} times as wide as it need be."
    if not may_reassure or change.max() > MIN_NOTABLE_RATIO:
        return ""
    return "The misfit changes no interval's width by over a tenth, but it may still bias the estimates."


def pull_in_words(priors: pd.DataFrame, warnings: Sequence[str]) -> str:
    """Return a sentence on the prior that pulls its estimate most, if any matters."""
    # In a report that an earlier release saved, a warning names a conflict.
    labels = [
        label
        for label in priors.attrs.get("matter", ())
        if not any(repr(label) in warning for warning in warnings)
    ]
    if not labels:
        return ""
    worst = priors["pull"][labels].abs().idxmax()
    pull = priors["pull"][worst]
    others = f" See .priors for {len(labels) - 1} more." if len(labels) > 1 else ""
    # A pull is infinite where the fit with a flat prior runs off to infinity.
    if np.isinf(pull):
        side = "lower" if pull > 0 else "upper"
        return (
            f"The data set no {side} limit to {worst}, so only its prior keeps it finite.{others}"
        )
    return (
        f"The prior of {worst} pulls its estimate {'up' if pull > 0 else 'down'} by {abs(pull):.1f} "
        f"standard deviations.{others}"
    )
