"""Which of the expansions that the checks propose would really change the user's model."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cached_property

from pytensor.graph.traversal import ancestors

from acss_ppl.base.parallel import pytensor_flags
from acss_ppl.checks.given import GivenVariables
from acss_ppl.expansion.coefficients import coefficients_of, has_group_effects, is_in_the_model
from acss_ppl.expansion.lags import autoregressions_of
from acss_ppl.expansion.response import Response, responses_of
from acss_ppl.expansion.series import Series
from acss_ppl.expansion.specification import Specification
from acss_ppl.expansion.specify import specify
from acss_ppl.model.design.expansion import Expansion
from acss_ppl.model.design.terms import AUTOREGRESSION, LAG, POINT_MASS, Term
from acss_ppl.model.design.variables import are_one_grouping
from acss_ppl.model.families import MEAN, SCALE
from acss_ppl.model.structure.hierarchy import Hierarchy


class ExpandableModel:
    """A model as `acss.expand` reads it. Nothing is read until an expansion is proposed."""

    def __init__(self, hierarchy: Hierarchy, given: GivenVariables) -> None:
        self._hierarchy = hierarchy
        self._given = given

    @cached_property
    def _responses(self) -> dict[str, Response]:
        try:
            return responses_of(self._hierarchy, self._given)
        except (ValueError, NotImplementedError):
            return {}

    def applicable(self, proposed: Sequence[Expansion]) -> Iterator[Expansion]:
        """Yield those of the ranked expansions that can be built, and that change something.

        A family or a link that ranks below the model's own is no improvement, and is left out too.
        """
        kept: list[Expansion] = []
        # These turn true once the ranking reaches the model's own family, or its own link.
        has_passed_the_family = False
        has_passed_the_link = False
        for expansion in proposed:
            if any(term.function == LAG for term in expansion.terms):
                yield from [expansion] if self._can_gain_the_lags(expansion) else []
                continue
            with pytensor_flags():
                specification = self._specification(expansion)
            if specification is None:
                continue
            is_a_new_family = specification.changes_the_family or bool(specification.prefix)
            change = replace(
                expansion,
                terms=tuple(t for t in expansion.terms if not _has(specification.response, t)),
                family=expansion.family if is_a_new_family else "",
                link=specification.link,
            )
            if expansion.terms:
                # A family that only brings a scale is needless where the terms apply without it.
                is_useful = bool(change.terms) and all(change.terms != k.terms for k in kept)
            elif expansion.family:
                has_passed_the_family |= not (is_a_new_family or change.link)
                is_useful = bool(specification.prefix) or not has_passed_the_family
            else:
                has_passed_the_link |= not change.link
                is_useful = not has_passed_the_link
            if is_useful and change not in kept:
                kept.append(change)
                yield change

    def arguments_of(self, expansion: Expansion) -> str:
        """Return what to pass to `acss.expand`, with `var_name` where it could not be left out."""
        likelihood = self._hierarchy.likelihood
        is_the_only_response = len(likelihood.source.model.observed_RVs) == 1
        if is_the_only_response and expansion.variable in likelihood.layout.names:
            return expansion.formula
        return f'{expansion.formula}, var_name="{expansion.variable}"'

    def _can_gain_the_lags(self, expansion: Expansion) -> bool:
        series = autoregressions_of(self._hierarchy).get(expansion.variable)
        try:
            return series is not None and bool(series.new_lags(expansion))
        except ValueError:
            return False

    def _specification(self, expansion: Expansion) -> Specification | None:
        """Return None if `acss.expand` would refuse it."""
        response = self._responses.get(expansion.variable)
        if response is None or not _names_in(expansion.terms) <= response.design.by_name.keys():
            return None
        try:
            specification = specify(response, expansion.family, expansion.link, expansion.terms)
            coefficients_of(specification, expansion.terms)
            for term in expansion.terms:
                if term.function == AUTOREGRESSION:
                    Series.of(term, response)
        except (ValueError, NotImplementedError):
            return None
        return specification


def _names_in(terms: Sequence[Term]) -> set[str]:
    names = {term.group for term in terms}
    for component in (component for term in terms for component in term.components):
        names |= {component.variable, component.within}
    return names - {""}


def _has(response: Response, term: Term) -> bool:
    """Tell whether the model has a term already."""
    if term.group:
        return _has_varying(response, term)
    if term.function == POINT_MASS:
        return False
    if term.components:
        return is_in_the_model(response, term)
    # A constant is proposed only where the fit misses it, but a free scale misses for other reasons.
    scale = response.distribution.parameters.get(SCALE)
    if term.parameter != SCALE or scale is None:
        return False
    model = response.hierarchy.likelihood.source.model
    return not set(model.free_RVs).isdisjoint(ancestors([scale]))


def _has_varying(response: Response, term: Term) -> bool:
    """Tell whether the model has these effects or slopes for each group."""
    plain = replace(term, is_correlated=False)
    if any(replace(fitted.term, is_correlated=False) == plain for fitted in response.design.terms):
        return True
    if not term.components:
        return has_group_effects(response, term)
    codes = response.design.by_name[term.group].as_grouping().codes
    return term.parameter == MEAN and any(
        latent.group_of_entry is not None
        and latent.slope_of in term.variables
        and are_one_grouping(codes, latent.group_of_entry[response.block.span])
        for latent in response.latent_variables
    )
