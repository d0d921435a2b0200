"""What can be read off a tape without running it: its polynomial degree, and the branches never taken.

The second is by interval arithmetic. Bounds on each entry of the input give bounds on each node, and a
comparison whose two sides cannot overlap is a constant.
"""

from __future__ import annotations

import math

import numpy as np

from acss_ppl.base.arrays import Array
from acss_ppl.engine.tape.builder import Builder
from acss_ppl.engine.tape.nodes import COMPARISONS, ELEMENTWISE, REARRANGING, Node, step_of
from acss_ppl.engine.tape.tape import Tape

Interval = tuple[Array, Array]
_LINEAR = REARRANGING | {"scatter", "sum", "cumsum", "add", "sub", "float"}
_INCREASING = (_LINEAR - {"sub", "float"}) | {"exp", "sigmoid", "softplus", "sqrt", "log", "log1p"}
_PIECEWISE = frozenset({"switch", "maximum", "minimum", "max", "min", "sign", "trunc", "float"})
"""After one of these, a continuous input can give one exact value with positive probability."""
_TESTS = COMPARISONS | {"eq", "neq", "isinf", "isnan"}


def degree(tape: Tape) -> float:
    """Return the outputs' highest degree as polynomials in the inputs, or infinity if they are none."""
    degrees: dict[Node, float] = {}
    for node in tape.nodes:
        of_args = [degrees[arg] for arg in node.args]
        if not node.args:
            degrees[node] = 0 if node.is_constant else 1
        elif node.op in _LINEAR or (node.op == "switch" and node.args[0].is_constant):
            degrees[node] = max(of_args)
        elif node.op in ("mul", "matmul"):
            degrees[node] = sum(of_args)
        elif node.op == "sqr":
            degrees[node] = 2 * of_args[0]
        else:
            degrees[node] = math.inf
    return max(degrees[node] for node in tape.outputs)


def within_bounds(tape: Tape, lower: Array, upper: Array) -> Tape:
    """Return `tape` without the branches that a continuous input inside these bounds never takes."""
    builder = Builder()
    intervals: dict[Node, Interval] = {}
    is_piecewise: dict[Node, bool] = {}

    def interval(node: Node) -> Interval:
        if node not in intervals:
            of_args = [interval(arg) for arg in node.args]
            intervals[node] = (lower, upper) if node.op == "input" else _interval(node, of_args)
        return intervals[node]

    def has_flat_parts(node: Node) -> bool:
        if node not in is_piecewise:
            is_piecewise[node] = node.op in _PIECEWISE or any(map(has_flat_parts, node.args))
        return is_piecewise[node]

    def decide(node: Node, args: list[Node]) -> Node | None:
        if node.op not in _TESTS or not any(arg.inputs for arg in args):
            return None
        if node.op in ("isinf", "isnan"):
            return builder.constant(np.zeros(node.shape, bool))
        if any(map(has_flat_parts, args)) or all(arg.inputs for arg in args):
            return None
        if node.op in ("eq", "neq"):  # A continuous value almost never equals a constant.
            return builder.constant(np.full(node.shape, node.op == "neq"))
        left_low, left_high = interval(args[0])
        right_low, right_high = interval(args[1])
        is_above = left_low >= right_high
        is_below = left_high <= right_low
        if not np.all(is_above | is_below):
            return None
        outcome = is_above if node.op in ("gt", "ge") else is_below
        return builder.constant(np.broadcast_to(outcome, node.shape))

    return tape.rewrite(builder, decide)


def _interval(node: Node, args: list[Interval]) -> Interval:
    """Return bounds on `node` from those of its arguments. What is not known is infinite."""
    if node.is_constant:
        return node.attr, node.attr
    lows = [low for low, _ in args]
    highs = [high for _, high in args]
    low = np.full(node.shape, -np.inf)
    high = np.full(node.shape, np.inf)
    if node.op in _INCREASING:
        low = step_of(node)(*lows)
        high = step_of(node)(*highs)
    elif node.op == "sub":
        low = lows[0] - highs[1]
        high = highs[0] - lows[1]
    elif node.op == "mul":
        corners = [ELEMENTWISE["mul"](a, b) for a in args[0] for b in args[1]]
        low = np.minimum.reduce(corners)
        high = np.maximum.reduce(corners)
    elif node.op in ("sqr", "abs") or (node.op == "pow" and np.all(lows[0] >= 0)):
        low = np.zeros(node.shape)
    return np.where(np.isnan(low), -np.inf, low), np.where(np.isnan(high), np.inf, high)
