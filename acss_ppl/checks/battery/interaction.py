"""Whether one covariate's effect on the mean depends on another."""

from __future__ import annotations

from collections.abc import Iterator
from functools import cached_property
from itertools import product

import numpy as np

from acss_ppl.base.arrays import Array
from acss_ppl.checks.check import MINOR
from acss_ppl.checks.projection import Place, Projection
from acss_ppl.checks.residuals import ResponseResiduals
from acss_ppl.checks.response import CheckedResponse, ScoreComponent, columns_by_name
from acss_ppl.checks.words import figure, gaps_of
from acss_ppl.model.design.candidates import MAX_IN_PRODUCTS, products
from acss_ppl.model.design.terms import LOG, Component, Term

_MAX_LEVELS = 12
"""A factor acts in a product through its commonest levels."""


class Interaction(Projection):
    name = "interaction"
    share = MINOR

    @classmethod
    def applies(cls, subject: CheckedResponse) -> bool:
        return len(subject.searched) > 1 and subject.family.kind != "latent"

    def wholes(self, channel: ScoreComponent) -> Iterator[tuple[Place, Array]]:
        return iter(())

    @property
    def skipped(self) -> list[str]:
        beyond = [covariate.name for covariate in self.subject.searched[MAX_IN_PRODUCTS:]]
        return beyond + self.subject.skipped_covariates

    def _columns(self, component: Component) -> dict[str, Array]:
        columns = columns_by_name(self.subject.design.by_name[component.variable], _MAX_LEVELS)
        if component.function == LOG:
            return {name: np.log(values) for name, values in columns.items()}
        return columns

    @cached_property
    def _products(self) -> dict[tuple[str, str], tuple[Term, Array, Array]]:
        """By the names of two columns: the term that their product belongs to, and both columns."""
        pairs = {}
        for term in products(self.subject.design):
            one, other = map(self._columns, term.components)
            for (a, first), (b, second) in product(one.items(), other.items()):
                pairs[a, b] = term, first, second
        return pairs

    def term_at(self, judged_on: ResponseResiduals) -> Term:
        """Return the product that the data call for most."""
        first, second = self.places[self.worst(judged_on)].names
        return self._products[first, second][0]

    def known(self) -> Array:
        terms = products(self.subject.design)
        components = dict.fromkeys(component for term in terms for component in term.components)
        columns = [values for each in components for values in self._columns(each).values()]
        return np.column_stack([self.subject.known, *columns])

    def candidates(self, channel: ScoreComponent) -> Iterator[tuple[tuple[str, ...], Array]]:
        for names, (_, first, second) in self._products.items():
            yield names, (first - first.mean()) * (second - second.mean())

    def size(self, evidence: ResponseResiduals, judged_on: ResponseResiduals) -> str:
        place = self.places[self.worst(judged_on)]
        (gaps, unit), used = gaps_of(evidence, place.channel), place.channel.weights > 0
        a, b = (self.subject.covariates[name] for name in place.names)
        design = np.column_stack([a * b, a, b, np.ones(a.size)])
        slope = np.linalg.lstsq(design[used], gaps[0, used])[0][0]
        first, second = place.names
        change = "added to" if slope > 0 else "taken from"
        return f"{figure(abs(slope))}{unit} {change} the effect of {first} by each unit of {second}"

    def advice(self, is_high: bool, judged_on: ResponseResiduals) -> str:
        return "The effect of one covariate depends on another. Add their product."
