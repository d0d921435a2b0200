"""Writes nodes as the PyTensor graph that a person would: whole vectors, slices and named data."""

from __future__ import annotations

import copy
import math
from collections.abc import Callable, Sequence
from functools import partial

import numpy as np
import pytensor.tensor as pt

from acss_ppl.base.arrays import Array
from acss_ppl.engine.graphs.derivatives import Graph
from acss_ppl.stan.names import Declared
from acss_ppl.stan.nodes import UNKNOWN, Dependents, ScalarGraph
from acss_ppl.stan.operations import ELEMENTWISE, Shape
from acss_ppl.stan.scans import Stepper
from acss_ppl.stan.text import NoDistribution, NotRead

_MOST_GRAPHS = 5_000
"""A loop that is run in order leaves some for each turn, and so many would take minutes to test."""
_FIXED = -1
_FEWEST_FLAGGED = 3
"""With fewer censored rows, or fewer others, a covariate could match the flag by chance."""


class Writer:
    def __init__(
        self,
        nodes: ScalarGraph,
        of_response: Dependents,
        data: Sequence[Declared],
        holder: Callable[[Declared], Graph],
    ) -> None:
        """`holder` gives the pm.Data of one of the `data`."""
        self.dag, self._of_response, self._data, self._holder = nodes, of_response, data, holder
        self._source, self._place = np.full((2, nodes.size), -1)
        self._makers: list[tuple[Callable[[Writer], Graph], Shape]] = []
        self._made: dict[int, Graph] = {}
        self._graphs: dict[tuple[Shape, bytes], Graph] = {}
        self.indexes: dict[int, dict[str, set[str]]] = {}
        """By an axis's length, the data that index such axes, each with the variables that it indexes."""
        self.censored_rows: list[Array] = []
        """A mask for each response with censored rows. No index or constant may be made from one."""
        for table in nodes.recursions:
            self.bind(table, partial(_recursion, table))

    def bind(self, nodes: Array, make: Callable[[Writer], Graph]) -> None:
        """From now on these nodes are the entries of what `make` gives. -1 is no node."""
        missing = self.dag.size - self._source.size
        self._source, self._place = (
            np.pad(own, (0, missing), constant_values=-1) for own in (self._source, self._place)
        )
        places = np.flatnonzero(nodes >= 0)
        self._source[nodes.flat[places]], self._place[nodes.flat[places]] = (
            len(self._makers),
            places,
        )
        self._makers.append((make, nodes.shape))

    def given(self, nodes: Array, value: Graph) -> Writer:
        """Another writer, for which these nodes are the entries of `value`."""
        other = copy.copy(self)
        vars(other).update(_makers=list(self._makers), _made={}, _graphs={})
        other.bind(nodes, lambda _: value)
        return other

    def is_fixed(self, nodes: Array) -> Array:
        return (self.dag.status[nodes] < UNKNOWN) & ~self._of_response[nodes]

    def _labels(self, nodes: Array) -> Array:
        """Cells with equal labels can be written together."""
        source = np.where(nodes < self._source.size, self._source.take(nodes, mode="clip"), -1)
        kinds = np.where(self.is_fixed(nodes), _FIXED, self.dag.kind_of[nodes])
        return np.where(source >= 0, -2 - source, kinds)

    def shaped(self, nodes: Array, rank: int = 0) -> Graph:
        """It broadcasts to the nodes' shape, and has its last `rank` axes in full."""
        graph = self.graph(nodes)
        core = nodes.shape[nodes.ndim - rank :]
        if graph.ndim >= rank and graph.type.shape[graph.ndim - rank :] == core:
            return graph
        shape = graph.type.shape[: max(graph.ndim - rank, 0)] + core
        return sized(pt.broadcast_to(graph, shape), shape)

    def whole(self, nodes: Array) -> Graph:
        return self.shaped(nodes, nodes.ndim)

    def graph(self, nodes: Array) -> Graph:
        nodes = compact(nodes)
        key = (nodes.shape, nodes.tobytes())
        if key not in self._graphs:
            if len(self._graphs) > _MOST_GRAPHS:
                raise NotRead(
                    "a long loop has iterations that must be worked out one after another"
                )
            self._graphs[key] = self._written(nodes)
        return self._graphs[key]

    def _written(self, nodes: Array) -> Graph:
        labels = compact(self._labels(nodes))
        if labels.size > 1:
            return self._mixed(nodes, labels)
        if (label := labels.item()) == _FIXED:
            return self._fixed(nodes)
        if label < _FIXED:
            make, shape = self._makers[source := -2 - label]
            if source not in self._made:
                self._made[source] = sized(make(self), shape)
            return self._gathered(self._made[source], self._place[nodes])
        return self._computed(nodes)

    def _computed(self, nodes: Array) -> Graph:
        batch = self.dag.first_batch(nodes)
        if (op := batch.operation) is None:
            raise NotRead("the model also reads the data that the response was made from")
        firsts = nodes - self.dag.positions_in_result(nodes) if batch.core else nodes
        distinct, inverse = np.unique(firsts, return_inverse=True)
        if batch.core and (results := compact(firsts)).size == distinct.size:
            distinct, inverse = results, np.arange(results.size).reshape(results.shape)
        elif not batch.core and (distinct.size == nodes.size or self._tells_censoring(nodes)):
            distinct = nodes
        else:
            inverse = inverse.reshape(nodes.shape)
        # The axes that a result's own entries lie along are not axes of results.
        distinct = distinct.squeeze() if batch.core else distinct
        inputs = zip(self.dag.inputs(distinct), op.ranks, strict=True)
        graph = op.graph(*(self.shaped(x, rank) for x, rank in inputs))
        if distinct is nodes:
            return (
                graph if None not in graph.type.shape else self._with_shape(graph, nodes, op.ranks)
            )
        shape = distinct.shape + batch.core
        graph = sized(graph if graph.type.shape == shape else pt.broadcast_to(graph, shape), shape)
        places = inverse * math.prod(batch.core) + (nodes - firsts)
        return self._gathered(graph, places)

    def _tells_censoring(self, nodes: Array) -> bool:
        """Return whether censored rows and the others share none of these nodes.

        So it is where both branches spell out exp(m). An index into the two results would be the
        censoring flag, and be taken for a grouping.
        """
        return any(
            nodes.shape[: is_censored.ndim] == is_censored.shape
            and not np.isin(nodes[is_censored], nodes[~is_censored]).any()
            for is_censored in self.censored_rows
        )

    def _refuse_the_flag(self, values: Array) -> None:
        """Refuse a covariate or an index that only says which rows are censored."""
        for is_censored in self.censored_rows:
            if values.shape != is_censored.shape or not np.isfinite(values).all():
                continue
            sides = values[is_censored], values[~is_censored]
            if all(side.size >= _FEWEST_FLAGGED and np.ptp(side) == 0 for side in sides):
                raise NoDistribution(
                    "the distribution of a row depends on whether it was censored, which is an "
                    "outcome. Give the censored rows the same arguments as the others"
                )

    def _with_shape(self, graph: Graph, nodes: Array, ranks: Sequence[int]) -> Graph:
        inputs = zip(self.dag.inputs(nodes), ranks, strict=True)
        outers = [(g := self.shaped(x, rank)).type.shape[: g.ndim - rank] for x, rank in inputs]
        return sized(graph, np.broadcast_shapes(*outers))

    def _mixed(self, nodes: Array, labels: Array) -> Graph:
        varying = [axis - labels.ndim for axis, size in enumerate(labels.shape) if size > 1]
        if len(varying) > 1:
            flat = self.whole(nodes.ravel())
            return sized(flat.reshape(nodes.shape), nodes.shape)
        (axis,), labels = varying, labels.ravel()
        groups = [np.flatnonzero(labels == label) for label in dict.fromkeys(labels.tolist())]
        parts = [self.shaped(nodes.take(group, axis), -axis) for group in groups]
        outer = np.broadcast_shapes(*(part.type.shape[:axis] for part in parts))
        parts = [
            part
            if part.type.shape[:axis] == outer
            else pt.broadcast_to(part, outer + part.type.shape[axis:])
            for part in parts
        ]
        shape = outer + nodes.shape[axis:]
        graph = sized(pt.concatenate([part.astype("float64") for part in parts], axis), shape)
        places = np.arange(math.prod(shape)).reshape(shape)
        return self._gathered(graph, places.take(np.argsort(np.concatenate(groups)), axis))

    def _fixed(self, nodes: Array) -> Graph:
        values = compact(self.dag.value[nodes])
        if values.size > 1:
            self._refuse_the_flag(values)
            holders = [v for v in self._data if v.nodes.size > 1 and v.holds(nodes)]
            holders.sort(key=lambda v: v.nodes.size != nodes.size)
            if holders:
                return self._gathered(self._holder(holders[0]), holders[0].find(nodes)[0])
            # So that log(x) keeps the name of x. Anything deeper is not worth a name.
            if self.dag.operation_name(nodes) in ELEMENTWISE and all(
                self._is_named(x) for x in self.dag.inputs(nodes)
            ):
                return self._computed(nodes)
        return pt.constant(values, dtype="float64")

    def _is_named(self, nodes: Array) -> bool:
        return np.ptp(nodes) == 0 or any(v.holds(nodes) for v in self._data)

    def _gathered(self, source: Graph, places: Array) -> Graph:
        """The entries at these flat places, by slices where those will do."""
        shape, places, name = source.type.shape, compact(places), source.name
        if places.size == math.prod(shape) and np.array_equal(
            places.ravel(), np.arange(places.size)
        ):
            if places.shape == shape:
                return source
            if tuple(n for n in places.shape if n > 1) != tuple(n for n in shape if n > 1):
                return sized(source.reshape(places.shape), places.shape)
        indexes = [compact(index) for index in np.unravel_index(places, shape)]
        axes = [[k - i.ndim for k, n in enumerate(i.shape) if n > 1] for i in indexes]
        along = [axis for own in axes for axis in own]
        if any(len(own) > 1 for own in axes) or len(set(along)) < len(along):
            at = tuple(
                self._index(i, size, name) if i.size > 1 else i.item()
                for i, size in zip(indexes, shape, strict=True)
            )
            return sized(source[at], places.shape)
        runs = [_as_slice(index.ravel(), size) for index, size in zip(indexes, shape, strict=True)]
        if any(run is not None and run != slice(None) for run in runs):
            source = source[tuple(slice(None) if run is None else run for run in runs)]
        kept = [own for own in zip(indexes, runs, shape, strict=True) if own[0].size > 1]
        for k, (index, run, size) in enumerate(kept):
            if run is None:
                source = source[(*[slice(None)] * k, self._index(index.ravel(), size, name))]
        source = sized(source, tuple(index.size for index, _, _ in kept))
        order = [along.index(axis) if axis in along else "x" for axis in range(-places.ndim, 0)]
        return source if order == list(range(source.ndim)) else source.dimshuffle(order)

    def _index(self, index: Array, size: int, source: str | None) -> Graph:
        """By the program's own variable, where it has one."""
        self._refuse_the_flag(index)
        for variable in self._data:
            is_like = variable.type.kind == "int" and variable.nodes.shape == index.shape
            if is_like and np.array_equal(self.dag.value[variable.nodes], index + 1):
                found = self._holder(variable) - 1
                found.name = variable.name
                self.indexes.setdefault(size, {}).setdefault(variable.name, set()).add(source or "")
                return found
        return pt.constant(index)


def _recursion(table: Array, writer: Writer) -> Graph:
    return Stepper(writer.dag, table, writer.whole).recursion()


def _as_slice(index: Array, size: int) -> slice | int | None:
    if index.size == 1:
        return int(index[0])
    if np.any(np.diff(index) != 1):
        return None
    return slice(int(index[0]) or None, None if index[-1] == size - 1 else int(index[-1]) + 1)


def sized(graph: Graph, shape: Shape) -> Graph:
    return graph if graph.type.shape == tuple(shape) else pt.specify_shape(graph, shape)


def compact(array: Array) -> Array:
    """With length one along each axis on which it is constant, and no such axis in front."""
    array = np.asarray(array)
    for axis in range(array.ndim):
        if array.shape[axis] > 1 and np.all(array == (first := array.take([0], axis))):
            array = first
    while array.ndim and array.shape[0] == 1:
        array = array.reshape(array.shape[1:])
    return array
