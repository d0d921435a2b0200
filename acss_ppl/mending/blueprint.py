"""The statements that take the place of some in the user's model. They are built, or written as code."""

from __future__ import annotations

import operator
from collections.abc import Collection, Sequence
from dataclasses import dataclass, field
from functools import partial, reduce

from acss_ppl.base.arrays import Array
from acss_ppl.mending.evidence import design_of
from acss_ppl.mending.families import FAMILIES, MEAN, SCALE, SHAPE_SLOT, Declaration, Slot, Slots
from acss_ppl.mending.formulas import Formula, Identifiers, call, named, rounded
from acss_ppl.mending.plan import Plan, Step, Term, is_a_matrix
from acss_ppl.mending.response import Covariate


@dataclass(frozen=True, eq=False)
class NewParameter:
    name: str
    prior: Declaration | Formula
    """A formula, if it is a Deterministic."""
    size: int = 0
    levels: Covariate | None = None
    """The factor that it has an entry for each level of."""


@dataclass(frozen=True, eq=False)
class Blueprint:
    """For one variable."""

    variable: str
    parameters: list[NewParameter]
    declaration: Declaration
    """For an autoregression, that of each row given the one before, in terms of the `slots`' names."""
    columns: dict[str, Array]
    plan: Plan | None = None
    """None for a latent level."""
    slots: Slots = field(default_factory=dict)
    of_slots: dict[str, str] = field(default_factory=dict)
    of_terms: dict[Term, str] = field(default_factory=dict)
    """The names of the new parameters."""


def blueprint_of(plan: Plan, names: Identifiers, pinned: Collection[Term]) -> Blueprint:
    """The pooled terms that the data have `pinned` down are declared centred, and the rest by offsets."""
    response, parameters = plan.response, []
    free = {slot.name for slot in plan.slots.values()} - {*response.law.values, *response.own_names}
    of_slots = {
        k: names.new(slot.name, may_be=free)
        for k, slot in plan.slots.items()
        if k not in plan.inherited
    }
    parameters += [NewParameter(name, _prior_of(plan.slots[key])) for key, name in of_slots.items()]
    of_terms = {}
    for term in plan.terms:
        start = (
            ""
            if term.is_pooled and term.slot == MEAN
            else "b"
            if term.slot == MEAN
            else plan.slots[term.slot].name
        )
        of_terms[term] = name = names.new(f"{start} {term.stem}")
        parameters += _coefficients(plan, term, name, names, term in pinned)
    slots = plan.filled(of_slots, of_terms)
    if plan.has_noise:
        noise, size = names.new("noise", {"noise"} - response.own_names), response.block.row_width
        parameters.append(
            NewParameter(noise, Declaration("HalfNormal", {"sigma": rounded(response.y.std())}))
        )
        slots[SCALE] = slots[SCALE] + named(noise) ** 2 * Formula("eye", (size,))
    declaration = plan.declaration(_given_the_past(plan) if plan.has_memory else slots)
    if plan.family.support == "ordinal" and all(term.slot == MEAN for term in plan.terms):
        eta = reduce(
            operator.add, [t.formula(of_terms[t], is_a_matrix(t)) for t in plan.terms], named("eta")
        )
        declaration = Declaration(declaration.name, {"eta": eta, "cutpoints": named("cutpoints")})
    used = [*(name for formula in slots.values() for name in formula.names), *declaration.names]
    columns = {name: response.scope[name] for name in used if name in response.scope}
    return Blueprint(
        response.block.name, parameters, declaration, columns, plan, slots, of_slots, of_terms
    )


def own_names(plan: Plan) -> Slots:
    """Of the slots, within the functions of an autoregression."""
    return {key: named(slot.name) for key, slot in plan.slots.items()}


def _given_the_past(plan: Plan) -> Slots:
    assert plan.response.series is not None
    slots = own_names(plan)
    gaps = plan.lagged(named("y")) - plan.slots[MEAN].linked(slots[MEAN])
    return plan.given_the_past(slots, gaps[plan.response.series[0].formula])


def draw_given_the_past(plan: Plan, gap: Formula | None = None) -> Formula:
    assert plan.family.draw is not None
    slots = _given_the_past(plan) if gap is None else plan.given_the_past(own_names(plan), gap)
    return plan.family.draw(*(slots[key] for key in plan.family.slots))


def _prior_of(slot: Slot) -> Declaration:
    if slot.link in ("logit", "correlation"):
        return Declaration("Uniform", {"lower": 0 if slot.link == "logit" else -1, "upper": 1})
    return Declaration(
        "LogNormal" if slot.link == "log" else "Normal",
        dict(zip(("mu", "sigma"), slot.prior, strict=True)),
    )


def _coefficients(
    plan: Plan, term: Term, name: str, names: Identifiers, is_centred: bool
) -> list[NewParameter]:
    spread, factor = plan.spread_of(term), term.factor
    if factor is None:
        size = design_of(plan.response, term).shape[1] if is_a_matrix(term) else 0
        return [NewParameter(name, Declaration("Normal", {"mu": 0, "sigma": spread}), size)]
    each = partial(NewParameter, size=len(factor.levels), levels=factor)
    if not term.is_pooled:
        return [each(name, Declaration("ZeroSumNormal", {"sigma": spread}))]
    scale = NewParameter(names.new(f"{name} sd"), Declaration("HalfNormal", {"sigma": spread}))
    if is_centred:
        return [scale, each(name, Declaration("Normal", {"mu": 0, "sigma": named(scale.name)}))]
    offsets = each(names.new(f"{name} offset"), Declaration("Normal", {"mu": 0, "sigma": 1}))
    return [scale, offsets, each(name, named(scale.name) * named(offsets.name))]


def blueprint_of_a_level(steps: Sequence[Step], names: Identifiers) -> Blueprint:
    """`mu` and `sigma` are the arguments of its normal prior."""
    variable, parameters, columns = steps[0].variable, [], {}
    kind, arguments = "Normal", {"mu": named("mu"), "sigma": named("sigma")}
    for step in steps:
        if step.kind == "family":
            parameters.append(
                NewParameter(
                    names.new(f"{variable} nu"), _prior_of(FAMILIES["StudentT"].slots[SHAPE_SLOT])
                )
            )
            kind, arguments["nu"] = "StudentT", named(parameters[-1].name)
            continue
        (x,), name = step.uses, names.new(f"{variable} sigma {step.along}")
        parameters.append(
            NewParameter(
                name, Declaration("Normal", {"mu": 0, "sigma": rounded(1 / x.values.std())})
            )
        )
        arguments["sigma"], columns[x.name] = (
            arguments["sigma"] * call("exp", named(name) * x.centred),
            x.values,
        )
    return Blueprint(variable, parameters, Declaration(kind, arguments), columns)
