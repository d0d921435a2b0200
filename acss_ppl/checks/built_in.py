"""The built-in statistics by name, and which of them suit a response."""

from __future__ import annotations

from acss_ppl.checks.battery.autocorrelation import Autocorrelation
from acss_ppl.checks.battery.calibration import BinnedCalibration
from acss_ppl.checks.battery.category_slopes import CategorySlopes
from acss_ppl.checks.battery.correlated_effects import CorrelatedEffects
from acss_ppl.checks.battery.correlation import Correlation
from acss_ppl.checks.battery.covariance import Covariance
from acss_ppl.checks.battery.dispersion import Dispersion
from acss_ppl.checks.battery.distribution import Distribution
from acss_ppl.checks.battery.frequencies import Frequencies
from acss_ppl.checks.battery.group_means import GroupMeans
from acss_ppl.checks.battery.group_variances import GroupVariances
from acss_ppl.checks.battery.heaping import Heaping
from acss_ppl.checks.battery.interaction import Interaction
from acss_ppl.checks.battery.outliers import Outliers
from acss_ppl.checks.battery.season import Season
from acss_ppl.checks.battery.skew import Skew
from acss_ppl.checks.battery.spatial import Spatial
from acss_ppl.checks.battery.spike import Spike
from acss_ppl.checks.battery.tails import Tails
from acss_ppl.checks.battery.ties import Ties
from acss_ppl.checks.battery.time_varying_effect import TimeVaryingEffect
from acss_ppl.checks.battery.trend import Trend
from acss_ppl.checks.battery.unequal_variance import UnequalVariance
from acss_ppl.checks.battery.varying_shape import VaryingShape
from acss_ppl.checks.battery.varying_slopes import VaryingSlopes
from acss_ppl.checks.battery.zero_share import ZeroShare
from acss_ppl.checks.battery.zeros import FewZeros, Zeros
from acss_ppl.checks.check import OF_SPREAD, SHAPE, Check
from acss_ppl.checks.response import CheckedResponse

BUILT_IN: dict[str, type[Check]] = {
    check.name: check
    for check in (
        Dispersion, Zeros, FewZeros, Tails, Skew, Outliers, Distribution, Heaping, Ties, Spike, Trend,
        UnequalVariance, ZeroShare, VaryingShape, TimeVaryingEffect, Interaction, Autocorrelation, Season,
        Spatial, Correlation, Covariance, GroupMeans, GroupVariances, VaryingSlopes, BinnedCalibration,
        CategorySlopes, Frequencies, CorrelatedEffects,
    )
}  # fmt: skip
_INDIRECT = 0.1
"""The share in the joint test of a statistic that only echoes the mean's fit."""
_SHARE_OF_A_LATENT = 0.65
"""That of any statistic of a latent variable, in place of its own `share`."""


def suited_to(response: CheckedResponse) -> list[Check]:
    """Return the checks that apply to a response.

    One with nothing to look at is dropped, unless that is because the model has all its terms: it then
    stays, so that the report can list it as absorbed.
    """
    kinds = (
        k for k in BUILT_IN.values() if response.size >= k.fewest_values and k.applies(response)
    )
    checks = (kind(response) for kind in kinds)
    return [check for check in checks if check.is_absorbed or not check.is_empty]


def is_indirect(check: Check) -> bool:
    """Tell whether it asks about a shape or a spread that such data do not have apart from their mean."""
    return check.response.family.kind in ("binary", "ordinal") and check.name in (
        *SHAPE,
        *OF_SPREAD,
    )


def share_of(check: Check) -> float:
    """Return how much a check's p-value counts in the joint one."""
    if is_indirect(check):
        return _INDIRECT
    return _SHARE_OF_A_LATENT if check.response.family.kind == "latent" else check.share
