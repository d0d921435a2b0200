"""A tape that works entry by entry, run on a few chosen entries alone.

If output i is g(xᵢ; cᵢ) for constants c of shape (n,), then the tape of g, with the constants as further
inputs, costs in proportion to the entries chosen and not to n.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from acss_ppl.base.arrays import Array
from acss_ppl.engine.tape.builder import Builder
from acss_ppl.engine.tape.nodes import ELEMENTWISE, Node
from acss_ppl.engine.tape.tape import Tape


@dataclass(frozen=True)
class Entrywise:
    """The function g of one entry, and the constants that it takes."""

    of_one_entry: Tape
    columns: dict[str, Array]
    """The constants that differ between entries."""

    def __call__(self, values: Array, entries: Array) -> list[Array]:
        """Return each output at the positions `entries`, were x to have `values` there."""
        constants = {name: column[entries] for name, column in self.columns.items()}
        return self.of_one_entry.batched(values.shape, x=values, **constants)


def entrywise(tape: Tape, size: int) -> Entrywise | None:
    """Return the entrywise form of a tape of the vector x alone, or None if a step mixes entries."""
    build = Builder()
    columns: dict[str, Array] = {}

    def keeps_entries_apart(node: Node) -> bool:
        is_simple = node.op in ("input", "constant", "reshape", "broadcast", "map")
        has_one_axis = node.size == 1 or node.size == max(node.shape) == size
        return has_one_axis and (is_simple or node.op in ELEMENTWISE)

    def rule(node: Node, args: list[Node]) -> Node:
        if node.op == "input":
            return build.input("x", ())
        if node.is_constant and node.size == 1:
            return build.constant(node.attr.reshape(()))
        if node.is_constant:
            name = f"column {len(columns)}"
            columns[name] = np.ravel(node.attr)
            return build.input(name, ())
        is_shaping = node.op in ("reshape", "broadcast")
        return args[0] if is_shaping else build.node(node.op, args, (), node.attr)

    if not all(map(keeps_entries_apart, tape.nodes)):
        return None
    return Entrywise(tape.rewrite(build, rule), columns)
