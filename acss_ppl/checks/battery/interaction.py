"""Whether one covariate's effect on the mean depends on another."""

from __future__ import annotations

from collections.abc import Iterator
from functools import cached_property
from itertools import product

import numpy as np

from acss_ppl.base.arrays import Array
from acss_ppl.checks import remedies
from acss_ppl.checks.check import MINOR
from acss_ppl.checks.projection import Projection, TestedTerm
from acss_ppl.checks.residuals import ResponseResiduals
from acss_ppl.checks.response import CheckedResponse, ScoreComponent, columns_by_name
from acss_ppl.checks.words import figure, gaps_of
from acss_ppl.model.design.candidates import MAX_IN_PRODUCTS, products
from acss_ppl.model.design.expansion import Expansion
from acss_ppl.model.design.terms import LOG, Component, Term

_MAX_LEVELS = 12
"""A factor acts in a product through its commonest levels."""


class Interaction(Projection):
    """The largest z-score for adding the product of two covariates to the mean."""

    name = "interaction"
    share = MINOR

    @classmethod
    def applies(cls, response: CheckedResponse) -> bool:
        """Tell whether the response is observed, and has two or more covariates to multiply."""
        return len(response.searched) > 1 and response.family.kind != "latent"

    def multi_column_terms(self, component: ScoreComponent) -> Iterator[tuple[TestedTerm, Array]]:
        """Yield no factors or splines, since each product of two columns is tested alone."""
        return iter(())

    @property
    def skipped(self) -> list[str]:
        """The covariates that enter no product: those after the first `MAX_IN_PRODUCTS`, and
        the unsearched.
        """
        beyond = [covariate.name for covariate in self.response.searched[MAX_IN_PRODUCTS:]]
        return beyond + self.response.skipped_covariates

    def _columns(self, part: Component) -> dict[str, Array]:
        """Return by name the columns of one factor of a product: a number, its log, or indicators."""
        columns = columns_by_name(self.response.design.by_name[part.variable], _MAX_LEVELS)
        if part.function == LOG:
            return {name: np.log(values) for name, values in columns.items()}
        return columns

    @cached_property
    def _products(self) -> dict[tuple[str, str], tuple[Term, Array, Array]]:
        """By the names of two columns: the term that their product belongs to, and both columns."""
        pairs = {}
        for term in products(self.response.design):
            one, other = map(self._columns, term.components)
            for (a, first), (b, second) in product(one.items(), other.items()):
                pairs[a, b] = term, first, second
        return pairs

    def term_at(self, judged_on: ResponseResiduals) -> Term:
        """Return the product that the data call for most."""
        first, second = self.worst_term(judged_on).names
        return self._products[first, second][0]

    def known(self) -> Array:
        """Return the model's columns and every product's main effects, so that only the product is tested."""
        terms = products(self.response.design)
        parts = dict.fromkeys(part for term in terms for part in term.components)
        columns = [values for part in parts for values in self._columns(part).values()]
        return np.column_stack([self.response.known, *columns])

    def candidates(self, component: ScoreComponent) -> Iterator[tuple[tuple[str, ...], Array]]:
        """Yield the names of each pair of columns, and the product of the two after centring."""
        for names, (_, first, second) in self._products.items():
            yield names, (first - first.mean()) * (second - second.mean())

    def problem(self, is_high: bool, judged_on: ResponseResiduals) -> str:
        """Name the two variables whose product is most clearly missing in `judged_on`."""
        first, second = self.term_at(judged_on).variables
        return f"The effect of {first} depends on {second}"

    def size(self, residuals: ResponseResiduals, judged_on: ResponseResiduals) -> str:
        """Give the worst product's coefficient, by least squares of the residuals on a·b, a, b and 1."""
        tested = self.worst_term(judged_on)
        gaps, unit = gaps_of(residuals, tested.component)
        is_used = tested.component.weights > 0
        first, second = tested.names
        a = self.response.covariates[first]
        b = self.response.covariates[second]
        design = np.column_stack([a * b, a, b, np.ones(a.size)])
        slope = np.linalg.lstsq(design[is_used], gaps[0, is_used])[0][0]
        change = f"{figure(abs(slope))}{unit} {'higher' if slope > 0 else 'lower'}"
        is_a_factor = self.response.covariate_of[second].is_factor
        when = f"in {second}" if is_a_factor else f"for each unit of {second}"
        return f"The effect of {first} is about {change} {when}."

    def advice(self, is_high: bool, judged_on: ResponseResiduals) -> str:
        """Suggest the product of the two variables that `problem` names."""
        return "Add their product to the mean."

    def expansions(self, is_high: bool, judged_on: ResponseResiduals) -> list[Expansion]:
        """Propose the worst product together with its two main effects."""
        product_term = self.term_at(judged_on)
        main_effects = [Term((part,)) for part in product_term.components]
        return remedies.new_terms(self.response, [(*main_effects, product_term)])
