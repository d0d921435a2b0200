"""A tape of many rows, rebuilt on every k-th row. It goes by shapes alone, so check what it gives."""

from __future__ import annotations

import numpy as np

from acss_ppl.base.arrays import Array
from acss_ppl.engine.tape.builder import Builder
from acss_ppl.engine.tape.nodes import Node, Shape
from acss_ppl.engine.tape.tape import Tape


def thinned(tape: Tape, n_rows: int, every: int) -> Tape:
    """Each axis whose length is a multiple of `n_rows` is taken to run over the rows."""
    build, count = Builder(), len(range(0, n_rows, every))

    def shorter(shape: Shape) -> Shape:
        return tuple(
            length // n_rows * count if length % n_rows == 0 else length for length in shape
        )

    def thin(values: Array) -> Array:
        for axis in np.flatnonzero(np.array(values.shape) % n_rows == 0):
            places = np.arange(values.shape[axis]).reshape(n_rows, -1)[::every]
            values = np.take(values, places.ravel(), axis=axis)
        return values

    kept: dict[Node, Array] = {}

    def kept_of(node: Node) -> Array:
        """The flat positions that remain, in their new order. Joined columns do not lie row by row."""
        if node not in kept:
            plain = thin(np.arange(node.size).reshape(node.shape)).ravel()
            if node.op == "concat":
                starts = np.cumsum([0] + [arg.size for arg in node.args])
                plain = np.concatenate(
                    [kept_of(arg) + start for arg, start in zip(node.args, starts, strict=False)]
                )
            elif node.op == "scatter" and node.attr.size == node.size:
                plain = np.sort(thin(node.attr))
            kept[node] = plain
        return kept[node]

    def renumbered(places: Array, within: Node) -> Array:
        numbers = np.zeros(within.size, np.intp)
        numbers[kept_of(within)] = np.arange(kept_of(within).size)
        return numbers[places]

    def rule(node: Node, args: list[Node]) -> Node:
        if node.op == "input":
            return build.input(node.attr, shorter(node.shape))
        if node.is_constant:
            values, ramp = node.attr, np.arange(n_rows)
            # The rows' own positions, by which data pick their entries.
            is_ramp = values.size == len(np.atleast_1d(values)) == n_rows and np.all(
                values.ravel() == values.flat[1] * ramp
            )
            return build.constant(values[:count] if is_ramp and node in positions else thin(values))
        if node.op == "opaque":
            raise NotImplementedError
        attr = node.attr
        if node.op in ("gather", "scatter"):
            attr = renumbered(thin(attr), node.args[0] if node.op == "gather" else node)
        return build.node(node.op, args, shorter(node.shape), attr)

    positions = set(Tape([node.args[1] for node in tape.nodes if node.op in ("take", "put")]).nodes)
    return tape.rewrite(build, rule)
