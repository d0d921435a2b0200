"""Reads a formula such as "scale ~ log(income) + (1 | region)" into terms.

Python's own parser gives the tree, once each variable is a placeholder and `:` is the operator `**`, which
binds as tightly. The tree is only walked: nothing in a formula is ever run.
"""

from __future__ import annotations

import ast
import re
from collections.abc import Mapping
from dataclasses import replace
from itertools import product
from typing import Any

from acss_ppl.base.errors import listed
from acss_ppl.model.design.terms import (
    AUTOREGRESSION,
    DEFAULT_HARMONICS,
    FITTED_MEAN,
    GROUP_MEAN,
    INDICATORS,
    LAG,
    LOG,
    LOG_FITTED_MEAN,
    PARAMETERS,
    POINT_MASS,
    POWER,
    SEASON,
    SPLINE,
    WITHOUT_COLUMNS,
    Component,
    Term,
    quoted,
)
from acss_ppl.model.design.variables import Covariate

_TOKEN = re.compile(r"`((?:[^`]|``)*)`|((?<![\w.])[^\W\d][\w.]*)(?![\w.]|\s*[(=])|(:)")
"""It matches a name in backticks, a plain name that is no function or keyword, or a colon."""
_FUNCTIONS = "log, sqrt, I, poly, bs, C, season, ar, lag, mass and group_mean"
_DEFAULT_SPLINE_SIZE = 5
"""The number of columns of `bs(x)` with no `df`."""
_MAX_NUMBER = 50
"""The largest number of a spline's columns, a polynomial's degree or a season's harmonics."""
_MAX_LAG = 60
"""The longest lag, which is enough for a year of weekly values."""
_STANDING_ALONE = (*WITHOUT_COLUMNS, FITTED_MEAN, LOG_FITTED_MEAN)
Product = tuple[Component, ...]
"""The factors of one term."""


def parse_formula(
    formula: str, variables: Mapping[str, Covariate], aliases: Mapping[str, str]
) -> list[Term]:
    """Return a formula's terms. `aliases` maps further names for the left side to parameters."""
    if not isinstance(formula, str):
        raise TypeError(
            f"A formula must be text, such as 'mean ~ log(x)'; got {type(formula).__name__}. Pass "
            "the other arguments by name."
        )
    left, tilde, right = formula.partition("~")
    name = left.strip().strip("`")
    parameter = name if name in PARAMETERS else aliases.get(name)
    if not tilde or parameter is None:
        raise ValueError(
            f"The formula {formula!r} must start with one of {listed(PARAMETERS)}, and then ~."
        )
    return [replace(term, parameter=parameter) for term in _Parser(right, variables).terms()]


class _Parser:
    """Reads the right side of one formula.

    In its methods, `node` is the part to read, and `term` is the whole term that an error quotes.
    """

    def __init__(self, text: str, variables: Mapping[str, Covariate]) -> None:
        self._text = text.strip()
        self._variables = variables
        self._names: dict[str, tuple[str, str]] = {}
        """By placeholder: the name, and how it was written."""

    def terms(self) -> list[Term]:
        """Return the formula's terms, each once, in the order in which they are written."""
        source = _TOKEN.sub(self._placeholder, self._text)
        try:
            tree = ast.parse(f"({source})", mode="eval").body
        except (SyntaxError, ValueError, RecursionError):
            raise self._error(self._text, "cannot be read") from None
        return list(dict.fromkeys(self._sum(tree)))

    def _placeholder(self, token: re.Match[str]) -> str:
        """Return the Python source that stands for a name or a colon, and remember the name."""
        if token[3]:
            return " ** "
        name = token[2] or token[1].replace("``", "`")
        placeholder = f"_{len(self._names)}_"
        self._names[placeholder] = name, token[0]
        return placeholder

    def _error(self, term: ast.expr | str, problem: str) -> ValueError:
        """Return the error that quotes a term as the user wrote it, and lists the variables."""
        if not isinstance(term, str):
            term = re.sub(r" \*\* (?=[^\d(-])", ":", ast.unparse(term))
            term = re.sub(r"_\d+_", lambda match: self._names[match[0]][1], term)
        known = ", ".join(map(quoted, self._variables)) or "none"
        return ValueError(
            f"The term {term!r} {problem}. The variables are: {known}. Others can be passed as "
            "covariates=, groups= or order=."
        )

    def _sum(self, node: ast.expr) -> list[Term]:
        """Return the terms of a sum, whose summands may be group terms or the constant 1."""
        match node:
            case ast.BinOp(left, ast.Add(), right):
                return self._sum(left) + self._sum(right)
            case ast.BinOp(left, ast.BitOr(), right):
                return self._group_terms(left, self._grouping(right, node))
            case ast.Constant(1):
                return [Term()]
        return [Term(components) for components in self._products(node)]

    def _group_terms(self, node: ast.expr, group: str) -> list[Term]:
        """Return the terms of `(node | group)`. Slopes are correlated with intercepts unless it has `0 +`."""
        summands = _summands(node)
        numbers = [summand.value for summand in summands if isinstance(summand, ast.Constant)]
        if any(number not in (0, 1) for number in numbers) or numbers == [0] * len(summands):
            raise self._error(node, "has no effects for the groups")
        others = (summand for summand in summands if not isinstance(summand, ast.Constant))
        slopes = [
            Term(components, group=group, is_correlated=0 not in numbers)
            for summand in others
            for components in self._products(summand)
        ]
        if any(c.function in _STANDING_ALONE for term in slopes for c in term.components):
            raise self._error(node, "cannot vary by group")
        return slopes or [Term(group=group)]

    def _products(self, node: ast.expr) -> list[Product]:
        """Multiply out sums, `a:b` and `a*b` (which is a + b + a:b) into a list of products."""
        match node:
            case ast.BinOp(left, ast.Add(), right):
                return self._products(left) + self._products(right)
            case ast.BinOp(_, ast.Pow(), ast.Constant()):
                raise self._error(node, "is a power, which must be written inside I(...)")
            case ast.BinOp(left, ast.Pow() | ast.Mult() as operator, right):
                firsts, seconds = self._products(left), self._products(right)
                crossed = [self._joined(a + b, node) for a, b in product(firsts, seconds)]
                return crossed if isinstance(operator, ast.Pow) else firsts + seconds + crossed
            case ast.Name() if self._is_the_mean(node):
                return [(Component("", FITTED_MEAN),)]
            case ast.Name():
                return [(Component(self._variable(node, node)),)]
            case ast.Call():
                return self._call(node)
        raise self._error(node, "is not a term that can be added")

    def _joined(self, components: Product, node: ast.expr) -> Product:
        """Return a product with each factor once. Raise if one of them must stand alone."""
        if any(c.function in _STANDING_ALONE for c in components):
            raise self._error(node, "is a product of something that must stand alone")
        return tuple(dict.fromkeys(components))

    def _call(self, node: ast.Call) -> list[Product]:
        """Return the products that a call such as `log(x)` or `poly(x, 3)` stands for."""
        function = ast.unparse(node.func).removeprefix("np.")
        keywords = {keyword.arg: keyword.value for keyword in node.keywords}
        named = [name for name in ("df", "degree", "period", "harmonics") if name in keywords]
        arguments = [*node.args, *(keywords.pop(name) for name in named)]
        if keywords:
            raise self._error(node, f"has no argument {next(iter(keywords))!r}")

        def function_of(x: ast.expr, kind: str, number: float = 0, **others: Any) -> list[Product]:
            """Return the one product that is the function `kind` of the variable `x`."""
            return [(Component(self._variable(x, node), kind, number, **others),)]

        match function, arguments:
            case "log", [x] if self._is_the_mean(x):
                return [(Component("", LOG_FITTED_MEAN),)]
            case "log", [ast.BinOp(x, ast.Add(), shift)]:
                return function_of(x, LOG, self._number(shift, node))
            case "log" | "log1p", [x]:
                return function_of(x, LOG, 1 if function == "log1p" else 0)
            case "sqrt", [x]:
                return function_of(x, POWER, 0.5)
            case "I", [ast.BinOp(x, ast.Pow(), exponent)]:
                return function_of(x, POWER, self._number(exponent, node))
            case "I", [ast.BinOp(ast.Constant(1), ast.Div(), x)]:
                return function_of(x, POWER, -1)
            case "I", [ast.BinOp(x, ast.Mult(), z)]:
                first, second = self._variable(x, node), self._variable(z, node)
                return (
                    function_of(x, POWER, 2)
                    if first == second
                    else [(Component(first), Component(second))]
                )
            case "I" | "scale" | "center" | "standardize", [x]:
                return [(Component(self._variable(x, node)),)]
            case "poly", [x, degree]:
                powers = range(2, self._count(degree, node, 1) + 1)
                return [
                    (Component(self._variable(x, node)),),
                    *(function_of(x, POWER, k)[0] for k in powers),
                ]
            case "bs", [x]:
                return function_of(x, SPLINE, _DEFAULT_SPLINE_SIZE)
            case "bs", [x, size]:
                return function_of(x, SPLINE, self._count(size, node, 3))
            case "C", [x]:
                name = self._variable(x, node)
                return (
                    [(Component(name),)]
                    if self._variables[name].is_factor
                    else function_of(x, INDICATORS)
                )
            case "season", [time, period, *rest] if len(rest) < 2:
                if not self._number(period, node) > 0:
                    raise self._error(node, "needs a positive period")
                harmonics = self._count(rest[0], node, 1) if rest else DEFAULT_HARMONICS
                return function_of(time, SEASON, self._number(period, node), harmonics=harmonics)
            case "ar", [time, *rest] if len(rest) < 2:
                return function_of(
                    time, AUTOREGRESSION, within=self._grouping(rest[0], node) if rest else ""
                )
            case "lag", [steps]:
                return [(Component("", LAG, self._count(steps, node, 2, _MAX_LAG)),)]
            case "mass", [value]:
                return [(Component("", POINT_MASS, self._number(value, node)),)]
            case "group_mean", [x, group]:
                return function_of(x, GROUP_MEAN, within=self._grouping(group, node))
        raise self._error(node, f"is not known. The functions are {_FUNCTIONS}")

    def _is_the_mean(self, node: ast.expr) -> bool:
        """Tell whether a node is the word `mean`, with no backticks, and so the fitted mean."""
        return isinstance(node, ast.Name) and self._names.get(node.id, ("", ""))[1] == "mean"

    def _variable(self, node: ast.expr, term: ast.expr) -> str:
        """Return the name of the variable that a node must be."""
        if not isinstance(node, ast.Name) or node.id not in self._names:
            raise self._error(term, "needs the name of a variable")
        name = self._names[node.id][0]
        if name not in self._variables:
            raise self._error(term, f"names {name!r}, which is no variable of the model")
        return name

    def _grouping(self, node: ast.expr, term: ast.expr) -> str:
        """Return the name of a variable that must have labels or whole numbers."""
        name = self._variable(node, term)
        variable = self._variables[name]
        # An attribute has a value for each alternative of a choice, and so no one label for a row.
        if variable.is_attribute or (variable.values % 1).any():
            raise self._error(
                term, f"needs groups, and {name!r} has neither labels nor whole numbers"
            )
        return name

    def _number(self, node: ast.expr, term: ast.expr) -> float:
        """Return the finite number, perhaps negative, that a node must be."""
        match node:
            case ast.Constant(int() | float() as number) if abs(number) < 1e300:
                return number
            case ast.UnaryOp(ast.USub(), operand):
                return -self._number(operand, term)
        raise self._error(term, "needs a number")

    def _count(self, node: ast.expr, term: ast.expr, least: int, most: int = _MAX_NUMBER) -> int:
        """Return the whole number from `least` to `most` that a node must be."""
        number = self._number(node, term)
        if number % 1 or not least <= number <= most:
            raise self._error(term, f"needs a whole number from {least} to {most}")
        return int(number)


def _summands(node: ast.expr) -> list[ast.expr]:
    if isinstance(node, ast.BinOp) and isinstance(node.op, ast.Add):
        return _summands(node.left) + _summands(node.right)
    return [node]
