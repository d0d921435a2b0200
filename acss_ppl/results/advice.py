"""What a flag means, and what to try, for the model's kind of data."""

from __future__ import annotations

from collections.abc import Callable

from acss_ppl.checks.check import Check
from acss_ppl.checks.patterns import PREVIOUS
from acss_ppl.checks.rounding import Rounding
from acss_ppl.checks.subject import FITTED
from acss_ppl.model.structure.kinds import Family

_ANOTHER_LINK = "Try another link, or look for a missing term."
_YES_OR_ORDINAL = ("binary", "ordinal")
_OF_SHAPE = ("dispersion", "zeros", "tails", "skew", "distribution", "unequal_variance")

_FOR_A_LEVEL = {
    "tails": (
        "Its values have heavier tails than their prior. Try a Student t for them.",
        "Its values have lighter tails than their prior, or form clusters. Look for a covariate "
        "that parts them, or try a mixture.",
    ),
    "skew": (
        "Its values lean to the right. Try a skewed prior, or a covariate for them.",
        "Its values lean to the left. Try a skewed prior, or a covariate for them.",
    ),
    "outliers": "At least one of its values is far from the rest. Look at those data, or try a "
    "Student t for this level.",
    "distribution": "Its values do not have the shape of their prior.",
    "trend": "Its values follow a covariate. Add that to their mean, or let it bend.",
    "unequal_variance": "The spread of its values is not constant. Let their scale vary.",
    "autocorrelation": (
        "Successive steps are alike. Try a smoother process: a second-order walk, or a GP.",
        "Successive steps undo each other. Try a process that reverts to a mean, such as an AR, or "
        "more noise in the observations.",
    ),
}
_FOR_ANY_DATA = {
    "outliers": "At least one value is too extreme for the model. Look at those rows.",
    "distribution": "The residuals do not follow the model's distribution. Try another family.",
    "few_zeros": "There are too few zeros. If a zero could not have been recorded, the data are "
    "truncated: try pm.Truncated(..., lower=1). Otherwise try a hurdle model.",
    "time_varying_effect": "This covariate's effect changes over time, so the hazards are not "
    "proportional, or they cross. Let the shape depend on it too, or stratify by it.",
    "interaction": "The effect of one covariate depends on another. Add their product.",
    "spatial": "Residuals at nearby places are alike. Add a spatial effect, such as a GP, or a "
    "covariate that varies over space.",
    "correlation": "The residuals of one row are correlated beyond what the model says. Try a "
    "multivariate distribution with a free covariance, or a shared effect for each row.",
    "group_means": "The groups differ in their means more than the model says. Try a group effect.",
    "varying_slopes": "A covariate's effect differs between groups. Try a random slope.",
    "calibration": f"The fitted probabilities do not match the observed shares. {_ANOTHER_LINK}",
    "frequencies": "The categories are not as common as the model says. Give each its own intercept.",
}


def advice(check: Check, is_high: bool, where: str) -> str:
    family = check.subject.family
    if family.kind == "latent" and check.name in _FOR_A_LEVEL:
        text = _FOR_A_LEVEL[check.name]
        return text if isinstance(text, str) else text[not is_high]
    if family.kind in _YES_OR_ORDINAL and check.name in _OF_SHAPE:
        return f"The fitted probabilities are too bold or too timid somewhere. {_ANOTHER_LINK}"
    if check.name in _BY_FAMILY:
        return _BY_FAMILY[check.name](family, is_high)
    if check.name in _BY_PLACE:
        return _BY_PLACE[check.name](family, where)
    return _FOR_ANY_DATA.get(check.name, "Higher than in the copies.")


def rounding_note(name: str, rounding: Rounding) -> str:
    seen = f"is rounded to steps of {rounding.step:.3g}" if rounding.is_grid else "has many ties"
    return (
        f"{name!r} {seen}, but its distribution is continuous. Rounding alone can fail the check. "
        "To see past it, declare the rounding, as with an ordinal model, or add uniform noise of "
        "one step to the data."
    )


def _wider_family(family: Family) -> str:
    if "overdispersed" in family.traits:
        return "Let the dispersion vary, or look for a missing covariate or group effect."
    return {
        "count": "Try a negative binomial.",
        "trials": "Try a beta-binomial.",
        "multinomial": "Try a Dirichlet-multinomial.",
    }.get(family.kind, "Give the scale a parameter of its own, or a wider prior.")


def _dispersion(family: Family, is_high: bool) -> str:
    if is_high:
        return f"The data vary more than the model allows. {_wider_family(family)}"
    remedy = " Try a binomial, or a discrete Weibull." * (family.kind == "count")
    return f"The data vary less than the model implies.{remedy}"


def _zeros(family: Family, is_high: bool) -> str:
    if not is_high:
        return "There are too few zeros. Try a hurdle or a truncated model."
    if "inflated" in family.traits or "censored" in family.traits:
        return "There are too many zeros. Let their chance have covariates of its own."
    if family.kind == "multinomial":
        return f"There are too many zeros. {_wider_family(family)}"
    return "There are too many zeros. Try a zero-inflated or a hurdle model."


def _tails(family: Family, is_high: bool) -> str:
    if not is_high:
        return "The tails are lighter than the model's, or the data have several modes."
    remedy = {
        "real": "Try fewer degrees of freedom, or a mixture."
        if "heavy-tailed" in family.traits
        else "Try a Student t.",
        "positive": "Try a Student t for the logarithm, or a mixture.",
        "proportion": "Try a Student t for the logit, or a mixture.",
    }.get(family.kind) or _wider_family(family)
    return f"The tails are heavier than the model's. {remedy}"


def _skew(family: Family, is_high: bool) -> str:
    if family.kind == "real":
        remedy = "Try a log scale or a skewed family." if is_high else "Try a skewed family."
    elif family.kind == "positive":
        remedy = (
            "Try a family with a longer right tail, such as a log-normal."
            if is_high
            else ("Try a family with a shorter right tail, such as a Weibull.")
        )
    elif family.kind == "proportion":
        remedy = "Try another family, such as a Kumaraswamy or a logit-normal."
    else:
        remedy = _wider_family(family) if is_high else "Try a zero-inflated model, or a mixture."
    return f"The residuals lean to the {'right' if is_high else 'left'}. {remedy}"


def _autocorrelation(family: Family, is_high: bool) -> str:
    seen = "are alike" if is_high else "tend to have opposite signs"
    if family.time_axis is not None:
        return f"The forecast errors at this lag {seen}. Give the series more lags, or a season."
    remedy = "autoregressive errors" if family.kind == "real" else "a latent autoregression"
    return f"Residuals at this lag {seen}. Try {remedy}."


def _spread_by(family: Family, what: str) -> str:
    if family.kind in ("count", "trials", "multinomial") and "overdispersed" not in family.traits:
        return f"{_wider_family(family)[:-1]} whose dispersion depends on {what}."
    return f"Let the scale depend on {what}."


def _group_variances(family: Family, is_high: bool) -> str:
    if family.kind in _YES_OR_ORDINAL:
        return "The groups differ in how well they are predicted. Try group effects or slopes."
    return f"The groups differ in their spread. {_spread_by(family, 'the group')}"


def _trend(family: Family, where: str) -> str:
    if where.startswith(FITTED):
        return f"The mean bends away from the fitted values. {_ANOTHER_LINK}"
    return "The mean misses a pattern along this. Add it to the model, or its square or a spline."


def _unequal_variance(family: Family, where: str) -> str:
    if where == PREVIOUS:
        remedy = (
            "a longer memory for the variance"
            if "volatile" in family.traits
            else ("a GARCH or a stochastic volatility model")
        )
        return f"Large residuals come in runs. Try {remedy}."
    if where == FITTED and family.kind == "real":
        return (
            "The spread changes with the mean. Try a log scale, or let the scale follow the mean."
        )
    return f"The spread changes along this. {_spread_by(family, 'it')}"


def _category_slopes(family: Family, where: str) -> str:
    if family.kind == "ordinal":
        return (
            "A covariate's effect is not the same at every threshold. Give it a slope for each, or "
            "treat the categories as unordered."
        )
    return "A covariate moves this category otherwise than the model says. Give it its own slope."


_BY_FAMILY: dict[str, Callable[[Family, bool], str]] = {
    "dispersion": _dispersion,
    "zeros": _zeros,
    "tails": _tails,
    "skew": _skew,
    "autocorrelation": _autocorrelation,
    "group_variances": _group_variances,
}
_BY_PLACE: dict[str, Callable[[Family, str], str]] = {
    "trend": _trend,
    "unequal_variance": _unequal_variance,
    "category_slopes": _category_slopes,
}
