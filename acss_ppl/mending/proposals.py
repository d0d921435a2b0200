"""The changes that `mend` considers for a response, given those that it has made."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from scipy import stats

from acss_ppl.base.arrays import Array
from acss_ppl.engine.graphs.derivatives import Graph
from acss_ppl.expansion.coefficients import has_group_effects, is_in_the_model
from acss_ppl.expansion.distribution import CENSORED, HURDLE, INFLATED, TRUNCATED
from acss_ppl.expansion.links import OF_CHANCES
from acss_ppl.expansion.specification import Specification
from acss_ppl.model.design import candidates
from acss_ppl.model.design.expansion import Expansion, Prior
from acss_ppl.model.design.matching import fingerprint
from acss_ppl.model.design.periodogram import MIN_TIMES, Periodogram
from acss_ppl.model.design.terms import (
    AUTOREGRESSION,
    FITTED_MEAN,
    LOG,
    LOG_FITTED_MEAN,
    POWER,
    SEASON,
    Component,
    Term,
    term_of,
)
from acss_ppl.model.design.variables import Covariate, Grouping
from acss_ppl.model.families import MEAN, SCALE, WIDER_FAMILIES, family_of
from acss_ppl.model.structure.hierarchy import Hierarchy
from acss_ppl.sensitivity.conflict import Flattening

_MIN_GROUPS_TO_POOL = 5
"""Fewer say too little of their spread, and are a factor instead."""
_MAX_LEVELS_OF_A_FACTOR = 12
"""A factor with more gets group effects instead."""
_MAX_COLUMNS_OF_A_PRODUCT = 30
"""A product that would have more columns is not proposed."""
_LEVEL_OF_A_PILE = 0.05
"""Six rows on an end beside a single one are then not enough, and seven are."""
_HARMONICS = (1, 2, 4)
"""The numbers of harmonics with which a season is tried."""
_PRIOR_WIDTH = 2
"""A widened prior has this many times the distance from its centre to where the data put the parameter."""


class TermProposals:
    """The terms that a response could gain. Each comes last in a tuple, after any relatives that it needs."""

    def __init__(self, specification: Specification, present: Sequence[Term]) -> None:
        self._specification = specification
        self._response = specification.response
        design = specification.response.design
        self._design = design
        self._present = present
        self._covariates = candidates.searched(design)
        time = design.time
        known = {fingerprint(c.values) for c in self._covariates}
        if time is not None and np.ptp(time.values) and fingerprint(time.values) not in known:
            self._covariates.append(design.by_name[time.name])

    def _has(self, term: Term) -> bool:
        """Tell whether a step has added a term, or the user's model has it as a plain term."""
        return term in self._present or (not term.group and is_in_the_model(self._response, term))

    def _reads(self, name: str, parameter: str) -> bool:
        """Tell whether a distributional parameter already depends on the variable `name`."""
        added = (term for term in self._present if term.parameter == parameter and not term.group)
        fitted = (t.term for t in self._design.terms if t.term.parameter == parameter)
        return any(name in term.variables for term in (*added, *fitted))

    def _after_lines(self, term: Term, names: Sequence[str]) -> tuple[Term, ...]:
        """Return a term after a line in each of these variables that its parameter does not read yet."""
        lines = (term_of(name, parameter=term.parameter) for name in names)
        return (
            *(line for line in lines if not self._reads(line.variables[0], term.parameter)),
            term,
        )

    def __iter__(self) -> Iterator[tuple[Term, ...]]:
        """Yield the proposals for each distributional parameter, but none that the model has."""
        for parameter in self._specification.term_predictors:
            proposals = [*self._of_covariates(parameter), *self._of_groups(parameter)]
            if parameter == MEAN:
                proposals += self._of_the_mean()
            if parameter == SCALE:
                proposals += self._of_the_scale()
            for terms in proposals:
                # Constants and group effects have no components, and were vetted where they were
                # proposed.
                if not self._has(terms[-1]) or not terms[-1].components:
                    yield terms

    def _of_covariates(self, parameter: str) -> Iterator[tuple[Term, ...]]:
        """Yield a line and some curves in each covariate. Only the mean gets splines."""
        n_rows = self._design.size
        for position, covariate in enumerate(self._covariates):
            if len(covariate.labels) > _MAX_LEVELS_OF_A_FACTOR or (
                covariate.is_attribute and parameter != MEAN
            ):
                continue
            yield (term_of(covariate.name, parameter=parameter),)
            curves = candidates.curvature_terms(covariate, parameter)
            if parameter not in (MEAN, SCALE):
                curves = [curve for curve in curves if curve.function == LOG]
            if parameter == MEAN and (
                position < candidates.MAX_WITH_SPLINES or covariate is self._covariates[-1]
            ):
                curves += candidates.splines(covariate, n_rows)
            for curve in curves:
                needs_a_line = curve.function == POWER
                yield self._after_lines(curve, [covariate.name] * needs_a_line)

    def _groupings(self) -> list[Grouping]:
        """Return the design's groupings, and the factors that have too many levels for fixed effects."""
        wide = (c for c in self._covariates if len(c.labels) > _MAX_LEVELS_OF_A_FACTOR)
        return [*self._design.groupings, *(covariate.as_grouping() for covariate in wide)]

    def _of_groups(self, parameter: str) -> Iterator[tuple[Term, ...]]:
        """Yield group effects in the mean or the scale, and for the mean also slopes and group means."""
        if parameter not in (MEAN, SCALE):
            return
        for grouping in self._groupings():
            effects = Term(parameter=parameter, group=grouping.name)
            has_effects = has_group_effects(self._response, effects) or effects in self._present
            has_effects |= any(t.is_correlated and t.group == grouping.name for t in self._present)
            if len(grouping.labels) < _MIN_GROUPS_TO_POOL and not has_effects:
                yield (term_of(grouping.name, parameter=parameter),)
                continue
            if not has_effects or (parameter != MEAN and effects not in self._present):
                yield (effects,)
            if parameter == MEAN:
                yield from self._slopes(grouping)
                means = candidates.group_mean_terms(self._design, grouping) if has_effects else ()
                yield from (self._after_lines(term, term.variables) for term in means)

    def _slopes(self, grouping: Grouping) -> Iterator[tuple[Term, ...]]:
        """Yield correlated group slopes in the covariates that vary within groups and have none yet."""
        latents = self._response.latent_variables
        with_slopes = {latent.slope_of for latent in latents if latent.group_name == grouping.name}
        covariates = candidates.varying_within(self._covariates, grouping)
        for covariate in covariates[: candidates.MAX_IN_PRODUCTS]:
            if covariate.name not in with_slopes:
                component = candidates.as_in_the_model(covariate, self._design)
                slopes = Term((component,), group=grouping.name, is_correlated=True)
                yield self._after_lines(slopes, [covariate.name])

    def _of_the_mean(self) -> list[tuple[Term, ...]]:
        """Return the terms that only the mean can gain: a constant, and products of two covariates."""

        def n_columns(covariate: Covariate) -> int:
            return max(len(covariate.labels) - 1, 1)

        proposals: list[tuple[Term, ...]] = [] if Term() in self._present else [(Term(),)]
        for term in candidates.products(self._design):
            first, second = (self._design.by_name[name] for name in term.variables)
            if n_columns(first) * n_columns(second) <= _MAX_COLUMNS_OF_A_PRODUCT:
                proposals.append(self._after_lines(term, term.variables))
        return proposals

    def _of_the_scale(self) -> list[tuple[Term, ...]]:
        """Return the terms that only the scale can gain: a constant, and a dependence on the mean."""
        response = self._response
        constant = Term(parameter=SCALE)
        proposals: list[tuple[Term, ...]] = (
            [] if constant in self._present or response.width else [(constant,)]
        )
        if not response.width and response.y is not None:
            # Real data that reach zero may have means on both sides of it, where a logarithm has a pole.
            is_positive = response.y.min() > 0 or self._specification.family.kind != "real"
            function = LOG_FITTED_MEAN if is_positive else FITTED_MEAN
            proposals.append((term_of("", function, parameter=SCALE),))
        return proposals


def seasons(specification: Specification, residuals: Array) -> list[tuple[Term, ...]]:
    """Return seasons of the period at which the residuals' periodogram peaks."""
    time = specification.response.design.time
    if time is None or time.ranks.max() + 1 < MIN_TIMES or residuals.size != time.values.size:
        return []
    period = Periodogram(time).period(residuals)
    sizes = [k for k in _HARMONICS if k == 1 or 2 * k <= period / time.step]
    return [(Term((Component(time.name, SEASON, period, harmonics=k),)),) for k in sizes]


def autoregressions(specification: Specification) -> list[Expansion]:
    """Return autoregressive errors along the whole time, and within each grouping."""
    response = specification.response
    design = response.design
    if design.time is None or specification.has_new_autoregression:
        return []
    series = ["", *(grouping.name for grouping in design.groupings)]
    components = (Component(design.time.name, AUTOREGRESSION, within=name) for name in series)
    return [Expansion(response.name, (Term((component,)),)) for component in components]


def families_and_links(specification: Specification) -> list[Expansion]:
    """Return the other families and links that suit the data. Some may prove impossible for them."""
    response = specification.response
    name = response.name
    y = response.y
    present = specification.family.name
    # Group effects have no data, and can only get heavier tails.
    if y is None:
        return [] if present == "StudentT" else [Expansion(name, family="StudentT")]
    kind = specification.parent.family.kind
    link = specification.link or response.links[response.linked_role]
    families = [family for family in WIDER_FAMILIES.get(kind, ()) if family != present]
    changes = [Expansion(name, family=family) for family in families]
    if kind == "real" and y.min() >= 0 and y.max() > 0:
        changes += _positive_families(specification, y, link)
    changes += [Expansion(name, family=prefix) for prefix in _prefixes(specification, y)]
    changes += [Expansion(name, link=other) for other in _other_links(specification, y, link)]
    return changes


def _positive_families(specification: Specification, y: Array, link: str) -> Iterator[Expansion]:
    """Yield positive families for real data that are never negative, also with the log link."""
    name = specification.response.name
    has_zeros = bool(np.any(y == 0))
    prefix = HURDLE if has_zeros else ""
    families = ["LogNormal", "Gamma"]
    if not has_zeros and specification.family.kind == "positive":
        families.append("LogStudentT")
    for family in families:
        if family != specification.family.name:
            yield Expansion(name, family=prefix + family)
            if link != "log":
                yield Expansion(name, family=prefix + family, link="log")


def _prefixes(specification: Specification, y: Array) -> list[str]:
    """Return the ways to wrap the family: a change to a count's zeros, or censoring at a pile."""
    if specification.prefix:
        return []
    kind = specification.parent.family.kind
    prefixes = []
    if kind in ("count", "trials") and not specification.parent.zeros:
        prefixes += [INFLATED, HURDLE] if np.any(y == 0) else [TRUNCATED]
    if kind in ("real", "positive", "count") and _has_a_pile_at_an_end(y):
        prefixes.append(CENSORED)
    return prefixes


def _has_a_pile_at_an_end(y: Array) -> bool:
    """Tell whether the least or the greatest value is clearly commoner than the one next to it.

    Censoring rules out all new data beyond its limit, so a few ties that rounding explains are not enough.
    """
    counts = np.unique(y, return_counts=True)[1]
    ends = counts[[0, -1]]
    neighbours = counts[[1 % counts.size, -2 % counts.size]]
    # If the two values were equally likely, the end's share of their rows would be binomial.
    return bool(np.any(stats.binom.sf(ends - 1, ends + neighbours, 0.5) < _LEVEL_OF_A_PILE))


def _other_links(specification: Specification, y: Array, link: str) -> list[str]:
    """Return the links to try instead of `link`: any for a chance, and else the identity or the log."""
    others = [other for other in specification.response.possible_links if other != link]
    if link in OF_CHANCES:
        return others
    return [other for other in others if other in ("identity", "log") and y.min() >= 0]


def wider_prior(hierarchy: Hierarchy, flattening: Flattening) -> Prior:
    """Return a prior that reaches to where the data alone put a parameter."""
    name = flattening.variable
    likelihood = hierarchy.likelihood
    rv = likelihood.graphs.sources[name]
    # Its value in the fit with this prior flat.
    estimate = flattening.values[name]
    family = family_of(rv.owner.op)
    transform = getattr(likelihood.source.model.rvs_to_transforms.get(rv), "name", "")
    if transform == "logodds":
        return Prior(name, "Beta", (("alpha", 1), ("beta", 1)))
    starts_at_zero = family.name == "Uniform" and not _arguments(hierarchy, rv)[0].any()
    if transform == "log" or (starts_at_zero and estimate.min() > 0):
        return Prior(name, "HalfNormal", (("sigma", _rounded(_PRIOR_WIDTH * estimate.max())),))
    centre = np.zeros(())
    spread = np.abs(estimate).max()
    if family.name == "Normal":
        centre, spread = (np.squeeze(argument) for argument in _arguments(hierarchy, rv))
    needed = np.maximum(spread, _PRIOR_WIDTH * np.abs(estimate - centre))
    # Only the entries whose prior was made flat are widened.
    is_flat = np.broadcast_to(flattening.prior.is_flat, needed.shape)
    spreads = np.where(is_flat, needed, spread)
    return Prior(name, "Normal", (("mu", _rounded(centre, 6)), ("sigma", _rounded(spreads))))


def _arguments(hierarchy: Hierarchy, rv: Graph) -> list[Array]:
    """Return the values of a prior's arguments at the model's starting point."""
    return hierarchy.of_theta(rv.owner.op.dist_params(rv.owner))(theta=hierarchy.likelihood.start)


def _rounded(values: Array, digits: int = 2) -> Any:
    """Return numbers with few digits, as one number if they are all the same, and else as tuples."""
    array = np.asarray(values, float)
    if not np.ptp(array):
        return float(f"{array.flat[0]:.{digits}g}")
    parts: list[Any] = []
    for part in array:
        if part.ndim == 0:
            parts.append(float(f"{part:.{digits}g}"))
        else:
            parts.append(tuple(np.broadcast_to(_rounded(part, digits), part.shape).tolist()))
    return tuple(parts)
