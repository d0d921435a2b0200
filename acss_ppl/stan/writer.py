"""Writes scalar nodes as the PyTensor graph that a person would: whole vectors, slices and named data.

An array of nodes is written from the top down. Its nodes may be

- *bound* to the entries of some graph, such as a random variable, which is then indexed;
- *fixed*, which gives a `pm.Data` or a constant;
- of one kind, which gives one vectorised operation on the graphs of their inputs;
- or a mix of those, whose parts are written apart and concatenated.

An axis along which the nodes do not change is written once, and left to broadcast. Every graph has a
static shape.

Nodes of one *kind* come from one operation on inputs of the same shapes. A *core* is the last axes that
an operation works on, or the shape of one of its results; its `rank` is their number.
"""

from __future__ import annotations

import copy
import math
from collections.abc import Callable, Sequence
from functools import partial

import numpy as np
import pytensor.tensor as pt

from acss_ppl.base.arrays import Array
from acss_ppl.engine.graphs.derivatives import Graph
from acss_ppl.stan.names import StanVariable
from acss_ppl.stan.nodes import UNKNOWN, Dependents, ScalarGraph
from acss_ppl.stan.operations import ELEMENTWISE, Operation, Shape
from acss_ppl.stan.scans import ScanWriter
from acss_ppl.stan.text import NoDistribution, NotRead

_MAX_GRAPHS = 5_000
"""A sequential loop leaves some for each iteration, and so many would take minutes to test."""
_MIN_ROWS_FOR_A_FLAG = 3
"""With fewer censored rows, or fewer others, a covariate could match the censoring flag by chance."""

# A node's label is its kind if it is computed, and otherwise negative.
_FIXED = -1
_FIRST_BINDING = -2
"""The nodes of binding k have the label −2 − k."""


class GraphWriter:
    """Writes arrays of nodes as graphs, and writes each only once.

    Parameters
    ----------
    of_response
        The nodes that change with the response. They are never written as constants.
    data
        The variables that may become `pm.Data`.
    data_graph
        A function that returns the `pm.Data` of one of those.

    Attributes
    ----------
    indexes
        For each length of an axis, the data that index such axes, with the variables that each indexes.
    censored_rows
        A mask for each response that has censored rows. No index or constant may be made from one.
    """

    def __init__(
        self,
        dag: ScalarGraph,
        of_response: Dependents,
        data: Sequence[StanVariable],
        data_graph: Callable[[StanVariable], Graph],
    ) -> None:
        self.dag = dag
        self.indexes: dict[int, dict[str, set[str]]] = {}
        self.censored_rows: list[Array] = []
        self._of_response = of_response
        self._data = data
        self._data_graph = data_graph
        self._bindings: list[tuple[Callable[[GraphWriter], Graph], Shape]] = []
        self._binding_of_node = np.full(dag.size, -1)
        self._position_in_binding = np.full(dag.size, -1)
        self._bound_graphs: dict[int, Graph] = {}
        self._graphs: dict[tuple[Shape, bytes], Graph] = {}
        # Each is a table of the nodes that a loop passes on, with a row for each iteration and −1 as
        # padding.
        for state in dag.recursions:
            self.bind(state, partial(_recursion, state))

    def bind(self, nodes: Array, make: Callable[[GraphWriter], Graph]) -> None:
        """Write these nodes from now on as the entries of `make(writer)`, which is called when needed.

        An entry of −1 stands for no node.
        """
        # Padding also copies the arrays, which a writer from `with_values` shares with its original.
        padding = (0, self.dag.size - self._binding_of_node.size)
        self._binding_of_node = np.pad(self._binding_of_node, padding, constant_values=-1)
        self._position_in_binding = np.pad(self._position_in_binding, padding, constant_values=-1)
        positions = np.flatnonzero(nodes >= 0)
        self._binding_of_node[nodes.flat[positions]] = len(self._bindings)
        self._position_in_binding[nodes.flat[positions]] = positions
        self._bindings.append((make, nodes.shape))

    def with_values(self, nodes: Array, values: Graph) -> GraphWriter:
        """Return another writer, for which these nodes are the entries of `values`."""
        other = copy.copy(self)
        other._bindings = list(self._bindings)
        other._bound_graphs = {}
        other._graphs = {}
        other.bind(nodes, lambda _: values)
        return other

    def is_fixed(self, nodes: Array) -> Array:
        """Return a mask of the nodes that depend on neither a parameter nor the response."""
        return (self.dag.status[nodes] < UNKNOWN) & ~self._of_response[nodes]

    def graph(self, nodes: Array) -> Graph:
        """Return a graph that broadcasts to the nodes' shape."""
        nodes = _compact(nodes)
        key = (nodes.shape, nodes.tobytes())
        if key not in self._graphs:
            if len(self._graphs) > _MAX_GRAPHS:
                raise NotRead(
                    "a long loop has iterations that must be worked out one after another"
                )
            self._graphs[key] = self._write(nodes)
        return self._graphs[key]

    def with_core(self, nodes: Array, rank: int = 0) -> Graph:
        """Return a graph that broadcasts to the nodes' shape, and has its last `rank` axes in full."""
        graph = self.graph(nodes)
        core = nodes.shape[nodes.ndim - rank :]
        if graph.ndim >= rank and graph.type.shape[graph.ndim - rank :] == core:
            return graph
        shape = graph.type.shape[: max(graph.ndim - rank, 0)] + core
        return _with_shape(pt.broadcast_to(graph, shape), shape)

    def full(self, nodes: Array) -> Graph:
        """Return a graph of exactly the nodes' shape."""
        return self.with_core(nodes, nodes.ndim)

    def _write(self, nodes: Array) -> Graph:
        """Write an array of scalar nodes as one graph: fixed, part of a variable, computed, or a mix."""
        labels = _compact(self._labels(nodes))
        if labels.size > 1:
            return self._write_mixed(nodes, labels)
        label = labels.item()
        if label == _FIXED:
            return self._write_fixed(nodes)
        if label <= _FIRST_BINDING:
            return self._write_bound(nodes, _FIRST_BINDING - label)
        return self._write_computed(nodes)

    def _labels(self, nodes: Array) -> Array:
        """Return labels that are equal for nodes which can be written together."""
        # Nodes that were made since the last binding lie past the array's end, and are not bound.
        is_recorded = nodes < self._binding_of_node.size
        bindings = np.where(is_recorded, self._binding_of_node.take(nodes, mode="clip"), -1)
        kinds = np.where(self.is_fixed(nodes), _FIXED, self.dag.kind_of[nodes])
        return np.where(bindings >= 0, _FIRST_BINDING - bindings, kinds)

    def _write_bound(self, nodes: Array, binding: int) -> Graph:
        """Write nodes that are entries of the bound variable number `binding`, whose graph is made once."""
        if binding not in self._bound_graphs:
            make, shape = self._bindings[binding]
            self._bound_graphs[binding] = _with_shape(make(self), shape)
        return self._gather(self._bound_graphs[binding], self._position_in_binding[nodes])

    def _write_fixed(self, nodes: Array) -> Graph:
        """Write nodes whose values are known, from named data where that is possible, else as a constant."""
        values = _compact(self.dag.value[nodes])
        if values.size > 1:
            self._refuse_the_censoring_flag(values)
            holders = [data for data in self._data if data.nodes.size > 1 and data.holds(nodes)]
            if holders:
                holder = min(holders, key=lambda data: data.nodes.size != nodes.size)
                return self._gather(self._data_graph(holder), holder.positions(nodes))
            # One operation is kept, so that log(x) has the name of x. More are not worth a name.
            is_elementwise = self.dag.operation_name(nodes) in ELEMENTWISE
            if is_elementwise and all(map(self._is_scalar_or_data, self.dag.inputs(nodes))):
                return self._write_computed(nodes)
        return pt.constant(values, dtype="float64")

    def _is_scalar_or_data(self, nodes: Array) -> bool:
        return np.ptp(nodes) == 0 or any(data.holds(nodes) for data in self._data)

    def _write_computed(self, nodes: Array) -> Graph:
        """Write nodes of one kind. A result that repeats is computed once, and then indexed."""
        batch = self.dag.first_batch(nodes)
        operation = batch.operation
        if operation is None:  # A leaf that is neither fixed nor bound.
            raise NotRead("the model also reads the data that the response was made from")
        core = batch.core
        # A result with several entries is known by its first node.
        firsts = nodes - self.dag.positions_in_result(nodes) if core else nodes
        distinct, inverse = np.unique(firsts, return_inverse=True)
        if not core and (distinct.size == nodes.size or self._would_index_by_censoring(nodes)):
            return self._write_entrywise(operation, nodes)

        inverse = inverse.reshape(nodes.shape)
        if core:
            as_arranged = _compact(firsts)
            if as_arranged.size == distinct.size:  # None repeats, so they keep their arrangement.
                distinct = as_arranged
                inverse = np.arange(distinct.size).reshape(distinct.shape)
            distinct = distinct.squeeze()  # A result's own axes are not axes of results.
        graph = operation.graph(*self._input_graphs(operation, distinct))
        shape = distinct.shape + core
        if graph.type.shape != shape:
            graph = _with_shape(pt.broadcast_to(graph, shape), shape)
        return self._gather(graph, inverse * math.prod(core) + (nodes - firsts))

    def _write_entrywise(self, operation: Operation, nodes: Array) -> Graph:
        """Write `operation` on the graphs of the nodes' inputs, and give the result a static shape."""
        inputs = self._input_graphs(operation, nodes)
        graph = operation.graph(*inputs)
        if None not in graph.type.shape:
            return graph
        pairs = zip(inputs, operation.ranks, strict=True)
        outer_shapes = [x.type.shape[: x.ndim - rank] for x, rank in pairs]
        return _with_shape(graph, np.broadcast_shapes(*outer_shapes))

    def _input_graphs(self, operation: Operation, nodes: Array) -> list[Graph]:
        pairs = zip(self.dag.inputs(nodes), operation.ranks, strict=True)
        return [self.with_core(x, rank) for x, rank in pairs]

    def _write_mixed(self, nodes: Array, labels: Array) -> Graph:
        """Write each label's nodes apart, concatenate them, and put them back in order."""
        varying_axes = _varying_axes(labels)
        if len(varying_axes) > 1:
            return _with_shape(self.full(nodes.ravel()).reshape(nodes.shape), nodes.shape)
        # It counts from the end, so `-axis` is the number of axes from it on.
        (axis,) = varying_axes
        labels = labels.ravel()
        groups = [np.flatnonzero(labels == label) for label in dict.fromkeys(labels.tolist())]
        parts = [self.with_core(nodes.take(group, axis), -axis) for group in groups]
        outer = np.broadcast_shapes(*(part.type.shape[:axis] for part in parts))
        for k, part in enumerate(parts):
            if part.type.shape[:axis] != outer:
                parts[k] = pt.broadcast_to(part, outer + part.type.shape[axis:])
        shape = outer + nodes.shape[axis:]
        joined = _with_shape(
            pt.concatenate([part.astype("float64") for part in parts], axis), shape
        )
        positions = np.arange(math.prod(shape)).reshape(shape)
        return self._gather(joined, positions.take(np.argsort(np.concatenate(groups)), axis))

    # Indexing

    def _gather(self, source: Graph, positions: Array) -> Graph:
        """Return the entries of `source` at these flat positions, by slices where those will do."""
        shape = source.type.shape
        positions = _compact(positions)
        is_all_in_order = positions.size == math.prod(shape) and np.array_equal(
            positions.ravel(), np.arange(positions.size)
        )
        if is_all_in_order and positions.shape == shape:
            return source
        if is_all_in_order and _without_ones(positions.shape) != _without_ones(shape):
            return _with_shape(source.reshape(positions.shape), positions.shape)

        indexes = [_compact(index) for index in np.unravel_index(positions, shape)]
        axes_of_index = [_varying_axes(index) for index in indexes]
        result_axes = [axis for axes in axes_of_index for axis in axes]
        # If each index runs along at most one axis of the result, and no two share one, they apply in
        # turn.
        has_own_axis = len(set(result_axes)) == len(result_axes)
        if has_own_axis and all(len(axes) <= 1 for axes in axes_of_index):
            part = self._index_axis_by_axis(source, indexes)
            order = [
                result_axes.index(axis) if axis in result_axes else "x"
                for axis in range(-positions.ndim, 0)
            ]
            return part if order == list(range(part.ndim)) else part.dimshuffle(order)
        advanced = tuple(
            self._index_graph(index, size, source.name) if index.size > 1 else index.item()
            for index, size in zip(indexes, shape, strict=True)
        )
        return _with_shape(source[advanced], positions.shape)

    def _index_axis_by_axis(self, source: Graph, indexes: list[Array]) -> Graph:
        """Apply one index to each axis: first all the slices, and then each array by itself."""
        shape = source.type.shape
        slices = [
            _as_slice(index.ravel(), size) for index, size in zip(indexes, shape, strict=True)
        ]
        part = source
        if any(item is not None and item != slice(None) for item in slices):
            part = part[tuple(slice(None) if item is None else item for item in slices)]
        kept_axes = [axis for axis, index in enumerate(indexes) if index.size > 1]
        for n_before, axis in enumerate(kept_axes):
            if slices[axis] is None:
                index = self._index_graph(indexes[axis].ravel(), shape[axis], source.name)
                part = part[(*[slice(None)] * n_before, index)]
        return _with_shape(part, tuple(indexes[axis].size for axis in kept_axes))

    def _index_graph(self, index: Array, axis_length: int, source_name: str | None) -> Graph:
        """Return an index as the program's own integer data less 1, or else as a constant.

        The data's name is noted in `indexes`, so that a report can call the groups by it.
        """
        self._refuse_the_censoring_flag(index)
        for data in self._data:
            is_like = data.type.kind == "int" and data.nodes.shape == index.shape
            if is_like and np.array_equal(self.dag.value[data.nodes], index + 1):
                graph = self._data_graph(data) - 1
                graph.name = data.name
                indexed = self.indexes.setdefault(axis_length, {}).setdefault(data.name, set())
                indexed.add(source_name or "")
                return graph
        return pt.constant(index)

    # Censoring

    def _would_index_by_censoring(self, nodes: Array) -> bool:
        """Return whether censored rows and the others share none of these nodes.

        So it is where both branches spell out exp(m). An index into the two results would be the
        censoring flag, and be taken for a grouping.
        """
        return any(
            nodes.shape[: is_censored.ndim] == is_censored.shape
            and not np.isin(nodes[is_censored], nodes[~is_censored]).any()
            for is_censored in self.censored_rows
        )

    def _refuse_the_censoring_flag(self, values: Array) -> None:
        """Refuse a covariate or an index that only says which rows are censored."""
        for is_censored in self.censored_rows:
            if values.shape != is_censored.shape or not np.isfinite(values).all():
                continue
            sides = (values[is_censored], values[~is_censored])
            if all(side.size >= _MIN_ROWS_FOR_A_FLAG and np.ptp(side) == 0 for side in sides):
                raise NoDistribution(
                    "the distribution of a row depends on whether it was censored, which is an "
                    "outcome. Give the censored rows the same arguments as the others"
                )


def _recursion(state: Array, writer: GraphWriter) -> Graph:
    """Write the recursion whose state is held in the nodes `state` as a `scan`."""
    return ScanWriter(writer.dag, state, writer.full).deterministic_scan()


def _as_slice(index: Array, size: int) -> slice | int | None:
    """Return an index into an axis of this size as an integer or a slice, or None if it is neither."""
    if index.size == 1:
        return int(index[0])
    if np.any(np.diff(index) != 1):
        return None
    start = int(index[0]) or None
    stop = None if index[-1] == size - 1 else int(index[-1]) + 1
    return slice(start, stop)


def _with_shape(graph: Graph, shape: Shape) -> Graph:
    """Return the graph with this static shape."""
    return graph if graph.type.shape == tuple(shape) else pt.specify_shape(graph, shape)


def _varying_axes(array: Array) -> list[int]:
    """Return the axes that are longer than one, as negative numbers."""
    return [axis - array.ndim for axis, size in enumerate(array.shape) if size > 1]


def _without_ones(shape: Shape) -> Shape:
    return tuple(size for size in shape if size > 1)


def _compact(array: Array) -> Array:
    """Return the smallest array that broadcasts to the same values."""
    array = np.asarray(array)
    for axis in range(array.ndim):
        if array.shape[axis] > 1:
            first = array.take([0], axis)
            if np.all(array == first):
                array = first
    while array.ndim and array.shape[0] == 1:
        array = array.reshape(array.shape[1:])
    return array
