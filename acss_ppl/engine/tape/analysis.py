"""What can be read off a tape: polynomial degree, and branches that bounds decide."""

from __future__ import annotations

import math

import numpy as np

from acss_ppl.base.arrays import Array
from acss_ppl.engine.tape.builder import Builder
from acss_ppl.engine.tape.nodes import COMPARISONS, ELEMENTWISE, REARRANGING, Node, step_of
from acss_ppl.engine.tape.tape import Tape

Interval = tuple[Array, Array]
_LINEAR = REARRANGING | {"scatter", "sum", "cumsum", "add", "sub", "float"}
_INCREASING = REARRANGING | {
    "scatter",
    "sum",
    "cumsum",
    "add",
    "exp",
    "sigmoid",
    "softplus",
    "sqrt",
}
_PIECEWISE = frozenset({"switch", "maximum", "minimum", "max", "min", "sign", "trunc", "float"})


def degree(tape: Tape) -> float:
    """The outputs' highest degree as polynomials in the inputs; infinite if they are none."""
    found: dict[Node, float] = {}
    for node in tape.nodes:
        of_args = [found[arg] for arg in node.args]
        if not node.args:
            found[node] = len(node.inputs)
        elif node.op in _LINEAR or (node.op == "switch" and node.args[0].is_constant):
            found[node] = max(of_args)
        elif node.op in ("mul", "matmul"):
            found[node] = sum(of_args)
        else:
            found[node] = 2 * of_args[0] if node.op == "sqr" else math.inf
    return max(found[node] for node in tape.outputs)


def within_bounds(tape: Tape, lower: Array, upper: Array) -> Tape:
    """Drop the branches that a continuous input strictly inside its bounds never takes."""
    builder = Builder()
    intervals: dict[Node, Interval] = {}
    piecewise: dict[Node, bool] = {}

    def interval(node: Node) -> Interval:
        if node not in intervals:
            args = [interval(arg) for arg in node.args]
            intervals[node] = (lower, upper) if node.op == "input" else _interval(node, args)
        return intervals[node]

    def has_flat_parts(node: Node) -> bool:
        if node not in piecewise:
            piecewise[node] = node.op in _PIECEWISE or any(map(has_flat_parts, node.args))
        return piecewise[node]

    def decide(node: Node, args: list[Node]) -> Node | None:
        if node.op not in COMPARISONS | {"eq", "neq", "isinf", "isnan"}:
            return None
        if not any(arg.inputs for arg in args):
            return None
        if node.op in ("isinf", "isnan"):
            return builder.constant(np.zeros(node.shape, bool))
        if any(map(has_flat_parts, args)) or all(arg.inputs for arg in args):
            return None
        if node.op in ("eq", "neq"):
            return builder.constant(np.full(node.shape, node.op == "neq"))
        (low_a, high_a), (low_b, high_b) = map(interval, args)
        above, below = low_a >= high_b, high_a <= low_b
        if not np.all(above | below):
            return None
        return builder.constant(np.broadcast_to(above if node.op[0] == "g" else below, node.shape))

    return tape.rewrite(builder, decide)


def _interval(node: Node, args: list[Interval]) -> Interval:
    if node.is_constant:
        return node.attr, node.attr
    low, high = np.full(node.shape, -np.inf), np.full(node.shape, np.inf)
    if node.op in _INCREASING or node.op in ("log", "log1p"):
        low, high = (step_of(node)(*ends) for ends in zip(*args, strict=True))
    elif node.op == "sub":
        low, high = args[0][0] - args[1][1], args[0][1] - args[1][0]
    elif node.op == "mul":
        corners = [ELEMENTWISE["mul"](a, b) for a in args[0] for b in args[1]]
        low, high = np.minimum.reduce(corners), np.maximum.reduce(corners)
    elif node.op in ("sqr", "abs") or (node.op == "pow" and np.all(args[0][0] >= 0)):
        low = np.zeros(node.shape)
    return np.where(np.isnan(low), -np.inf, low), np.where(np.isnan(high), np.inf, high)
