"""A program's variables, while the turns of its loops are run side by side.

Each turn writes to a memory of its own. When the loop ends, a read that should have seen an earlier
turn's write is found, and tied to it. That is exact for any loop, and only a true recursion leaves a cycle.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, field

import numpy as np
from scipy.sparse.csgraph import connected_components

from acss_ppl.base.arrays import Array
from acss_ppl.stan.cells import Cells, require_room
from acss_ppl.stan.operations import Shape

Entries = tuple[Array, Array]
"""Keys, each of which is a turn and a place in a variable, and a cell for each."""


@dataclass(eq=False)
class Store:
    """A variable."""

    frame: Frame
    turns: Array
    """Of that frame, in order: one for each row of `cells`, unless all share one row."""
    cells: Array
    shape: Shape
    kind: str

    @property
    def size(self) -> int:
        return max(math.prod(self.shape), 1)

    def rows(self, turns: Array) -> Array | int:
        return 0 if len(self.cells) == 1 else np.searchsorted(self.turns, turns)


@dataclass(eq=False)
class Frame:
    """The turns of a loop, or of one branch of an `if` whose condition is not known."""

    cells: Cells
    parent: Frame | None = None
    up: Array = field(default_factory=lambda: np.zeros(1, int))
    """For each turn, the parent's turn that it lies in. They are in the order of the program."""
    assigned: frozenset[Store] = frozenset()
    summed: frozenset[Store] = frozenset()
    """Those that are only added to."""
    carried: frozenset[Store] = frozenset()
    """Those that turns pass on. Reading one gives placeholders, until the loop ends."""
    written: dict[Store, Entries] = field(default_factory=dict)
    sums: list[tuple[Store, Array, Array]] = field(default_factory=list)
    exposed: list[tuple[Store, Array, Array]] = field(default_factory=list)
    """Reads of places that the same turn had not written."""

    def read(self, store: Store, turns: Array, places: Array) -> Array:
        """The two arrays broadcast."""
        if store.frame is self:
            return store.cells[store.rows(turns), places]
        assert self.parent is not None
        if store not in self.assigned:
            return self.parent.read(store, self.up[turns], places)
        require_room(math.prod(np.broadcast_shapes(turns.shape, places.shape)))
        keys = turns * store.size + places
        found, is_own = looked_up(self.written.get(store), keys)
        if (missed := keys[~is_own]).size:
            if store in self.carried:
                found[~is_own] = self.cells.unknown(missed.shape)
            else:
                found[~is_own] = self.outside(store, missed)
            self.exposed.append((store, missed, found[~is_own]))
        return found

    def outside(self, store: Store, keys: Array) -> Array:
        assert self.parent is not None
        found = self.parent.read(store, self.up[keys // store.size], keys % store.size)
        return np.broadcast_to(found, keys.shape)

    def write(self, store: Store, turns: Array, places: Array, cells: Array) -> None:
        """Flat arrays. Where a place repeats, its last cell counts."""
        if store.frame is self:
            store.cells[store.rows(turns), places] = cells
            return
        keys = turns * store.size + places
        if store in self.written:
            keys, cells = map(np.concatenate, zip(self.written[store], (keys, cells), strict=True))
        self.written[store] = _last_of_each(keys, cells)

    def add(self, store: Store, turns: Array, places: Array, cells: Array) -> None:
        if store in self.summed:
            self.sums.append((store, turns * store.size + places, cells))
            return
        keys, cells = self.cells.totals(turns * store.size + places, cells)
        turns, places = np.divmod(keys, store.size)
        self.write(
            store, turns, places, self.cells.apply("add", self.read(store, turns, places), cells)
        )

    def earlier(self, store: Store, keys: Array) -> tuple[Array, Array]:
        """For each read the latest write by an earlier turn, and whether there is one."""
        if store not in self.written:
            return keys, np.zeros(keys.size, bool)
        own, cells = self.written[store]
        count = self.up.size
        marks = own % store.size * count + own // store.size
        order = np.argsort(marks)
        wanted = keys % store.size * count + keys // store.size
        at = order[np.maximum(np.searchsorted(marks[order], wanted) - 1, 0)]
        is_same_place = (marks[at] < wanted) & (marks[at] // count == wanted // count)
        return cells[at], is_same_place & (self.up[marks[at] % count] == self.up[wanted % count])

    def passed_on(self) -> dict[Store, Array]:
        """The cells that later turns read."""
        found: dict[Store, Array] = {}
        for store, keys, _ in self.exposed:
            cells, is_carried = self.earlier(store, keys)
            if is_carried.any():
                found[store] = np.concatenate([found.get(store, cells[:0]), cells[is_carried]])
        return found

    def placeholders(self) -> Entries:
        """In order, with the cell that each stands for."""
        pairs = [(np.zeros(0, int), np.zeros(0, int))]
        for store, keys, stand_ins in self.exposed:
            if store in self.carried:
                cells, is_carried = self.earlier(store, keys)
                cells = cells.copy()
                cells[~is_carried] = self.outside(store, keys[~is_carried])
                pairs.append((stand_ins, cells))
        stand_ins, cells = map(np.concatenate, zip(*pairs, strict=True))
        # A turn may pass on what it was given.
        while not np.array_equal(cells, further := replaced((stand_ins, cells), cells)):
            cells = further
        return stand_ins, cells

    def recursions(self, first: int, steps: Array) -> list[Array]:
        """The state of each, by step. `first` is the loop's first batch of cells.

        Variables share one only if each reads the other, since a small state is far quicker to sample.
        """
        stores = [store for store in self.written if store in self.carried]
        marks = np.zeros((len(stores), self.cells.size), bool)
        is_placeholder = np.zeros(self.cells.size, bool)
        for store, _, stand_ins in self.exposed:
            if store in stores:
                marks[stores.index(store), stand_ins] = is_placeholder[stand_ins] = True
        for own in marks:
            self.cells.carry(own, first)
        reads = np.array([marks[:, self.written[store][1]].any(axis=1) for store in stores])
        _, groups = connected_components(reads, connection="strong")
        is_left, found = marks.any(axis=0) & ~is_placeholder, []
        for group in np.unique(groups):
            members = [store for store, own in zip(stores, groups, strict=True) if own == group]
            turns = np.concatenate([self.written[store][0] // store.size for store in members])
            state = np.concatenate([self.written[store][1] for store in members])
            order = np.argsort(turns, kind="stable")
            order = order[np.sort(np.unique(state[order], return_index=True)[1])]
            order = order[
                is_left[state[order]] & marks[groups == group][:, state[order]].any(axis=0)
            ]
            if order.size:
                is_left[state[order]] = False
                found.append(by_step(state[order], steps[turns[order]]))
        return found

    def close(self) -> None:
        """Hands a loop's writes and sums to the frame around it."""
        assert self.parent is not None
        for store, (keys, cells) in self.written.items():
            self.parent.write(store, self.up[keys // store.size], keys % store.size, cells)
        for store, keys, cells in self.sums:
            self.parent.add(store, self.up[keys // store.size], keys % store.size, cells)


def _last_of_each(keys: Array, cells: Array) -> Entries:
    distinct, at = np.unique(keys[::-1], return_index=True)
    return distinct, cells[::-1][at]


def looked_up(table: Entries | None, keys: Array) -> tuple[Array, Array]:
    """The cell of each key, and whether it has one. The table's keys are in order."""
    if table is None or not table[0].size:
        return np.zeros(keys.shape, int), np.zeros(keys.shape, bool)
    at = np.minimum(np.searchsorted(table[0], keys), table[0].size - 1)
    return table[1][at], table[0][at] == keys


def replaced(table: Entries, cells: Array) -> Array:
    found, has_one = looked_up(table, cells)
    return np.where(has_one, found, cells)


def by_step(cells: Array, steps: Array, count: int = 0) -> Array:
    """A row for each step, and at least `count`, padded with -1."""
    order = np.argsort(steps, kind="stable")
    sizes = np.bincount(steps, minlength=count)
    table = np.full((sizes.size, sizes.max()), -1)
    table[steps[order], np.arange(steps.size) - (sizes.cumsum() - sizes).repeat(sizes)] = cells[
        order
    ]
    return table
