"""A mended model as text: code that makes it, and its equations."""

from __future__ import annotations

import json
from collections.abc import Sequence

from acss_ppl.checks.given import Given
from acss_ppl.expansion.distribution import ORDINAL
from acss_ppl.mending.numeric import NumericExpansion
from acss_ppl.model.design.expansion import Expansion
from acss_ppl.model.design.terms import AUTOREGRESSION, PARAMETERS, ZEROS, Term, formulas_of
from acss_ppl.model.families import MEAN

_LINE_LENGTH = 100
"""A longer call is written with a line for each argument."""


def calls_of_expand(calls: Sequence[Expansion], given: Given, only_response: str | None) -> str:
    """Return the calls that rebind `model`. `only_response` needs no `var_name`."""
    passed = [
        name for name in ("covariates", "groups", "order") if getattr(given, name) is not None
    ]
    lines = []
    for call in calls:
        formulas = formulas_of(call.terms)
        arguments = ["model", *(json.dumps(formula, ensure_ascii=False) for formula in formulas)]
        # Those start with the same formulas, unquoted; the keywords follow.
        arguments += call.arguments[len(formulas) :]
        if call.variable and call.variable != only_response:
            arguments.append(f"var_name={json.dumps(call.variable, ensure_ascii=False)}")
        arguments += [f"{name}={name}" for name in passed if formulas]
        lines.append(statement("model = acss.expand", arguments))
    needs_pymc = any(call.priors for call in calls)
    return "\n".join(["import pymc as pm", "", *lines] if needs_pymc else lines)


def statement(start: str, arguments: Sequence[str]) -> str:
    """Return a call, with a line for each argument if it is long."""
    line = f"{start}({', '.join(arguments)})"
    if len(line) <= _LINE_LENGTH:
        return line
    return "\n".join([f"{start}(", *(f"    {argument}," for argument in arguments), ")"])


def equations_of(numeric: NumericExpansion) -> list[str]:
    """Return a response's distribution, and an equation for each parameter that has new terms."""
    specification = numeric.specification
    response = specification.response
    roles = [role for role in PARAMETERS if role in specification.term_predictors]
    roles = [
        role for role in roles if role in specification.family.parameters or role in (MEAN, ZEROS)
    ]
    lines = [f"{response.name} ~ {specification.name}({', '.join(roles)})"]
    for role in PARAMETERS:
        added = [
            _product(c.name, c.term)
            for c in numeric.coefficients
            if c.term is not None and c.term.parameter == role
        ]
        if added or role == MEAN:
            parts = filter(None, [_first_part(numeric, role), *added])
            lines.append(f"{_linked(numeric, role)} = {' + '.join(parts)}")
    if specification.mass is not None:
        lines[0] += f" with chance psi, and else {specification.mass:g}"
    for term in (term for term in numeric.expansion.terms if term.function == AUTOREGRESSION):
        within = term.components[0].within
        lines.append(
            f"error = rho · the previous error{f' of the same {within}' if within else ''} + noise"
        )
    return lines


def _linked(numeric: NumericExpansion, role: str) -> str:
    """Return the left side of a parameter's equation, such as "log(scale)"."""
    specification = numeric.specification
    response = specification.response
    if role == MEAN:
        link = specification.link or response.links[response.linked_role]
        if specification.family is ORDINAL:
            return f"mean, on the {link} scale,"
        if specification.parent.family.family_of_log:
            return "log(median)"
        if specification.link:
            return f"{link}(mean), rescaled,"
        return "mean" if link == "identity" else f"{link}(mean)"
    if role == ZEROS:
        return "logit(1 − zeros)"
    if role == "thresholds":
        return "log(gaps between thresholds)"
    parameter = specification.family.parameters.get(role)
    link = "log" if parameter is None else parameter.link
    return role if link == "identity" else f"{link}({role})"


def _first_part(numeric: NumericExpansion, role: str) -> str:
    """Return what a parameter has before any new term: the user's own function, or a new parameter."""
    specification = numeric.specification
    if role in specification.parent.parameters or role in (MEAN, "thresholds"):
        terms = (
            model_term.term
            for model_term in specification.response.design.terms
            if model_term.term.parameter == role
        )
        names = dict.fromkeys(name for term in terms for name in term.variables)
        shown = ", ".join(list(names)[:6]) + (", …" if len(names) > 6 else "")
        return f"yours({shown})" if names else "yours"
    for coefficients in numeric.coefficients:
        if coefficients.parameter is not None and coefficients.predictor == f"new {role}":
            link = coefficients.parameter.link
            return coefficients.name if link == "identity" else f"{link}({coefficients.name})"
    return ""


def _product(name: str, term: Term) -> str:
    """Return a term times its coefficient `name`, as in "b_x · x"."""
    coefficient = f"{name}[{term.group}]" if term.group else name
    return " · ".join([coefficient, *(component.formula for component in term.components)])
