"""Rewrites a tape whose constants are all known into fewer steps, for Stan, which pays for each twice.

There are two passes. The first keeps each value in the form scale · (shift + rest), so that constants
meet and leave sums. The second replaces a chain of linear steps that ends in a short vector by
c + Σ Aₖuₖ, where the uₖ are the nodes that feed the chain.
"""

from __future__ import annotations

import numpy as np

from acss_ppl.base.arrays import Array
from acss_ppl.engine.tape.builder import Builder
from acss_ppl.engine.tape.nodes import Node, in_order, step_of
from acss_ppl.engine.tape.tape import Tape

_WIDEST_RESULT = 12
_LARGEST_MATRIX = 4000
"""Up to these sizes one dense product is quicker than the several sparse steps that it replaces."""
_LINEAR = frozenset(
    {"reshape", "broadcast", "transpose", "gather", "concat", "scatter", "sum", "add", "sub"}
)


def condensed(tape: Tape) -> Tape:
    """Return a tape with the same outputs, up to rounding, and fewer steps."""
    return _with_linear_steps_merged(factored(tape))


def factored(tape: Tape) -> Tape:
    """Return the tape after the first pass alone, which is all that saves time on NumPy."""
    build = Builder()
    return tape.rewrite(build, lambda node, args: _with_constants_outside(build, node, args))


def _is_safe_divisor(values: Array) -> bool:
    return bool(np.all((np.abs(values) > 1e-100) & (np.abs(values) < 1e100)))


def _split(op: str, node: Node) -> tuple[Array, Node]:
    """Return the constant that `node` adds or multiplies by, as `op` says, and the rest.

    If it has no such constant, that is 0 or 1, and the rest is `node` itself.
    """
    if node.op == op and node.args[0].is_constant and node.args[1].shape == node.shape:
        constant = node.args[0].attr
        if _is_safe_divisor(constant) if op == "mul" else np.isfinite(constant).all():
            return constant, node.args[1]
    return np.array(1.0 if op == "mul" else 0.0), node


def _with_constants_outside(build: Builder, node: Node, args: list[Node]) -> Node | None:
    """Return `node` as scale · (shift + rest), in which form constants meet and squares are shared.

    It is None for a step that stays as it is.
    """

    def apply(op: str, constant: Array, rest: Node) -> Node:
        return build.elementwise(op, build.constant(constant), rest)

    if node.op == "sqr" and args[0].inputs:
        scale, rest = _split("mul", args[0])
        if rest.op == "truediv" and rest.args[1].size == 1 < rest.size:
            squares = (build.elementwise("sqr", side) for side in rest.args)
            return apply("mul", scale**2, build.elementwise("truediv", *squares))
        return apply("mul", scale**2, build.elementwise("sqr", rest))
    if node.op == "sum" and args[0].inputs and node.size == 1:
        return build.reshape(_total(build, np.ones(args[0].shape), args[0]), node.shape)
    if node.op == "sum" and args[0].inputs:
        scale, shifted = _split("mul", args[0])
        shift, rest = _split("add", shifted)
        offset = np.broadcast_to(scale * shift, rest.shape).sum(axis=node.attr)
        return apply("add", offset, build.sum(apply("mul", scale, rest), node.attr))
    if node.op in ("add", "sub") and args[0].is_constant != args[1].is_constant:
        signs = np.array([1.0, 1.0 if node.op == "add" else -1.0])
        fixed = 0 if args[0].is_constant else 1
        varying = 1 - fixed
        if args[varying].shape == node.shape and np.isfinite(args[fixed].attr).all():
            scale, shifted = _split("mul", args[varying])
            shift, rest = _split("add", shifted)
            scale = signs[varying] * scale
            shift = shift + signs[fixed] * args[fixed].attr / scale
            return apply("mul", scale, apply("add", shift, rest))
    return None


def _total(build: Builder, weights: Array, node: Node) -> Node:
    """Return the weighted sum of all entries, with whatever is the same for each taken outside."""
    if node.size == 1:
        return build.elementwise("mul", build.constant(weights.sum()), build.reshape(node, ()))
    scale, rest = _split("mul", node)
    if rest is not node:
        return _total(build, weights * scale, rest)
    is_shared = [arg.size == 1 for arg in node.args]
    if node.op in ("add", "sub") and (any(is_shared) or node.args[0].is_constant):
        return build.elementwise(node.op, *(_total(build, weights, arg) for arg in node.args))
    if (node.op == "mul" and any(is_shared)) or (node.op == "truediv" and is_shared[1]):
        sides = (
            build.reshape(arg, ()) if arg.size == 1 else _total(build, weights, arg)
            for arg in node.args
        )
        return build.elementwise(node.op, *sides)
    return build.sum(build.elementwise("mul", build.constant(weights), node), range(weights.ndim))


def _is_linear(node: Node) -> bool:
    """Tell whether a step is linear in its arguments that vary, with only finite constants."""
    constants = [arg.attr for arg in node.args if arg.is_constant]
    is_product = node.op in ("mul", "matmul") and len(constants) == 1
    return (node.op in _LINEAR or is_product) and all(np.isfinite(c).all() for c in constants)


def _with_linear_steps_merged(tape: Tape) -> Tape:
    """Write each short vector that linear steps make as a constant plus a product for each source."""
    build = Builder()
    new: dict[Node, Node] = {}
    ends = {arg for node in tape.nodes if not _is_linear(node) for arg in node.args}
    ends.update(tape.outputs)
    with np.errstate(all="ignore"):
        for node in tape.nodes:
            if node.op == "input":
                new[node] = build.input(node.attr, node.shape)
            elif not node.args:
                new[node] = node
            elif node in ends and node.size <= _WIDEST_RESULT and _can_merge(node, node.size):
                new[node] = _as_products(build, node, new)
            else:
                new[node] = build.rebuild(node, [new[arg] for arg in node.args])
    return Tape([new[node] for node in tape.outputs])


def _can_merge(node: Node, n_results: int) -> bool:
    """Return whether `node` is linear, with a Jacobian that is small enough to be held dense."""
    sizes = [arg.size for arg in node.args if arg.inputs]
    return _is_linear(node) and n_results * max(sizes) <= _LARGEST_MATRIX


def _as_products(build: Builder, end: Node, new: dict[Node, Node]) -> Node:
    """Return `end` as c + Σ Aₖuₖ. Each Aₖ is a Jacobian, found by one reverse pass."""
    matrices = {end: np.eye(end.size)}
    offset = np.zeros(end.size)
    terms = []
    for node in reversed(in_order([end])):
        if node not in matrices:
            continue
        matrix = matrices.pop(node)
        if not _can_merge(node, end.size):
            used = np.flatnonzero(matrix.any(axis=0))
            if used.size:
                terms.append(build.times(matrix[:, used], build.gather(new[node], used)))
            continue
        at_zero = [arg.attr if arg.is_constant else np.zeros(arg.shape) for arg in node.args]
        offset += matrix @ np.ravel(step_of(node)(*at_zero))
        for position, arg in enumerate(node.args):
            if arg.inputs:
                matrices[arg] = matrices.get(arg, 0.0) + _pulled_back(node, position, matrix)
    total = build.constant(offset)
    for term in terms:
        total = build.elementwise("add", total, term)
    return build.reshape(total, end.shape)


def _pulled_back(node: Node, position: int, matrix: Array) -> Array:
    """Return `matrix` times the Jacobian of a linear step in one of its arguments."""
    arg = node.args[position]
    shaped = matrix.reshape(-1, *node.shape)
    if node.op == "scatter":
        return matrix[:, node.attr]
    if node.op == "sum":
        spread = np.expand_dims(shaped, tuple(1 + axis for axis in node.attr))
        return np.broadcast_to(spread, (len(matrix), *arg.shape)).reshape(len(matrix), -1)
    if node.op == "concat":
        start = sum(earlier.size for earlier in node.args[:position])
        return matrix[:, start : start + arg.size]
    places = np.arange(arg.size).reshape(arg.shape)
    if node.op == "matmul":
        other = node.args[1 - position].attr.mT
        shaped = shaped @ other if position == 0 else other @ shaped
    elif node.op == "mul":
        shaped = shaped * node.args[1 - position].attr
    elif node.op == "sub":
        shaped = -shaped if position else shaped
    elif node.op != "add":
        places = step_of(node)(places)
    places = np.broadcast_to(places, shaped.shape[1:]).ravel()
    return np.stack([np.bincount(places, row.ravel(), arg.size) for row in shaped])
