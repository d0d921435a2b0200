"""Stan's values and operators, for all the turns of a loop at once."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from acss_ppl.base.arrays import Array
from acss_ppl.stan.cells import KNOWN, OF_RESPONSE, ZERO, Cells, require_room
from acss_ppl.stan.operations import Shape
from acss_ppl.stan.text import NotRead

RANKS = {"int": 0, "real": 0, "vector": 1, "row_vector": 1, "matrix": 2}
_ARITHMETIC = {"+": "add", "-": "sub", ".*": "mul", "./": "div", "^": "pow", ".^": "pow"}
_COMPARISONS = {"==": "eq", "!=": "ne", "<": "lt", "<=": "le", ">": "gt", ">=": "ge"}


class Ragged(Exception):
    """The turns differ in some size. They are run again in groups that agree on `keys`."""

    def __init__(self, keys: Array) -> None:
        self.keys = keys
        self.turns: Array | None = None
        """Those that the keys are of."""


@dataclass(frozen=True, eq=False)
class Value:
    cells: Array
    """Its first axis is over the turns, and has length one if they all agree."""
    kind: str
    """Of an array, that of its elements."""

    @property
    def shape(self) -> Shape:
        return self.cells.shape[1:]

    @property
    def array_rank(self) -> int:
        return len(self.shape) - RANKS[self.kind]

    @property
    def flat(self) -> Array:
        """In Stan's order, which runs down a matrix's columns."""
        cells = self.cells.mT if self.kind == "matrix" else self.cells
        return cells.reshape(len(cells), math.prod(self.shape))

    def real(self) -> Value:
        return Value(self.cells, "real") if self.kind == "int" else self


def widest(kinds: Sequence[str]) -> str:
    return max(kinds, key=lambda kind: (RANKS[kind], kind != "int"))


def side_by_side(arrays: Sequence[Array], axis: int) -> Array:
    turns = max(map(len, arrays))
    return np.concatenate([np.broadcast_to(a, (turns, *a.shape[1:])) for a in arrays], axis)


def spread_to(cells: Array, shape: Sequence[int]) -> Array:
    require_room(len(cells) * math.prod(shape))
    return np.broadcast_to(cells, (len(cells), *shape))


class Calculator:
    def __init__(self, cells: Cells) -> None:
        self.cells = cells

    def number(self, number: float, kind: str = "real") -> Value:
        return Value(self.cells.literal(number)[None], kind)

    def numbers(self, value: Value, role: str) -> Array:
        """Whole numbers that must be known now. `role` says what they are, as in "a size"."""
        status = self.cells.status[value.cells].max(initial=KNOWN)
        if status != KNOWN:
            source = "the response" if status == OF_RESPONSE else "a parameter or the response"
            raise NotRead(f"{role} depends on {source}")
        found = self.cells.value[value.cells]
        if not np.isfinite(found).all():
            raise NotRead(f"{role} has no value")
        return np.clip(found, -(2**40), 2**40).astype(int)

    def size(self, value: Value) -> int:
        return same_for_all(self.numbers(value, "a size"))

    def is_known(self, value: Value) -> bool:
        return self.cells.status[value.cells].max(initial=KNOWN) == KNOWN

    def each(self, name: str, *values: Value, kind: str | None = None) -> Value:
        rank = max(value.cells.ndim for value in values)
        if len({value.shape for value in values if value.cells.ndim == rank}) > 1:
            raise NotRead(f"the sizes {' and '.join(str(v.shape) for v in values)} do not match")
        inputs = (v.cells.reshape(v.cells.shape + (1,) * (rank - v.cells.ndim)) for v in values)
        return Value(self.cells.apply(name, *inputs), kind or widest([v.kind for v in values]))

    def unary(self, symbol: str, value: Value) -> Value:
        if symbol == "!":
            return self.each("eq", value, self.number(0), kind="int")
        return self.each("neg", value) if symbol == "-" else value

    def binary(self, symbol: str, a: Value, b: Value) -> Value:
        if symbol in _COMPARISONS:
            return self.each(_COMPARISONS[symbol], a, b, kind="int")
        if symbol in _ARITHMETIC:
            return self.each(_ARITHMETIC[symbol], a.real() if "^" in symbol else a, b)
        if symbol == "%":
            return self.each("fmod", a, b)
        if symbol == "\\":
            return self.solved(a, b)
        if symbol == "*":
            return self.product(a, b) if a.shape and b.shape else self.each("mul", a, b)
        if b.kind == "matrix":
            return transposed(self.solved(transposed(b), transposed(a)))
        quotient = self.each("div", a, b)
        return self.each("trunc", quotient) if quotient.kind == "int" else quotient

    def product(self, a: Value, b: Value) -> Value:
        x, y = a.cells, b.cells
        if a.kind == "vector":
            return Value(self.cells.apply("mul", x[:, :, None], y[:, None, :]), "matrix")
        if x.shape[-1] != y.shape[1]:
            raise NotRead(f"the sizes {a.shape} and {b.shape} do not match")
        if a.kind == b.kind == "matrix":
            if not x.shape[-1]:
                return Value(spread_to(ZERO[None, None, None], (x.shape[1], y.shape[2])), "matrix")
            return Value(self.cells.apply("matmul", x, y), "matrix")
        if a.kind == "matrix":
            return Value(self.inner(x, y[:, None]), "vector")
        if b.kind == "matrix":
            return Value(self.inner(x[:, None], y.mT), "row_vector")
        return Value(self.inner(x, y), "real")

    def inner(self, x: Array, y: Array) -> Array:
        if x.shape[-1] != y.shape[-1]:
            raise NotRead(f"the sizes {x.shape[-1]} and {y.shape[-1]} do not match")
        if not x.shape[-1]:
            return np.full(np.broadcast_shapes(x.shape, y.shape)[:-1], ZERO)
        return self.cells.apply("inner", x, y)

    def total(self, cells: Array) -> Array:
        """Along the last axis."""
        if cells.shape[-1] > 1:
            return self.cells.apply("sum", cells)
        return cells[..., 0] if cells.shape[-1] else np.full(cells.shape[:-1], ZERO)

    def solved(self, a: Value, b: Value) -> Value:
        right = b.cells if b.kind == "matrix" else b.cells[..., None]
        found = self.cells.apply("solve", a.cells, right)
        return Value(found if b.kind == "matrix" else found[..., 0], b.kind)


def transposed(value: Value) -> Value:
    if value.kind == "matrix":
        return Value(value.cells.mT, "matrix")
    return Value(value.cells, "vector" if value.kind == "row_vector" else "row_vector")


def same_for_all(numbers: Array) -> int:
    if np.ptp(numbers):
        raise Ragged(numbers)
    return int(numbers[0])


def picked(shape: Shape, kind: str, indexes: Sequence[Array | None]) -> Value:
    """The flat positions that some indexes select. Each counts from 1, and has an axis over the
    turns, and a second if it selects several; None selects all.
    """
    if len(indexes) > len(shape):
        raise NotRead("there are too many indexes")
    padded = [*indexes, *[None] * (len(shape) - len(indexes))]
    full = [
        np.arange(1, n + 1)[None] if i is None else i for i, n in zip(padded, shape, strict=True)
    ]
    kept = [index.ndim > 1 for index in full]
    require_room(max(map(len, full), default=1) * math.prod(math.prod(i.shape[1:]) for i in full))
    places = np.zeros(1, int)
    for index, size in zip(full, shape, strict=True):
        if index.size and (index.min() < 1 or index.max() > size):
            wrong = index.min() if index.min() < 1 else index.max()
            raise NotRead(f"the index {wrong} lies outside 1:{size}")
        own = index.reshape((len(index), *[1] * (places.ndim - 1), *index.shape[1:]))
        places = (places[..., None] if index.ndim > 1 else places) * size + own - 1
    if kind == "matrix":
        kind = [["real", "row_vector"], ["vector", "matrix"]][kept[-2]][kept[-1]]
    elif RANKS[kind] and not kept[-1]:
        kind = "real"
    return Value(places, kind)


def entries(value: Value, places: Value) -> Value:
    rows = value.cells.reshape(len(value.cells), math.prod(value.shape))
    turns = np.arange(len(rows)).reshape(-1, *[1] * len(places.shape))
    return Value(rows[turns, places.cells], places.kind)
