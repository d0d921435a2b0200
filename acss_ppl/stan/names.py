"""Which of a program's variables hold some nodes, and what to call them."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from acss_ppl.base.arrays import Array
from acss_ppl.stan.memory import NodeMap, look_up
from acss_ppl.stan.operations import ELEMENTWISE
from acss_ppl.stan.statements import Execution
from acss_ppl.stan.syntax import StanType, Tree

_BLOCKS = ("data", "transformed data", "parameters", "transformed parameters")


@dataclass(frozen=True, eq=False)
class Declared:
    tree: Tree
    block: str
    nodes: Array

    @property
    def name(self) -> str:
        return self.tree.word

    @property
    def type(self) -> StanType:
        assert self.tree.type is not None
        return self.tree.type

    @cached_property
    def _table(self) -> NodeMap:
        return np.unique(self.nodes.ravel(), return_index=True)

    def find(self, nodes: Array) -> tuple[Array, Array]:
        """The flat place of each node, and whether it has one."""
        return look_up(self._table, nodes)

    def holds(self, nodes: Array) -> bool:
        return bool(self.find(nodes.ravel()[:1])[1].all() and self.find(nodes)[1].all())

    @property
    def dims(self) -> tuple[str, ...]:
        """The names of its sizes, where they have names."""
        found: list[str] = []
        for axis, size in enumerate(self.type.sizes, 1):
            is_named = size.form == "name" and size.word not in found
            found.append(size.word if is_named else f"{self.name} axis {axis}")
        return tuple(found)


class Namespace:
    def __init__(self, run: Execution) -> None:
        self._dag, self.bounds = run.dag, run.bounds
        self.all = {
            name: Declared(tree, block, run.nodes_of(name))
            for block in _BLOCKS
            for name, tree in run.syntax.declared(block).items()
            if name in run.variables
        }

    def of(self, *blocks: str) -> list[Declared]:
        return [v for v in self.all.values() if v.block in blocks and v.nodes.size]

    def holder(self, nodes: Array, *blocks: str) -> Declared | None:
        found = [v for v in self.of(*blocks) if v.holds(nodes)]
        return next((v for v in found if v.nodes.size == nodes.size), found[0] if found else None)

    @cached_property
    def _size_of_holder(self) -> Array:
        sizes = np.zeros(self._dag.size, int)
        for variable in self.of("data"):
            sizes[variable.nodes] = variable.nodes.size
        return sizes

    def origins(self, nodes: Array) -> Array:
        """The entry of the data that each is a function of, as log(y[n]) is of y[n]; or else -1."""
        found = np.full(nodes.shape, -1)
        for mask in self._dag.masks_by_kind(nodes):
            own, name = nodes[mask], self._dag.operation_name(nodes[mask])
            if not name:
                found[mask] = np.where(self._size_of_holder.take(own, mode="clip") > 0, own, -1)
            elif name in ELEMENTWISE:
                options = np.array([self.origins(x) for x in self._dag.inputs(own)])
                merits = (options >= 0) * np.minimum(self._size_of_holder[options], 2)
                found[mask] = options[merits.argmax(axis=0), np.arange(own.size)]
        return found


def rectangle(places: Array, shape: tuple[int, ...]) -> list[Array] | None:
    """The indexes on each axis, if these distinct flat places are all their combinations."""
    if places.max() >= math.prod(shape):
        return None
    axes = [np.unique(index) for index in np.unravel_index(places, shape)] if shape else []
    return axes if math.prod(map(len, axes)) == places.size else None


def subscripts(axes: list[Array]) -> str:
    """Such as "[2:10, 1]"."""

    def one(index: Array) -> str:
        if index.size == 1 or np.ptp(index) == index.size - 1:
            return ":".join(dict.fromkeys(str(end + 1) for end in index[[0, -1]]))
        return "{" + ", ".join([*map(str, index[:4] + 1), *["..."] * (index.size > 4)]) + "}"

    return f"[{', '.join(map(one, axes))}]"
