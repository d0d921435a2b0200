"""Takes the target apart into the terms that are added up in it."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from acss_ppl.base.arrays import Array
from acss_ppl.stan.distributions import DensityTerm
from acss_ppl.stan.nodes import KNOWN, ONE, UNKNOWN, ZERO, ScalarGraph
from acss_ppl.stan.statements import Increment
from acss_ppl.stan.syntax import Tree
from acss_ppl.stan.text import NotRead

_MOST_ROUNDS = 20_000
_LEAST_LARGE_MARK = 99
"""A response that equals a negative number, or one so large, may be marked as missing by it."""


@dataclass(frozen=True, eq=False)
class Terms:
    """Cells of one kind, from one statement."""

    nodes: Array
    weights: Array
    iterations: Array
    """Numbers that are equal for terms which one turn of the statement added."""
    statement: Tree

    def __getitem__(self, which: Array) -> Terms:
        return Terms(self.nodes[which], self.weights[which], self.iterations[which], self.statement)

    def weighted(self, nodes: ScalarGraph) -> Array:
        if np.all(self.weights == 1):
            return self.nodes
        return nodes.apply("mul", nodes.constants(self.weights), self.nodes)


def density_of(nodes: ScalarGraph, own: Array) -> DensityTerm | None:
    operation = nodes.first_batch(own).operation
    return operation if isinstance(operation, DensityTerm) and nodes.operation_name(own) else None


def terms_of(nodes: ScalarGraph, increments: list[Increment]) -> list[Terms]:
    """Without those that depend on neither the parameters nor the response."""
    by_statement: dict[Tree, list[Array]] = {}
    for increment in increments:
        by_statement.setdefault(increment.statement, []).append(increment.nodes)
    found: list[Terms] = []
    for statement, parts in by_statement.items():
        added = np.concatenate(parts)
        whole = Terms(added, np.ones(added.size), np.arange(added.size), statement)
        found += _by_kind(nodes, _joined(list(_addends(nodes, whole)), statement))
    return found


def _joined(parts: list[Terms], statement: Tree) -> Terms:
    columns = (
        [getattr(part, name) for part in parts] for name in ("nodes", "weights", "iterations")
    )
    nodes, weights, iterations = (np.concatenate([np.zeros(0, int), *column]) for column in columns)
    return Terms(nodes, weights, iterations, statement)[np.lexsort((nodes, iterations))]


def _by_kind(nodes: ScalarGraph, terms: Terms) -> Iterator[Terms]:
    """Densities also by the call that they come from."""
    for mask in nodes.masks_by_kind(terms.nodes):
        own = terms[mask]
        batches, inverse = np.unique(nodes.batch_of[own.nodes], return_inverse=True)
        calls = np.array(
            [site[0].start if (site := nodes.batches[k].site) else -1 for k in batches]
        )
        yield from (own[calls[inverse] == call] for call in np.unique(calls))


def _addends(nodes: ScalarGraph, whole: Terms) -> Iterator[Terms]:
    stack = [whole]
    for _ in range(_MOST_ROUNDS):
        if not stack:
            return
        terms = stack.pop()
        terms = terms[(nodes.status[terms.nodes] != KNOWN) & (terms.weights != 0)]
        for mask in nodes.masks_by_kind(terms.nodes):
            parts, rest = _opened(nodes, terms[mask])
            stack += parts
            if rest.any():
                yield terms[mask][rest]
    raise NotRead("the sum in this statement has too many parts", whole.statement.start)


def _opened(nodes: ScalarGraph, terms: Terms) -> tuple[list[Terms], Array]:
    """What a sum or a multiple is made of, and a mask of the terms that are neither."""
    name, none = nodes.operation_name(terms.nodes), np.zeros(terms.nodes.size, bool)
    if name not in ("add", "sub", "neg", "sum", "mul", "div", "where"):
        return [], ~none

    def part(own: Array, factor: Array | float = 1.0) -> Terms:
        return Terms(own, terms.weights * factor, terms.iterations, terms.statement)

    inputs = nodes.inputs(terms.nodes)
    if name == "sum":
        rows = np.arange(none.size).repeat(inputs[0].shape[1])
        return [
            Terms(inputs[0].ravel(), terms.weights[rows], terms.iterations[rows], terms.statement)
        ], none
    if name == "where":
        holds = nodes.value[inputs[0]] != 0
        is_marked = _marks_missing_values(nodes, *inputs)
        return [part(np.where(holds, *inputs[1:]))[is_marked]], ~is_marked
    if name in ("add", "sub", "neg"):
        signs = {"add": (1, 1), "sub": (1, -1), "neg": (-1,)}[name]
        return [part(own, sign) for own, sign in zip(inputs, signs, strict=True)], none
    (a, b), (a_is_known, b_is_known) = inputs, (nodes.status[x] == KNOWN for x in inputs)
    with np.errstate(divide="ignore"):
        if name == "div":
            return [part(a, 1 / nodes.value[b])[b_is_known]], ~b_is_known
    parts = [part(a, nodes.value[b])[b_is_known], part(b, nodes.value[a])[a_is_known]]
    return parts, ~(a_is_known | b_is_known)


def comparison(nodes: ScalarGraph, condition: Array) -> tuple[str, Array, Array] | None:
    """A condition as (test, value, known number), such as ("eq", y, 0)."""
    name = nodes.operation_name(condition)
    mirrored = {"eq": "eq", "ne": "ne", "lt": "gt", "gt": "lt", "le": "ge", "ge": "le"}
    if name not in mirrored:
        return "ne", condition, np.broadcast_to(ZERO, condition.shape)
    a, b = nodes.inputs(condition)
    if np.all(nodes.status[b] == KNOWN):
        return name, a, b
    return (mirrored[name], b, a) if np.all(nodes.status[a] == KNOWN) else None


def _marks_missing_values(
    nodes: ScalarGraph, condition: Array, chosen: Array, other: Array
) -> Array:
    """As in `if (y[n] != -1) y[n] ~ ...`, where the rows to skip are part of the design."""
    found, nowhere = comparison(nodes, condition), np.zeros(condition.size, bool)
    if found is None or np.any(nodes.status[condition] == UNKNOWN):
        return nowhere
    (test, value, limit), is_kept_if = found, other == ZERO
    y, mark = nodes.value[value], nodes.value[limit]
    if test in ("eq", "ne"):
        is_skipped = (chosen if test == "eq" else other) == ZERO
        return is_skipped & ((mark < 0) | (mark >= _LEAST_LARGE_MARK))
    is_skipped = is_kept_if if test in ("gt", "ge") else chosen == ZERO
    is_below_counts = (mark < 0) | ((mark == 0) & (test in ("ge", "lt")))
    return is_skipped & ((mark <= -_LEAST_LARGE_MARK) | (is_below_counts & (not np.any(y % 1))))


def with_branches_joined(nodes: ScalarGraph, terms: list[Terms]) -> list[Terms]:
    """Return the terms with `if (y == 0) A; if (y > 0) B;` as `if (y == 0) A; else B;`.

    Two conditions are joined if they compare the same entries, and exactly one holds for each.
    """
    joined: list[Terms] = []
    for later in terms:
        for position, earlier in enumerate(joined):
            if (both := _as_one_choice(nodes, earlier, later)) is not None:
                joined[position] = both
                break
        else:
            joined.append(later)
    return joined


def _as_one_choice(nodes: ScalarGraph, first: Terms, second: Terms) -> Terms | None:
    branches = []
    for terms in (first, second):
        if nodes.operation_name(terms.nodes) != "where" or np.any(terms.weights != 1):
            return None
        condition, if_true, if_false = nodes.inputs(terms.nodes)
        compared = comparison(nodes, condition)
        if (
            compared is None
            or np.any(if_false != ZERO)
            or np.any(nodes.status[condition] == UNKNOWN)
        ):
            return None
        branches.append((compared[0], compared[1], condition, if_true))
    # A test of equality says best where a point mass lies, so its condition is the one that is kept.
    branches.sort(key=lambda branch: ("eq", "le", "ge", "ne", "lt", "gt").index(branch[0]))
    (_, entries, condition, if_true), (_, other_entries, other_condition, if_false) = branches
    if not np.array_equal(entries, other_entries):
        return None
    if np.any((nodes.value[condition] != 0) == (nodes.value[other_condition] != 0)):
        return None
    choice = nodes.apply("where", condition, if_true, if_false)
    return Terms(choice, first.weights, first.iterations, first.statement)


def exp_of(nodes: ScalarGraph, logs: Array) -> Array:
    """Without the round trip through a logarithm, where there is one to undo."""
    name = nodes.operation_name(logs)
    if np.all(logs == ZERO):
        return np.broadcast_to(ONE, logs.shape)
    if not name:
        if np.ptp(nodes.kind_of[logs]) == 0:
            return nodes.apply("exp", logs)
        found = np.empty(logs.shape, int)
        for mask in nodes.masks_by_kind(logs):
            found[mask] = exp_of(nodes, logs[mask])
        return found
    first, *rest = nodes.inputs(logs)
    term = density_of(nodes, logs)
    if (
        term
        and (term.family, term.part) == ("bernoulli", "lpdf")
        and np.all(nodes.status[first] == KNOWN)
    ):
        return np.where(nodes.value[first] == 1, rest[0], nodes.apply("sub", ONE, rest[0]))
    match name:
        case "log":
            return first
        case "log1m":
            return nodes.apply("sub", ONE, first)
        case "log_inv_logit":
            return nodes.apply("inv_logit", first)
        case "log1m_inv_logit":
            return nodes.apply("sub", ONE, nodes.apply("inv_logit", first))
        case "add":
            return nodes.apply("mul", exp_of(nodes, first), exp_of(nodes, rest[0]))
        case "log_sum_exp":
            return nodes.apply("sum", exp_of(nodes, first))
    return nodes.apply("exp", logs)
