"""A tape of many rows, rebuilt on every k-th row, which gives a cheap start for a fit to them all."""

from __future__ import annotations

import numpy as np

from acss_ppl.base.arrays import Array
from acss_ppl.engine.tape.builder import Builder
from acss_ppl.engine.tape.nodes import Node, Shape, in_order
from acss_ppl.engine.tape.tape import Tape


def thinned(tape: Tape, n_rows: int, every: int) -> Tape:
    """Return `tape` on the rows 0, `every`, 2 · `every`, … of `n_rows`.

    Each axis whose length is a multiple of `n_rows` is taken to run over the rows. That is a guess, so
    the caller must test the result. A tape with an opaque step raises NotImplementedError.
    """
    thinning = _Thinning(tape, n_rows, every)
    return tape.rewrite(thinning.build, thinning.rule)


class _Thinning:
    def __init__(self, tape: Tape, n_rows: int, every: int) -> None:
        self.build = Builder()
        self._n_rows = n_rows
        self._every = every
        self._n_kept = len(range(0, n_rows, every))
        self._kept_positions: dict[Node, Array] = {}
        indices = [node.args[1] for node in tape.nodes if node.op in ("take", "put")]
        self._index_nodes = set(in_order(indices))

    def rule(self, node: Node, args: list[Node]) -> Node:
        """Rebuild one node on the kept rows, given its rebuilt `args`, with its indices renumbered."""
        # `attr` is an input's name, a constant's array, or the flat index of a gather or a scatter.
        if node.op == "input":
            return self.build.input(node.attr, self._shorter(node.shape))
        if node.is_constant and node in self._index_nodes and self._counts_rows(node.attr):
            return self.build.constant(node.attr[: self._n_kept])
        if node.is_constant:
            return self.build.constant(self._thin(node.attr))
        if node.op == "opaque":
            raise NotImplementedError
        attr = node.attr
        if node.op in ("gather", "scatter"):
            indexed = node.args[0] if node.op == "gather" else node
            attr = self._renumbered(self._thin(attr), indexed)
        return self.build.node(node.op, args, self._shorter(node.shape), attr)

    def _counts_rows(self, values: Array) -> bool:
        """Return whether these are 0, c, 2c, …: the rows' positions, by which data pick entries."""
        has_one_for_each_row = values.size == len(np.atleast_1d(values)) == self._n_rows
        return has_one_for_each_row and np.array_equal(
            values.ravel(), values.flat[1] * np.arange(self._n_rows)
        )

    def _shorter(self, shape: Shape) -> Shape:
        """Return `shape` after thinning each axis whose length is a multiple of the number of rows."""
        return tuple(
            length // self._n_rows * self._n_kept if length % self._n_rows == 0 else length
            for length in shape
        )

    def _thin(self, values: Array) -> Array:
        """Keep only the chosen rows of `values`, along each axis whose length is a multiple of the rows."""
        for axis in np.flatnonzero(np.array(values.shape) % self._n_rows == 0):
            places = np.arange(values.shape[axis]).reshape(self._n_rows, -1)[:: self._every]
            values = np.take(values, places.ravel(), axis=axis)
        return values

    def _kept(self, node: Node) -> Array:
        """Return the flat positions of `node` that remain, in their new order."""
        if node not in self._kept_positions:
            if node.op == "concat":  # Joined columns do not lie row by row.
                starts = np.cumsum([0] + [arg.size for arg in node.args[:-1]])
                parts = zip(node.args, starts, strict=True)
                positions = np.concatenate([self._kept(arg) + start for arg, start in parts])
            elif node.op == "scatter" and node.attr.size == node.size:
                positions = np.sort(self._thin(node.attr))
            else:
                positions = self._thin(np.arange(node.size).reshape(node.shape)).ravel()
            self._kept_positions[node] = positions
        return self._kept_positions[node]

    def _renumbered(self, places: Array, within: Node) -> Array:
        """Return flat positions in a node as positions in its thinned form.

        A position that was dropped becomes 0.
        """
        kept = self._kept(within)
        numbers = np.zeros(within.size, np.intp)
        numbers[kept] = np.arange(kept.size)
        return numbers[places]
