"""The record of a program's arithmetic: a directed graph with a node for every scalar.

A node is an integer, which indexes the arrays of a `ScalarGraph`. Every Stan value is an integer
array of nodes. Indexing, assigning, transposing and appending only move those integers about, so a
loop over rows and its vectorised form leave the same record, and give the same PyTensor graph.

Throughout this subpackage `dag` is the `ScalarGraph`, `nodes` is an integer array of its nodes, and
`graph` is a PyTensor variable.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from acss_ppl.base.arrays import Array
from acss_ppl.stan.operations import OPERATIONS, REDUCTIONS, Operation, Shape
from acss_ppl.stan.syntax import Tree
from acss_ppl.stan.text import NotRead, PastLimit

MAX_NODES = 100_000_000
"""A node takes 17 bytes besides its inputs, so this many take about 2 GB."""

# A node's status says what it depends on. It is the largest status among its inputs.
KNOWN = 0
"""It depends only on data other than the response."""
OF_RESPONSE = 1
"""It depends on the response, but on no parameter."""
UNKNOWN = 2
"""It depends on a parameter or on an earlier iteration of a loop, or is a density. It has no value."""

# Every graph starts with the nodes of these five numbers.
_FIRST_LITERALS = (math.nan, 0.0, 1.0, -math.inf, math.inf)
UNSET = np.array(0)
ZERO = np.array(1)
ONE = np.array(2)
MINUS_INFINITY = np.array(3)
INFINITY = np.array(4)

LEAF = 0
"""The kind of a node that no operation made: a datum, a literal or a parameter."""

_INITIAL_CAPACITY = 1024
_ZERO_PADDED = ("sum", "inner")
"""Further zeros do not change these, so their nodes are of one kind whatever the inputs' length."""
_MIN_SUMMARY_SIZE = 5
"""A reduction of fewer entries may be arithmetic within a row, such as successes plus failures."""


@dataclass(eq=False)
class NodeBatch:
    """Consecutive nodes that were made together: by one operation, or as leaves.

    Attributes
    ----------
    operation
        What made them, or None for leaves.
    inputs
        The nodes of each input, with a row for each result or one row for all.
    start, count
        The first node, and the number of nodes.
    core
        The shape of one result, such as (K,) for a softmax of K numbers.
    site
        For a density, its call and the statement that holds it.
    """

    operation: Operation | None
    inputs: list[Array]
    start: int
    count: int
    core: Shape = ()
    site: tuple[Tree, Tree] | None = None

    @property
    def span(self) -> slice:
        """The slice of the graph's arrays that these nodes fill."""
        return slice(self.start, self.start + self.count)


def require_within_limit(n_nodes: float) -> None:
    """Raise `PastLimit` if so many nodes would not fit in memory."""
    if n_nodes > MAX_NODES:
        raise PastLimit(f"it computes over {MAX_NODES:,} numbers")


class ScalarGraph:
    """All the scalars that one run of a program computes, and how each was made.

    Attributes
    ----------
    size
        The number of nodes. The four arrays below may be longer, and are replaced as they grow.
    value
        Each node's number, or NaN if it is unknown.
    status
        Each node's `KNOWN`, `OF_RESPONSE` or `UNKNOWN`.
    batch_of
        Each node's position in `batches`.
    kind_of
        Each node's *kind*. Nodes of one kind come from the same operation, on inputs of the same
        shapes, so one vectorised call can compute them all.
    recursions
        For each loop whose iterations read one another, the nodes that later iterations read. They
        form a table with a row for each iteration, padded with −1.
    summaries
        Reductions of the whole response, such as its mean. They count as known.
    response_size
        The size of the smallest response.
    """

    def __init__(self) -> None:
        self.size = 0
        self.value: Array = np.empty(_INITIAL_CAPACITY)
        self.status: Array = np.empty(_INITIAL_CAPACITY, np.int8)
        self.batch_of: Array = np.empty(_INITIAL_CAPACITY, np.int32)
        self.kind_of: Array = np.empty(_INITIAL_CAPACITY, np.int32)
        self.batches: list[NodeBatch] = []
        self.recursions: list[Array] = []
        self.summaries: list[Array] = []
        self.response_size = math.inf
        self._kinds: dict[Any, int] = {None: LEAF}
        self._literals: dict[float, Array] = {}
        for number in _FIRST_LITERALS:
            self.literal(number)

    # Making nodes

    def constants(self, values: Array, status: int = KNOWN) -> Array:
        """Return new leaves that hold `values`, in the same shape."""
        batch = NodeBatch(None, [], self.size, values.size)
        return self._append(batch, values.ravel(), status).reshape(values.shape)

    def unknowns(self, shape: Shape) -> Array:
        """Return new leaves that have no value, as parameters or as placeholders."""
        require_within_limit(math.prod(shape))
        return self.constants(np.full(shape, np.nan), UNKNOWN)

    def literal(self, number: float) -> Array:
        """Return the one node that stands for `number` wherever the program writes it."""
        if number not in self._literals:
            self._literals[number] = self.constants(np.array(float(number)))
        return self._literals[number]

    def apply(
        self, operation: Operation | str, *inputs: Array, site: tuple[Tree, Tree] | None = None
    ) -> Array:
        """Record an operation on arrays of nodes, and return the nodes of its results.

        The inputs broadcast as for a NumPy gufunc. Results that depend on no parameter get their values.
        """
        if isinstance(operation, str):
            operation = OPERATIONS[operation]
        outer, input_cores = _split_shapes(inputs, operation.ranks)
        n_results = math.prod(outer)
        core = operation.core(*input_cores)
        rows = [_as_rows(x, shape, outer) for x, shape in zip(inputs, input_cores, strict=True)]

        # A density has no function on `numbers`, and so is never evaluated here.
        status = _largest_label(self.status, rows) if operation.numbers else np.array([UNKNOWN])
        values: Any = np.nan
        if n_results and status.min() < UNKNOWN:
            values = evaluate(operation, [self.value[x] for x in rows]).ravel()
        # A summary such as mean(y) stays at the data's value in every copy, and so counts as known.
        is_summary = operation.name in REDUCTIONS and self._is_whole_response(rows[0], status)
        if is_summary:
            status = np.array([KNOWN])
        elif core and status.size > 1:
            status = status.repeat(math.prod(core))

        kind = (operation, None if operation.name in _ZERO_PADDED else tuple(input_cores))
        batch = NodeBatch(
            operation,
            inputs=rows,
            start=self.size,
            count=n_results * math.prod(core),
            core=core,
            site=site,
        )
        results = self._append(batch, values, status, kind)
        if is_summary:
            self.summaries.append(results)
        return results.reshape(outer + core)

    def sum_by_key(self, keys: Array, nodes: Array) -> tuple[Array, Array]:
        """Return the distinct keys in order, and for each the node of the sum of its nodes."""
        order = np.argsort(keys, kind="stable")
        nodes = nodes[order]
        distinct, starts, counts = np.unique(keys[order], return_index=True, return_counts=True)
        sums = nodes[starts]
        for count in np.unique(counts[counts > 1]):
            addends = nodes[starts[counts == count, None] + np.arange(count)]
            if count == 2:
                sums[counts == count] = self.apply("add", *addends.T)
            else:
                sums[counts == count] = self.apply("sum", addends)
        return distinct, sums

    def _append(self, batch: NodeBatch, values: Any, status: Any, kind: Any = None) -> Array:
        """Add a batch of scalar nodes with their `values` and `status`, and return their numbers.

        Batches with an equal key `kind` get the same number in `kind_of`.
        """
        end = self.size + batch.count
        if end > self.value.size:
            self._grow(end)
        span = batch.span
        self.value[span] = values
        self.status[span] = status
        self.batch_of[span] = len(self.batches)
        self.kind_of[span] = self._kinds.setdefault(kind, len(self._kinds))
        self.batches.append(batch)
        self.size = end
        return np.arange(batch.start, end)

    def _grow(self, size: int) -> None:
        """Lengthen the arrays of node properties to hold `size` nodes, at least doubling them."""
        require_within_limit(size)
        n_more = max(size - self.value.size, self.value.size)

        def longer(old: Array) -> Array:
            return np.concatenate([old, np.empty(n_more, old.dtype)])

        self.value = longer(self.value)
        self.status = longer(self.status)
        self.batch_of = longer(self.batch_of)
        self.kind_of = longer(self.kind_of)

    def _is_whole_response(self, rows: Array, status: Array) -> bool:
        """Return whether each row that is reduced is as long as a response, and is made from one."""
        return (
            rows.shape[1] >= max(self.response_size, _MIN_SUMMARY_SIZE)
            and bool(np.all(status == OF_RESPONSE))
            and bool(np.all(self.status[rows] == OF_RESPONSE))
        )

    # How some nodes were made

    def first_batch(self, nodes: Array) -> NodeBatch:
        """Return the batch of the first node. Nodes of one kind share its operation and its core."""
        return self.batches[self.batch_of[nodes.flat[0]]]

    def operation_name(self, nodes: Array) -> str:
        """Return the name of the operation that made them all, or "" for leaves or mixed kinds."""
        operation = self.first_batch(nodes).operation
        return operation.name if operation and np.ptp(self.kind_of[nodes]) == 0 else ""

    def masks_by_kind(self, nodes: Array) -> Iterator[Array]:
        """Yield a mask over `nodes` for each kind among them."""
        kinds = self.kind_of[nodes]
        return (kinds == kind for kind in np.unique(kinds))

    def in_recursion(self, nodes: Array) -> Array:
        """Return a mask of the nodes that are part of the state of a recursion."""
        states = np.concatenate([[-1], *(table.ravel() for table in self.recursions)])
        return np.isin(nodes, states)

    def positions_in_result(self, nodes: Array) -> Array:
        """Return the flat position of each node in its operation's result. They must be of one kind."""
        batch_numbers = self.batch_of[nodes]
        offsets = np.empty(nodes.shape, int)
        for number in np.unique(batch_numbers):
            is_member = batch_numbers == number
            offsets[is_member] = nodes[is_member] - self.batches[number].start
        return offsets % math.prod(self.first_batch(nodes).core)

    def inputs(self, nodes: Array) -> list[Array]:
        """Return the inputs of nodes of one kind. Each has their shape, followed by its core axes.

        Sums and inner products of different lengths are of one kind, and the shorter are padded with
        `ZERO`.
        """
        flat = nodes.ravel()
        batch_numbers = self.batch_of[flat]
        order = np.argsort(batch_numbers, kind="stable")
        groups = np.split(order, np.flatnonzero(np.diff(batch_numbers[order])) + 1)
        batches = [self.batches[batch_numbers[group[0]]] for group in groups]
        inputs = []
        for k, first_rows in enumerate(batches[0].inputs):
            core = max(batch.inputs[k].shape[1:] for batch in batches)
            if len(batches) == 1 and len(first_rows) == 1:
                inputs.append(np.broadcast_to(first_rows[0], nodes.shape + core))
                continue
            require_within_limit(flat.size * math.prod(core))
            padded = np.full((flat.size, *core), ZERO)
            for batch, group in zip(batches, groups, strict=True):
                rows = batch.inputs[k]
                which = (flat[group] - batch.start) // math.prod(batch.core) if len(rows) > 1 else 0
                index: tuple[Any, ...] = (group, *map(slice, rows.shape[1:]))
                padded[index] = rows[which]
            inputs.append(padded.reshape(nodes.shape + core))
        return inputs

    # Dependence between nodes

    def propagate(self, labels: Array, first_batch: int = 0) -> None:
        """Raise each node's label to the largest among its inputs, in place and in one forward sweep.

        The labels may be booleans or non-negative integers. A summary passes on none.
        """
        for batch in self.batches[first_batch:]:
            if not (batch.inputs and batch.count):
                continue
            inherited = _largest_label(labels, batch.inputs)
            if inherited.size > 1:
                inherited = inherited.repeat(math.prod(batch.core))
            np.maximum(labels[batch.span], inherited, out=labels[batch.span])
            if batch.operation and batch.operation.name in REDUCTIONS:
                # A known reduction is a summary, or reads only fixed data. Its label is cleared.
                labels[batch.span] *= self.status[batch.span] != KNOWN

    def descendants(self, *sources: Array) -> Array:
        """Return a mask, over all nodes, of the sources and all that depends on them.

        If any part of a recursion's state depends on them, all of it is taken to.
        """
        mask = np.zeros(self.size, bool)
        for nodes in sources:
            mask[nodes] = True
        while True:
            self.propagate(mask)
            partly_marked = [
                state for state in self._states() if mask[state].any() and not mask[state].all()
            ]
            if not partly_marked:
                return mask
            mask[np.concatenate(partly_marked)] = True

    def ancestors(self, *results: Array) -> Array:
        """Return a mask, over all nodes, of the results and all that they depend on.

        The search stops at a summary, and takes a recursion's state as a whole.
        """
        is_summary = np.zeros(self.size, bool)
        for nodes in self.summaries:
            is_summary[nodes] = True
        mask = np.zeros(self.size, bool)
        for nodes in results:
            mask[nodes] = True
        while True:
            n_marked = mask.sum()
            self._mark_inputs(mask, is_summary)
            for state in self._states():
                mask[state] |= mask[state].any()
            if not self.recursions or mask.sum() == n_marked:
                return mask

    def reads_a_summary(self, *results: Array) -> bool:
        """Return whether any of these nodes depends on a summary of the response."""
        if not self.summaries:
            return False
        return bool(self.ancestors(*results)[np.concatenate(self.summaries)].any())

    def latest_time(self, sources: Array, times: Array) -> Array:
        """Return for every node the latest time among the sources that it reads, or 0 for none.

        `times` count from 1, and broadcast against `sources`.
        """
        latest = np.zeros(self.size, np.int32)
        latest[sources] = times
        while True:
            before = latest.copy()
            self.propagate(latest)
            if not self.recursions or np.array_equal(before, latest):
                return latest

    def values_with(self, response: Array, values: Array) -> Array:
        """Return every node's value, had the leaves `response` held `values`."""
        new = self.value[: self.size].copy()
        new[response] = values
        for batch in self.batches:
            if batch.operation and np.any(self.status[batch.span] == OF_RESPONSE):
                inputs = [new[x] for x in batch.inputs]
                new[batch.span] = evaluate(batch.operation, inputs).ravel()
        return new

    def _states(self) -> list[Array]:
        """The nodes that hold each recursion's state."""
        return [table[table >= 0] for table in self.recursions]

    def _mark_inputs(self, mask: Array, is_summary: Array) -> None:
        """Mark the inputs of every marked node, in place and in one backward sweep."""
        for batch in reversed(self.batches):
            if not (batch.inputs and mask[batch.span].any()):
                continue
            is_followed = mask[batch.span] & ~is_summary[batch.span]
            is_marked_result = is_followed.reshape(-1, math.prod(batch.core)).any(axis=1)
            if is_marked_result.any():
                for rows in batch.inputs:
                    mask[rows[is_marked_result] if len(rows) > 1 else rows] = True


class Dependents:
    """A mask of the nodes that depend on some sources, which also covers nodes that are made later."""

    def __init__(self, dag: ScalarGraph, *sources: Array) -> None:
        self._dag = dag
        self._mask = dag.descendants(*sources)
        self._n_batches_seen = len(dag.batches)

    def __getitem__(self, nodes: Array) -> Array:
        """Return for each node whether it depends on a source."""
        n_new = self._dag.size - self._mask.size
        if n_new > 0:
            self._mask = np.pad(self._mask, (0, n_new))
            self._dag.propagate(self._mask, self._n_batches_seen)
            self._n_batches_seen = len(self._dag.batches)
        return self._mask[nodes]


def evaluate(operation: Operation, values: list[Array]) -> Array:
    """Return an operation's result on arrays of numbers. A singular matrix raises `NotRead`."""
    assert operation.numbers is not None
    try:
        return np.asarray(operation.numbers(*values), float)
    except np.linalg.LinAlgError as error:
        raise NotRead(f"a matrix has no {operation.name}") from error


def _largest_label(labels: Array, inputs: list[Array]) -> Array:
    """Return for each result the largest label among its inputs, which have a row for each."""
    largest = None
    for rows in inputs:
        of_input = labels[rows]
        if rows.ndim > 1:
            of_input = of_input.max(tuple(range(1, rows.ndim)), initial=0)
        largest = of_input if largest is None else np.maximum(largest, of_input)
    assert largest is not None
    return largest


def _split_shapes(inputs: tuple[Array, ...], ranks: tuple[int, ...]) -> tuple[Shape, list[Shape]]:
    """Return the shape that the inputs' leading axes broadcast to, and each input's core shape."""
    outers = set()
    cores = []
    for nodes, rank in zip(inputs, ranks, strict=True):
        outers.add(nodes.shape[: nodes.ndim - rank])
        cores.append(nodes.shape[nodes.ndim - rank :])
    outer = outers.pop() if len(outers) == 1 else np.broadcast_shapes(*outers)
    return outer, cores


def _as_rows(nodes: Array, core: Shape, outer: Shape) -> Array:
    """Return an input with a row for each result, or with one row if all results share it."""
    n_results = math.prod(outer)
    if n_results and nodes.size == math.prod(core):
        return nodes.reshape((1, *core))
    if nodes.shape != outer + core:
        require_within_limit(n_results * math.prod(core))
        nodes = np.broadcast_to(nodes, outer + core)
    return nodes.reshape((n_results, *core))
