"""The new parameters of an expansion, with their columns and their priors.

Every column is standardised, and its coefficient has a normal prior about as wide as a large effect: one
standard deviation of the response under the identity link, and one or two units under the others. Group
effects are normal, with a half-normal prior of that width on their standard deviation.
"""

from __future__ import annotations

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from acss_ppl.expansion.distribution import ORDINAL
from acss_ppl.expansion.response import Response
from acss_ppl.expansion.specification import Specification
from acss_ppl.model.design.columns import columns_of
from acss_ppl.model.design.expressions import Affine, Expression
from acss_ppl.model.design.terms import (
    FITTED_MEAN,
    GROUP_MEAN,
    IDENTITY,
    LOG,
    LOG_FITTED_MEAN,
    POWER,
    SEASON,
    SPLINE,
    WITHOUT_COLUMNS,
    Component,
    Term,
)
from acss_ppl.model.design.variables import are_one_grouping
from acss_ppl.model.families import MEAN, DistributionalParameter

_PATTERNS = {
    LOG: "log_{}",
    POWER: "{}_power",
    SPLINE: "{}_spline",
    SEASON: "{}_season",
    GROUP_MEAN: "mean_{}",
    FITTED_MEAN: "slope",
    LOG_FITTED_MEAN: "power",
}
"""For each function, how a variable's name enters the name of its coefficient."""


@dataclass(frozen=True, eq=False)
class Coefficients:
    """One new parameter of the model, which adds columns × coefficients to one predictor."""

    name: str
    predictor: str
    columns: tuple[Expression, ...]
    prior_sd: float
    prior_mean: float = 0.0
    term: Term | None = None
    """The term that it belongs to; None for a parameter of a new family."""
    parameter: DistributionalParameter | None = None
    """For a parameter of a new family. The model has it on its own scale, and not on the link's."""
    components: range | None = None
    """The entries of a vector predictor that each get coefficients of their own; None if all share them."""

    @property
    def group(self) -> str:
        """The grouping by which it varies, if it is group effects."""
        return "" if self.term is None else self.term.group

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of the coefficients, or of one group's."""
        of_columns = (len(self.columns),) if len(self.columns) > 1 else ()
        return of_columns + (() if self.components is None else (len(self.components),))


def complete_terms(response: Response, terms: Sequence[Term]) -> list[Term]:
    """Return the terms that get coefficients: with the group effects that correlated slopes imply."""
    complete = []
    for term in terms:
        effects = Term(parameter=term.parameter, group=term.group)
        if term.is_correlated and not has_group_effects(response, effects):
            complete.append(effects)
        complete.append(term)
    return [term for term in dict.fromkeys(complete) if term.function not in WITHOUT_COLUMNS]


def has_group_effects(response: Response, term: Term) -> bool:
    """Tell whether the user's mean has an effect for each group of a term's grouping."""
    codes = response.design.by_name[term.group].as_grouping().codes
    return term.parameter == MEAN and any(
        latent.group_of_entry is not None
        and not latent.slope_of
        and are_one_grouping(codes, latent.group_of_entry[response.block.span])
        for latent in response.latent_variables
    )


def is_in_the_model(response: Response, term: Term) -> bool:
    """Tell whether the user's model has a coefficient for a plain term."""
    if not term.components:
        return True
    if term.parameter == MEAN and term.function == IDENTITY:
        variable = response.design.by_name[term.variables[0]]
        # An attribute has a column for each alternative of a choice, so like a factor it is no one column.
        if not (variable.is_factor or variable.is_attribute):
            return response.design.has_column(variable.values)
    plain_terms = (
        model_term
        for model_term in response.design.terms
        if model_term.columns.shape[-1] and not model_term.term.group
    )
    return any(
        model_term.term.parameter == term.parameter
        and set(model_term.term.components) == set(term.components)
        for model_term in plain_terms
    )


def coefficients_of(specification: Specification, terms: Sequence[Term]) -> list[Coefficients]:
    """Return the new parameters: those of the family, and then those of each term."""
    response = specification.response
    model = response.hierarchy.likelihood.source.model
    is_one_of_several = response.y is None or len(model.observed_RVs) > 1
    prefix = f"{_slug(response.name)}_" if is_one_of_several else ""
    taken = {*model.named_vars, *model.coords, *response.variables}
    named = []
    for coefficients in _unnamed(specification, complete_terms(response, terms)):
        name = prefix + coefficients.name
        count = 1
        while any(f"{name}{ending}" in taken for ending in ("", "_sd", "_offset", "_correlation")):
            count += 1
            name = f"{prefix}{coefficients.name}_{count}"
        taken.add(name)
        named.append(replace(coefficients, name=name))
    return named


def _unnamed(specification: Specification, terms: Sequence[Term]) -> Iterator[Coefficients]:
    """Yield the new parameters, with names that are not yet prefixed or made unique."""
    for key, parameter in specification.new_parameters.items():
        mean, sd = parameter.prior
        yield Coefficients(
            parameter.name,
            predictor=key,
            columns=(Affine(1.0),),
            prior_sd=sd,
            prior_mean=mean,
            parameter=parameter,
        )
    for term in terms:
        yield coefficients_for(specification, term, terms)


def coefficients_for(
    specification: Specification, term: Term, beside: Sequence[Term]
) -> Coefficients:
    """Return one term's coefficients, in a model that also gains the terms `beside` it."""
    response = specification.response
    predictor = specification.predictor_of(term)
    added = {(frozenset(t.components), t.parameter) for t in beside if not t.group}

    def is_present(other: Term) -> bool:
        is_added = (frozenset(other.components), other.parameter) in added
        return is_added or is_in_the_model(response, other)

    columns: list[Expression] = [Affine(1.0)]  # The constant 1.
    if term.function not in (FITTED_MEAN, LOG_FITTED_MEAN):
        columns = columns_of(term, response.design, is_present)
    components = _components(specification, predictor, term)
    if term.group and (len(columns) > 1 or components is not None):
        raise ValueError(
            f"The term {term.formula!r} would have several effects for each group, and only one can "
            "be added. Give each column a term of its own."
        )
    return Coefficients(
        _name_of(term),
        predictor,
        tuple(columns),
        specification.unit_of(predictor),
        term=term,
        components=components,
    )


def _components(specification: Specification, predictor: str, term: Term) -> range | None:
    """Return which entries of a vector predictor get their own coefficients, if a term has several."""
    response = specification.response
    width = specification.predictor_widths[predictor]
    if not width:
        return None
    variables = [response.design.by_name[name] for name in term.variables]
    if response.has_vector_rows:
        differs_within_rows = any(
            np.ptp(v.values.reshape(-1, width), axis=1).any() for v in variables
        )
    else:
        # An attribute has a value for each alternative, and one coefficient for them all.
        differs_within_rows = any(variable.is_attribute for variable in variables)
    if differs_within_rows or (response.has_vector_rows and len(response.block.shape) == 1):
        return None
    # Shares are the same whatever is added to all their logits, so the first category gets nothing.
    has_a_reference = response.links.get(MEAN) == "softmax" and specification.family is not ORDINAL
    return range(int(has_a_reference), width)


def _slug(name: str) -> str:
    """Return a name with only letters, digits and underscores."""
    return re.sub(r"\W+", "_", name).strip("_") or "x"


def _component_name(component: Component) -> str:
    if component.function == POWER and component.number == 2:
        return f"{_slug(component.variable)}_squared"
    return _PATTERNS.get(component.function, "{}").format(_slug(component.variable))


def _name_of(term: Term) -> str:
    """Return the name of a term's coefficients, such as "b_x_squared" or "scale_region_effect"."""
    stem = "_by_".join(map(_component_name, term.components))
    if not term.group:
        prefix = "b" if term.parameter == MEAN else term.parameter
        return f"{prefix}_{stem or 'constant'}"
    suffix = f"slope_{stem}" if stem else "effect"
    name = f"{_slug(term.group)}_{suffix}"
    return name if term.parameter == MEAN else f"{term.parameter}_{name}"
