"""Stan's values, operators and indexing, for all the iterations of a loop at once.

A `Value` is an array of scalar nodes of shape (iterations, *shape). Its first axis has length one
where all the iterations share the value, so it broadcasts.

`ZERO` is the node of 0. A node's `status` is `KNOWN` (fixed data) < `OF_RESPONSE` (it reads the response,
but no parameter) < `UNKNOWN`.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from acss_ppl.base.arrays import Array
from acss_ppl.stan.nodes import KNOWN, OF_RESPONSE, ZERO, ScalarGraph, require_within_limit
from acss_ppl.stan.operations import Shape
from acss_ppl.stan.text import NotRead

RANKS = {"int": 0, "real": 0, "vector": 1, "row_vector": 1, "matrix": 2}
"""The number of axes of each of Stan's plain types."""
_ARITHMETIC = {"+": "add", "-": "sub", ".*": "mul", "./": "div", "^": "pow", ".^": "pow"}
_COMPARISONS = {"==": "eq", "!=": "ne", "<": "lt", "<=": "le", ">": "gt", ">=": "ge"}
_PARTS_OF_A_MATRIX = {
    (False, False): "real",
    (False, True): "row_vector",
    (True, False): "vector",
    (True, True): "matrix",
}
"""The type that indexing gives, by whether it keeps the axis of rows and the axis of columns."""
_MAX_INTEGER = 2**40
"""Sizes and indexes are clipped to this. It is past every limit, and casts to int64 safely."""


class RaggedIterations(Exception):
    """The iterations differ in some size, and must be run again in groups that agree on it.

    `keys` has a number for each of `iterations`, equal within a group. The first handler that knows
    which iterations were running fills those in.
    """

    def __init__(self, keys: Array) -> None:
        self.keys = keys
        self.iterations: Array | None = None


@dataclass(frozen=True, eq=False)
class Value:
    """The value of an expression. `kind` is a key of `RANKS`; an array has that of its elements."""

    nodes: Array
    kind: str

    @property
    def shape(self) -> Shape:
        """The shape within one iteration."""
        return self.nodes.shape[1:]

    @property
    def array_rank(self) -> int:
        """The number of array axes, which come before those of a vector or a matrix."""
        return len(self.shape) - RANKS[self.kind]

    @property
    def flat(self) -> Array:
        """The nodes as (iterations, entries), in Stan's order, which runs down a matrix's columns."""
        nodes = self.nodes.mT if self.kind == "matrix" else self.nodes
        return nodes.reshape(len(nodes), math.prod(self.shape))

    def real(self) -> Value:
        """Return the value with integers promoted to reals."""
        return Value(self.nodes, "real") if self.kind == "int" else self


class Calculator:
    """Applies Stan's operators to values, and records the arithmetic in `dag`."""

    def __init__(self, dag: ScalarGraph) -> None:
        self.dag = dag

    def number(self, number: float, kind: str = "real") -> Value:
        """Return a scalar constant."""
        return Value(self.dag.literal(number)[None], kind)

    def integers(self, value: Value, role: str) -> Array:
        """Return the whole numbers in a value that must be known now, or raise `NotRead`.

        `role` names it in the error, as in "a size".
        """
        status = self.dag.status[value.nodes].max(initial=KNOWN)
        if status != KNOWN:
            source = "the response" if status == OF_RESPONSE else "a parameter or the response"
            raise NotRead(f"{role} depends on {source}")
        numbers = self.dag.value[value.nodes]
        if not np.isfinite(numbers).all():
            raise NotRead(f"{role} has no value")
        return np.clip(numbers, -_MAX_INTEGER, _MAX_INTEGER).astype(int)

    def size(self, value: Value) -> int:
        """Return a known whole number that all the iterations share."""
        return common_size(self.integers(value, "a size"))

    def is_known(self, value: Value) -> bool:
        """Return whether a value depends on neither the parameters nor the response."""
        return self.dag.status[value.nodes].max(initial=KNOWN) == KNOWN

    def elementwise(self, name: str, *values: Value, kind: str | None = None) -> Value:
        """Apply an operation entry by entry, with scalars broadcast. `kind` overrides the result's."""
        ndim = max(value.nodes.ndim for value in values)
        if len({value.shape for value in values if value.nodes.ndim == ndim}) > 1:
            shapes = " and ".join(str(value.shape) for value in values)
            raise NotRead(f"the sizes {shapes} do not match")
        inputs = [
            value.nodes.reshape(value.nodes.shape + (1,) * (ndim - value.nodes.ndim))
            for value in values
        ]
        return Value(self.dag.apply(name, *inputs), kind or promoted_kind(*values))

    def unary(self, symbol: str, value: Value) -> Value:
        """Apply the prefix operator `!`, `-` or `+`."""
        if symbol == "!":
            return self.elementwise("eq", value, self.number(0), kind="int")
        return self.elementwise("neg", value) if symbol == "-" else value

    def binary(self, symbol: str, a: Value, b: Value) -> Value:
        """Apply an infix operator other than `&&` and `||`."""
        if symbol in _COMPARISONS:
            return self.elementwise(_COMPARISONS[symbol], a, b, kind="int")
        if symbol in _ARITHMETIC:
            return self.elementwise(_ARITHMETIC[symbol], a.real() if "^" in symbol else a, b)
        if symbol == "%":
            return self.elementwise("fmod", a, b)
        if symbol == "\\":
            return self.solve(a, b)
        if symbol == "*":
            return self.product(a, b) if a.shape and b.shape else self.elementwise("mul", a, b)
        # Only the divisions `/` and `%/%` are left.
        if b.kind == "matrix":
            return transposed(self.solve(transposed(b), transposed(a)))
        quotient = self.elementwise("div", a, b)
        return self.elementwise("trunc", quotient) if quotient.kind == "int" else quotient

    def product(self, a: Value, b: Value) -> Value:
        """Return the matrix product of two vectors, row vectors or matrices."""
        left = a.nodes
        right = b.nodes
        if a.kind == "vector":  # Times a row vector: an outer product.
            return Value(self.dag.apply("mul", left[:, :, None], right[:, None, :]), "matrix")
        if left.shape[-1] != right.shape[1]:
            raise NotRead(f"the sizes {a.shape} and {b.shape} do not match")
        if a.kind == b.kind == "matrix":
            if not left.shape[-1]:
                zeros = broadcast_nodes(ZERO[None, None, None], (left.shape[1], right.shape[2]))
                return Value(zeros, "matrix")
            return Value(self.dag.apply("matmul", left, right), "matrix")
        if a.kind == "matrix":
            return Value(self.inner(left, right[:, None]), "vector")
        if b.kind == "matrix":
            return Value(self.inner(left[:, None], right.mT), "row_vector")
        return Value(self.inner(left, right), "real")

    def inner(self, left: Array, right: Array) -> Array:
        """Return the inner products of two arrays of nodes along their last axis."""
        if left.shape[-1] != right.shape[-1]:
            raise NotRead(f"the sizes {left.shape[-1]} and {right.shape[-1]} do not match")
        if not left.shape[-1]:
            return np.full(np.broadcast_shapes(left.shape, right.shape)[:-1], ZERO)
        return self.dag.apply("inner", left, right)

    def total(self, nodes: Array) -> Array:
        """Return the sums of an array of nodes along its last axis."""
        if nodes.shape[-1] > 1:
            return self.dag.apply("sum", nodes)
        return nodes[..., 0] if nodes.shape[-1] else np.full(nodes.shape[:-1], ZERO)

    def solve(self, a: Value, b: Value) -> Value:
        """Return a⁻¹b, for a square matrix a and a vector or a matrix b."""
        if b.kind == "matrix":
            return Value(self.dag.apply("solve", a.nodes, b.nodes), b.kind)
        return Value(self.dag.apply("solve", a.nodes, b.nodes[..., None])[..., 0], b.kind)


def promoted_kind(*values: Value) -> str:
    """Return the kind that Stan promotes these values to: the one with most axes, and real over int."""
    kinds = [value.kind for value in values]
    return max(kinds, key=lambda kind: (RANKS[kind], kind != "int"))


def concatenate_nodes(arrays: Sequence[Array], axis: int) -> Array:
    """Join arrays of nodes along `axis`, after broadcasting their axis of iterations."""
    n_iterations = max(map(len, arrays))
    full = [np.broadcast_to(array, (n_iterations, *array.shape[1:])) for array in arrays]
    return np.concatenate(full, axis)


def broadcast_nodes(nodes: Array, shape: Sequence[int]) -> Array:
    """Broadcast the nodes of each iteration to `shape`."""
    require_within_limit(len(nodes) * math.prod(shape))
    return np.broadcast_to(nodes, (len(nodes), *shape))


def transposed(value: Value) -> Value:
    """Return the transpose of a vector, a row vector or a matrix."""
    if value.kind == "matrix":
        return Value(value.nodes.mT, "matrix")
    return Value(value.nodes, "vector" if value.kind == "row_vector" else "row_vector")


def common_size(sizes: Array) -> int:
    """Return the size that all the iterations have, or raise `RaggedIterations`."""
    if np.ptp(sizes):
        raise RaggedIterations(sizes)
    return int(sizes[0])


@dataclass(frozen=True, eq=False)
class Selection:
    """What some indexes select from a container, and the kind of that part.

    `positions` are flat positions in the container, of shape (iterations, *shape).
    """

    positions: Array
    kind: str

    @property
    def shape(self) -> Shape:
        """The shape of the selected part within one iteration."""
        return self.positions.shape[1:]


def select(shape: Shape, kind: str, indexes: Sequence[Array | None]) -> Selection:
    """Return what Stan's indexes, which count from 1, select from a container of this shape and kind.

    An index of shape (iterations,) picks one entry and drops its axis. One of shape (iterations, n)
    picks n entries. None, or no index at all, keeps the whole axis.
    """
    if len(indexes) > len(shape):
        raise NotRead("there are too many indexes")
    padded = [*indexes, *[None] * (len(shape) - len(indexes))]
    explicit = [
        np.arange(1, size + 1)[None] if index is None else index
        for index, size in zip(padded, shape, strict=True)
    ]
    n_iterations = max(map(len, explicit), default=1)
    require_within_limit(n_iterations * math.prod(math.prod(index.shape[1:]) for index in explicit))

    positions = np.zeros(1, int)
    for index, size in zip(explicit, shape, strict=True):
        if index.size and (index.min() < 1 or index.max() > size):
            wrong = index.min() if index.min() < 1 else index.max()
            raise NotRead(f"the index {wrong} lies outside 1:{size}")
        aligned = index.reshape((len(index), *[1] * (positions.ndim - 1), *index.shape[1:]))
        if index.ndim > 1:
            positions = positions[..., None]
        positions = positions * size + aligned - 1

    is_kept = [index.ndim > 1 for index in explicit]
    if kind == "matrix":
        kind = _PARTS_OF_A_MATRIX[is_kept[-2], is_kept[-1]]
    elif RANKS[kind] and not is_kept[-1]:
        kind = "real"
    return Selection(positions, kind)


def indexed(value: Value, indexes: Sequence[Array | None]) -> Value:
    """Return the part of a value that some indexes select. They are as for `select`."""
    selection = select(value.shape, value.kind, indexes)
    rows = value.nodes.reshape(len(value.nodes), math.prod(value.shape))
    iterations = np.arange(len(rows)).reshape(-1, *[1] * len(selection.shape))
    return Value(rows[iterations, selection.positions], selection.kind)
