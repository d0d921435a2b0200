"""Which flag names the cause, and which merely follow from it. None of this touches a p-value."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cache

import numpy as np

from acss_ppl.checks.battery.autocorrelation import Autocorrelation
from acss_ppl.checks.battery.outliers import Outliers
from acss_ppl.checks.battery.season import Season
from acss_ppl.checks.battery.skew import Skew
from acss_ppl.checks.battery.tails import Tails
from acss_ppl.checks.built_in import is_indirect
from acss_ppl.checks.check import SHAPE, Check
from acss_ppl.checks.ranks import distances
from acss_ppl.checks.residuals import ResponseResiduals

EXPLAINED = 2.0
"""A flag is explained once it lies fewer standard deviations than this from the copies."""
_LEFT_OF_A_GROSS_FLAG = 0.3
"""Mending is rough, so a flag is also explained if it keeps less than this share of its distance."""
_LEFT_OF_WHAT_IT_IMPLIES = 0.7
"""Mending cannot undo such a flag, which would otherwise lead whenever it is a little clearer."""
_NEARLY_AS_MUCH = 1.5
"""In standard deviations, about the noise in the difference of two flags."""
_LEAST_DROP = 0.5
"""A weak flag is not explained by a mending that hardly moves it."""


def is_explained(before: float, after: float) -> bool:
    """Tell whether a flag is explained, from its z-scores before and after another's fault is mended."""
    return after < min(max(EXPLAINED, _LEFT_OF_A_GROSS_FLAG * before), before - _LEAST_DROP)


def causes(flags: Sequence[Check], residuals: ResponseResiduals) -> dict[Check, list[Check]]:
    """Return each cause, the clearest first, with the flags that follow from it.

    A later cause is judged once the earlier ones are mended.
    """
    followers_of: dict[Check, list[Check]] = {}
    waiting = list(flags)
    while waiting:
        cause, followers = _first_cause(waiting, residuals)
        followers_of[cause] = followers
        waiting = [flag for flag in waiting if flag is not cause and flag not in followers]
        residuals = cause.once_mended(residuals) if waiting else residuals
    return followers_of


def _first_cause(flags: Sequence[Check], residuals: ResponseResiduals) -> tuple[Check, list[Check]]:
    """Return the first cause, and the flags that follow from it.

    Of two flags, the cause is the one that is left the clearer once the other's fault is mended.

    Below, `before` is a flag's z-score as it stands, `left_of` is what it keeps once another is mended,
    and `margin` is the difference of two flags' `left_of`, each taken as at least `EXPLAINED`.
    """
    if len(flags) == 1:
        return flags[0], []
    can_lead = {flag: _can_lead(flag, residuals) for flag in flags}
    leaders = [flag for flag in flags if can_lead[flag]]

    @cache
    def before(flag: Check) -> float:
        return flag.z_score(residuals)

    @cache
    def left_of(flag: Check, cause: Check) -> float:
        return _left(flag, cause, cause.once_mended(residuals))

    def margin(flag: Check, rival: Check) -> float:
        return max(left_of(flag, rival), EXPLAINED) - max(left_of(rival, flag), EXPLAINED)

    def priority(flag: Check) -> tuple[float, ...]:
        least = min((margin(flag, rival) for rival in leaders if rival is not flag), default=0.0)
        # If a few rows explain as much as the whole shape does, they are the simpler cause.
        return min(least, 0.0), isinstance(flag, Outliers), before(flag)

    def follows(flag: Check, cause: Check) -> bool:
        if flag.name in cause.implies or not can_lead[flag]:
            return True
        return is_explained(before(flag), left_of(flag, cause))

    def holds_against(flag: Check, rival: Check) -> bool:
        # If it explains its rival, its margin cannot be negative, so the rival need not be mended.
        return left_of(rival, flag) <= EXPLAINED or margin(flag, rival) >= 0

    def unbeaten() -> Check | None:
        """Return what `priority` would choose if some flag has no negative margin, which is usual."""
        for flag in sorted(
            leaders, key=lambda f: (isinstance(f, Outliers), before(f)), reverse=True
        ):
            rivals = sorted((r for r in leaders if r is not flag), key=before, reverse=True)
            if all(holds_against(flag, rival) for rival in rivals):
                return flag
        return None

    cause = unbeaten() or max(leaders or flags, key=priority)
    if isinstance(cause, Autocorrelation) and cause.is_seasonal(residuals):
        cause = next((flag for flag in flags if isinstance(flag, Season)), cause)
    return cause, [flag for flag in flags if flag is not cause and follows(flag, cause)]


def rival_cause(
    cause: Check, followers: Sequence[Check], residuals: ResponseResiduals
) -> Check | None:
    """Return a follower that calls for another remedy, and explains the cause as well as that does it."""
    for flag in followers:
        are_related = flag.name in SHAPE and cause.name in (*SHAPE, "dispersion")
        if _can_lead(flag, residuals) and not are_related and flag.name not in cause.implies:
            left = cause.z_score(flag.once_mended(residuals))
            theirs = flag.z_score(cause.once_mended(residuals))
            if (
                is_explained(cause.z_score(residuals), left)
                and left < max(theirs, 0) + _NEARLY_AS_MUCH
            ):
                return flag
    return None


def _can_lead(flag: Check, residuals: ResponseResiduals) -> bool:
    """Tell whether a flag may be named as the cause of others: it can be one, and is not indirect."""
    return flag.can_be_a_cause(residuals) and not is_indirect(flag)


def _left(flag: Check, cause: Check, mended: ResponseResiduals) -> float:
    """Return the z-score that `flag` keeps on residuals in which `cause` has been `mended`.

    It is discounted if the cause implies the flag, and not the other way round.
    """
    if isinstance(flag, Tails) and isinstance(cause, Outliers | Skew) and _is_heavy(flag, mended):
        # Kurtosis rests on the few largest values. Heavy tails also show in the bulk (Geary's ratio).
        return float(distances(np.abs(mended.standardised).mean(axis=1), "less")[0])
    if isinstance(flag, Tails) and not _is_heavy(flag, mended):
        # A cycle or a step in the mean makes light tails. It is explained if what is left is not light.
        return float(distances(flag(mended), "less")[0])
    is_implied = flag.name in cause.implies and cause.name not in flag.implies
    return flag.z_score(mended) * (_LEFT_OF_WHAT_IT_IMPLIES if is_implied else 1)


def _is_heavy(tails: Tails, residuals: ResponseResiduals) -> bool:
    """Tell whether the data's kurtosis, before any adjustment, is above the median of all data sets."""
    values = tails(ResponseResiduals(residuals.response, residuals.arrays))
    return bool(values[0] > np.median(values))
