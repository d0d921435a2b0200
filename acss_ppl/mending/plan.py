"""The changes to one observed variable, and the distribution that they make of it."""

from __future__ import annotations

import operator
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property, reduce
from typing import Any

import numpy as np
import pymc as pm

from acss_ppl.mending.families import (
    MEAN,
    MEMORY,
    PSI,
    RHO,
    SCALE,
    ZEROS_SLOT,
    Declaration,
    Kin,
    Slot,
    Slots,
)
from acss_ppl.mending.formulas import Formula, call, named, rounded
from acss_ppl.mending.law import HURDLE, INFLATED
from acss_ppl.mending.response import Covariate, Response


@dataclass(frozen=True, eq=False)
class Term:
    """What is added to a slot, on the scale of its link."""

    slot: str
    stem: str
    """Of the name of its coefficients."""
    column: Formula | None = None
    factor: Covariate | None = None
    """If there is one, each level has a coefficient."""
    is_pooled: bool = False

    def formula(self, name: str, is_matrix: bool) -> Formula:
        own = named(name) if self.factor is None else named(name)[self.factor.formula]
        if self.column is None:
            return own
        return self.column @ own if is_matrix else own * self.column


@dataclass(frozen=True, eq=False)
class Step:
    """One widening."""

    variable: str
    kind: str
    slot: str
    along: str
    words: str
    terms: tuple[Term, ...] = ()
    changes: dict[str, Any] = field(default_factory=dict)
    """To the fields of a `Plan`."""
    uses: tuple[Covariate, ...] = ()
    form: str = ""
    """Which of its kind it is, such as "log" or "spline"."""

    @property
    def key(self) -> tuple[str, ...]:
        """Steps with one key are rivals, so the later takes the earlier's place."""
        if self.kind == "family":
            return self.variable, self.kind, *self.changes
        return self.variable, self.kind, self.slot, self.along


@dataclass(frozen=True, eq=False)
class Plan:
    response: Response
    steps: tuple[Step, ...] = ()

    def with_step(self, step: Step) -> Plan:
        return Plan(self.response, (*(each for each in self.steps if each.key != step.key), step))

    def _changed(self, name: str, otherwise: Any) -> Any:
        return next((step.changes[name] for step in self.steps if name in step.changes), otherwise)

    @property
    def family(self) -> Kin:
        return self._changed("family", self.response.law.family)

    @property
    def zeros(self) -> str:
        """As in a `Law`; or "Truncated" if there are none."""
        return self._changed("zeros", self.response.law.zeros)

    @property
    def has_memory(self) -> bool:
        return self._changed("memory", False)

    @property
    def has_noise(self) -> bool:
        return self._changed("noise", False)

    @cached_property
    def terms(self) -> list[Term]:
        """Steps may share a line in one covariate, which is then fitted once."""
        return list({(t.slot, t.stem): t for step in self.steps for t in step.terms}.values())

    @cached_property
    def slots(self) -> dict[str, Slot]:
        found = dict(self.family.slots)
        if self.zeros in (INFLATED, HURDLE):
            found[ZEROS_SLOT] = PSI
        return found | {MEMORY: RHO} if self.has_memory else found

    @property
    def is_possible(self) -> bool:
        law, family = self.response.law, self.family
        is_wrapped = bool(self.zeros or any(law.truncation) or any(law.censoring))
        return (
            all(term.slot in self.slots for term in self.terms)
            and (self.zeros not in (INFLATED, HURDLE) or hasattr(pm, self.zeros + family.name))
            and not (self.has_memory and (is_wrapped or family.draw is None))
        )

    @property
    def has_a_new_link(self) -> bool:
        return self.response.law.family.support == "real" and self.family.support == "positive"

    @cached_property
    def inherited(self) -> Slots:
        """The slots that the user's own arguments fill. The others get a parameter each."""
        law, new = self.response.law, self.family
        old = law.family
        found = {key: named(slot.name) for key, slot in old.slots.items()}
        if old.support == "ordinal":
            cuts = named("cutpoints")
            found = {key: cuts[k] - cuts[k - 1] for k, key in enumerate(old.slots)}
            found[MEAN] = named("eta") - cuts[0]
        if law.zeros:
            found[ZEROS_SLOT] = named(PSI.name)
        if new is old or new.support != "positive":
            return found
        # By way of the log of the location, and the relative spread.
        location, spread = old.slots[MEAN].linked(found[MEAN]), found.get(SCALE)
        if self.has_a_new_link:
            # To first order about the mean this is the user's own predictor, so its priors keep their sense.
            middle = rounded(self.response.y.mean())
            location, spread = (
                location / middle - rounded(1 - np.log(middle), 1),
                found[SCALE] / middle,
            )
        found[MEAN] = new.slots[MEAN].unlinked(location)
        if spread is not None:
            found[SCALE] = spread ** (new.slots[SCALE].power / old.slots[SCALE].power)
        return found

    def unit(self, slot: str) -> float:
        """The size of a large effect there."""
        own, y = self.slots[slot], self.response.y
        if slot == MEAN and self.family.support == "real":
            return float(y.std())
        return 2.0 if own.link != "log" and not self.family.of_the_log else 1.0

    def spread_of(self, term: Term) -> float:
        """Of its coefficients' prior, or of their standard deviation's."""
        size = 1.0
        if term.column is not None and term.column.op not in ("spline", "stack"):
            values = self.response.observed_part(term.column.value(self.response.scope))
            size = np.sqrt(np.mean(values**2)) if term.factor else values.std()
        return rounded(
            self.unit(term.slot) / size * (2 if term.column and term.column.op == "spline" else 1)
        )

    def filled(self, of_slots: Mapping[str, str], of_terms: Mapping[Term, str]) -> Slots:
        """Each slot with its terms, given the names of the new parameters."""
        found = {key: self.inherited.get(key) or named(of_slots[key]) for key in self.slots}
        for key, slot in self.slots.items():
            if parts := [
                t.formula(of_terms[t], is_a_matrix(t)) for t in self.terms if t.slot == key
            ]:
                found[key] = slot.shifted(found[key], reduce(operator.add, parts))
        return found

    def lagged(self, y: Formula) -> Formula:
        """The response on the scale of its mean's link."""
        support = self.family.support
        return y if support == "real" else call("log", y + 0.5 if support == "count" else y)

    def given_the_past(self, slots: Slots, gap: Formula) -> Slots:
        """`gap` is the previous row's response less its mean, both on the scale of the link."""
        assert self.response.series is not None
        rho, follows, mean = slots[MEMORY], self.response.series[1].formula, self.slots[MEAN]
        found = slots | {MEAN: mean.shifted(slots[MEAN], rho * follows * gap)}
        if (
            mean.link == "identity"
        ):  # The first of a series has the spread that the later ones settle at.
            found[SCALE] = slots[SCALE] / (1 - rho**2 * (1 - follows)) ** 0.5
        return found

    def declaration(self, slots: Slots) -> Declaration:
        law, family = self.response.law, self.family
        own = [slots[key] for key in family.slots]
        arguments = family.arguments(*own)
        is_logged = not hasattr(pm, family.name)
        found = Declaration(family.of_the_log if is_logged else family.name, arguments, is_logged)
        if self.zeros in (INFLATED, HURDLE):
            found = Declaration(self.zeros + family.name, {PSI.name: slots[ZEROS_SLOT]} | arguments)
        elif self.zeros:
            found = Declaration("Truncated", {"dist": found, "lower": 1})
        for kind, sides, names in (
            ("Truncated", law.truncation, ("least", "most")),
            ("Censored", law.censoring, ("lower", "upper")),
        ):
            if any(sides):
                lower, upper = (
                    named(name) if has else None for name, has in zip(names, sides, strict=True)
                )
                found = Declaration(kind, {"dist": found, "lower": lower, "upper": upper})
        return found


def is_a_matrix(term: Term) -> bool:
    return term.column is not None and term.column.op in ("spline", "stack")
