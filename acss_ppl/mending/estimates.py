"""Which of the user's parameters keep their meaning under an expansion, and so can be compared."""

from __future__ import annotations

import numpy as np

from acss_ppl.base.arrays import Array
from acss_ppl.expansion.specification import Specification
from acss_ppl.mending.linearization import Linearization
from acss_ppl.mending.numeric import NumericExpansion
from acss_ppl.model.design.design import ModelTerm
from acss_ppl.model.design.terms import (
    AUTOREGRESSION,
    IDENTITY,
    INDICATORS,
    THRESHOLDS,
    ZEROS,
    Term,
)
from acss_ppl.model.design.variables import varies
from acss_ppl.model.families import MEAN, SCALE, SECOND_SHAPE, SHAPE
from acss_ppl.model.guards.derived import is_line_in
from acss_ppl.model.structure.hierarchy import Hierarchy

_MAX_ENTRIES = 300
"""The most entries that are compared. A variable that would exceed it is left out."""


class Parameters:
    """The entries of the user's top-level variables, as their own fit reports them."""

    def __init__(self, first: Hierarchy) -> None:
        likelihood = first.likelihood
        variables = [p for p in likelihood.parameters if not first.is_latent[p.indices].any()]
        self._names = []
        self.labels: list[str] = []
        self.variable_of: dict[str, str] = {}
        self._entry_of: dict[str, int] = {}
        self._sizes: dict[str, int] = {}
        self._linear: dict[Linearization, dict[str, ModelTerm]] = {}
        for variable in variables:
            labels = first.labels_of(variable.name)
            self._sizes[variable.name] = len(labels)
            if len(self.labels) + len(labels) <= _MAX_ENTRIES:
                self._names.append(variable.name)
                self.labels += labels
                self.variable_of |= dict.fromkeys(labels, variable.name)
                self._entry_of |= {label: k for k, label in enumerate(labels)}

    def at(self, hierarchy: Hierarchy, thetas: Array) -> Array:
        """Return the entries' values, of shape (draws, entries), at θs of this model or of an expansion."""
        values = hierarchy.reported(thetas)
        parts = [values[name].reshape(len(thetas), -1) for name in self._names]
        return np.hstack([np.zeros((len(thetas), 0)), *parts])

    def _indices(self, label: str, linearization: Linearization) -> list[int]:
        """Return the indices of the free entries of θ that the entry with this label is a function of."""
        variable = linearization.user_predictors.base.likelihood.parameter(self.variable_of[label])
        # A transform such as a simplex's drops an entry, and each value then reads them all.
        is_one_to_one = variable.indices.size == self._sizes[variable.name]
        indices = variable.indices[[self._entry_of[label]]] if is_one_to_one else variable.indices
        return [int(index) for index in indices if index in linearization.top_positions]

    def roles_of(self, label: str, linearization: Linearization) -> set[str]:
        """Return the predictors of a response that an entry moves directly."""
        indices = self._indices(label, linearization)
        return {role for index in indices for role in linearization.roles[index]}

    def _linear_coefficients(self, linearization: Linearization) -> dict[str, ModelTerm]:
        """Return the entries that the mean's predictor is linear in, each with its term."""
        if linearization in self._linear:
            return self._linear[linearization]
        linear = {}
        for model_term in linearization.user_predictors.response.design.terms:
            if not model_term.is_fitted_in_the_mean:
                continue
            for k, label in enumerate(model_term.coefficients):
                column = model_term.columns[..., k].ravel()
                if label in self.variable_of and self._multiplies(label, column, linearization):
                    linear[label] = model_term
        self._linear[linearization] = linear
        return linear

    def _multiplies(self, label: str, column: Array, linearization: Linearization) -> bool:
        """Tell whether the slope of the mean's predictor in an entry is a line in this column."""
        slopes = map(linearization.slope_of_the_mean, self._indices(label, linearization))
        return any(
            slope.size == column.size and is_line_in(slope, column, 1 - 1e-6) for slope in slopes
        )

    def worth_reporting(self, numeric: NumericExpansion, linearization: Linearization) -> list[str]:
        """Return the entries that a sentence may be about.

        Those are a variable's only coefficient, the parameters of a nonlinear mean, and the means of
        group effects. An intercept is one only where the mean has nothing else.
        """
        response = numeric.user_predictors.response
        design = response.design
        linear = self._linear_coefficients(linearization)
        reported = []
        for label in self.labels:
            indices = self._indices(label, linearization)
            roles = self.roles_of(label, linearization)
            if label in linear:
                term = linear[label].term
                is_worth = (
                    term.function == IDENTITY and len(design.terms_with(term.variables[0])) == 1
                )
            elif roles:
                is_an_intercept = not any(
                    varies(linearization.slope_of_the_mean(p).round(6)) for p in indices
                )
                is_worth = response.linked_role in roles and not (is_an_intercept and design.terms)
            else:
                # No predictor reads it. If the fit still moves it, it acts through group effects' mean.
                is_worth = bool(indices)
            if is_worth:
                reported.append(label)
        return reported

    def keeping_their_meaning(
        self, numeric: NumericExpansion, linearization: Linearization
    ) -> list[str]:
        """Return the labels of those that mean in an expansion what they meant before it."""
        specification = numeric.specification
        terms = numeric.expansion.terms
        changed = _changed_roles(specification, terms)
        linked = specification.response.linked_role
        adds_to_the_mean = any(_is_a_fixed_term_of_the_mean(term) for term in terms)
        slopes = _surviving_slopes(numeric) & self._linear_coefficients(linearization).keys()
        kept = []
        for label in self.labels:
            roles = self.roles_of(label, linearization)
            # An entry that moves no predictor can act only through the latent values.
            is_of_latents = not roles and linearization.latent.size > 0
            if roles & changed or (
                is_of_latents and (specification.link or not specification.keeps_the_mean)
            ):
                continue
            if not (adds_to_the_mean and linked in roles) or label in slopes:
                kept.append(label)
        return kept


def _is_a_fixed_term_of_the_mean(term: Term) -> bool:
    return term.parameter == MEAN and not term.group and term.function != AUTOREGRESSION


def _changed_roles(specification: Specification, terms: tuple[Term, ...]) -> set[str]:
    """Return the user's predictors whose parameters all mean something else now."""
    parent = specification.parent.family
    changed = {term.parameter for term in terms} - {MEAN}
    if specification.changes_the_family:
        changed |= {SCALE, SHAPE, SECOND_SHAPE}
    if specification.has_new_autoregression:
        changed.add(SCALE)
    has_become_a_median = (
        parent.median is None and parent.has_a_mean and not specification.family.has_a_mean
    )
    has_varying_new_zeros = specification.adds_zeros and ZEROS in changed
    if not specification.keeps_the_mean or has_become_a_median or has_varying_new_zeros:
        changed |= {MEAN, THRESHOLDS}
    if specification.prefix and not specification.keeps_the_mean:
        changed |= {SCALE, SHAPE, ZEROS}
    return changed


def _surviving_slopes(numeric: NumericExpansion) -> set[str]:
    """Return the coefficients of the user's terms that new terms in the mean leave their meaning.

    A line's coefficient stays the average slope beside a new curve, which is made to have none. Under any
    other form of a variable, a new curve or product in it takes over a part of its coefficients' work.
    So do indicators of a number's values, which span its line.
    """
    design = numeric.user_predictors.response.design
    terms = [term for term in numeric.expansion.terms if _is_a_fixed_term_of_the_mean(term)]
    touched = {name for term in terms for name in term.variables}
    as_factors = {term.variables[0] for term in terms if term.function == INDICATORS}
    slopes: set[str] = set()
    for model_term in design.terms:
        if not model_term.is_fitted_in_the_mean:
            continue
        shared = touched.intersection(model_term.term.variables)
        is_a_lone_line = (
            model_term.term.function == IDENTITY
            and len(design.terms_with(model_term.term.variables[0])) == 1
            and not shared & as_factors
        )
        # Indicators that sum to one in every row are intercepts, which any new term shifts.
        are_level_intercepts = len(model_term.coefficients) > 1 and np.all(
            model_term.columns.sum(axis=-1) == 1
        )
        if not are_level_intercepts and (not shared or is_a_lone_line):
            slopes.update(model_term.coefficients)
    return slopes
