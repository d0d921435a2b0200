"""The design of a response: the user's variables, and the terms that the model makes of them.

The statistics, the candidates of `mend`, effects, influence, plots and all wording read this one object.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from acss_ppl.base.arrays import Array
from acss_ppl.model.design.expressions import Expression
from acss_ppl.model.design.matching import Column, Dictionary, Match, find_variables
from acss_ppl.model.design.terms import IDENTITY, OTHER, Component, Term
from acss_ppl.model.design.variables import Covariate, Grouping, Time, varies
from acss_ppl.model.families import MEAN

_MIN_VALUES_FOR_A_BASIS = 20
_MIN_BASIS_COLUMNS = 4
_MAX_ROUGHNESS = 0.2
"""The sum of a unit column's squared steps along a variable. It is 2 for an unrelated column."""


@dataclass(frozen=True, eq=False)
class ModelTerm:
    """A term that the user's model has."""

    term: Term
    columns: Array
    """Of shape (n, q), or (n, alternatives, q) for attributes. An offset has q = 0, since it has no
    coefficient. Group slopes have the column that they multiply."""
    coefficients: tuple[str, ...] = ()
    """The label of each column's coefficient, such as "beta[age]"; empty where that is not known."""

    @property
    def is_fitted_in_the_mean(self) -> bool:
        """Whether the mean has a free coefficient for each of its columns."""
        return self.term.parameter == MEAN and self.columns.shape[-1] > 0


@dataclass(frozen=True, eq=False)
class Design:
    """Variables and terms, for `size` entries.

    A covariate that `is_attribute` describes the alternatives of a choice, with a column for each.
    """

    size: int
    covariates: tuple[Covariate, ...] = ()
    terms: tuple[ModelTerm, ...] = ()
    groupings: tuple[Grouping, ...] = ()
    time: Time | None = None
    locations: Array | None = None
    """Of shape (n, coordinates)."""
    group_means: tuple[Covariate, ...] = ()
    """Where the entries are group effects: each group's mean of the covariates that vary within it."""

    @cached_property
    def by_name(self) -> dict[str, Covariate]:
        """All that a formula can name. Time counts as a number, and a grouping as a factor."""
        others = [grouping.as_factor() for grouping in self.groupings]
        others += [] if self.time is None else [self.time.as_covariate()]
        variables = {covariate.name: covariate for covariate in self.covariates}
        return variables | {c.name: c for c in others if c.name not in variables}

    @cached_property
    def values(self) -> dict[str, Array]:
        """The values of `by_name`, as an expression takes them."""
        return {name: covariate.values for name, covariate in self.by_name.items()}

    @cached_property
    def matrix(self) -> Array:
        """The columns that have coefficients in the mean, of shape (n, p), with no intercept."""
        fitted = [t.columns for t in self.terms if t.is_fitted_in_the_mean and t.columns.ndim == 2]
        return np.column_stack([np.zeros((self.size, 0)), *fitted])

    @cached_property
    def _unit_columns(self) -> Array:
        centred = self.matrix - self.matrix.mean(axis=0)
        return centred / np.maximum(np.linalg.norm(centred, axis=0), 1e-300)

    def has_column(self, values: Array) -> bool:
        """Tell whether an affine map of these values has a coefficient in the mean."""
        centred = values - values.mean()
        return bool(np.any(np.abs(centred @ self._unit_columns) > 0.9999 * np.linalg.norm(centred)))

    def has_a_basis_of(self, values: Array) -> bool:
        """Tell whether several fitted columns are smooth functions of these values, as a spline's are."""
        if np.unique(values).size < _MIN_VALUES_FOR_A_BASIS:
            return False
        steps = np.diff(self._unit_columns[np.argsort(values)], axis=0)
        return bool(np.sum(np.sum(steps**2, axis=0) < _MAX_ROUGHNESS) >= _MIN_BASIS_COLUMNS)

    def terms_with(self, name: str, parameter: str = MEAN) -> list[Term]:
        """Return the model's terms in one distributional parameter that read a variable."""
        terms = (fitted.term for fitted in self.terms if fitted.term.parameter == parameter)
        return [term for term in terms if name in term.variables]

    def subset(self, entries: Array | slice) -> Design:
        """Return the design of some entries, without the covariates that are constant among them."""
        covariates = (replace(c, values=c.values[entries]) for c in self.covariates)
        kept = tuple(covariate for covariate in covariates if varies(covariate.values))
        names = {covariate.name for covariate in kept}
        terms = []
        for fitted in self.terms:
            columns = fitted.columns[entries]
            is_used = columns.shape[-1] == 0 or columns.any()
            if is_used and names.issuperset(fitted.term.variables):
                terms.append(replace(fitted, columns=columns))
        return Design(
            size=np.arange(self.size)[entries].size,
            covariates=kept,
            terms=tuple(terms),
            groupings=tuple(
                replace(grouping, codes=grouping.codes[entries]) for grouping in self.groupings
            ),
            time=None if self.time is None else self.time.subset(entries),
            locations=None if self.locations is None else self.locations[entries],
            group_means=tuple(replace(c, values=c.values[entries]) for c in self.group_means),
        )

    def with_covariates(self, given: Sequence[Covariate]) -> tuple[Design, dict[str, Expression]]:
        """Add covariates that were passed beside the model. They come first, under their own names.

        A variable of the model that is one of them, or a function of them, gives way to it. The second
        result defines each of the model's variables by the new design's.
        """
        dictionary = Dictionary()
        for covariate in given:
            dictionary.add_variable(covariate)
        # This adds to the dictionary each of the model's variables that the given ones do not explain.
        matches = find_variables([Column(covariate) for covariate in self.covariates], dictionary)
        by_name = dict(zip((c.name for c in self.covariates), matches, strict=True))
        covariates = dictionary.covariates
        for old, match in zip(self.covariates, matches, strict=True):
            # Where the old variable was only a stand-in for a spline's, the given one has true units.
            if old.no_effect_because and _is_affine(match):
                name = match.components[0].variable
                covariates[name] = replace(
                    covariates[name], no_effect_because=old.no_effect_because
                )
        terms = tuple(
            replace(fitted, term=_rewritten(fitted.term, by_name)) for fitted in self.terms
        )
        design = replace(self, covariates=tuple(covariates.values()), terms=terms)
        return design, {name: match.expression for name, match in by_name.items()}


def _is_affine(match: Match) -> bool:
    return len(match.components) == 1 and match.components[0].function == IDENTITY


def _rewritten(term: Term, matches: Mapping[str, Match]) -> Term:
    """Return a term in the variables that its own were matched to."""
    components: list[Component] = []
    for old in term.components:
        match = matches[old.variable]
        if old.function == IDENTITY:
            components += match.components
        elif _is_affine(match):
            components.append(replace(old, variable=match.components[0].variable))
        else:
            components += [Component(new.variable, OTHER) for new in match.components]
    return replace(term, components=tuple(components))


def stacked(designs: Sequence[Design]) -> Design:
    """Return the covariates and terms of several responses, one after another.

    Where a response lacks a variable, that is 0 for a number and -1 for a factor. It is -1 too for a
    factor whose labels differ from those where it first occurs. Attributes, groupings, time and
    locations are dropped, unless there is only one response.
    """
    if len(designs) == 1:
        return designs[0]
    ends = np.cumsum([design.size for design in designs])
    size = int(ends[-1])
    covariates: dict[str, Covariate] = {}
    terms = []
    for design, end in zip(designs, ends, strict=True):
        span = slice(end - design.size, end)
        for covariate in (c for c in design.covariates if not c.is_attribute):
            empty = np.full(size, -1) if covariate.is_factor else np.zeros(size)
            whole = covariates.setdefault(covariate.name, replace(covariate, values=empty))
            if whole.labels == covariate.labels:
                whole.values[span] = covariate.values
        for fitted in (t for t in design.terms if t.columns.ndim == 2):
            columns = np.zeros((size, fitted.columns.shape[1]))
            columns[span] = fitted.columns
            terms.append(replace(fitted, columns=columns))
    return Design(size, tuple(covariates.values()), tuple(terms))


def design_of(covariates: Sequence[Covariate], fitted: Sequence[bool], size: int) -> Design:
    """Return the design of a model that is known only to be linear in the `fitted` covariates."""
    terms = []
    for covariate, is_fitted in zip(covariates, fitted, strict=True):
        columns = (
            list(covariate.indicators().values()) if covariate.is_factor else [covariate.values]
        )
        if is_fitted and columns:
            terms.append(ModelTerm(Term((Component(covariate.name),)), np.column_stack(columns)))
    return Design(size, tuple(covariates), tuple(terms))
