"""A program's variables, while all the iterations of a loop are run at once.

Each iteration writes to a memory of its own. When the loop ends, every read that should have seen
an earlier iteration's write is found, and linked to that write. This is exact for any loop, and only
a true recursion leaves a cycle in the graph.

An entry of a variable in one iteration has the *key* iteration × size + flat position.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from scipy.sparse.csgraph import connected_components

from acss_ppl.base.arrays import Array
from acss_ppl.stan.nodes import ScalarGraph, require_within_limit
from acss_ppl.stan.operations import Shape

NodeMap = tuple[Array, Array]
"""Integer keys in increasing order, and a node for each."""


@dataclass(eq=False)
class Store:
    """The storage of one variable, in the frame that declares it.

    `nodes` has the flattened entries, with a row for each of the frame's `iterations` that reached
    the declaration, or one row that they all share.
    """

    frame: Frame
    iterations: Array
    nodes: Array
    shape: Shape
    kind: str

    @property
    def size(self) -> int:
        """The number of entries, but at least 1, so that keys can be divided by it."""
        return max(math.prod(self.shape), 1)

    def rows(self, iterations: Array) -> Array | int:
        """Return the rows of `nodes` that belong to these iterations."""
        return 0 if len(self.nodes) == 1 else np.searchsorted(self.iterations, iterations)


class Access(NamedTuple):
    """Some entries of a variable, by key, and a node for each."""

    store: Store
    keys: Array
    nodes: Array


@dataclass(eq=False)
class Frame:
    """The memory of a loop's iterations, or of one branch of an `if` whose condition is not known.

    Attributes
    ----------
    parent
        The frame around this one. The whole program's frame has none, and has one iteration.
    parent_iteration
        For each iteration, in the program's order, the parent's iteration that it lies in.
    assigned
        The outer variables that the body assigns to.
    summed
        Those of them that it only adds to. The order of their updates does not matter.
    carried
        Those that iterations pass on to later ones. Reading one gives placeholders until the loop ends.
    written
        The last node that each iteration wrote to each entry.
    sums
        What was added to the `summed` variables.
    exposed
        The reads of entries that the same iteration had not yet written.
    """

    dag: ScalarGraph
    parent: Frame | None = None
    parent_iteration: Array = field(default_factory=lambda: np.zeros(1, int))
    assigned: frozenset[Store] = frozenset()
    summed: frozenset[Store] = frozenset()
    carried: frozenset[Store] = frozenset()
    written: dict[Store, NodeMap] = field(default_factory=dict)
    sums: list[Access] = field(default_factory=list)
    exposed: list[Access] = field(default_factory=list)

    def read(self, store: Store, iterations: Array, positions: Array) -> Array:
        """Return the nodes that these iterations see at these flat positions. The two broadcast.

        A read of an `assigned` entry that its iteration has not yet written is logged in `exposed`.
        """
        if store.frame is self:
            return store.nodes[store.rows(iterations), positions]
        assert self.parent is not None
        if store not in self.assigned:
            return self.parent.read(store, self.parent_iteration[iterations], positions)
        require_within_limit(math.prod(np.broadcast_shapes(iterations.shape, positions.shape)))
        keys = iterations * store.size + positions
        nodes, is_written = look_up(self.written.get(store), keys)
        missing = keys[~is_written]
        if missing.size:
            if store in self.carried:
                nodes[~is_written] = self.dag.unknowns(missing.shape)
            else:
                nodes[~is_written] = self.read_parent(store, missing)
            self.exposed.append(Access(store, missing, nodes[~is_written]))
        return nodes

    def read_parent(self, store: Store, keys: Array) -> Array:
        """Return the nodes that these entries held before the frame began."""
        assert self.parent is not None
        nodes = self.parent.read(store, *self._in_parent(store, keys))
        return np.broadcast_to(nodes, keys.shape)

    def write(self, store: Store, iterations: Array, positions: Array, nodes: Array) -> None:
        """Assign nodes to entries. The arrays are flat, and the last write to an entry counts."""
        if store.frame is self:
            store.nodes[store.rows(iterations), positions] = nodes
            return
        keys = iterations * store.size + positions
        if store in self.written:
            old_keys, old_nodes = self.written[store]
            keys = np.concatenate([old_keys, keys])
            nodes = np.concatenate([old_nodes, nodes])
        distinct, last = np.unique(keys[::-1], return_index=True)
        self.written[store] = (distinct, nodes[::-1][last])

    def add(self, store: Store, iterations: Array, positions: Array, nodes: Array) -> None:
        """Add nodes to entries, as `+=` does. The arrays are flat, and an entry may repeat."""
        keys = iterations * store.size + positions
        if store in self.summed:
            self.sums.append(Access(store, keys, nodes))
            return
        keys, totals = self.dag.sum_by_key(keys, nodes)
        iterations, positions = np.divmod(keys, store.size)
        old = self.read(store, iterations, positions)
        self.write(store, iterations, positions, self.dag.apply("add", old, totals))

    def passed_on(self) -> dict[Store, Array]:
        """Return, by variable, the nodes that one iteration wrote and a later one should have read."""
        passed: dict[Store, Array] = {}
        for store, keys, _ in self.exposed:
            nodes, has_write = self._earlier_writes(store, keys)
            if has_write.any():
                passed[store] = np.concatenate([passed.get(store, nodes[:0]), nodes[has_write]])
        return passed

    def placeholders(self) -> NodeMap:
        """Return the placeholders that reads gave, with the node that each stands for."""
        all_placeholders = [np.zeros(0, int)]
        all_targets = [np.zeros(0, int)]
        for store, keys, placeholders in self.exposed:
            if store in self.carried:
                targets, has_write = self._earlier_writes(store, keys)
                targets = targets.copy()
                targets[~has_write] = self.read_parent(store, keys[~has_write])
                all_placeholders.append(placeholders)
                all_targets.append(targets)
        placeholders = np.concatenate(all_placeholders)
        targets = np.concatenate(all_targets)
        while True:  # An iteration may pass on what it was given, which is a placeholder again.
            resolved = substitute((placeholders, targets), targets)
            if np.array_equal(resolved, targets):
                return placeholders, targets
            targets = resolved

    def recursions(self, first_batch: int, steps: Array) -> list[Array]:
        """Return the state of each recursion in the loop, as a table with a row for each step.

        `first_batch` is the loop's first batch of nodes, and `steps` counts each iteration from the
        start of its loop. Variables share a recursion only if each reads the other, since a small
        state is far quicker to sample.
        """
        stores = [store for store in self.written if store in self.carried]
        reads_past, is_placeholder = self._readers_of_the_past(stores, first_batch)
        # Entry (i, j) says whether what is written to variable i reads the past of variable j.
        adjacency = np.array(
            [reads_past[:, self.written[store][1]].any(axis=1) for store in stores]
        )
        _, components = connected_components(adjacency, connection="strong")
        # The nodes that are computed from the past, and are in no recursion's table yet.
        is_unassigned = reads_past.any(axis=0) & ~is_placeholder
        tables = []
        for component in np.unique(components):
            is_member = components == component
            state, iterations = self._first_writes([stores[k] for k in np.flatnonzero(is_member)])
            is_state = is_unassigned[state] & reads_past[is_member][:, state].any(axis=0)
            if is_state.any():
                is_unassigned[state[is_state]] = False
                tables.append(table_by_step(state[is_state], steps[iterations[is_state]]))
        return tables

    def close(self) -> None:
        """Hand a finished loop's writes and sums to the frame around it."""
        assert self.parent is not None
        for store, (keys, nodes) in self.written.items():
            self.parent.write(store, *self._in_parent(store, keys), nodes)
        for store, keys, nodes in self.sums:
            self.parent.add(store, *self._in_parent(store, keys), nodes)

    def _in_parent(self, store: Store, keys: Array) -> tuple[Array, Array]:
        """Return the parent's iteration and the flat position for each key."""
        return self.parent_iteration[keys // store.size], keys % store.size

    def _earlier_writes(self, store: Store, keys: Array) -> tuple[Array, Array]:
        """Return for each read the latest write by an earlier iteration, and whether there is one.

        Where there is none, the node is arbitrary.
        """
        if store not in self.written:
            return keys, np.zeros(keys.size, bool)
        written_keys, nodes = self.written[store]
        count = self.parent_iteration.size
        # Sorted by position and then by iteration, a read comes just after the write that it needs.
        writes = written_keys % store.size * count + written_keys // store.size
        reads = keys % store.size * count + keys // store.size
        order = np.argsort(writes)
        previous = order[np.maximum(np.searchsorted(writes[order], reads) - 1, 0)]
        writes = writes[previous]
        is_same_entry = (writes < reads) & (writes // count == reads // count)
        is_same_loop = self.parent_iteration[writes % count] == self.parent_iteration[reads % count]
        return nodes[previous], is_same_entry & is_same_loop

    def _readers_of_the_past(self, stores: list[Store], first_batch: int) -> tuple[Array, Array]:
        """Return masks of the nodes that read each variable's placeholders, and of the placeholders."""
        reads_past = np.zeros((len(stores), self.dag.size), bool)
        is_placeholder = np.zeros(self.dag.size, bool)
        for store, _, placeholders in self.exposed:
            if store in stores:
                reads_past[stores.index(store), placeholders] = True
                is_placeholder[placeholders] = True
        for mask in reads_past:
            self.dag.propagate(mask, first_batch)
        return reads_past, is_placeholder

    def _first_writes(self, stores: list[Store]) -> tuple[Array, Array]:
        """Return the distinct nodes that these variables were given, and the first iteration of each."""
        iterations = np.concatenate([self.written[store][0] // store.size for store in stores])
        nodes = np.concatenate([self.written[store][1] for store in stores])
        order = np.argsort(iterations, kind="stable")
        _, firsts = np.unique(nodes[order], return_index=True)
        order = order[np.sort(firsts)]
        return nodes[order], iterations[order]


def look_up(mapping: NodeMap | None, keys: Array) -> tuple[Array, Array]:
    """Return the node of each key, and a mask of the keys that have one. The others' are arbitrary."""
    if mapping is None or not mapping[0].size:
        return np.zeros(keys.shape, int), np.zeros(keys.shape, bool)
    known_keys, nodes = mapping
    nearest = np.minimum(np.searchsorted(known_keys, keys), known_keys.size - 1)
    return nodes[nearest], known_keys[nearest] == keys


def substitute(mapping: NodeMap, nodes: Array) -> Array:
    """Return the nodes, with each that is a key of `mapping` replaced by its entry there."""
    replacements, is_replaced = look_up(mapping, nodes)
    return np.where(is_replaced, replacements, nodes)


def counts_within(sizes: Array) -> Array:
    """Return 0, …, n − 1 for each n of `sizes`, end to end."""
    starts = sizes.cumsum() - sizes
    return np.arange(sizes.sum()) - starts.repeat(sizes)


def table_by_step(nodes: Array, steps: Array, min_rows: int = 0) -> Array:
    """Return a table whose row t holds the nodes of step t, padded with −1.

    `steps` has each node's step, from 0. Within a row the nodes keep their order, and the padding is on
    the right. There are at least `min_rows` rows.
    """
    order = np.argsort(steps, kind="stable")
    sizes = np.bincount(steps, minlength=min_rows)
    table = np.full((sizes.size, sizes.max()), -1)
    table[steps[order], counts_within(sizes)] = nodes[order]
    return table
