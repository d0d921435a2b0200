"""A mend as lines for the blocks of a Stan program."""

from __future__ import annotations

import re
from collections.abc import Sequence
from typing import cast

import numpy as np

from acss_ppl.mending.blueprint import Blueprint
from acss_ppl.mending.evidence import design_of
from acss_ppl.mending.families import FAMILIES, ZEROS_SLOT
from acss_ppl.mending.formulas import Formula, Identifiers, named
from acss_ppl.mending.law import HURDLE
from acss_ppl.mending.plan import Plan
from acss_ppl.model.reading.source import Source
from acss_ppl.stan.program import Translation
from acss_ppl.stan.translation import SamplingStatement

_PRIORS = {
    "Normal": ("", "normal"), "HalfNormal": ("<lower=0>", "normal"), "LogNormal": ("<lower=0>", "lognormal"),
    "ZeroSumNormal": ("", "normal"),
}  # fmt: skip


def in_stan(source: Source, blueprints: Sequence[Blueprint]) -> str | None:
    """None where the user's statement is none that can be rewritten."""
    (blueprint, *others), program = blueprints, source.program
    plan = blueprint.plan
    if (
        not isinstance(program, Translation)
        or others
        or plan is None
        or plan.has_memory
        or len(plan.response.shape) != 1
    ):
        return None
    law, statements = plan.response.law, program.statements.get(blueprint.variable, ())
    family = FAMILIES["StudentT"] if plan.family.name == "LogStudentT" else plan.family
    if (
        len(statements) != 1
        or law.zeros
        or any(law.censoring + law.truncation)
        or family.stan is None
    ):
        return None
    (statement,) = statements
    variate = re.fullmatch(r"(\w+)(?:\[(\w+)\])?", statement.variate.strip())
    if variate is None or (own := _arguments_of(statement)) is None:
        return None
    y, index, size = variate[1], variate[2], f"num_elements({variate[1]})"
    taken = Identifiers(re.findall(r"\w+", program.text.code))
    row, renamed, before = index or taken.new("i"), {}, []
    for name, text in own.items():
        if index or name == "trials":
            is_array = not index and np.ndim(program.fits.data.get(text.strip(), 0))
            renamed[name] = (
                f"{text}[{row}]"
                if is_array
                else text
                if re.fullmatch(r"[\w\[\]]+", text)
                else f"({text})"
            )
        else:  # Adding a vector gives one, whether the argument is a vector or a number.
            before.append(
                f"vector[{size}] {(vector := taken.new(f'{name}_of_rows'))} = rep_vector(0, {size}) + {text};"
            )
            renamed[name] = f"{vector}[{row}]"
    data, slots = [], dict(blueprint.slots)
    for name, values in blueprint.columns.items():
        is_index, given = values.dtype.kind in "iu", program.fits.data.get(name)
        renamed[name] = f"{name}[{row}]"
        if given is None or not np.array_equal(given, values + is_index):
            kind = f"array[{size}] int" if is_index else f"vector[{size}]"
            renamed[name] = f"{(new := name if given is None else taken.new(name))}[{row}]"
            label = plan.response.labels[name]
            data.append(
                f"{kind} {new};  // {label.replace('from 0', 'from 1') if is_index else label}"
            )
    for term in (t for t in plan.terms if t.column is not None and t.column.op == "spline"):
        column, basis = cast(Formula, term.column), taken.new(f"{term.stem} basis")
        data.append(
            f"matrix[{size}, {design_of(plan.response, term).shape[1]}] {basis};  // {column.text()}"
        )
        slots = {
            key: _substituted(formula, column, named(f"{basis}[{row}]"))
            for key, formula in slots.items()
        }
    name, *arguments = family.stan(*(slots[key] for key in family.slots))
    written = ", ".join(argument.text("stan", renamed) for argument in arguments)
    psi = slots[ZEROS_SLOT].text("stan", renamed) if ZEROS_SLOT in slots else ""
    body = [_statement(plan, f"{y}[{row}]", name, written, psi)]
    if not index:
        body = [
            "{",
            *(f"  {line}" for line in before),
            f"  for ({row} in 1:{size})",
            f"    {body[0]}",
            "}",
        ]
    parameters, derived, priors = _parameters(blueprint)
    parts = {
        "data": data,
        "parameters": parameters,
        "transformed parameters": derived,
        "model": priors,
    }
    lines = [
        line
        for block, own_lines in parts.items()
        if own_lines
        for line in (f"// Add to {block}:", *own_lines)
    ]
    return "\n".join(
        [*lines, f"// In place of line {statement.line}, {' '.join(statement.text.split())}", *body]
    )


def _arguments_of(statement: SamplingStatement) -> dict[str, str] | None:
    """The text of each of the family's slots."""
    name, given = statement.distribution, list(statement.arguments)
    if name.endswith("_glm") and len(given) >= 3:
        name, given = (
            name.removesuffix("_glm").removesuffix("_id"),
            [f"{given[1]} + {given[0]} * {given[2]}", *given[3:]],
        )
    for suffix, function in (("_log", "exp"), ("_logit", "inv_logit")):
        if name.endswith(suffix):
            name, place = name.removesuffix(suffix), int(name.startswith("binomial"))
            given[place] = f"{function}({given[place]})"
    if name == "gamma":
        return {"mu": f"({given[0]}) * inv({given[1]})", "alpha": given[0]}
    if name == "exponential":
        return {"mu": f"inv({given[0]})"}
    for family in (family for family in FAMILIES.values() if family.stan is not None):
        # Those of Stan's distributions whose arguments are the slots themselves.
        stan_name, *arguments = family.stan(*(named(slot.name) for slot in family.slots.values()))
        slots = [argument.text() for argument in arguments]
        if stan_name == name and all(slot.isidentifier() for slot in slots):
            return dict(zip(slots, given, strict=True))
    return None


def _substituted(formula: Formula, old: Formula, new: Formula) -> Formula:
    args = tuple(
        _substituted(arg, old, new) if isinstance(arg, Formula) else arg for arg in formula.args
    )
    return new if formula is old else Formula(formula.op, args)


def _statement(plan: Plan, y: str, name: str, arguments: str, psi: str) -> str:
    if plan.family.name == "LogStudentT":
        return f"log({y}) ~ {name}({arguments});"
    if not psi:
        return f"{y} ~ {name}({arguments}){' T[1, ]' if plan.zeros else ''};"
    own, none = (f"{name}_lpmf({value} | {arguments})" for value in (y, 0))
    if plan.zeros == HURDLE:
        return f"target += {y} == 0 ? log1m({psi}) : log({psi}) + {own} - log1m_exp({none});"
    return f"target += {y} == 0 ? log_mix({psi}, {none}, 0) : log({psi}) + {own};"


def _parameters(blueprint: Blueprint) -> tuple[list[str], list[str], list[str]]:
    parameters, derived, priors = [], [], []
    for new in blueprint.parameters:
        prior = new.prior
        if isinstance(prior, Formula):
            derived.append(f"vector[{new.size}] {new.name} = {prior.text('stan')};")
            continue
        given = [
            v.text("stan") if isinstance(v, Formula) else str(v) for v in prior.arguments.values()
        ]
        if prior.name == "Uniform":
            parameters.append(f"real<lower={given[0]}, upper={given[1]}> {new.name};")
            continue
        bounds, name = _PRIORS[prior.name]
        vector = "sum_to_zero_vector" if prior.name == "ZeroSumNormal" else "vector"
        parameters.append(f"{f'{vector}[{new.size}]' if new.size else f'real{bounds}'} {new.name};")
        priors.append(f"{new.name} ~ {name}({', '.join(['0', *given][-2:])});")
    return parameters, derived, priors
