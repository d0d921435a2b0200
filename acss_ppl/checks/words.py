"""Numbers and phrases that several checks use to say how large a fault is, and what to try."""

from __future__ import annotations

import numpy as np

from acss_ppl.base.arrays import Array
from acss_ppl.checks.local_means import LocalMeans
from acss_ppl.checks.residuals import ResponseResiduals
from acss_ppl.checks.response import FITTED, ScoreComponent
from acss_ppl.model.design.variables import Time
from acss_ppl.model.structure.kinds import Family

ANOTHER_LINK = "Try another link, or look for a missing term."
IN_DEVIATIONS = " standard deviations"
_LONGEST_NAME = 24
_QUARTILES_OF_A_NORMAL = 1.349


def figure(number: float, digits: int = 2) -> str:
    if 10**digits <= abs(number) < 1e7:
        return f"{number:.0f}"
    return f"{number + 0.0:.{digits}g}"


def apart(first: float, second: float, digits: int = 2) -> tuple[str, str]:
    """Both, with as many more digits as it takes to show the size of their difference."""
    gap, size = abs(first - second), max(abs(first), abs(second))
    more = int(np.clip(np.ceil(np.log10(size / gap) - 0.7), 0, 6)) if 0 < gap < np.inf else 0
    return figure(first, digits + more), figure(second, digits + more)


def ratio(number: float) -> str:
    return apart(number, 1.0)[0]


def percent(share: float) -> str:
    return f"{figure(100 * share)}%"


def typical(values: Array) -> Array:
    """Among the copies."""
    return np.median(values[1:], axis=0)


def gaps_of(
    residuals: ResponseResiduals, component: ScoreComponent | None = None
) -> tuple[Array, str]:
    """The data less their fit, with their unit if it is not the data's own.

    Censored or dependent data have no such gap, and under heavy tails a few would decide every mean.
    """
    family, component = residuals.response.family, component or residuals.response.components[0]
    if component.categories is not None:
        return residuals.answers(component) - residuals.fitted_in(component), ""
    if family.kind == "latent" or family.is_conditional or "censored" in family.traits:
        return residuals.scores, IN_DEVIATIONS
    if "heavy-tailed" in family.traits:
        low, high = np.quantile(residuals.x[1:] - np.median(residuals.x[1:], axis=0), [0.25, 0.75])
        return residuals.scores * (high - low) / _QUARTILES_OF_A_NORMAL, ""
    return residuals.deviations, ""


def near(name: str, means: LocalMeans, time: Time | None, knot: int) -> str:
    """Such as "where age is near 40"."""
    value = means.knots[knot]
    others = np.delete(means.knots, knot)
    text = apart(value, others[np.abs(others - value).argmin()] if others.size else 0.0)[0]
    if time is not None and name == time.name:
        text = time.moment_in_words(value) or text
    if name == FITTED:
        return f"where the fit is {'' if means.is_discrete else 'near '}{text}"
    if np.array_equal(means.knots, [0, 1]) and name.endswith("]"):
        return f"{'in' if value else 'outside'} {name}"
    # A long name is in the column beside it.
    return (
        f"where {name if len(name) <= _LONGEST_NAME else 'it'} is "
        f"{'' if means.is_discrete else 'near '}{text}"
    )


def wider_family(family: Family) -> str:
    if "overdispersed" in family.traits:
        return "Let the dispersion vary, or look for a missing covariate or group effect."
    return {
        "count": "Try a negative binomial.",
        "trials": "Try a beta-binomial.",
        "multinomial": "Try a Dirichlet-multinomial.",
    }.get(family.kind, "Give the scale a parameter of its own, or a wider prior.")


def spread_by(family: Family, what: str) -> str:
    if family.kind in ("count", "trials", "multinomial") and "overdispersed" not in family.traits:
        return f"{wider_family(family)[:-1]} whose dispersion depends on {what}."
    return f"Let the scale depend on {what}."
