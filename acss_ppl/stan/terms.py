"""Takes the target apart into a weighted sum of terms, Σᵢ wᵢ tᵢ, with known weights wᵢ.

Sums, differences and known multiples are opened until each term tᵢ is something else, most often one
row of a density. So it does not matter how the program groups or accumulates its terms.

A node's `status` is `KNOWN` (fixed data) < `OF_RESPONSE` (it reads the response, but no parameter) <
`UNKNOWN`. `ZERO` and `ONE` are the nodes of those numbers. Nodes of one *kind* come from one operation on
inputs of the same shapes.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from acss_ppl.base.arrays import Array
from acss_ppl.stan.distributions import DensityOperation
from acss_ppl.stan.nodes import KNOWN, ONE, UNKNOWN, ZERO, ScalarGraph
from acss_ppl.stan.statements import Increment
from acss_ppl.stan.syntax import Tree
from acss_ppl.stan.text import NotRead

_MAX_OPENINGS = 20_000
"""For one statement. Each takes a pass of NumPy calls, and only a long sequential loop needs more."""
_MIN_LARGE_MISSING_CODE = 99
"""Codes such as 99 and 999 mark a missing response by convention, as negative numbers do."""
_SIGNS = {"add": (1, 1), "sub": (1, -1), "neg": (-1,)}
_MIRRORED_TESTS = {"eq": "eq", "ne": "ne", "lt": "gt", "gt": "lt", "le": "ge", "ge": "le"}
_PREFERRED_TESTS = ("eq", "le", "ge", "ne", "lt", "gt")
"""Of two opposite conditions the earlier is kept, since equality says best where a point mass lies."""


@dataclass(frozen=True, eq=False)
class Terms:
    """Terms of the target that are of one kind and come from one statement. The arrays are flat.

    `iterations` has numbers that are equal for terms which the same iteration added.
    """

    nodes: Array
    weights: Array
    iterations: Array
    statement: Tree

    def __getitem__(self, index: Array) -> Terms:
        """Return the terms that a mask or an array of positions selects."""
        return Terms(self.nodes[index], self.weights[index], self.iterations[index], self.statement)

    def weighted(self, dag: ScalarGraph) -> Array:
        """Return the node of each term times its weight."""
        if np.all(self.weights == 1):
            return self.nodes
        return dag.apply("mul", dag.constants(self.weights), self.nodes)


class Comparison(NamedTuple):
    """The condition `operand test limit`, such as y == 0. The two sides are nodes, and `limit` is known."""

    test: str
    operand: Array
    limit: Array


def density_of(dag: ScalarGraph, nodes: Array) -> DensityOperation | None:
    """Return the density or the tail that made all these nodes, or None if no single one did."""
    operation = dag.first_batch(nodes).operation
    if isinstance(operation, DensityOperation) and dag.operation_name(nodes):
        return operation
    return None


def split_target(dag: ScalarGraph, increments: list[Increment]) -> list[Terms]:
    """Return the target's terms, without those that depend on neither a parameter nor the response."""
    by_statement: dict[Tree, list[Array]] = {}
    for increment in increments:
        by_statement.setdefault(increment.statement, []).append(increment.nodes)
    all_terms: list[Terms] = []
    for statement, parts in by_statement.items():
        nodes = np.concatenate(parts)
        sums = Terms(nodes, np.ones(nodes.size), np.arange(nodes.size), statement)
        addends = _concatenated(list(_addends(dag, sums)), statement)
        all_terms += _by_kind_and_call(dag, addends)
    return all_terms


def _concatenated(parts: list[Terms], statement: Tree) -> Terms:
    """Return the terms end to end, and sorted by iteration."""
    empty = np.zeros(0, int)
    nodes = np.concatenate([empty, *(part.nodes for part in parts)])
    weights = np.concatenate([empty, *(part.weights for part in parts)])
    iterations = np.concatenate([empty, *(part.iterations for part in parts)])
    return Terms(nodes, weights, iterations, statement)[np.lexsort((nodes, iterations))]


def _by_kind_and_call(dag: ScalarGraph, terms: Terms) -> Iterator[Terms]:
    """Yield the terms of each kind, and for densities those of each call in the text."""
    for mask in dag.masks_by_kind(terms.nodes):
        alike = terms[mask]
        batch_numbers, inverse = np.unique(dag.batch_of[alike.nodes], return_inverse=True)
        sites = [dag.batches[number].site for number in batch_numbers]
        # A density's site is its (call, statement). Other nodes have none, and form one group.
        calls = np.array([site[0].start if site else -1 for site in sites])
        for call in np.unique(calls):
            yield alike[calls[inverse] == call]


def _addends(dag: ScalarGraph, sums: Terms) -> Iterator[Terms]:
    """Yield the terms within `sums` that cannot be opened further."""
    stack = [sums]
    for _ in range(_MAX_OPENINGS):
        if not stack:
            return
        terms = stack.pop()
        terms = terms[(dag.status[terms.nodes] != KNOWN) & (terms.weights != 0)]
        for mask in dag.masks_by_kind(terms.nodes):
            parts, is_opened = _opened(dag, terms[mask])
            stack += parts
            if not is_opened.all():
                yield terms[mask][~is_opened]
    raise NotRead("the sum in this statement has too many parts", sums.statement.start)


def _opened(dag: ScalarGraph, terms: Terms) -> tuple[list[Terms], Array]:
    """Return the parts of those terms that are sums or known multiples, and a mask of those terms."""
    name = dag.operation_name(terms.nodes)
    everywhere = np.ones(terms.nodes.size, bool)
    if name not in (*_SIGNS, "sum", "mul", "div", "where"):
        return [], ~everywhere
    inputs = dag.inputs(terms.nodes)

    def part(nodes: Array, factor: Array | float = 1.0) -> Terms:
        return replace(terms, nodes=nodes, weights=terms.weights * factor)

    if name == "sum":
        repeated = terms[np.arange(terms.nodes.size).repeat(inputs[0].shape[1])]
        return [replace(repeated, nodes=inputs[0].ravel())], everywhere
    if name in _SIGNS:
        return [part(x, sign) for x, sign in zip(inputs, _SIGNS[name], strict=True)], everywhere
    # A choice is opened only where it skips a missing value, and then gives the branch that the data
    # take.
    if name == "where":
        condition, if_true, if_false = inputs
        taken = np.where(dag.value[condition] != 0, if_true, if_false)
        is_by_design = _skips_missing_values(dag, condition, if_true, if_false)
        return [part(taken)[is_by_design]], is_by_design

    left, right = inputs
    is_left_known = dag.status[left] == KNOWN
    is_right_known = dag.status[right] == KNOWN
    if name == "div":
        with np.errstate(divide="ignore"):
            return [part(left, 1 / dag.value[right])[is_right_known]], is_right_known
    parts = [
        part(left, dag.value[right])[is_right_known],
        part(right, dag.value[left])[is_left_known],
    ]
    return parts, is_left_known | is_right_known


def as_comparison(dag: ScalarGraph, condition: Array) -> Comparison | None:
    """Return a condition as a comparison with a known number, or None if neither side is known.

    A condition that is no comparison, such as `if (y)`, is read as y != 0.
    """
    test = dag.operation_name(condition)
    if test not in _MIRRORED_TESTS:
        return Comparison("ne", condition, np.broadcast_to(ZERO, condition.shape))
    left, right = dag.inputs(condition)
    if np.all(dag.status[right] == KNOWN):
        return Comparison(test, left, right)
    if np.all(dag.status[left] == KNOWN):
        return Comparison(_MIRRORED_TESTS[test], right, left)
    return None


def _skips_missing_values(
    dag: ScalarGraph, condition: Array, if_true: Array, if_false: Array
) -> Array:
    """Return a mask of the choices like `if (y[n] != -1) y[n] ~ ...`, whose skipped rows are by design.

    The code is negative, or 99 or more, in a test of equality. In an inequality it is −99 or less, or for
    whole numbers any limit that skips only negative ones.
    """
    comparison = as_comparison(dag, condition)
    if comparison is None or np.any(dag.status[condition] == UNKNOWN):
        return np.zeros(condition.size, bool)
    test = comparison.test
    code = dag.value[comparison.limit]
    if test in ("eq", "ne"):
        where_equal = if_true if test == "eq" else if_false
        return (where_equal == ZERO) & ((code < 0) | (code >= _MIN_LARGE_MISSING_CODE))
    where_below = if_false if test in ("gt", "ge") else if_true
    holds_counts = not np.any(dag.value[comparison.operand] % 1)
    skips_only_negatives = (code < 0) | ((code == 0) & (test in ("ge", "lt")))
    is_code = (code <= -_MIN_LARGE_MISSING_CODE) | (skips_only_negatives & holds_counts)
    return (where_below == ZERO) & is_code


def with_branches_joined(dag: ScalarGraph, all_terms: list[Terms]) -> list[Terms]:
    """Return the terms with `if (y == 0) A; if (y > 0) B;` as `if (y == 0) A; else B;`.

    Two conditions are joined if they compare the same entries, and exactly one holds for each.
    """
    joined: list[Terms] = []
    for later in all_terms:
        for position, earlier in enumerate(joined):
            if (both := _as_one_choice(dag, earlier, later)) is not None:
                joined[position] = both
                break
        else:
            joined.append(later)
    return joined


class _Conditional(NamedTuple):
    """Terms that are `value` where a condition on the data holds, and 0 elsewhere."""

    condition: Array
    comparison: Comparison
    value: Array


def _as_conditional(dag: ScalarGraph, terms: Terms) -> _Conditional | None:
    """Read unweighted terms as `comparison ? value : 0`, with no parameter in the test; else None."""
    if dag.operation_name(terms.nodes) != "where" or np.any(terms.weights != 1):
        return None
    condition, if_true, if_false = dag.inputs(terms.nodes)
    comparison = as_comparison(dag, condition)
    if comparison is None or np.any(if_false != ZERO) or np.any(dag.status[condition] == UNKNOWN):
        return None
    return _Conditional(condition, comparison, if_true)


def _as_one_choice(dag: ScalarGraph, earlier: Terms, later: Terms) -> Terms | None:
    """Join two conditional terms on one operand, of which each row takes exactly one; else return None."""
    first = _as_conditional(dag, earlier)
    second = None if first is None else _as_conditional(dag, later)
    if first is None or second is None:
        return None
    kept, other = sorted((first, second), key=lambda x: _PREFERRED_TESTS.index(x.comparison.test))
    if not np.array_equal(kept.comparison.operand, other.comparison.operand):
        return None
    if np.any((dag.value[kept.condition] != 0) == (dag.value[other.condition] != 0)):
        return None
    return replace(earlier, nodes=dag.apply("where", kept.condition, kept.value, other.value))


def exp_of(dag: ScalarGraph, logs: Array) -> Array:
    """Return nodes for exp(`logs`), with no round trip where there is a logarithm to undo.

    So a mixture's weight is p, as a person would write it, and not exp(log(p)).
    """
    name = dag.operation_name(logs)
    if np.all(logs == ZERO):
        return np.broadcast_to(ONE, logs.shape)
    if not name:  # Leaves, or nodes of several kinds.
        if np.ptp(dag.kind_of[logs]) == 0:
            return dag.apply("exp", logs)
        result = np.empty(logs.shape, int)
        for mask in dag.masks_by_kind(logs):
            result[mask] = exp_of(dag, logs[mask])
        return result
    first, *others = dag.inputs(logs)
    density = density_of(dag, logs)
    is_bernoulli = density is not None and (density.family, density.part) == ("bernoulli", "lpdf")
    if is_bernoulli and np.all(dag.status[first] == KNOWN):
        (p,) = others
        return np.where(dag.value[first] == 1, p, dag.apply("sub", ONE, p))
    match name:
        case "log":
            return first
        case "log1m":
            return dag.apply("sub", ONE, first)
        case "log_inv_logit":
            return dag.apply("inv_logit", first)
        case "log1m_inv_logit":
            return dag.apply("sub", ONE, dag.apply("inv_logit", first))
        case "add":
            return dag.apply("mul", exp_of(dag, first), exp_of(dag, others[0]))
        case "log_sum_exp":
            return dag.apply("sum", exp_of(dag, first))
    return dag.apply("exp", logs)
