"""The rounds of a search: fit the most promising widenings, keep the best, and drop what it made needless."""

from __future__ import annotations

import copy
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from acss_ppl.base.arrays import Array
from acss_ppl.base.errors import ModelError
from acss_ppl.checks.context import Context
from acss_ppl.checks.given import Given
from acss_ppl.checks.residuals import ResponseResiduals
from acss_ppl.engine.tape.tape import Tape
from acss_ppl.mending.blueprint import Blueprint, blueprint_of, blueprint_of_a_level
from acss_ppl.mending.evidence import Arguments, PlanFit, Surroundings
from acss_ppl.mending.formulas import Identifiers
from acss_ppl.mending.plan import Plan, Step, Term
from acss_ppl.mending.priors import noise_beside, of_levels
from acss_ppl.mending.response import responses_of
from acss_ppl.mending.widenings import widenings
from acss_ppl.model.adapters.dispatch import WithDensity

LEAST_GAIN = 1.5
"""In log evidence, which already pays for each new parameter. The best of 100 idle terms gains about this."""
_MOST_FITTED = 5
"""Besides the best of each kind, and every family."""
_PINNED = 0.6
"""Effects that have more than this share of their degrees of freedom are sampled as they are."""
_MOST_CELLS = 4e7
"""Rows times parameters. The slopes of the user's arguments are held as one array."""


@dataclass(frozen=True, eq=False)
class Candidate:
    step: Step
    gain: float
    fit: PlanFit | None = None


def worth_taking(candidates: Sequence[Candidate]) -> list[Candidate]:
    """In the order to try. A richer form of a term must gain enough over a plainer one to pay for itself."""
    good = [each for each in candidates if each.gain > LEAST_GAIN]

    def is_outdone(rich: Candidate) -> bool:
        return any(
            plain.fit
            and rich.fit
            and plain.step.uses
            and plain.fit.point.size < rich.fit.point.size
            for plain in good
            if (plain.step.slot, plain.step.uses) == (rich.step.slot, rich.step.uses)
            and plain.gain > rich.gain - LEAST_GAIN
        )

    return [each for each in good if not is_outdone(each)]


class Widener:
    def __init__(self, model: WithDensity, context: Context, given: Given) -> None:
        self.hierarchy, self.source = model.hierarchy, model.source
        self.responses = responses_of(model, context, given)
        if model.layout.size * self.hierarchy.likelihood.start.size > _MOST_CELLS:
            raise ModelError(
                f"The model is too large to mend: its {model.layout.size:,} values times its parameters "
                f"exceed {_MOST_CELLS:,.0f}. Mend it on some of the groups."
            )
        self.plans = {name: Plan(response) for name, response in self.responses.items()}
        self.of_levels: list[Step] = []
        self._arguments = {
            name: Arguments(response, self.hierarchy)
            for name, response in self.responses.items()
            if response.law.family.support != "joint"
        }
        self._densities: dict[str, dict[Any, Tape]] = {name: {} for name in self.responses}
        self.fits: dict[str, PlanFit] = {}
        self._names = next((each.names for each in self.responses.values()), None) or Identifiers(
            self.source.model.named_vars
        )

    def candidates(self, theta: Array, levels: Mapping[str, ResponseResiduals]) -> list[Candidate]:
        """Best first. `theta` is the user's part of the last check's fit, and `levels` are its own."""
        found = [Candidate(*each) for each in of_levels(self.hierarchy, levels, theta, self._names)]
        for name, response in self.responses.items():
            if name in self._arguments:
                found += self._of_response(name, theta)
            elif not self.plans[name].has_noise:
                found += [
                    Candidate(*each) for each in noise_beside(response, self.hierarchy, theta)
                ]
        taken = {step.key for step in self.of_levels}
        return sorted(
            (c for c in found if c.step.key not in taken and np.isfinite(c.gain)),
            key=lambda c: -c.gain,
        )

    def _of_response(self, name: str, theta: Array) -> Iterator[Candidate]:
        plan = self.plans[name]
        around = Surroundings(self._arguments[name], self.hierarchy, theta, self._densities[name])
        if (now := _fitted(around, plan, self.fits.get(name))) is None:
            return
        self.fits[name], steps = now, list(widenings(plan, now.scores[0]))
        promises = {step: now.promise_of(step.terms) for step in steps if step.terms}
        ranked = sorted(promises, key=lambda step: -promises[step][0])
        best_of_each = {
            (step.kind, step.slot, step.form.split(" ")[0]): step
            for step in reversed(ranked)
            if promises[step][0] > 0
        }
        for step in dict.fromkeys(
            [*ranked[:_MOST_FITTED], *best_of_each.values(), *(s for s in steps if not s.terms)]
        ):
            fit = _fitted(around, plan.with_step(step), now, promises.get(step, (0, {}))[1])
            if fit is not None:
                yield Candidate(step, fit.evidence - now.evidence, fit)

    def take(self, candidate: Candidate) -> None:
        step, fit = candidate.step, candidate.fit
        if step.variable not in self.plans:
            self.of_levels.append(step)
            return
        plan = self.plans[step.variable].with_step(step)
        for earlier in plan.steps[:-1] if fit else ():
            assert fit is not None
            rest = Plan(plan.response, tuple(each for each in plan.steps if each is not earlier))
            without_it = _fitted(fit.around, rest, fit) if rest.is_possible else None
            if without_it is not None and without_it.evidence > fit.evidence:
                plan, fit = rest, without_it
        self.plans[step.variable] = plan
        if fit is not None:
            self.fits[step.variable] = fit

    def rests_on(self, step: Step, entries: Array) -> bool:
        """Whether it would not have been worth taking without these entries of the data."""
        if (fit := self.fits.get(step.variable)) is None or step not in fit.plan.steps:
            return False
        around, plan = copy.copy(fit.around), fit.plan
        around.kept = ~entries[plan.response.block.span]
        rest = Plan(plan.response, tuple(each for each in plan.steps if each is not step))
        if around.kept.all() or not rest.is_possible:
            return False
        wide, narrow = (_fitted(around, each, fit) for each in (plan, rest))
        return bool(wide and narrow and wide.evidence - narrow.evidence <= LEAST_GAIN)

    @property
    def steps(self) -> list[Step]:
        return [*(step for plan in self.plans.values() for step in plan.steps), *self.of_levels]

    def blueprints(self) -> list[Blueprint]:
        names, found = copy.deepcopy(self._names), []
        for variable in dict.fromkeys(step.variable for step in self.of_levels):
            found.append(
                blueprint_of_a_level([s for s in self.of_levels if s.variable == variable], names)
            )
        for name, plan in self.plans.items():
            if plan.steps:
                fit = self.fits.get(name)
                pinned = (
                    [t for t, count in fit.freedom.items() if count > _PINNED * fit.places[t].size]
                    if fit
                    else []
                )
                found.append(blueprint_of(plan, names, pinned))
        return found


def _fitted(
    around: Surroundings,
    plan: Plan,
    like: PlanFit | None,
    guess: Mapping[Term, float] | None = None,
) -> PlanFit | None:
    try:
        found = PlanFit(around, plan, like, guess)
    except (FloatingPointError, NotImplementedError):  # PyMC has no density for some combinations.
        return None
    return found if np.isfinite(found.evidence) else None
