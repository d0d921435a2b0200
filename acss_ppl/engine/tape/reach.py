"""Which entries of an input each entry of a node reads, found from the steps and not from values.

The entries of the input get numeric labels, such as their row or their group. Each entry of each node
then gets the lowest and the highest label that it reads. Where the two are equal it reads one row or
group only. The pair is kept as (lowest, −highest), of shape (2, *node.shape), so that every step
combines its arguments by a minimum.
"""

from __future__ import annotations

import numpy as np

from acss_ppl.base.arrays import Array
from acss_ppl.engine.tape.nodes import ELEMENTWISE, REARRANGING, REDUCTIONS, Node, step_of
from acss_ppl.engine.tape.tape import Tape

_MAX_TERMS_TO_TRACE = 1 << 26
"""In a larger product, every term counts as read."""


def reach(tape: Tape, name: str, labels: Array) -> list[tuple[Array, Array]]:
    """Return, for each output, the lowest and highest label that each entry reads; inf and -inf if none.

    `labels` has one number for each entry of the input `name`, or NaN for one that does not count.
    """
    ranges: dict[Node, Array] = {}
    for node in tape.nodes:
        if name not in node.inputs:
            ends = np.full((), np.inf)
        elif node.op == "input":
            ends = np.nan_to_num(np.stack([labels, -labels]), nan=np.inf)
        else:
            ends = _step(node, [ranges[arg] for arg in node.args])
        ranges[node] = np.broadcast_to(ends, (2, *node.shape))
    return [(ranges[node][0], -ranges[node][1]) for node in tape.outputs]


def _step(node: Node, args: list[Array]) -> Array:
    """Return a node's ranges of labels, from those of its arguments."""
    if node.op in REARRANGING:
        return step_of(node)(*args)
    if node.op in ELEMENTWISE or node.op == "map":
        return _elementwise(node, args)
    if node.op in REDUCTIONS:
        return args[0].min(axis=tuple(1 + axis for axis in node.attr), initial=np.inf)
    if node.op == "cumsum":
        return np.minimum.accumulate(args[0], axis=-1)
    if node.op == "scatter":
        out = np.full((2, node.size), np.inf)
        for side, values in zip(out, args[0], strict=True):
            np.minimum.at(side, node.attr, values)
        return out
    if node.op == "matmul":
        return _product(node, *args)
    # Its values and its index are both flat. The index is not known, so any entry may be read.
    if node.op == "take":
        return np.minimum(args[0].min(axis=-1, keepdims=True), args[1])
    # Any other step reads all of its arguments, but for the axes along which it works item by item.
    kept = 1 + (node.attr.batch_rank if node.op == "opaque" else 0)
    items = [arg.reshape(*arg.shape[:kept], -1).min(axis=-1, initial=np.inf) for arg in args]
    every = np.minimum.reduce(np.broadcast_arrays(*items))
    return every.reshape(every.shape + (1,) * (len(node.shape) + 1 - kept))


def _elementwise(node: Node, args: list[Array]) -> Array:
    """Return the range of labels that each entry of an elementwise step reads, from its arguments'.

    A branch that a constant condition rules out is not read, and nor is a factor of a constant zero.
    """
    rank = len(node.shape)
    first = node.args[0]
    args = [arg.reshape((2,) + (1,) * (rank + 1 - arg.ndim) + arg.shape[1:]) for arg in args]
    if node.op == "switch" and first.is_constant:
        return np.where(first.attr, args[1], args[2])
    if node.op == "mul" and first.is_constant:
        return np.where(first.attr != 0, args[1], np.inf)
    return np.minimum.reduce(np.broadcast_arrays(*args))


def _product(node: Node, left: Array, right: Array) -> Array:
    """Return the range of labels that each entry of a matrix product reads, from those of its two sides.

    An entry reads a whole row of `left` and a whole column of `right`, but for terms with a constant zero.
    """
    a, b = node.args
    if not (a.is_constant or b.is_constant) or node.size * a.shape[-1] > _MAX_TERMS_TO_TRACE:
        return np.minimum(left.min(axis=-1, keepdims=True), right.min(axis=-2, keepdims=True))
    out = np.full((2, *node.shape), np.inf)
    if a.is_constant:  # A zero in a design matrix reads nothing.
        for k in range(node.shape[-1]):
            out[..., k] = np.where(a.attr != 0, right[..., None, :, k], np.inf).min(axis=-1)
    else:
        for k in range(node.shape[-2]):
            out[..., k, :] = np.where(b.attr != 0, left[..., k, :, None], np.inf).min(axis=-2)
    return out
