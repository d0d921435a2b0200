"""Reads `mend`'s argument `exclude`, and tells which steps it rules out."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence

from acss_ppl.base.errors import listed
from acss_ppl.expansion.formulas import parse_formula
from acss_ppl.expansion.links import LINKS
from acss_ppl.expansion.response import Response
from acss_ppl.expansion.specification import split_family
from acss_ppl.mending.steps import (
    KINDS,
    Step,
)
from acss_ppl.model.design.terms import (
    SPLINE,
    Term,
)
from acss_ppl.model.design.variables import Covariate
from acss_ppl.model.families import FAMILIES


class Exclusions:
    """The steps that `exclude=` rules out. Each item is a kind, a family, a variable or a formula."""

    def __init__(
        self, items: str | Sequence[str] | None, responses: Mapping[str, Response]
    ) -> None:
        self._words: set[str] = set()
        self._terms: set[tuple[object, ...]] = set()
        variables: dict[str, Covariate] = {}
        for response in responses.values():
            variables |= response.design.by_name
        is_one_item = isinstance(items, str) or not isinstance(items, Iterable | None)
        for item in [items] if is_one_item else items or ():
            if not isinstance(item, str):
                raise TypeError(f"exclude holds names and formulas in quotes; got {item!r}.")
            name = item
            if "=" in item:
                name = item.removeprefix("family=").removeprefix("link=").strip("\"'")
            prefix, plain = split_family(name)
            # A prefix alone, such as "Hurdle", rules out every family that has it.
            is_a_family = bool(name) and (plain in FAMILIES or (prefix and not plain))
            is_a_link = item.startswith("link=") and name in LINKS
            if item in (*KINDS, *variables, *responses) or is_a_family or is_a_link:
                self._words.add(item if item in variables else name)
            elif "~" in item:
                self._terms.update(map(identity_of, parse_formula(item, variables, {})))
            else:
                raise ValueError(
                    f"exclude holds {item!r}, which is no kind of change, family, link, variable or formula. "
                    f"The kinds are {', '.join(KINDS)}; the variables are {listed(variables) or 'none'}."
                )

    def __contains__(self, step: Step) -> bool:
        """Tell whether any item rules a step out."""
        change = step.change
        names = {
            step.kind,
            change.variable,
            change.family,
            change.link,
            *split_family(change.family),
        }
        names |= {*step.variables, *(prior.parameter for prior in change.priors)}
        if change.family:
            names.add("family")
        if step.kind == "family":
            names.add(step.along)
        if change.link:
            names.add("link")
        has_an_excluded_term = any(identity_of(term) in self._terms for term in change.terms)
        return bool(names & self._words) or has_an_excluded_term


def identity_of(term: Term) -> tuple[object, ...]:
    """Return what makes two terms the same change: not a product's order, nor a spline's size."""
    parts = frozenset(
        (c.variable, c.function, 0 if c.function == SPLINE else c.number) for c in term.components
    )
    return term.parameter, parts, term.group
