"""Writes a recursion sₜ = f(sₜ₋₁, …, sₜ₋ₚ; uₜ) as a `scan`.

The states form a table of nodes, of shape (steps, width). The scan carries one flat *window* of
p × width numbers, with the latest state first. What a step reads from outside the loop, uₜ, becomes a
sequence, or a non-sequence if it is the same at every step.

Arrays of nodes here have the steps on their first axis, which the graph of one step lacks. Where the
steps differ in form, as the first often does, every form is computed and the right one is selected.

Nodes of one *kind* come from one operation on inputs of the same shapes. `dag.kind_of` numbers the kinds,
with 0 for a leaf.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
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

_MAX_GRAPHS = 2_000
"""For one step. A longer step would take minutes to test."""

# A node's label is its kind if the step computes it, and otherwise one of these.
_OUTSIDE = -1
"""It does not depend on the state."""
_EARLIER = -2
"""It is a part of an earlier step's state."""
_DRAWN = -3
"""It is drawn at random in this step."""

Draw = Callable[[list[Graph]], Graph]
"""A function from the arguments of one step's distribution to a draw from it."""


@dataclass(frozen=True, eq=False)
class Scan:
    """A scan whose step has been written in terms of placeholders, and which can be built on any inputs.

    Attributes
    ----------
    inputs, placeholders
        The graphs outside the loop, and the step's variable for each. The sequences come first.
    window_reads
        The placeholders for earlier states, with their positions in the window.
    draw, arguments, drawn
        The random part of the state, if any: its function, the graphs that it takes, and its placeholder.
    computed
        The graph of the rest of the state, in a list that is empty if there is none.
    """

    inputs: list[Graph]
    placeholders: list[Graph]
    n_sequences: int
    window_reads: dict[Graph, Array | Graph]
    draw: Draw | None
    arguments: list[Graph]
    drawn: Graph
    computed: list[Graph]
    n_steps: int
    width: int
    window_size: int

    def build(self, inputs: list[Graph]) -> Graph:
        """Return the states, of shape (steps, width), with these graphs in place of `self.inputs`."""
        result = pytensor.scan(
            self._step,
            sequences=inputs[: self.n_sequences],
            outputs_info=[pt.zeros(self.window_size, "float64")],
            non_sequences=inputs[self.n_sequences :],
            n_steps=self.n_steps,
            return_updates=self.draw is not None,
        )
        windows = result if self.draw is None else result[0]
        return windows[:, : self.width] if self.window_size > self.width else windows

    def _step(self, *step_inputs: Graph) -> Any:
        """Return the next window. `scan` passes the sequences, the window, and the non-sequences."""
        values = list(step_inputs)
        window = values.pop(self.n_sequences)
        actual = {
            placeholder: placeholder.type.filter_variable(value)
            for placeholder, value in zip(self.placeholders, values, strict=True)
        }
        for placeholder, positions in self.window_reads.items():
            if isinstance(positions, pt.TensorVariable):
                positions = actual.get(positions, positions)
            actual[placeholder] = placeholder.type.filter_variable(_entries(window, positions))

        parts = []
        if self.draw is not None:
            arguments = graph_replace(self.arguments, actual, strict=False)
            parts.append(self.draw(arguments).astype("float64").ravel())
            actual[self.drawn] = self.drawn.type.filter_variable(parts[0])
        if self.computed:
            parts += graph_replace(self.computed, actual, strict=False)
        if self.window_size > self.width:
            parts.append(window[: self.window_size - self.width])
        new_window = window.type.filter_variable(
            pt.concatenate(parts) if len(parts) > 1 else parts[0]
        )
        if self.draw is None:
            return new_window
        return new_window, collect_default_updates([new_window], inputs=step_inputs)


class ScanWriter:
    """Writes the graph of one step of a recursion.

    Parameters
    ----------
    states
        The table of each step's state, padded with −1.
    write_outside
        A function that writes nodes which do not depend on the state, in their full shape.
    n_drawn
        How many of the table's first columns are drawn at random.
    """

    def __init__(
        self,
        dag: ScalarGraph,
        states: Array,
        write_outside: Callable[[Array], Graph],
        n_drawn: int = 0,
    ) -> None:
        self._dag = dag
        self._states = states
        self._write_outside = write_outside
        self._n_drawn = n_drawn
        steps, columns = np.nonzero(states >= 0)
        self._step_of_node = np.full(dag.size, -1)
        self._step_of_node[states[steps, columns]] = steps
        self._column_of_node = np.full(dag.size, -1)
        self._column_of_node[states[steps, columns]] = columns
        self._reads_state = self._step_of_node >= 0
        # In place, this also marks all that is computed from the state.
        dag.propagate(self._reads_state)

        # These map graphs outside the loop to the step's placeholders for them.
        self._sequences: dict[Graph, Graph] = {}
        self._non_sequences: dict[Graph, Graph] = {}
        self._window_reads: dict[Graph, Array | Graph] = {}
        self._drawn = pt.tensor(dtype="float64", shape=(n_drawn,))
        self._longest_lag = 1
        self._graphs: dict[tuple[Any, ...], Graph] = {}

    def graph(self, nodes: Array) -> Graph:
        """Return the graph within a step that gives `nodes[t]` at step t."""
        steps = np.arange(len(nodes)).reshape(-1, *[1] * (nodes.ndim - 1))
        return self._write(nodes, np.broadcast_to(steps, nodes.shape))

    def deterministic_scan(self) -> Graph:
        """Return the graph of the table of states, for a recursion that draws nothing."""
        scan = self.finish([], None)
        return scan.build(scan.inputs)

    def finish(self, arguments: Sequence[Graph], draw: Draw | None) -> Scan:
        """Write the rest of the step, and return the scan. `arguments` come from `graph`, for `draw`.

        Call it last: each call of `graph` may add inputs and lengthen the window.
        """
        not_drawn = self._states[:, self._n_drawn :]
        computed = []
        if not_drawn.size:
            steps = np.indices(not_drawn.shape)[0]
            computed.append(self._write_where(not_drawn >= 0, not_drawn, steps))
        n_steps, width = self._states.shape
        return Scan(
            inputs=[*self._sequences, *self._non_sequences],
            placeholders=[*self._sequences.values(), *self._non_sequences.values()],
            n_sequences=len(self._sequences),
            window_reads=self._window_reads,
            draw=draw,
            arguments=list(arguments),
            drawn=self._drawn,
            computed=computed,
            n_steps=n_steps,
            width=width,
            window_size=self._longest_lag * width,
        )

    def _write(self, nodes: Array, steps: Array) -> Graph:
        """Return the graph within a step for `nodes`, whose shape is (steps, ...). It is written only once.

        `steps` has the step that each node is read from. A node that fills a gap has another's.
        """
        key = (nodes.shape, nodes.tobytes(), steps.tobytes())
        if key not in self._graphs:
            if len(self._graphs) > _MAX_GRAPHS:
                raise NotRead("one step of a recursion is too long")
            labels = self._labels(nodes, steps)
            if np.ptp(labels):
                graph = self._write_mixed(nodes, steps, labels)
            else:
                graph = self._write_alike(nodes, steps, labels.flat[0])
            if graph.type.shape != nodes.shape[1:]:
                graph = pt.specify_shape(graph, nodes.shape[1:])
            self._graphs[key] = graph.astype("float64")
        return self._graphs[key]

    def _write_where(self, mask: Array, nodes: Array, steps: Array) -> Graph:
        """Return a graph that is right where `mask` holds, and has the same form elsewhere."""
        sources = _nearest_marked(mask)
        return self._write(np.ravel(nodes)[sources], np.ravel(steps)[sources])

    def _labels(self, nodes: Array, steps: Array) -> Array:
        """Say how each node is got at its time step: from outside, an earlier state, a draw, or computed.

        The first three have negative labels. A computed node's label is the number of its kind of
        operation.
        """
        kinds = self._dag.kind_of[nodes]
        made_at = self._step_of_node[nodes]
        is_state = made_at >= 0
        is_outside = ~self._reads_state[nodes]
        is_earlier = is_state & (made_at < steps)
        is_drawn = is_state & (self._column_of_node[nodes] < self._n_drawn)
        labels = np.select([is_outside, is_earlier, is_drawn], [_OUTSIDE, _EARLIER, _DRAWN], kinds)
        # A first step that reads only what came before the loop still has the others' form.
        is_like_others = np.isin(kinds, labels[labels > 0]) & (self._dag.status[nodes] == UNKNOWN)
        return np.where(is_outside & is_like_others, kinds, labels)

    def _write_mixed(self, nodes: Array, steps: Array, labels: Array) -> Graph:
        """Write nodes whose `labels` differ between time steps, as a switch among a graph for each label."""
        distinct = np.unique(labels)
        if distinct.tolist() == [_EARLIER, _OUTSIDE]:
            # With a product in place of a switch, a linear recursion stays linear.
            is_earlier = labels == _EARLIER
            earlier = self._write_where(is_earlier, nodes, steps)
            initial = self._write(np.where(is_earlier, ZERO, nodes), steps)
            return self._step_input(1.0 * is_earlier) * earlier + initial
        graph = self._write_where(labels == distinct[0], nodes, steps)
        for label in distinct[1:]:
            alternative = self._write_where(labels == label, nodes, steps)
            graph = pt.switch(self._step_input(labels == label), alternative, graph)
        return graph

    def _write_alike(self, nodes: Array, steps: Array, label: int) -> Graph:
        """Write nodes that share one `label`: as an input of the step, a draw, an earlier state
        or computed.
        """
        if label == _OUTSIDE:
            return self._step_input(nodes, self._write_outside)
        columns = self._column_of_node[nodes]
        if label == _DRAWN:
            return _entries(self._drawn, self._step_index(columns))
        if label == _EARLIER:
            lags = steps - self._step_of_node[nodes]
            self._longest_lag = max(self._longest_lag, int(lags.max()))
            placeholder = pt.tensor(dtype="float64", shape=nodes.shape[1:])
            positions = (lags - 1) * self._states.shape[1] + columns
            self._window_reads[placeholder] = self._step_index(positions)
            return placeholder
        return self._write_computed(nodes, steps)

    def _write_computed(self, nodes: Array, steps: Array) -> Graph:
        """Write nodes that share one operation as that operation on its inputs, inside the loop's body."""
        batch = self._dag.first_batch(nodes)
        assert batch.operation is not None
        inputs = []
        for x in self._dag.inputs(nodes):
            aligned_steps = steps.reshape(steps.shape + (1,) * (x.ndim - steps.ndim))
            inputs.append(self._write(x, np.broadcast_to(aligned_steps, x.shape)))
        graph = batch.operation.graph(*inputs)
        # `core` is the shape of one result, such as (K,) for a softmax.
        if not batch.core:
            return graph
        # Each node's whole result was computed, and its own entry is picked from that.
        positions = self._dag.positions_in_result(nodes)
        is_picked = positions[..., None] == np.arange(math.prod(batch.core))
        return pt.switch(self._step_input(is_picked), graph.reshape(is_picked.shape[1:]), 0.0).sum(
            -1
        )

    def _step_input(self, array: Array, write: Callable[[Array], Graph] = pt.constant) -> Graph:
        """Return the variable within a step for `write(array)[t]`."""
        is_constant = np.all(array == array[:1])
        outer = write(array[0] if is_constant else array)
        if is_constant and isinstance(outer, pt.TensorConstant):
            return outer
        placeholders = self._non_sequences if is_constant else self._sequences
        return placeholders.setdefault(outer, pt.tensor(dtype=outer.dtype, shape=array.shape[1:]))

    def _step_index(self, positions: Array) -> Array | Graph:
        """Return `positions[t]` as an array if all steps share it, and otherwise as a sequence."""
        return positions[0] if np.all(positions == positions[:1]) else self._step_input(positions)


def _entries(vector: Graph, index: Array | Graph) -> Graph:
    """Return `vector[index]`, or the vector itself if that is all of it."""
    size = vector.type.shape[0]
    is_known = isinstance(index, np.ndarray) and size is not None
    return vector if is_known and np.array_equal(index, np.arange(size)) else vector[index]


def _nearest_marked(mask: Array) -> Array:
    """Return for each entry the flat position of a marked one, which is itself if it is marked.

    Otherwise it is in the same column: at the latest marked step before, or else at the first. A
    column with no mark borrows from the first column that has one.
    """
    table = mask.reshape(len(mask), -1)
    n_steps, n_columns = table.shape
    latest = np.maximum.accumulate(np.where(table, np.arange(n_steps)[:, None], -1), axis=0)
    steps = np.where(latest >= 0, latest, table.argmax(axis=0))
    positions = steps * n_columns + np.arange(n_columns)
    has_mark = table.any(axis=0)
    positions = np.where(has_mark, positions, positions[:, has_mark.argmax(), None])
    return positions.reshape(mask.shape)
