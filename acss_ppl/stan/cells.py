"""Every number that a program computes is a *cell*, and every Stan value an array of cells' numbers.

Indexing, assigning, transposing and appending only move those numbers about. So a loop over rows and
its vectorised form leave the same record, from which the same graph is written.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from acss_ppl.base.arrays import Array
from acss_ppl.stan.operations import OPERATIONS, SYMMETRIC, Operation, Shape
from acss_ppl.stan.syntax import Tree
from acss_ppl.stan.text import NotRead, PastLimit

MOST_CELLS = 100_000_000
KNOWN, OF_RESPONSE, UNKNOWN = 0, 1, 2
"""What a cell depends on: other data alone; the response too; a parameter, or an earlier turn."""
UNSET, ZERO, ONE, LOWEST, HIGHEST = (np.array(k) for k in range(5))
"""The cells of NaN, 0, 1 and the two infinities."""
_PADDED = ("sum", "inner")
_FEWEST_SUMMARISED = 5


@dataclass(eq=False)
class CellBatch:
    """Cells that were made together: by one operation, or as data, literals or parameters."""

    operation: Operation | None
    inputs: list[Array]
    """Each has a row for each result, or one for all."""
    start: int
    count: int
    core: Shape = ()
    site: tuple[Tree, Tree] | None = None
    """Of a density: its call, and the statement that holds it."""

    @property
    def span(self) -> slice:
        return slice(self.start, self.start + self.count)


def require_room(count: float) -> None:
    if count > MOST_CELLS:
        raise PastLimit(f"it computes over {MOST_CELLS:,} numbers")


class Cells:
    def __init__(self) -> None:
        self.value: Array = np.empty(1024)
        self.status: Array = np.empty(1024, np.int8)
        self.batch_of: Array = np.empty(1024, np.int32)
        self.kind_of: Array = np.empty(1024, np.int32)
        """Cells of one kind come from the same operation, on inputs of the same shapes."""
        self.size = 0
        self.batches: list[CellBatch] = []
        self.recursions: list[Array] = []
        """For each, the cells that later turns read, with a row for each turn. -1 pads a row."""
        self.summaries: list[Array] = []
        """Such as the response's mean. They count as known."""
        self.response_size = math.inf
        self._kinds: dict[Any, int] = {None: 0}
        self._literals: dict[float, Array] = {}
        for number in (math.nan, 0.0, 1.0, -math.inf, math.inf):
            self.literal(number)

    def _add(self, batch: CellBatch, values: Any, status: Any, kind: Any = None) -> Array:
        end = self.size + batch.count
        if end > self.value.size:
            require_room(end)
            self.value, self.status, self.batch_of, self.kind_of = (
                np.concatenate([old, np.empty(max(end - old.size, old.size), old.dtype)])
                for old in (self.value, self.status, self.batch_of, self.kind_of)
            )
        span = batch.span
        self.value[span], self.status[span], self.batch_of[span] = values, status, len(self.batches)
        self.kind_of[span] = self._kinds.setdefault(kind, len(self._kinds))
        self.batches.append(batch)
        self.size = end
        return np.arange(batch.start, end)

    def given(self, values: Array, status: int = KNOWN) -> Array:
        batch = CellBatch(None, [], self.size, values.size)
        return self._add(batch, values.ravel(), status).reshape(values.shape)

    def unknown(self, shape: Shape) -> Array:
        require_room(math.prod(shape))
        return self.given(np.full(shape, np.nan), UNKNOWN)

    def literal(self, number: float) -> Array:
        if number not in self._literals:
            self._literals[number] = self.given(np.array(float(number)))
        return self._literals[number]

    def apply(
        self, operation: Operation | str, *inputs: Array, site: tuple[Tree, Tree] | None = None
    ) -> Array:
        op = OPERATIONS[operation] if isinstance(operation, str) else operation
        cuts = [x.ndim - rank for x, rank in zip(inputs, op.ranks, strict=True)]
        cores = [x.shape[cut:] for x, cut in zip(inputs, cuts, strict=True)]
        outers = {x.shape[:cut] for x, cut in zip(inputs, cuts, strict=True)}
        outer = outers.pop() if len(outers) == 1 else np.broadcast_shapes(*outers)
        count, core = math.prod(outer), op.core(*cores)
        rows = [_as_rows(x, own, outer) for x, own in zip(inputs, cores, strict=True)]
        status = self.over(self.status, rows) if op.numbers else np.array([UNKNOWN])
        values: Any = np.nan
        if count and status.min() < UNKNOWN:
            values = self.worked_out(op, [self.value[x] for x in rows]).ravel()
        is_summary = op.name in SYMMETRIC and self._summarises(rows[0], status)
        if is_summary:
            status = np.array([KNOWN])
        elif core and status.size > 1:
            status = status.repeat(math.prod(core))
        kind = (op, None if op.name in _PADDED else tuple(cores))
        batch = CellBatch(op, rows, self.size, count * math.prod(core), core, site)
        found = self._add(batch, values, status, kind)
        if is_summary:
            self.summaries.append(found)
        return found.reshape(outer + core)

    def _summarises(self, rows: Array, status: Array) -> bool:
        return (
            rows.shape[1] >= max(self.response_size, _FEWEST_SUMMARISED)
            and bool(np.all(status == OF_RESPONSE))
            and bool(np.all(self.status[rows] == OF_RESPONSE))
        )

    @staticmethod
    def worked_out(op: Operation, values: list[Array]) -> Array:
        assert op.numbers is not None
        try:
            return np.asarray(op.numbers(*values), float)
        except np.linalg.LinAlgError as error:
            raise NotRead(f"a matrix has no {op.name}") from error

    @staticmethod
    def over(labels: Array, rows: list[Array]) -> Array:
        """For each result, the largest label among its inputs."""
        found = None
        for x in rows:
            own = labels[x] if x.ndim == 1 else labels[x].max(tuple(range(1, x.ndim)), initial=0)
            found = own if found is None else np.maximum(found, own)
        assert found is not None
        return found

    def first(self, cells: Array) -> CellBatch:
        return self.batches[self.batch_of[cells.flat[0]]]

    def name(self, cells: Array) -> str:
        """Of the operation that made them all, or ""."""
        op = self.first(cells).operation
        return op.name if op and np.ptp(self.kind_of[cells]) == 0 else ""

    def in_recursion(self, cells: Array) -> Array:
        return np.isin(cells, np.concatenate([[-1], *(table.ravel() for table in self.recursions)]))

    def by_kind(self, cells: Array) -> Iterator[Array]:
        """A mask for each kind of operation among them."""
        kinds = self.kind_of[cells]
        return (kinds == kind for kind in np.unique(kinds))

    def places(self, cells: Array) -> Array:
        """Of cells of one kind: where each lies in its own result."""
        found, owners = np.empty(cells.shape, int), self.batch_of[cells]
        for k in np.unique(owners):
            found[owners == k] = cells[owners == k] - self.batches[k].start
        return found % math.prod(self.first(cells).core)

    def inputs(self, cells: Array) -> list[Array]:
        """Of cells of one kind. Each input has their shape, followed by its own axes."""
        flat = cells.ravel()
        owners = self.batch_of[flat]
        order = np.argsort(owners, kind="stable")
        groups = np.split(order, np.flatnonzero(np.diff(owners[order])) + 1)
        batches = [self.batches[owners[group[0]]] for group in groups]
        found = []
        for k in range(len(batches[0].inputs)):
            core = max(batch.inputs[k].shape[1:] for batch in batches)
            if len(batches) == 1 and len(batches[0].inputs[k]) == 1:
                found.append(np.broadcast_to(batches[0].inputs[k][0], cells.shape + core))
                continue
            require_room(flat.size * math.prod(core))
            out = np.full((flat.size, *core), ZERO)
            for batch, group in zip(batches, groups, strict=True):
                own = batch.inputs[k]
                rows = (flat[group] - batch.start) // math.prod(batch.core) if len(own) > 1 else 0
                at: tuple[Any, ...] = (group, *map(slice, own.shape[1:]))
                out[at] = own[rows]
            found.append(out.reshape(cells.shape + core))
        return found

    def carry(self, labels: Array, since: int = 0) -> None:
        """One sweep that raises each cell's label, which is not negative, to its inputs' largest."""
        for batch in self.batches[since:]:
            if batch.inputs and batch.count:
                found = self.over(labels, batch.inputs)
                found = found.repeat(math.prod(batch.core)) if found.size > 1 else found
                np.maximum(labels[batch.span], found, out=labels[batch.span])
                if batch.operation and batch.operation.name in SYMMETRIC:
                    labels[batch.span] *= self.status[batch.span] != KNOWN

    def reading(self, *sources: Array) -> Array:
        """A mask of the cells that depend on these. A recursion counts as a whole."""
        marks = np.zeros(self.size, bool)
        for cells in sources:
            marks[cells] = True
        while True:
            self.carry(marks)
            states = (state[state >= 0] for state in self.recursions)
            if not (partly := [s for s in states if marks[s].any() and not marks[s].all()]):
                return marks
            marks[np.concatenate(partly)] = True

    def latest(self, cells: Array, times: Array) -> Array:
        """For every cell the latest of the `times`, from 1, among the `cells` that it reads."""
        labels = np.zeros(self.size, np.int32)
        labels[cells] = times
        while True:
            before = labels.copy()
            self.carry(labels)
            if not self.recursions or np.array_equal(before, labels):
                return labels

    def read_by(self, *results: Array) -> Array:
        """A mask of the cells that these depend on, not looking behind a summary."""
        marks, is_summary = np.zeros((2, self.size), bool)
        for cells in self.summaries:
            is_summary[cells] = True
        for cells in results:
            marks[cells] = True
        while True:
            count = marks.sum()
            for batch in reversed(self.batches):
                if batch.inputs and (own := marks[batch.span]).any():
                    own = own & ~is_summary[batch.span]
                    rows = own.reshape(-1, math.prod(batch.core)).any(axis=1)
                    for x in batch.inputs if rows.any() else ():
                        marks[x[rows] if len(x) > 1 else x] = True
            for state in (state[state >= 0] for state in self.recursions):
                marks[state] |= marks[state].any()
            if not self.recursions or marks.sum() == count:
                return marks

    def values_if(self, cells: Array, values: Array) -> Array:
        """Every cell's value, had these cells of the response held those."""
        found = self.value[: self.size].copy()
        found[cells] = values
        for batch in self.batches:
            if batch.operation and np.any(self.status[batch.span] == OF_RESPONSE):
                inputs = [found[x] for x in batch.inputs]
                found[batch.span] = self.worked_out(batch.operation, inputs).ravel()
        return found

    def totals(self, keys: Array, cells: Array) -> tuple[Array, Array]:
        """The distinct keys, and the sum of the cells of each."""
        order = np.argsort(keys, kind="stable")
        distinct, starts, counts = np.unique(keys[order], return_index=True, return_counts=True)
        found = cells[order][starts]
        for count in np.unique(counts[counts > 1]):
            rows = cells[order][starts[counts == count, None] + np.arange(count)]
            found[counts == count] = (
                self.apply("add", *rows.T) if count == 2 else self.apply("sum", rows)
            )
        return distinct, found


def _as_rows(cells: Array, core: Shape, outer: Shape) -> Array:
    count = math.prod(outer)
    if count and cells.size == math.prod(core):
        return cells.reshape((1, *core))
    if cells.shape != outer + core:
        require_room(count * math.prod(core))
        cells = np.broadcast_to(cells, outer + core)
    return cells.reshape((count, *core))


class Dependents:
    """Which cells depend on some sources, those made later included."""

    def __init__(self, cells: Cells, *sources: Array) -> None:
        self._cells, self._marks, self._seen = cells, cells.reading(*sources), len(cells.batches)

    def __getitem__(self, cells: Array) -> Array:
        if self._marks.size < self._cells.size:
            self._marks = np.pad(self._marks, (0, self._cells.size - self._marks.size))
            self._cells.carry(self._marks, self._seen)
            self._seen = len(self._cells.batches)
        return self._marks[cells]
