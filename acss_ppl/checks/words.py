"""Numbers and phrases that several checks use to say what is wrong, how far, and what to try."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from acss_ppl.base.arrays import Array
from acss_ppl.checks.local_means import LocalMeans
from acss_ppl.checks.residuals import ResponseResiduals
from acss_ppl.checks.response import FITTED, CheckedResponse, ScoreComponent
from acss_ppl.model.design.expansion import Expansion
from acss_ppl.model.design.terms import AUTOREGRESSION, POINT_MASS, THRESHOLDS, ZEROS, Term
from acss_ppl.model.design.variables import Time
from acss_ppl.model.families import MEAN
from acss_ppl.model.structure.kinds import Family

ANOTHER_LINK = "Try another link, or look for a missing term."
IN_DEVIATIONS = " standard deviations"
_LONGEST_NAME = 24
_QUARTILES_OF_A_NORMAL = 1.349
"""The distance between them, in standard deviations."""
_FAMILIES_IN_WORDS = {
    "BetaBinomial": "a beta-binomial",
    "Censored": "a censored distribution",
    "ContaminatedNormal": "a contaminated normal",
    "ConwayMaxwellPoisson": "a Conway-Maxwell-Poisson",
    "DirichletMultinomial": "a Dirichlet-multinomial",
    "Gamma": "a gamma",
    "Hurdle": "a hurdle model",
    "HurdleGamma": "a hurdle gamma",
    "HurdleLogNormal": "a hurdle log-normal",
    "LogNormal": "a log-normal",
    "LogStudentT": "a Student t for the logarithm",
    "MvStudentT": "a multivariate Student t",
    "NegativeBinomial": "a negative binomial",
    "SkewNormal": "a skew-normal",
    "StudentT": "a Student t",
    "Truncated": "a truncated distribution",
    "ZeroInflated": "a zero-inflated model",
}
_PARAMETERS_IN_WORDS = {ZEROS: "share of zeros", THRESHOLDS: "gaps between the thresholds"}


def figure(number: float, digits: int = 2) -> str:
    """Return a number with so many significant digits, and with no exponent unless it is huge or tiny."""
    if 10**digits <= abs(number) < 1e7:
        return f"{number:.0f}"
    return f"{number + 0.0:.{digits}g}"


def apart(first: float, second: float, digits: int = 2) -> tuple[str, str]:
    """Return two numbers, with as many more digits as it takes to show the size of their difference."""
    gap = abs(first - second)
    size = max(abs(first), abs(second))
    more = int(np.clip(np.ceil(np.log10(size / gap) - 0.7), 0, 6)) if 0 < gap < np.inf else 0
    return figure(first, digits + more), figure(second, digits + more)


def ratio(number: float) -> str:
    """Return a ratio, with the digits that tell it from 1."""
    return apart(number, 1.0)[0]


def percent(share: float) -> str:
    """Return a share as a percentage."""
    return f"{figure(100 * share)}%"


def typical(values: Array) -> Array:
    """Return the median among the copies. The first row of `values` is the data's."""
    return np.median(values[1:], axis=0)


def gaps_of(
    residuals: ResponseResiduals, component: ScoreComponent | None = None
) -> tuple[Array, str]:
    """Return the data less their fit, and the unit of that if it is not the data's own.

    Censored or dependent data have no such gap, so they get their normal scores, `IN_DEVIATIONS`. Under
    heavy tails a few gaps would decide every mean, so the scores are scaled to the copies' quartiles.
    """
    family = residuals.response.family
    component = component or residuals.response.components[0]
    if component.categories is not None:
        return residuals.answers(component) - residuals.fitted_in(component), ""
    if family.kind == "latent" or family.is_conditional or "censored" in family.traits:
        return residuals.scores, IN_DEVIATIONS
    if "heavy-tailed" in family.traits:
        low, high = np.quantile(residuals.x[1:] - np.median(residuals.x[1:], axis=0), [0.25, 0.75])
        return residuals.scores * (high - low) / _QUARTILES_OF_A_NORMAL, ""
    return residuals.deviations, ""


def near(name: str, means: LocalMeans, time: Time | None, knot: int, is_brief: bool = False) -> str:
    """Return a phrase such as "where age is near 40", or briefly "near 40", for a knot of local means."""
    value = means.knots[knot]
    others = np.delete(means.knots, knot)
    text = apart(value, others[np.abs(others - value).argmin()] if others.size else 0.0)[0]
    if time is not None and name == time.name:
        text = time.moment_in_words(value) or text
    # A name such as "site[north]" is the indicator of one level.
    if np.array_equal(means.knots, [0, 1]) and name.endswith("]"):
        return f"{'in' if value else 'outside'} {'it' if is_brief else name}"
    if is_brief:
        return f"{'at' if means.is_discrete else 'near'} {text}"
    # A long name is in the sentence before.
    subject = "the fit" if name == FITTED else name if len(name) <= _LONGEST_NAME else "it"
    return f"where {subject} is {'' if means.is_discrete else 'near '}{text}"


def wider_family(family: Family) -> str:
    """Return advice for data that vary more than their family allows."""
    if "overdispersed" in family.traits:
        return "Let the dispersion vary, or look for a missing covariate or group effect."
    return {
        "count": "Try a negative binomial.",
        "trials": "Try a beta-binomial.",
        "multinomial": "Try a Dirichlet-multinomial.",
    }.get(family.kind, "Give the scale a parameter of its own, or a wider prior.")


def spread_by(family: Family, what: str) -> str:
    """Return advice for a spread that depends on `what`."""
    if family.kind in ("count", "trials", "multinomial") and "overdispersed" not in family.traits:
        return f"{wider_family(family)[:-1]} whose dispersion depends on {what}."
    return f"Let the scale depend on {what}."


def joined_by_and(phrases: Sequence[str], most: int = 0) -> str:
    """Return a phrase such as "a, b and c"; or "a, b and 3 more" beyond `most`, unless that is 0."""
    if 0 < most < len(phrases):
        phrases = [*phrases[:most], f"{len(phrases) - most} more"]
    return " and ".join(filter(None, [", ".join(phrases[:-1]), *phrases[-1:]]))


def capitalized(text: str) -> str:
    """Return the text with a capital first letter. Any name further on keeps its case."""
    return text[:1].upper() + text[1:]


def the_residuals(response: CheckedResponse) -> str:
    """Return what a check looks at, as the plural subject of a sentence."""
    if response.family.kind != "latent":
        return "the residuals"
    return f"the {'values' if response.times is None else 'steps'} of {response.name!r}"


def of_a_latent(response: CheckedResponse) -> str:
    """Return a phrase such as " of 'u'" for a latent variable, and for the data the empty string."""
    return f" of {response.name!r}" if response.family.kind == "latent" else ""


def expansion_in_words(expansion: Expansion) -> str:
    """Return a change to the model as a sentence of advice."""
    family = _FAMILIES_IN_WORDS.get(expansion.family, expansion.family and f"a {expansion.family}")
    link = f"the {expansion.link} link" if expansion.link else ""
    clauses = [f"try {' with '.join(filter(None, [family, link]))}"] if family or link else []
    clauses += [_terms_in_words(expansion.terms)] if expansion.terms else []
    return capitalized(", and ".join(clauses)) + "."


def _terms_in_words(terms: Sequence[Term]) -> str:
    """Return a clause such as "let the scale depend on age". The terms all enter one parameter."""
    last = terms[-1]
    parameter = _PARAMETERS_IN_WORDS.get(last.parameter, last.parameter)
    if not last.components and not last.group:
        return f"give the {parameter} a free constant"
    phrases = joined_by_and([_term_in_words(term) for term in terms])
    if last.function == POINT_MASS:
        return f"add {phrases}"
    if last.parameter == MEAN:
        return f"add {phrases}{'' if last.function == AUTOREGRESSION else ' to the mean'}"
    return (
        f"let the {parameter} {f'vary by {last.group}' if last.group else f'depend on {phrases}'}"
    )


def _term_in_words(term: Term) -> str:
    plain = replace(term, parameter=MEAN, group="").words.removeprefix("a term in ")
    if not term.group:
        return plain
    return f"a random {f'slope of {plain}' if term.components else 'effect'} by {term.group}"
