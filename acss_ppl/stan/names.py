"""Finds which of a program's top-level variables hold some nodes, and what to call a part of one."""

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
_MAX_LISTED = 4
"""The most indexes that a name such as "u[{1, 3, 6, 7, ...}]" spells out."""


@dataclass(frozen=True, eq=False)
class StanVariable:
    """A variable that a block declares at its top level, with the nodes that it holds after the run."""

    declaration: Tree
    block: str
    nodes: Array

    @property
    def name(self) -> str:
        """Its name in the program."""
        return self.declaration.word

    @property
    def type(self) -> StanType:
        """Its declared type."""
        assert self.declaration.type is not None
        return self.declaration.type

    @property
    def dims(self) -> tuple[str, ...]:
        """A name for each axis: that of its size, such as "N", or else one such as "beta axis 1"."""
        dims: list[str] = []
        for axis, size in enumerate(self.type.sizes, 1):
            is_named = size.form == "name" and size.word not in dims
            dims.append(size.word if is_named else f"{self.name} axis {axis}")
        return tuple(dims)

    @cached_property
    def _position_of_node(self) -> NodeMap:
        # The sorted nodes and the first position of each. `look_up` gives (positions, mask of those
        # found).
        return np.unique(self.nodes.ravel(), return_index=True)

    def contains(self, nodes: Array) -> Array:
        """Return for each node whether it is an entry of this variable."""
        return look_up(self._position_of_node, nodes)[1]

    def holds(self, nodes: Array) -> bool:
        """Return whether all the nodes are entries of this variable."""
        # Most variables already fail on the first, which is far quicker to try.
        return bool(self.contains(nodes.ravel()[:1]).all() and self.contains(nodes).all())

    def positions(self, nodes: Array) -> Array:
        """Return each node's flat position in this variable. It is arbitrary for one that is no entry."""
        return look_up(self._position_of_node, nodes)[0]


class Namespace:
    """The data and the parameters of a finished run, transformed or not.

    `variables` has them by name. `bounds[name]` has the nodes of any "lower" and "upper" bound, in the
    variable's shape.
    """

    def __init__(self, run: Execution) -> None:
        self._dag = run.dag
        self.bounds = run.bounds
        self.variables = {
            name: StanVariable(declaration, block, run.nodes_of(name))
            for block in _BLOCKS
            for name, declaration in run.syntax.declared(block).items()
            if name in run.variables
        }

    def in_blocks(self, *blocks: str) -> list[StanVariable]:
        """Return the variables of some blocks that are not empty, in the program's order."""
        return [
            variable
            for variable in self.variables.values()
            if variable.block in blocks and variable.nodes.size
        ]

    def holder(self, nodes: Array, *blocks: str) -> StanVariable | None:
        """Return a variable of these blocks that holds all the nodes, and if possible no others."""
        holders = [variable for variable in self.in_blocks(*blocks) if variable.holds(nodes)]
        return min(holders, key=lambda variable: variable.nodes.size != nodes.size, default=None)

    def parameters_among(self, nodes: Array) -> list[StanVariable]:
        """Return the variables of the parameters block that have an entry among the nodes."""
        parameters = self.in_blocks("parameters")
        return [variable for variable in parameters if variable.contains(nodes).any()]

    def origins(self, nodes: Array) -> Array:
        """Return the entry of the data that each node is a function of, as log(y[n]) is of y[n], or −1.

        Among several inputs, an entry of a container comes before a scalar, and otherwise the first.
        """
        dag = self._dag
        origins = np.full(nodes.shape, -1)
        for mask in dag.masks_by_kind(nodes):
            alike = nodes[mask]
            name = dag.operation_name(alike)
            # A leaf, which no operation made.
            if not name:
                is_data = self._size_of_data.take(alike, mode="clip") > 0
                origins[mask] = np.where(is_data, alike, -1)
            elif name in ELEMENTWISE:
                options = np.array([self.origins(x) for x in dag.inputs(alike)])
                # 0 for no origin, 1 for a scalar, and 2 for an entry of a container.
                preference = (options >= 0) * np.minimum(self._size_of_data[options], 2)
                origins[mask] = options[preference.argmax(axis=0), np.arange(alike.size)]
        return origins

    @cached_property
    def _size_of_data(self) -> Array:
        """For every node, the size of the variable of the data block that holds it, or 0."""
        sizes = np.zeros(self._dag.size, int)
        for variable in self.in_blocks("data"):
            sizes[variable.nodes] = variable.nodes.size
        return sizes


def rectangle(positions: Array, shape: tuple[int, ...]) -> list[Array] | None:
    """Return the indexes on each axis, if these distinct flat positions are all their combinations."""
    if positions.max() >= math.prod(shape):
        return None
    axes = [np.unique(index) for index in np.unravel_index(positions, shape)] if shape else []
    return axes if math.prod(map(len, axes)) == positions.size else None


def subscripts(axes: list[Array]) -> str:
    """Return sorted indexes from 0 as Stan's subscripts, such as "[2:10, 1]"."""
    return "[" + ", ".join(_subscript(index + 1) for index in axes) + "]"


def _subscript(index: Array) -> str:
    """Write sorted positions as one of Stan's subscripts: "3", "2:5" or "{1, 4, 9}"."""
    if index.size == 1:
        return str(index[0])
    if np.ptp(index) == index.size - 1:
        return f"{index[0]}:{index[-1]}"
    shown = ", ".join(map(str, index[:_MAX_LISTED]))
    return f"{{{shown}, ...}}" if index.size > _MAX_LISTED else f"{{{shown}}}"
