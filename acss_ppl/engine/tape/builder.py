"""Builds nodes, merging equal ones, folding constants and simplifying as it goes.

The rewrites keep a few normal forms, so that derivatives stay short and binding θ removes much:

    c₁ · (c₂ · a) = (c₁c₂) · a               a constant factor comes first, and moves outwards
    c₁ · a + c₂ · a = (c₁ + c₂) · a
    switch(t, a, 0) · b = switch(t, a · b, 0)
    f(broadcast(a)) = broadcast(f(a))        an elementwise step runs on the smallest shape
"""

from __future__ import annotations

import hashlib
import math
from collections.abc import Sequence
from typing import Any
from weakref import WeakValueDictionary

import numpy as np

from acss_ppl.base.arrays import Array
from acss_ppl.engine.tape.nodes import ELEMENTWISE, Node, Shape, step_of

_FEWEST_SHARED = 100_000
"""From this many entries on, equal arrays share one copy."""
_shared: WeakValueDictionary[Any, Array] = WeakValueDictionary()


def _fingerprint(array: Array) -> Any:
    """Return a key that is equal for equal constants. A large array is known by its hash."""
    data = array.tobytes()
    return array.shape, array.dtype.kind, data if len(data) <= 256 else hashlib.sha1(data).digest()


def private_copy(value: Any) -> Array:
    """Return a copy of an array for a tape to keep, since the original may be the user's own.

    All tapes share one copy of a long one.
    """
    array = np.array(value)
    if array.size < _FEWEST_SHARED:
        return array
    return _shared.setdefault((_fingerprint(array), array.dtype, array.strides), array)


def _equals(node: Node, value: float) -> bool:
    return node.is_constant and node.size == 1 and node.attr.item() == value


class Builder:
    """Makes nodes. Asked twice for the same computation, one builder returns the same node."""

    def __init__(self) -> None:
        self._known: dict[Any, Node] = {}

    def constant(self, value: Any) -> Node:
        """Return the node of a known array, held as floats unless it is boolean."""
        array = np.asarray(value)
        if array.dtype.kind != "b":
            array = array.astype(float, copy=False)
        key = _fingerprint(array)
        if key not in self._known:
            self._known[key] = Node("constant", (), array.shape, array, frozenset())
        return self._known[key]

    def input(self, name: str, shape: Shape) -> Node:
        """Return the node of the input `name`. Its `shape` has no batch axes."""
        return self._known.setdefault(name, Node("input", (), shape, name, frozenset([name])))

    def node(self, op: str, args: Sequence[Node], shape: Shape, attr: Any = None) -> Node:
        """Return this step with no simplification, or its value if its arguments are constants."""
        key = (op, tuple(args), shape, _fingerprint(attr) if isinstance(attr, np.ndarray) else attr)
        if key not in self._known:
            inputs = frozenset[str]().union(*(arg.inputs for arg in args))
            node = Node(op, tuple(args), shape, attr, inputs)
            if not inputs:
                node = self.constant(step_of(node)(*(arg.attr for arg in args)))
            self._known[key] = node
        return self._known[key]

    def rebuild(self, node: Node, args: Sequence[Node]) -> Node:
        """Return the step of `node` on new arguments, simplified afresh."""
        if node.op in ELEMENTWISE:
            return self.broadcast(self.elementwise(node.op, *args), node.shape)
        if node.op == "reshape":
            return self.reshape(args[0], node.shape)
        if node.op == "broadcast":
            return self.broadcast(args[0], node.shape)
        if node.op == "sum":
            return self.sum(args[0], node.attr)
        if node.op == "matmul":
            return self.matmul(*args)
        if node.op == "gather":
            return self.gather(args[0], node.attr)
        if node.op in ("take", "put") and args[1].is_constant:
            places = args[1].attr
            size = args[0].size if node.op == "take" else node.size
            is_inside = np.all((places >= 0) & (places < size))
            if is_inside and node.op == "take":
                return self.gather(args[0], places)
            if is_inside:
                return self.scatter(args[0], places, node.shape)
        return self.node(node.op, args, node.shape, node.attr)

    def reshape(self, a: Node, shape: Shape) -> Node:
        """Return the entries of `a`, in row-major order, in this shape."""
        if a.op == "reshape":
            a = a.args[0]
        if a.op == "broadcast" and a.args[0].size == 1:
            return self.broadcast(self.reshape(a.args[0], ()), shape)
        return a if a.shape == shape else self.node("reshape", [a], shape)

    def flat(self, a: Node) -> Node:
        """Return `a` as a vector."""
        return self.reshape(a, (a.size,))

    def _with_rank(self, a: Node, rank: int) -> Node:
        """Give a node leading axes of length one, up to `rank` axes."""
        return self.reshape(a, (1,) * (rank - len(a.shape)) + a.shape)

    def broadcast(self, a: Node, shape: Shape) -> Node:
        """Return `a` broadcast to `shape`, as NumPy would."""
        if a.shape == shape:
            return a
        a = self._with_rank(a.args[0] if a.op == "broadcast" else a, len(shape))
        return a if a.shape == shape else self.node("broadcast", [a], shape)

    def transpose(self, a: Node, order: Sequence[int]) -> Node:
        """Return `a` with its axes in this order."""
        shape = tuple(a.shape[axis] for axis in order)
        long_axes = [axis for axis in order if a.shape[axis] != 1]
        if long_axes == sorted(long_axes):
            return self.reshape(a, shape)
        if a.op == "transpose":
            return self.transpose(a.args[0], [a.attr[axis] for axis in order])
        return self.node("transpose", [a], shape, tuple(order))

    def swap_last_axes(self, a: Node) -> Node:
        """Return the transpose of each matrix in `a`."""
        rank = len(a.shape)
        return self.transpose(a, [*range(rank - 2), rank - 1, rank - 2])

    def gather(self, a: Node, index: Array) -> Node:
        """Return the entries of the flattened `a` at `index`, in the shape of `index`."""
        picked = self.flat(a)
        places = index.ravel().astype(np.intp)
        if picked.op == "gather":
            places = picked.attr[places]
            picked = picked.args[0]
        if not np.array_equal(places, np.arange(picked.size)):
            picked = self.node("gather", [picked], places.shape, places)
        return self.reshape(picked, index.shape)

    def scatter(self, a: Node, index: Array, shape: Shape) -> Node:
        """Return zeros of `shape`, with each entry of `a` added at its flat `index`."""
        placed = self.flat(self.broadcast(a, index.shape))
        places = index.ravel().astype(np.intp)
        if not np.array_equal(places, np.arange(math.prod(shape))):
            placed = self.node("scatter", [placed], (math.prod(shape),), places)
        return self.reshape(placed, shape)

    def concat(self, parts: Sequence[Node]) -> Node:
        """Return the flattened `parts`, joined into one vector."""
        flat = [self.flat(part) for part in parts]
        if len(flat) == 1:
            return flat[0]
        return self.node("concat", flat, (sum(part.size for part in flat),))

    def reduce(self, op: str, a: Node, axes: Sequence[int]) -> Node:
        """Return the reduction `op`, one of `REDUCTIONS`, of `a` along `axes`."""
        shape = tuple(size for axis, size in enumerate(a.shape) if axis not in axes)
        if all(a.shape[axis] == 1 for axis in axes):
            return self.reshape(a, shape)
        return self.node(op, [a], shape, tuple(sorted(axes)))

    def sum(self, a: Node, axes: Sequence[int]) -> Node:
        """Return the sum of `a` along `axes`. A total with constant weights becomes a dot product."""
        weights, base = self._split_scale(a)
        if weights.size == a.size == base.size > 1 and len(axes) == len(a.shape):
            row = self.reshape(base, (1, a.size))
            column = self.constant(weights.reshape(-1, 1))
            return self.reshape(self.matmul(row, column), ())
        if weights.size == 1 and base is not a:
            return self._scaled(weights.reshape(()), self.reduce("sum", base, axes))
        return self.reduce("sum", a, axes)

    def matmul(self, a: Node, b: Node) -> Node:
        """Return the matrix product. A stack times one matrix becomes a single larger product."""
        rank = max(len(a.shape), len(b.shape))
        a = self._with_rank(a, rank)
        b = self._with_rank(b, rank)
        rows, inner = a.shape[-2:]
        columns = b.shape[-1]
        shape = (*np.broadcast_shapes(a.shape[:-2], b.shape[:-2]), rows, columns)
        if any(side.is_constant and not side.attr.any() for side in (a, b)):
            return self.broadcast(self.constant(0.0), shape)
        if inner == 1:
            return self.elementwise("mul", a, b)
        if rank > 2 and b.size == inner * columns:
            stacked = self.reshape(a, (a.size // inner, inner))
            return self.reshape(self.matmul(stacked, self.reshape(b, (inner, columns))), shape)
        if rank > 2 and a.size == rows * inner:
            return self.swap_last_axes(self.matmul(self.swap_last_axes(b), self.swap_last_axes(a)))
        return self.node("matmul", [a, b], shape)

    def times(self, matrix: Array, a: Node) -> Node:
        """Return a constant matrix times the flattened `a`."""
        diagonal = np.diagonal(matrix)
        is_square = matrix.shape == (a.size, a.size)
        if is_square and np.count_nonzero(matrix) == np.count_nonzero(diagonal):
            return self._scaled(diagonal, self.flat(a))
        return self.flat(self.matmul(self.constant(matrix), self.reshape(a, (a.size, 1))))

    def elementwise(self, op: str, *args: Node) -> Node:
        """Return `op`, one of `ELEMENTWISE`, computed on the smallest shape and then broadcast."""
        shape = np.broadcast_shapes(*(arg.shape for arg in args))
        small = [self._with_rank(self._compact(arg), len(shape)) for arg in args]
        simpler = self._simplify(op, small) if any(arg.inputs for arg in small) else None
        return self.broadcast(simpler or self._plain(op, small), shape)

    def _plain(self, op: str, args: Sequence[Node]) -> Node:
        """Add an elementwise step with no attempt to simplify it as `elementwise` does."""
        return self.node(op, args, np.broadcast_shapes(*(arg.shape for arg in args)))

    def _compact(self, a: Node) -> Node:
        """Return `a` without its broadcasting, or one entry of a constant whose entries are equal."""
        if a.op == "broadcast":
            return a.args[0]
        if a.is_constant and a.size > 1:
            first = a.attr.flat[0]
            if a.attr.flat[-1] == first and (a.attr == first).all():
                return self.constant(first)
        return a

    def _simplify(self, op: str, args: list[Node]) -> Node | None:
        """Return a simpler node for an elementwise step, or None if there is none."""
        if op == "switch":
            condition, if_true, if_false = args
            if condition.is_constant and condition.size == 1:
                return if_true if condition.attr.item() else if_false
            are_zero = _equals(if_true, 0) and _equals(if_false, 0)  # One may be minus zero.
            return if_true if if_true is if_false or are_zero else None
        if op in ("and", "or"):
            for fixed, other in (args, args[::-1]):
                if fixed.is_constant and fixed.size == 1:
                    return other if bool(fixed.attr.item()) == (op == "and") else fixed
        if (op, args[0].op) in (("log", "exp"), ("log1mexp", "log1mexp")):
            return args[0].args[0]
        if op == "pow":
            return self._power(*args)
        if op in ("mul", "truediv"):
            return self._product(op, *args)
        if op in ("add", "sub"):
            return self._total(op, *args)
        return None

    def _power(self, base: Node, exponent: Node) -> Node | None:
        """Return a small constant power as products and roots, which are far quicker."""
        if not (exponent.is_constant and exponent.size == 1):
            return None
        power = exponent.attr.item()
        if power in (0, 1):
            return base if power else self.constant(1.0)
        if power in (0.5, 2):
            return self.elementwise("sqr" if power == 2 else "sqrt", base)
        if power in (3, 4):
            return self.elementwise("mul", base, self._raised(base, power - 1))
        if power in (-0.5, -1, -2, -3):
            return self.elementwise("truediv", self.constant(1.0), self._raised(base, -power))
        return None

    def _raised(self, base: Node, power: float) -> Node:
        return self.elementwise("pow", base, self.constant(power))

    def _split_scale(self, a: Node) -> tuple[Array, Node]:
        """Return c and b with `a` = c · b, for a constant c that may be one."""
        if a.op == "mul" and a.args[0].is_constant:
            return a.args[0].attr, a.args[1]
        return np.ones(()), a

    def _scaled(self, scale: Array, a: Node) -> Node:
        return self.elementwise("mul", self.constant(scale), a)

    def _product(self, op: str, a: Node, b: Node) -> Node | None:
        """Simplify a · b or a / b."""
        if op == "mul" and b.is_constant:
            a, b = b, a
        if _equals(a, 0):
            return a
        if op == "mul" and _equals(a, 1):
            return b
        # A derivative through a switch is zero off its branch, even where the branch is infinite.
        for arg, other in [(a, b), (b, a)] if op == "mul" else [(a, b)]:
            if arg.op == "switch" and (_equals(arg.args[1], 0) or _equals(arg.args[2], 0)):
                branches = [
                    branch if _equals(branch, 0) else self.elementwise(op, branch, other)
                    for branch in arg.args[1:]
                ]
                return self.elementwise("switch", arg.args[0], *branches)
        if op == "truediv" and b.is_constant:
            return self._scaled(1 / b.attr, a)
        scale_a, base_a = self._split_scale(a)
        scale_b, base_b = self._split_scale(b)
        if base_a is a and base_b is b:
            return self.elementwise("sqr", a) if op == "mul" and a is b else self._plain(op, [a, b])
        if op == "mul" and a.is_constant:
            return self._scaled(a.attr * scale_b, base_b)
        return self._scaled(ELEMENTWISE[op](scale_a, scale_b), self.elementwise(op, base_a, base_b))

    def _total(self, op: str, a: Node, b: Node) -> Node | None:
        """Simplify a + b or a − b."""
        if _equals(b, 0):
            return a
        if _equals(a, 0):
            return b if op == "add" else self._scaled(-np.ones(()), b)
        scale_a, base_a = self._split_scale(a)
        scale_b, base_b = self._split_scale(b)
        if base_a is base_b:
            return self._scaled(ELEMENTWISE[op](scale_a, scale_b), base_a)
        if a.op == b.op == "switch" and a.args[0] is b.args[0]:
            pairs = zip(a.args[1:], b.args[1:], strict=True)
            return self.elementwise("switch", a.args[0], *(self.elementwise(op, *p) for p in pairs))
        return None
