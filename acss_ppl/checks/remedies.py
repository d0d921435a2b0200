"""The expansions that several checks propose, each list with the best first.

A check sees only residuals, and not the model's graph. So it may propose what the model cannot take, or
has already: `results/advice.py` keeps those that apply. The rankings here use no refit. They choose the
words of a report, and touch no p-value.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import replace

import numpy as np
from scipy import stats

from acss_ppl.base.arrays import Array
from acss_ppl.checks.residuals import ResponseResiduals
from acss_ppl.checks.response import CheckedResponse, ScoreComponent
from acss_ppl.model.design.candidates import (
    as_in_the_model,
    curvature_terms,
    finer_spline,
    splines,
)
from acss_ppl.model.design.columns import columns_of, spline_basis
from acss_ppl.model.design.expansion import Expansion
from acss_ppl.model.design.terms import LOG, POWER, SPLINE, Term, term_of
from acss_ppl.model.design.variables import Covariate
from acss_ppl.model.families import MEAN, SCALE

Terms = tuple[Term, ...]
"""Those that one expansion adds together, such as x and x²."""

OVERDISPERSED_FAMILIES = {
    "count": "NegativeBinomial",
    "trials": "BetaBinomial",
    "multinomial": "DirichletMultinomial",
}
"""For each kind of data whose plain family has no scale, the family that adds one."""
_HEAVY_TAILED_FAMILIES = {
    "real": ("StudentT", "ContaminatedNormal", "MvStudentT"),
    "latent": ("StudentT",),
    "positive": ("LogStudentT",),
}
_BONUS_OF_A_LOG = 2.0
"""In χ². Where a logarithm does about as well as another curve, it is the easier to read."""
_SHARE_COUNTED_OF_A_SPLINE = 0.85
"""Under a link, even a true square leaves residuals that a spline follows a little better."""
_FAVOUR_OF_A_POWER_LAW = 1.3
"""A scale that is a power of a covariate stays sane at its far end, where an exponential one explodes."""
_MIN_SHARE_UNEXPLAINED = 1e-3
_MAX_LEVELS_AS_A_FACTOR = 20
"""Further levels are better pooled, as group effects."""
_MAX_SKEWNESS = 0.99
"""A skew-normal distribution cannot have more than 0.995."""
_DEGREES_OF_FREEDOM = 4
"""Those at which a Student t is compared with the other families."""


def new_families(response: CheckedResponse, *names: str) -> list[Expansion]:
    """Return one change of family for each name."""
    return [Expansion(response.name, family=name) for name in names]


def overdispersed(response: CheckedResponse) -> list[Expansion]:
    """Return the change to an overdispersed family, if the data are counts of some kind."""
    name = OVERDISPERSED_FAMILIES.get(response.family.kind)
    return new_families(response, name) if name else []


def heavy_tailed(response: CheckedResponse) -> list[Expansion]:
    """Return the changes to families that allow for more extreme values."""
    names = _HEAVY_TAILED_FAMILIES.get(response.family.kind, ())
    return new_families(response, *names) + overdispersed(response)


def is_convex_in_the_fit(residuals: ResponseResiduals, component: ScoreComponent) -> bool:
    """Tell whether the data lie above their fit at both of its ends, on the scale of the usual link."""
    is_used = component.weights > 0
    ranks = residuals.ranks_in(component)[0, is_used]
    scores = (residuals.of(component)[0] * component.weights)[is_used]
    return bool((scores - scores.mean()) @ ranks**2 > 0)


def new_links(response: CheckedResponse, is_convex: bool) -> list[Expansion]:
    """Return the changes of link, for data that rise faster than the fit if `is_convex`, or else slower."""
    kind = response.family.kind
    if kind in ("binary", "trials", "ordinal", "proportion"):
        # An ordinal model's link is that of the chance of a low category, so it bends the other way.
        is_cloglog = is_convex != (kind == "ordinal")
        links = ["cloglog" if is_cloglog else "loglog", "cauchit"]
    elif kind in ("real", "positive", "count"):
        links = ["log", "sqrt"] if is_convex else ["identity", "sqrt"]
    else:
        links = []
    return [Expansion(response.name, link=link) for link in links]


def new_terms(response: CheckedResponse, choices: Iterable[Terms]) -> list[Expansion]:
    """Return an expansion for each choice of terms, which all enter one parameter.

    Terms in a scale come with a family that has one. Those in the mean of group effects enter the mean
    of the data instead, where they multiply the covariate if the effects are slopes.
    """
    expansions = []
    with_a_scale = []
    for terms in choices:
        if terms[0].parameter == MEAN and response.family.kind == "latent":
            expansions += _in_the_datas_mean(response, terms)
            continue
        expansions.append(Expansion(response.name, terms))
        family = (OVERDISPERSED_FAMILIES | {"positive": "Weibull"}).get(response.family.kind)
        if terms[0].parameter == SCALE and family:
            with_a_scale.append(Expansion(response.name, terms, family))
    return expansions + with_a_scale


def _in_the_datas_mean(latent: CheckedResponse, terms: Terms) -> list[Expansion]:
    """Move `terms` that a latent variable's mean lacks into the mean of the response that uses it.

    For group slopes, each is multiplied by the slope's covariate.
    """
    use = latent.use
    if use is None:
        return []
    moved = tuple(replace(term, components=use.slope_of + term.components) for term in terms)
    return [Expansion(use.response, moved)]


def factor_terms(factor: Covariate, parameter: str) -> list[Terms]:
    """Return a factor's indicators, unless they are many, and then its group effects, unless it has two."""
    choices: list[Terms] = []
    if factor.n_distinct <= _MAX_LEVELS_AS_A_FACTOR:
        choices.append((term_of(factor.name, parameter=parameter),))
    if factor.n_distinct > 2:
        choices.append((Term(parameter=parameter, group=factor.name),))
    return choices


def plain_term(response: CheckedResponse, variable: Covariate, parameter: str) -> Terms:
    """Return a variable as a term of some parameter, in the form in which the mean has it."""
    if variable.is_factor:
        return factor_terms(variable, parameter)[0]
    return (Term((as_in_the_model(variable, response.design),), parameter),)


def ranked_curves(
    response: CheckedResponse,
    variable: Covariate,
    parameter: str,
    scores: Array,
    weights: Array,
    fitted_basis: Array,
) -> list[Terms]:
    """Rank a variable's line, logarithm, square and splines by how much of the scores they explain.

    Each is judged by Schwarz's criterion, −n log(1 − R²) − q log n, in a regression of the n `scores` on
    its q columns. The columns are multiplied by `weights`, and lose their part in the span of the
    orthonormal `fitted_basis`. A curve that the model has already is thus left out, and so is
    every spline but the best.

    A factor is not ranked, and where the mean has a flexible curve already only a finer one is returned.
    """
    if variable.is_factor:
        return factor_terms(variable, parameter)
    n_rows = int(np.count_nonzero(weights))
    line = term_of(variable.name, parameter=parameter)
    has_line = parameter == MEAN and response.design.has_column(variable.values)
    choices: list[Terms] = [] if has_line else [(line,)]
    for term in curvature_terms(variable, parameter):
        choices.append((line, term) if term.function == POWER and not has_line else (term,))
    flexible: list[Terms] = [(term,) for term in splines(variable, n_rows, parameter)]
    if parameter == MEAN and response.design.has_a_basis_of(variable.values):
        return [(finer_spline(response.design, variable, n_rows),)]
    choices += flexible

    scores = scores * (weights > 0)
    scores = scores - fitted_basis @ (scores @ fitted_basis)
    criteria = {}
    for terms in choices:
        directions = _new_directions(response, terms, weights, fitted_basis)
        if directions.shape[1]:
            explained = np.sum((scores @ directions) ** 2) / max(scores @ scores, 1e-300)
            chi_square = -n_rows * np.log(max(1 - explained, _MIN_SHARE_UNEXPLAINED))
            chi_square *= _SHARE_COUNTED_OF_A_SPLINE if terms in flexible else 1
            if terms[0].function == LOG:
                chi_square *= _FAVOUR_OF_A_POWER_LAW if parameter == SCALE else 1
                chi_square += _BONUS_OF_A_LOG
            criteria[terms] = chi_square - directions.shape[1] * np.log(n_rows)
    ranked = sorted(criteria, key=criteria.__getitem__, reverse=True)
    worse_splines = [terms for terms in ranked if terms in flexible][1:]
    return [terms for terms in ranked if terms not in worse_splines]


def _new_directions(
    response: CheckedResponse, terms: Terms, weights: Array, fitted_basis: Array
) -> Array:
    """Return an orthonormal basis, of shape (n, q), of what the terms add to the fitted columns."""
    design = response.design
    if terms[0].function == SPLINE:  # These span the same as the columns that `expand` makes.
        (component,) = terms[0].components
        matrix = spline_basis(design.values[component.variable], int(component.number))
    else:
        columns = [column for term in terms for column in columns_of(term, design, lambda _: False)]
        matrix = np.column_stack([column(design.values) for column in columns])
    matrix = matrix * weights[:, None]
    matrix /= np.maximum(np.linalg.norm(matrix, axis=0), 1e-300)
    matrix -= fitted_basis @ (fitted_basis.T @ matrix)
    squares, rotation = np.linalg.eigh(matrix.T @ matrix)
    is_new = squares > 1e-10
    return matrix @ (rotation[:, is_new] / np.sqrt(squares[is_new]))


def likeliest_families(residuals: ResponseResiduals, names: Sequence[str]) -> list[Expansion]:
    """Rank families of continuous data by their likelihood about the fitted means, with moment estimates.

    Families for positive data are left out unless the data are. If the model's own family is not one of
    those, they are also tried with a log link, and any that does worse than a normal is left out.
    """
    response = residuals.response
    family = response.family
    if family.kind not in ("real", "positive") or "circular" in family.traits:
        return []
    if "censored" in family.traits or family.is_conditional or response.is_multivariate:
        return new_families(response, *names)
    y = residuals.x[0].astype(float)
    fitted = residuals.fitted[0].astype(float)
    is_real = family.kind == "real"
    scale = np.maximum(residuals.scale[0], 1e-300)
    is_used = np.ones(y.size, bool) if is_real else y > 0  # A hurdle's zeros have their own part.
    y = y[is_used]
    fitted = fitted[is_used]

    # By family and link, where "" is the model's own link.
    log_likelihoods: dict[tuple[str, str], float] = {}
    with np.errstate(all="ignore"):
        if is_real:
            for name, value in _of_real_families((y - fitted) / scale).items():
                log_likelihoods[name, ""] = value - np.log(scale).sum()
        for link, mean in _positive_means(y, fitted, tries_a_log=is_real).items():
            for name, value in _of_positive_families(y / mean).items():
                log_likelihoods[name, link] = value - np.log(mean).sum()
    floor = log_likelihoods.get(("Normal", ""), -np.inf)
    better = [key for key, value in log_likelihoods.items() if key[0] in names and value > floor]
    better.sort(key=log_likelihoods.__getitem__, reverse=True)
    return [Expansion(response.name, family=name, link=link) for name, link in better]


def _positive_means(y: Array, fitted: Array, tries_a_log: bool) -> dict[str, Array]:
    """Return the means of positive data, by the link that gives them; "" stands for the model's own."""
    if y.min() <= 0:
        return {}
    means = {"": fitted} if fitted.min() > 0 else {}
    if tries_a_log and np.ptp(fitted) > 1e-6 * y.std():
        centred = fitted - fitted.mean()
        # A line of log y on the fit. It needs no intercept, since each family then fits a scale.
        means["log"] = np.exp(centred * (centred @ np.log(y)) / (centred @ centred))
    return means


def _of_real_families(errors: Array) -> dict[str, float]:
    """Return the log likelihood of independent errors under each family on the real line."""
    skewness = float(np.clip(stats.skew(errors), -_MAX_SKEWNESS, _MAX_SKEWNESS))
    # The skew-normal's mean, in units of its standard deviation, follows from its skewness.
    offset = np.cbrt(2 * skewness / (4 - np.pi))
    delta = offset / np.sqrt(1 + offset**2) * np.sqrt(np.pi / 2)
    skew_normal = stats.skewnorm.logpdf(
        errors,
        delta / np.sqrt(1 - delta**2),
        errors.mean() - offset * errors.std(),
        errors.std() * np.sqrt(1 + offset**2),
    )
    t_scale = stats.iqr(errors) / (2 * stats.t.ppf(0.75, _DEGREES_OF_FREEDOM))
    return {
        "Normal": stats.norm.logpdf(errors, errors.mean(), errors.std()).sum(),
        "StudentT": stats.t.logpdf(errors, _DEGREES_OF_FREEDOM, np.median(errors), t_scale).sum(),
        # The moments' estimate can put one row far into the short tail, so it may count as a normal.
        "SkewNormal": max(
            skew_normal.sum(), stats.norm.logpdf(errors, errors.mean(), errors.std()).sum() + 1e-6
        ),
    }


def _of_positive_families(ratios: Array) -> dict[str, float]:
    """Return the log likelihood of the data's ratios to their means, under each positive family."""
    logs = np.log(ratios)
    spread = np.log(ratios.mean()) - logs.mean()
    # Minka's approximation to the gamma's maximum likelihood shape.
    gamma_shape = (3 - spread + np.sqrt((spread - 3) ** 2 + 24 * spread)) / (12 * spread)
    # The log of a Weibull has the standard deviation π / (shape · √6).
    weibull_shape = np.pi / np.sqrt(6) / logs.std()
    weibull_scale = np.mean(ratios**weibull_shape) ** (1 / weibull_shape)
    return {
        "LogNormal": np.sum(stats.norm.logpdf(logs, logs.mean(), logs.std()) - logs),
        "Gamma": stats.gamma.logpdf(ratios, gamma_shape, scale=ratios.mean() / gamma_shape).sum(),
        "Weibull": stats.weibull_min.logpdf(ratios, weibull_shape, scale=weibull_scale).sum(),
    }
