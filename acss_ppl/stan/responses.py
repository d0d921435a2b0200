"""Finds, from the syntax alone, the responses and any censoring of a program that cannot be read.

A `Tree` has a `form`, such as "call" or "sample", a `word` (its name or operator) and `parts`. The first
part of a "sample" is a call, whose own first part is the variate.
"""

from __future__ import annotations

from collections.abc import Collection, Iterator

from acss_ppl.stan.distributions import split_name
from acss_ppl.stan.syntax import SLICING_FUNCTIONS, Syntax, Tree, base_name

_DENSITY_BLOCKS = ("transformed parameters", "model")
_NATURAL_BOUNDS = ("0", "1")
"""Of positive numbers and of shares. A parameter so bounded may be a missing value, not a censored one."""


def modelled_data(syntax: Syntax) -> list[str]:
    """Return the data that stand on the left of a sampling statement, or first in a density."""
    names = [name for _, variate, _ in _densities(syntax) for name in _data_in(syntax, variate)]
    return list(dict.fromkeys(names))


def censoring_in(syntax: Syntax, responses: Collection[str]) -> Tree | None:
    """Return a part of the model block that adds censored rows which no replicate can stand for.

    Which rows are censored is an outcome too. A replicate can draw it afresh only if the program
    tells it from the tested data, as `if (y[n] == 0)` does.
    """
    densities = list(_densities(syntax))
    of_responses = {
        (family, arguments)
        for family, variate, arguments in densities
        if set(_data_in(syntax, variate)) & set(responses)
    }
    # Censoring is written as a bounded parameter with the response's distribution, or as an added tail.
    for family, variate, arguments in densities:
        if arguments and (family, arguments) in of_responses and _is_cut_parameter(syntax, variate):
            return variate

    families = {family.removeprefix("std_") for family, _ in of_responses}
    data = syntax.declared("data")
    for call in _added_calls(syntax.statements("model"), responses):
        family, part = split_name(call.word) or ("", "")
        names = {tree.word for tree in call.walk() if tree.form == "name"}
        is_tail = part in ("lcdf", "lccdf") and family.removeprefix("std_") in families
        if is_tail and not names <= set(data):
            return call
    return None


def _is_cut_parameter(syntax: Syntax, variate: Tree) -> bool:
    """Return whether a variate is a parameter with a bound other than the natural ones."""
    declaration = syntax.declared("parameters").get(base_name(variate))
    if declaration is None or declaration.type is None:
        return False
    bounds = declaration.type.bounds
    ends = [bounds[side] for side in ("lower", "upper") if side in bounds]
    return any(end.word not in _NATURAL_BOUNDS for end in ends)


def _added_calls(statements: tuple[Tree, ...], responses: Collection[str]) -> Iterator[Tree]:
    """Yield the calls that are added to the target, except under a condition on the responses."""
    # The sign is 0 outside a `target +=`.
    stack = [(statement, 0) for statement in statements]  # Each with its sign in the target.
    while stack:
        tree, sign = stack.pop()
        if tree.form in ("if", "choice"):
            condition, *branches = tree.parts
            if not any(part.word in responses for part in condition.walk()):
                stack += [(branch, sign) for branch in branches]
        elif tree.form in ("block", "for", "while", "target"):
            stack += [(part, int(tree.form == "target")) for part in tree.parts]
        elif tree.form == "operator" and tree.word == "-":
            stack += [(part, sign) for part in tree.parts[:-1]]
            stack.append((tree.parts[-1], -sign))
        elif tree.form == "operator" and tree.word in ("+", "*"):
            is_negated = tree.word == "*" and any(
                part.word == "-" and len(part.parts) == 1 for part in tree.parts
            )
            stack += [(part, -sign if is_negated else sign) for part in tree.parts]
        elif tree.form == "call" and sign > 0:
            yield tree


def _densities(syntax: Syntax) -> Iterator[tuple[str, Tree, frozenset[str]]]:
    """Yield each density's family, its variate, and the names of the non-data in its arguments."""
    varying = set(syntax.declared("parameters", *_DENSITY_BLOCKS))
    statements = [statement for block in _DENSITY_BLOCKS for statement in syntax.statements(block)]
    for statement in statements:
        for tree in sorted(statement.walk(), key=lambda tree: tree.start):
            if tree.form == "sample":
                family = tree.word
                parts = tree.parts[0].parts
            elif tree.form == "call" and tree.word in SLICING_FUNCTIONS:
                family = tree.word
                parts = tree.parts[1:] if split_name(tree.parts[0].word) else ()
            elif tree.form == "call" and (name := split_name(tree.word)) and name[1] == "lpdf":
                family = name[0]
                parts = tree.parts
            else:
                continue
            if parts:
                names = {part.word for argument in parts[1:] for part in argument.walk()}
                yield family, parts[0], frozenset(names & varying)


def _data_in(syntax: Syntax, variate: Tree, followed: tuple[str, ...] = ()) -> list[str]:
    """Return the data that an expression starts with, looking through transformed data.

    `followed` holds the transformed data that are being looked through already, which ends a cycle.
    Scalars are dropped from what transformed data are made from.
    """
    names = [tree for tree in variate.walk() if tree.form == "name"]
    name = min(names, key=lambda tree: tree.start).word if names else ""
    if name in syntax.declared("data"):
        return [name]
    if name in followed or name not in syntax.declared("transformed data"):
        return []
    sources = []
    for tree in syntax.walk("transformed data"):
        declares_it = tree.form == "declare" and tree.word == name
        assigns_it = tree.form == "assign" and base_name(tree.parts[0]) == name
        if declares_it or assigns_it:
            sources += _data_in(syntax, tree.parts[-1], (*followed, name))
    types = {source: syntax.declared("data")[source].type for source in sources}
    return [source for source in sources if (stan_type := types[source]) and stan_type.sizes]
