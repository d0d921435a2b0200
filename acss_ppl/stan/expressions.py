"""The values of a program's expressions."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

import numpy as np

from acss_ppl.base.arrays import Array
from acss_ppl.stan import functions
from acss_ppl.stan.cells import UNSET, Cells, require_room
from acss_ppl.stan.distributions import density, split_name
from acss_ppl.stan.memory import Frame, Store
from acss_ppl.stan.operations import Shape
from acss_ppl.stan.syntax import Syntax, Tree, UserFunction
from acss_ppl.stan.text import NotRead
from acss_ppl.stan.values import (
    RANKS,
    Calculator,
    Ragged,
    Value,
    entries,
    picked,
    same_for_all,
    side_by_side,
    widest,
)


class Evaluator(ABC):
    def __init__(self, syntax: Syntax, cells: Cells) -> None:
        self.syntax, self.cells, self.c = syntax, cells, Calculator(cells)
        self.frame = Frame(cells)
        self.turns = np.zeros(1, int)
        """Those of the frame that have reached this point."""
        self.names: dict[str, Store] = {}
        self.statement: Tree | None = None
        """The one being run, outside any function."""
        self.variates: list[tuple[Array, Tree]] = []
        """The first argument of each density, the user's own included, and its call."""
        self.indexes: list[Array] = []

    @abstractmethod
    def call(self, function: UserFunction, arguments: list[Value]) -> Value: ...

    @contextmanager
    def only(self, turns: Array) -> Iterator[None]:
        before, self.turns = self.turns, turns
        try:
            yield
        finally:
            self.turns = before

    def each_turn(self, values: Array) -> Array:
        require_room(self.turns.size * values[0].size)
        return np.broadcast_to(values, (self.turns.size, *values.shape[1:]))

    def value(self, tree: Tree) -> Value:
        match tree.form:
            case "number":
                digits = tree.word.replace("_", "")
                return self.c.number(float(digits), "int" if digits.isdigit() else "real")
            case "name" | "index":
                return self._indexed(tree)
            case "operator" if tree.word in ("&&", "||"):
                return self._logical(tree)
            case "operator":
                # A long sum leans to the left, and would be deeper than Python's stack.
                chain = []
                while tree.form == "operator" and len(tree.parts) == 2 and tree.word not in "&&||":
                    chain.append(tree)
                    tree = tree.parts[0]
                if not chain:
                    return self.c.unary(tree.word, self.value(tree.parts[0]))
                found = self.value(tree)
                for link in reversed(chain):
                    found = self.c.binary(link.word, found, self.value(link.parts[1]))
                return found
            case "choice":
                return self._choice(self.value(tree.parts[0]), *tree.parts[1:])
            case "array" | "row" if tree.parts:
                parts = [self.value(part) for part in tree.parts]
                kind = widest([part.kind for part in parts])
                if tree.form == "row":
                    kind = "matrix" if RANKS[kind] else "row_vector"
                return Value(side_by_side([part.cells[:, None] for part in parts], 1), kind)
            case "call":
                return self._call(tree)
        raise NotRead("this expression is not read", tree.start)

    def _logical(self, tree: Tree) -> Value:
        left, right = tree.parts
        zero = Tree("number", "0", (), tree.start, tree.end)
        truth = Tree("operator", "!=", (right, zero), tree.start, tree.end)
        if tree.word == "&&":
            return self._choice(self.value(left), truth, zero)
        return self._choice(self.value(left), Tree("number", "1", (), tree.start, tree.end), truth)

    def _choice(self, condition: Value, chosen: Tree, other: Tree) -> Value:
        if not self.c.is_known(condition):
            a, b = self.value(chosen), self.value(other)
            return self.c.each("where", condition, a, b, kind=widest([a.kind, b.kind]))
        holds = self.each_turn(self.cells.value[condition.cells] != 0)
        if holds.all() or not holds.any():
            found, skipped = (chosen, other) if holds[0] else (other, chosen)
            value = self.value(found)
            is_real = value.kind == "int" and self._seems_real(skipped)
            return value.real() if is_real else value
        parts = []
        for mask, tree in ((holds, chosen), (~holds, other)):
            try:
                with self.only(self.turns[mask]):
                    parts.append(self.value(tree))
            except Ragged as ragged:
                ragged.turns = self.turns[mask] if ragged.turns is None else ragged.turns
                raise
        if parts[0].shape != parts[1].shape:
            raise Ragged(holds)
        cells = np.empty((holds.size, *parts[0].shape), int)
        cells[holds], cells[~holds] = parts[0].cells, parts[1].cells
        return Value(cells, widest([part.kind for part in parts]))

    def _seems_real(self, tree: Tree) -> bool:
        """Of a branch that no turn takes. It decides only whether a later division is whole."""
        if tree.form == "number":
            return not tree.word.isdigit()
        if tree.form == "name":
            return self.names[tree.word].kind != "int"
        is_arithmetic = tree.form == "operator" and tree.word in "+-*/"
        parts = tree.parts if is_arithmetic else tree.parts[: tree.form == "index"]
        return any(map(self._seems_real, parts))

    def _indexed(self, tree: Tree) -> Value:
        base, lists = index_lists(tree)
        if base.form != "name":
            found = self.value(base)
        elif base.word not in self.names:
            raise NotRead(f"{base.word} is not read as a value")
        else:
            store, first = self.names[base.word], lists.pop(0) if lists else []
            indexes = self._indexes(first, store.shape)
            while lists and all(isinstance(i, np.ndarray) and i.ndim == 1 for i in indexes):
                indexes += self._indexes(lists.pop(0), store.shape[len(indexes) :])
            places = picked(store.shape, store.kind, _known(indexes))
            turns = self.turns.reshape(-1, *[1] * len(places.shape))
            cells = self.frame.read(store, turns, places.cells)
            found = self._taken(Value(cells, places.kind), indexes, store.shape, store.kind)
        for own in lists:
            indexes = self._indexes(own, found.shape)
            part = entries(found, picked(found.shape, found.kind, _known(indexes)))
            found = self._taken(part, indexes, found.shape, found.kind)
        return found

    def places(self, tree: Tree) -> tuple[Store, Value]:
        """What the left of an assignment stands for."""
        base, lists = index_lists(tree)
        store, trees = self.names[base.word], [index for own in lists for index in own]
        indexes = self._indexes(trees, store.shape)
        known = [self.c.numbers(i, "an index") if isinstance(i, Value) else i for i in indexes]
        return store, picked(store.shape, store.kind, known)

    def _indexes(self, trees: Sequence[Tree], shape: Shape) -> list[Array | Value | None]:
        """One that is not known stays a Value."""
        found: list[Array | Value | None] = []
        for tree, size in zip(trees, shape, strict=False):
            if tree.form == "nothing":
                found.append(None)
            elif tree.form == "range":
                low, high = (
                    np.array([end])
                    if part.form == "nothing"
                    else self.c.numbers(self.value(part), "a range")
                    for part, end in zip(tree.parts, (1, size), strict=True)
                )
                require_room(count := same_for_all(np.maximum(high - low + 1, 0)))
                found.append(low[:, None] + np.arange(count))
            else:
                self.indexes.append((index := self.value(tree)).cells)
                found.append(self.c.numbers(index, "an index") if self.c.is_known(index) else index)
        return found

    def _taken(
        self, whole: Value, indexes: list[Array | Value | None], shape: Shape, kind: str
    ) -> Value:
        """Applies the indexes that are not known. `whole` still has their axes."""
        cells, axis = whole.cells, 1
        if not any(isinstance(index, Value) for index in indexes):
            return whole
        for index in indexes:
            if isinstance(index, Value):
                options = np.moveaxis(cells, axis, -1)
                before, after = [1] * (axis - 1), [1] * (cells.ndim - axis - 1)
                at = index.cells.reshape(len(index.cells), *before, *index.shape, *after)
                options = np.expand_dims(options, axis) if index.shape else options
                cells = self.cells.apply("take", options, at)
                axis += len(index.shape)
            else:
                axis += index is None or index.ndim > 1
        like = [np.ones_like(i.cells) if isinstance(i, Value) else i for i in indexes]
        return Value(cells, picked(shape, kind, like).kind)

    def _call(self, tree: Tree) -> Value:
        name, trees = tree.word, tree.parts
        if name in ("reduce_sum", "reduce_sum_static"):
            rows, *shared = (self.value(part) for part in (trees[1], *trees[3:]))
            ends = [self.c.number(end, "int") for end in (1, rows.shape[0])]
            return self._named(trees[0].word, [rows, *ends, *shared], tree)
        if any(part.form == "name" and part.word not in self.names for part in trees):
            raise NotRead(f"the function {name} is not read", tree.start)
        return self._named(name, [self.value(part) for part in trees], tree)

    def _named(self, name: str, arguments: list[Value], tree: Tree) -> Value:
        if parts := split_name(name):
            return self.density(*parts, arguments, tree)
        if function := self.users_own(name, arguments):
            return self.call(function, arguments)
        return functions.call(self.c, name, arguments)

    def density(self, name: str, part: str, arguments: list[Value], tree: Tree) -> Value:
        if part in ("lpdf", "truncated") and tree.word not in ("reduce_sum", "reduce_sum_static"):
            self.variates.append((arguments[0].cells, tree))
        for suffix in ("lpdf", "lpmf") if part == "lpdf" else (part,):
            if function := self.users_own(f"{name}_{suffix}", arguments):
                return self.call(function, arguments)
        return density(self.c, name, part, arguments, (tree, self.statement or tree))

    def users_own(self, name: str, arguments: list[Value]) -> UserFunction | None:
        def promotions(function: UserFunction) -> int | None:
            if len(function.arguments) != len(arguments):
                return None
            count = 0
            for (_, kind, rank), value in zip(function.arguments, arguments, strict=True):
                if rank != value.array_rank or kind not in (value.kind, value.real().kind):
                    return None
                count += kind != value.kind
            return count

        costs = {
            f: n for f in self.syntax.functions.get(name, ()) if (n := promotions(f)) is not None
        }
        return min(costs, key=costs.__getitem__, default=None)

    def store(self, shape: Shape, kind: str) -> Store:
        require_room(self.turns.size * (size := int(np.prod(shape, dtype=float))))
        return Store(self.frame, self.turns, np.full((self.turns.size, size), UNSET), shape, kind)

    def holding(self, value: Value, kind: str) -> Store:
        """A variable that is never assigned to."""
        cells = value.cells.reshape(len(value.cells), value.cells[0].size)
        return Store(self.frame, self.turns, cells, value.shape, kind)


def _known(indexes: list[Array | Value | None]) -> list[Array | None]:
    return [None if isinstance(index, Value) else index for index in indexes]


def index_lists(tree: Tree) -> tuple[Tree, list[Sequence[Tree]]]:
    """`a[i][j, k]` as a, with [i] and [j, k]."""
    lists: list[Sequence[Tree]] = []
    while tree.form == "index":
        lists.insert(0, tree.parts[1:])
        tree = tree.parts[0]
    return tree, lists
