"""The built-in statistics by name, and which of them suit a subject."""

from __future__ import annotations

from acss_ppl.checks import dependence, groups, patterns, shape, spatial, survival
from acss_ppl.checks.check import SHAPE, Check
from acss_ppl.checks.subject import Subject

BUILT_IN: dict[str, type[Check]] = {
    check.name: check
    for check in (
        shape.Dispersion,
        shape.Zeros,
        shape.FewZeros,
        shape.Tails,
        shape.Skew,
        shape.Outliers,
        shape.Distribution,
        patterns.Trend,
        patterns.UnequalVariance,
        survival.TimeVaryingEffect,
        patterns.Interaction,
        dependence.Autocorrelation,
        spatial.Spatial,
        dependence.Correlation,
        groups.GroupMeans,
        groups.GroupVariances,
        groups.VaryingSlopes,
        patterns.BinnedCalibration,
        patterns.CategorySlopes,
        shape.Frequencies,
    )
}

_MINOR = 0.5
"""The share in the joint test of a statistic that mostly repeats others, or seeks a rarer fault."""
_RARE = 0.25
"""That of too few zeros, which is a gross fault where it is one at all."""
_INDIRECT = 0.1
"""That of the residuals' shape for yes/no and ordinal data, where it only echoes the mean's fit."""
_OF_SPREAD = ("dispersion", "unequal_variance", "group_variances")


def suited_to(subject: Subject, can_be_zero: bool = False) -> list[Check]:
    """The checks that apply, judged from the fitted model and so never from the data."""
    kind = subject.family.kind
    has_categories = kind in ("ordinal", "categorical", "multinomial")
    n_covariates = len(subject.varying_covariates)
    has_predictors = bool(subject.predictors(subject.channels[0].fitted))
    has_groups = bool(subject.groupings)
    applies = {
        "dispersion": kind != "latent",
        "zeros": can_be_zero and kind != "ordinal",
        "few_zeros": kind in ("count", "trials") and "survival" not in subject.family.traits,
        "tails": True,
        "skew": True,
        "outliers": True,
        "distribution": True,
        "trend": has_predictors,
        "unequal_variance": has_predictors,
        "time_varying_effect": "survival" in subject.family.traits and n_covariates > 0,
        "interaction": len(subject.terms) > 1 and kind != "latent",
        "autocorrelation": subject.times is not None,
        "spatial": subject.locations is not None,
        "correlation": bool(subject.columns)
        and (subject.family.is_conditional or not subject.is_multivariate),
        "group_means": has_groups,
        "group_variances": has_groups,
        "varying_slopes": has_groups and n_covariates > 0,
        "calibration": subject.fit_varies and subject.category_channels[0].categories is not None,
        "category_slopes": has_categories and n_covariates > 0,
        "frequencies": has_categories,
    }
    # The codes of unordered categories are no quantity, so their residuals have no shape.
    meaningless = (*SHAPE, *_OF_SPREAD) if kind == "categorical" else ()
    checks = [
        BUILT_IN[name](subject) for name in BUILT_IN if applies[name] and name not in meaningless
    ]
    return [check for check in checks if subject.size >= check.fewest_values and not check.is_empty]


def is_indirect(check: Check) -> bool:
    """Whether it asks about a shape or a spread that such data do not have apart from their mean."""
    return check.subject.family.kind in ("binary", "ordinal") and check.name in (
        *SHAPE,
        *_OF_SPREAD,
    )


def share_of(check: Check) -> float:
    """How much its p-value counts in the joint one."""
    if is_indirect(check):
        return _INDIRECT
    if check.subject.family.kind == "latent":
        return _MINOR
    if check.name == "few_zeros":
        return _RARE
    return _MINOR if check.name in ("outliers", "distribution", "interaction") else 1.0
