"""Writes a recursion as a `scan`, whose state is a window on the last few steps."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pytensor
import pytensor.tensor as pt
from pymc.pytensorf import collect_default_updates
from pytensor.graph.replace import graph_replace

from acss_ppl.base.arrays import Array
from acss_ppl.engine.graphs.derivatives import Graph
from acss_ppl.stan.nodes import UNKNOWN, ZERO, ScalarGraph
from acss_ppl.stan.text import NotRead

_OUTSIDE, _EARLIER, _DRAWN = -1, -2, -3
_MOST_GRAPHS = 2_000


class Stepper:
    """Arrays of nodes here have the steps on their first axis, which the graph of one step lacks."""

    def __init__(
        self, nodes: ScalarGraph, table: Array, outside: Callable[[Array], Graph], n_drawn: int = 0
    ) -> None:
        """`table` holds each step's state, of which the first `n_drawn` are drawn at random."""
        self._dag, self._table, self._outside, self._n_drawn = nodes, table, outside, n_drawn
        steps, columns = np.nonzero(table >= 0)
        self._step, self._column = np.full((2, nodes.size), -1)
        self._step[table[steps, columns]], self._column[table[steps, columns]] = steps, columns
        self._varies = self._step >= 0
        nodes.propagate(self._varies)
        self._sequences: dict[Graph, Graph] = {}
        self._constants: dict[Graph, Graph] = {}
        """For the graphs outside the loop, the variables that a step has for them."""
        self._reads: dict[Graph, Array | Graph] = {}
        self._drawn = pt.tensor(dtype="float64", shape=(n_drawn,))
        self._longest_lag = 1
        self._graphs: dict[tuple[Any, ...], Graph] = {}

    def graph(self, nodes: Array) -> Graph:
        steps = np.arange(len(nodes)).reshape(-1, *[1] * (nodes.ndim - 1))
        return self._at(nodes, np.broadcast_to(steps, nodes.shape))

    def _at(self, nodes: Array, steps: Array) -> Graph:
        """An entry that only fills a gap comes from another step, which `steps` gives."""
        key = (nodes.shape, nodes.tobytes(), steps.tobytes())
        if key not in self._graphs:
            if len(self._graphs) > _MOST_GRAPHS:
                raise NotRead("one step of a recursion is too long")
            own = self._step[nodes]
            labels = np.select(
                [
                    ~self._varies[nodes],
                    (own >= 0) & (own < steps),
                    (own >= 0) & (self._column[nodes] < self._n_drawn),
                ],
                [_OUTSIDE, _EARLIER, _DRAWN],
                self._dag.kind_of[nodes],
            )
            # A first step that reads only what came before the loop still has the others' form.
            kinds = self._dag.kind_of[nodes]
            is_alike = np.isin(kinds, labels[labels > 0]) & (self._dag.status[nodes] == UNKNOWN)
            labels = np.where((labels == _OUTSIDE) & is_alike, kinds, labels)
            graph = (self._mixed if np.ptp(labels) else self._alike)(nodes, steps, labels)
            shape = nodes.shape[1:]
            graph = graph if graph.type.shape == shape else pt.specify_shape(graph, shape)
            self._graphs[key] = graph.astype("float64")
        return self._graphs[key]

    def _by_step(self, values: Array, graph_of: Callable[[Array], Graph] = pt.constant) -> Graph:
        is_constant = np.all(values == values[:1])
        outer = graph_of(values[0] if is_constant else values)
        if is_constant and isinstance(outer, pt.TensorConstant):
            return outer
        table = self._constants if is_constant else self._sequences
        return table.setdefault(outer, pt.tensor(dtype=outer.dtype, shape=values.shape[1:]))

    def _mixed(self, nodes: Array, steps: Array, labels: Array) -> Graph:
        kinds = np.unique(labels)
        if kinds.tolist() == [_EARLIER, _OUTSIDE]:  # As a product, a linear recursion stays linear.
            earlier = self._at(*_filled(labels == _EARLIER, nodes, steps))
            start = self._at(np.where(labels == _OUTSIDE, nodes, ZERO), steps)
            return self._by_step(1.0 * (labels == _EARLIER)) * earlier + start
        found = self._at(*_filled(labels == kinds[0], nodes, steps))
        for kind in kinds[1:]:
            own = self._at(*_filled(labels == kind, nodes, steps))
            found = pt.switch(self._by_step(labels == kind), own, found)
        return found

    def _alike(self, nodes: Array, steps: Array, labels: Array) -> Graph:
        if (label := labels.flat[0]) == _OUTSIDE:
            return self._by_step(nodes, self._outside)
        if label == _DRAWN:
            return _entries(self._drawn, self._positions(self._column[nodes]))
        if label == _EARLIER:
            lags = steps - self._step[nodes]
            self._longest_lag = max(self._longest_lag, int(lags.max()))
            read = pt.tensor(dtype="float64", shape=nodes.shape[1:])
            self._reads[read] = self._positions(
                (lags - 1) * self._table.shape[1] + self._column[nodes]
            )
            return read
        batch = self._dag.first_batch(nodes)
        assert batch.operation is not None
        inputs = [
            self._at(
                x,
                np.broadcast_to(steps.reshape(steps.shape + (1,) * (x.ndim - steps.ndim)), x.shape),
            )
            for x in self._dag.inputs(nodes)
        ]
        graph = batch.operation.graph(*inputs)
        if not batch.core:
            return graph
        is_own = self._dag.positions_in_result(nodes)[..., None] == np.arange(math.prod(batch.core))
        return pt.switch(self._by_step(is_own), graph.reshape(is_own.shape[1:]), 0.0).sum(-1)

    def _positions(self, positions: Array) -> Array | Graph:
        return positions[0] if np.all(positions == positions[:1]) else self._by_step(positions)

    def _others(self) -> list[Graph]:
        """The graph of the state that is not drawn, if there is any."""
        table = self._table[:, self._n_drawn :]
        steps = np.indices(table.shape)[0]
        return [self._at(*_filled(table >= 0, table, steps))] if table.size else []

    def recursion(self) -> Graph:
        """The table's values."""
        return self.scan([], None)(list(self.outer()))

    def outer(self) -> list[Graph]:
        return [*self._sequences, *self._constants]

    def scan(
        self, arguments: Sequence[Graph], draw: Callable[[list[Graph]], Graph] | None
    ) -> Callable[[list[Graph]], Graph]:
        """A function from graphs for `outer` to the table's values. `draw` takes a step's `arguments`."""
        others, (length, width) = self._others(), self._table.shape
        inner, n_sequences = (
            [*self._sequences.values(), *self._constants.values()],
            len(self._sequences),
        )
        reads, drawn, size = self._reads, self._drawn, self._longest_lag * width

        def step(*given: Graph) -> Any:
            window, values = given[n_sequences], given[:n_sequences] + given[n_sequences + 1 :]
            known = {
                old: old.type.filter_variable(new) for old, new in zip(inner, values, strict=True)
            }
            for read, at in reads.items():
                known[read] = read.type.filter_variable(
                    _entries(window, known.get(at, at) if isinstance(at, pt.TensorVariable) else at)
                )
            parts = []
            if draw is not None:
                parts.append(
                    draw(graph_replace(list(arguments), known, strict=False))
                    .astype("float64")
                    .ravel()
                )
                known[drawn] = drawn.type.filter_variable(parts[0])
            parts += graph_replace(others, known, strict=False) if others else []
            parts += [window[: size - width]] if size > width else []
            state = window.type.filter_variable(
                pt.concatenate(parts) if len(parts) > 1 else parts[0]
            )
            return (
                state if draw is None else (state, collect_default_updates([state], inputs=given))
            )

        def run(outer: list[Graph]) -> Graph:
            found = pytensor.scan(
                step,
                sequences=outer[:n_sequences],
                outputs_info=[pt.zeros(size, "float64")],
                non_sequences=outer[n_sequences:],
                n_steps=length,
                return_updates=draw is not None,
            )
            states = found if draw is None else found[0]
            return states[:, :width] if size > width else states

        return run


def _entries(vector: Graph, at: Array | Graph) -> Graph:
    size = vector.type.shape[0]
    is_whole = (
        isinstance(at, np.ndarray) and size is not None and np.array_equal(at, np.arange(size))
    )
    return vector if is_whole else vector[at]


def _filled(is_own: Array, *arrays: Array) -> list[Array]:
    """With each other entry taken from the nearest step that has its own in that place, or from any."""
    count = len(is_own)
    own, steps = is_own.reshape(count, -1), np.arange(count)[:, None]
    before = np.maximum.accumulate(np.where(own, steps, -1), axis=0)
    at = np.where(before >= 0, before, own.argmax(axis=0)) * own.shape[1] + np.arange(own.shape[1])
    at = np.where(own.any(axis=0), at, at[:, own.any(axis=0).argmax(), None])
    return [np.ravel(array)[at].reshape(is_own.shape) for array in arrays]
