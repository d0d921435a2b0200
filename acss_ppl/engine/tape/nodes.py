"""The expression node, and how each primitive runs on NumPy.

A node's `shape` leaves out batch axes. At run time a value has the shape (*batch, *shape) for any
leading axes, so every primitive counts its own axes from the right. Values are floats or booleans.

    op                    computes                                            attr
    constant, input       nothing                                             the array; the name
    ELEMENTWISE, map      a function of each entry                            for map, an `Opaque`
    reshape, broadcast    the same entries in the node's shape
    transpose             the axes in another order                           that order
    gather, scatter       a[index]; zeros with out[index] += a                the flat index
    take, put             the same, with an index that is itself a node
    concat                flat vectors, joined
    REDUCTIONS, cumsum    along some axes; along the last                     for a reduction, its axes
    matmul, cholesky,     on the last two axes
    invert_lower
    opaque                anything else                                       an `Opaque`
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from scipy import linalg, sparse, special

from acss_ppl.base.arrays import Array, cholesky_or_nan

Shape = tuple[int, ...]
Step = Callable[..., Array]


@dataclass(frozen=True, eq=False, slots=True)
class Node:
    """One step of a computation. Nodes compare by identity, and a `Builder` merges equal ones."""

    op: str
    args: tuple[Node, ...]
    shape: Shape
    attr: Any
    inputs: frozenset[str]
    """Names of the inputs that this node depends on."""

    @property
    def size(self) -> int:
        """The number of entries, without batch axes."""
        return math.prod(self.shape)

    @property
    def is_constant(self) -> bool:
        """Whether the value is known, and held in `attr`."""
        return self.op == "constant"

    def __repr__(self) -> str:
        return f"Node({self.op}, {self.shape})"


@dataclass(frozen=True, eq=False)
class Opaque:
    """An operation with no primitive: `run` takes and returns batched arrays."""

    name: str
    run: Step
    is_stepwise: bool = False
    """Whether its value jumps, as rounding and ranking do."""
    batch_rank: int = 0
    """So many leading axes of its own shape are computed item by item."""
    is_batched: bool = True
    """If not, Python calls it once for each data set."""
    inner_steps: int = 0
    """Of a loop: its body's, times its length."""


def in_order(outputs: Iterable[Node]) -> list[Node]:
    """Return `outputs` and all their ancestors, each after its arguments."""
    done: dict[Node, None] = {}
    stack = [(node, False) for node in outputs]
    while stack:
        node, expanded = stack.pop()
        if expanded:
            done[node] = None
        elif node not in done:
            stack.append((node, True))
            stack.extend((arg, False) for arg in node.args)
    return list(done)


def _trigamma(x: Array) -> Array:
    return special.zeta(2.0, x)


def _softplus(x: Array) -> Array:
    return np.maximum(x, 0) + np.log1p(np.exp(-np.abs(x)))


def _log1mexp(x: Array) -> Array:
    return np.where(x < -math.log(2), np.log1p(-np.exp(x)), np.log(-np.expm1(x)))


_WORTH_A_LOOK = 2000
"""From so many numbers on, looking for a shortcut costs far less than the step."""


def _switch(condition: Array, if_true: Array, if_false: Array) -> Array:
    """Return `np.where`, with a shortcut for a condition that holds everywhere or nowhere.

    Most do, since they only guard the support.
    """
    if max(condition.size, if_true.size, if_false.size) >= _WORTH_A_LOOK:
        always_holds = condition.all()
        if (always_holds or not condition.any()) and if_true.dtype == if_false.dtype:
            picked = if_true if always_holds else if_false
            shape = np.broadcast_shapes(condition.shape, if_true.shape, if_false.shape)
            return picked if picked.shape == shape else np.broadcast_to(picked, shape)
    return np.where(condition, if_true, if_false)


ELEMENTWISE: dict[str, Step] = {
    "add": np.add, "sub": np.subtract, "mul": np.multiply, "truediv": np.divide,
    "pow": np.float_power, "sqr": np.square, "sqrt": np.sqrt, "abs": np.abs, "sign": np.sign,
    "exp": np.exp, "expm1": np.expm1, "log": np.log, "log1p": np.log1p, "log1mexp": _log1mexp,
    "sigmoid": special.expit, "softplus": _softplus,
    "gammaln": special.gammaln, "gamma": special.gamma, "psi": special.psi, "trigamma": _trigamma,
    "erf": special.erf, "erfc": special.erfc, "erfcx": special.erfcx,
    "sin": np.sin, "cos": np.cos, "tanh": np.tanh, "sinh": np.sinh, "cosh": np.cosh,
    "arctan": np.arctan, "arcsinh": np.arcsinh,
    "maximum": np.maximum, "minimum": np.minimum, "switch": _switch,
    "lt": np.less, "le": np.less_equal, "gt": np.greater, "ge": np.greater_equal,
    "eq": np.equal, "neq": np.not_equal, "isnan": np.isnan, "isinf": np.isinf,
    "and": np.logical_and, "or": np.logical_or, "invert": np.logical_not,
    "trunc": np.trunc, "float": lambda x: np.asarray(x, dtype=float),
}  # fmt: skip
REARRANGING = frozenset({"reshape", "broadcast", "transpose", "gather", "concat"})
COMPARISONS = frozenset({"lt", "le", "gt", "ge"})
REDUCTIONS: dict[str, np.ufunc] = {
    "sum": np.add, "prod": np.multiply, "max": np.maximum, "min": np.minimum,
    "all": np.logical_and, "any": np.logical_or,
}  # fmt: skip


def _reshaper(old: Shape, new: Shape) -> Step:
    rank = len(old)
    return lambda a: a.reshape(a.shape[: a.ndim - rank] + new)


def _broadcast(node: Node) -> Step:
    rank = len(node.shape)
    return lambda a: np.broadcast_to(a, a.shape[: a.ndim - rank] + node.shape)


def _transpose(node: Node) -> Step:
    def run(a: Array) -> Array:
        lead = a.ndim - len(node.shape)
        return a.transpose(*range(lead), *(lead + axis for axis in node.attr))

    return run


def _as_slice(index: Array) -> slice | Array:
    """Return consecutive positions as a slice, which NumPy takes without a copy; others unchanged."""
    if index.size and np.array_equal(index, np.arange(index[0], index[0] + index.size)):
        return slice(int(index[0]), int(index[0]) + index.size)
    return index


def _gather(node: Node) -> Step:
    """Return the step that takes the entries `node.attr` from its argument's last axis."""
    index = _as_slice(node.attr)
    if isinstance(index, slice):
        return lambda a: a[..., index]
    return lambda a: np.take(a, index, axis=-1)


def scatter_matrix(index: Array, size: int) -> sparse.csr_array:
    """Return the sparse matrix that adds entry k of a vector to place `index[k]` of `size` zeros."""
    entries = (np.ones(index.size), (index, np.arange(index.size)))
    return sparse.csr_array(entries, shape=(size, index.size))


def _scatter(node: Node) -> Step:
    """Return the step that adds entry i of its argument to position `node.attr[i]` of a vector of zeros.

    It acts on the last axis. Distinct positions need only an assignment.
    """
    places = node.attr
    size = node.size
    if np.unique(places).size == places.size:
        index = _as_slice(places)

        def assign(a: Array) -> Array:
            out = np.zeros((*a.shape[:-1], size))
            out[..., index] = a
            return out

        return assign
    matrix = scatter_matrix(places, size)

    def accumulate(a: Array) -> Array:
        if a.ndim == 1:
            return np.bincount(places, a, size)
        return (matrix @ a.reshape(-1, places.size).T).T.reshape(*a.shape[:-1], size)

    return accumulate


def _concat(*parts: Array) -> Array:
    if len({part.shape[:-1] for part in parts}) > 1:
        lead = np.broadcast_shapes(*(part.shape[:-1] for part in parts))
        parts = tuple(np.broadcast_to(part, lead + part.shape[-1:]) for part in parts)
    return np.concatenate(parts, axis=-1)


def _reduce(node: Node) -> Step:
    """Return the step that reduces over the axes `node.attr`, counted from the end to allow batch axes."""
    ufunc = REDUCTIONS[node.op]
    rank = len(node.args[0].shape)
    axes = tuple(axis - rank for axis in node.attr)
    length = node.args[0].shape[-1]
    if axes == (-1,) and 1 < length <= 4:
        # NumPy reduces a short last axis many times slower than it combines slices.
        def over_slices(a: Array) -> Array:
            out = a[..., 0]
            for k in range(1, length):
                out = ufunc(out, a[..., k])
            return out

        return over_slices
    return lambda a: ufunc.reduce(a, axis=axes)


def _matmul(node: Node) -> Step:
    """Return the step for a matrix product over any leading batch axes."""
    left, right = node.args
    # With one side constant, a whole batch is a single matrix product.
    if len(node.shape) == 2 and right.is_constant:
        return lambda a, b: (a.reshape(-1, b.shape[0]) @ b).reshape(*a.shape[:-1], b.shape[1])
    if len(node.shape) == 2 and left.is_constant and node.shape[1] == 1:
        return lambda a, b: (b.reshape(-1, a.shape[1]) @ a.T).reshape(*b.shape[:-2], -1, 1)
    return np.matmul


def _invert_lower(matrices: Array) -> Array:
    """Return the inverses of lower triangular matrices: small ones by substitution, all at once."""
    size = matrices.shape[-1]
    if size <= 4:
        out = np.zeros(matrices.shape)
        for i in range(size):
            known = (matrices[..., i, :i, None] * out[..., :i, :]).sum(axis=-2)
            out[..., i, :] = (np.eye(size)[i] - known) / matrices[..., i, i, None]
        return out
    out = np.empty(matrices.shape)
    for index in np.ndindex(matrices.shape[:-2]):
        inverse, singular = linalg.lapack.dtrtri(np.tril(matrices[index]), lower=1)
        out[index] = np.nan if singular else inverse
    return out


def _take(values: Array, places: Array) -> Array:
    """Return the entries of flat `values` at flat `places`, both batched; NaN for a place out of range."""
    size = values.shape[-1]
    is_inside = (places >= 0) & (places < size)
    are_all_inside = is_inside.all()
    index = (places if are_all_inside else np.where(is_inside, places, 0)).astype(np.intp)
    if values.ndim > 1:
        index = index + size * np.arange(values.size // size).reshape(*values.shape[:-1], 1)
    picked = values.take(index)
    return picked if are_all_inside else np.where(is_inside, picked, np.nan)


def _put(values: Array, places: Array, size: int) -> Array:
    """Return zeros of length `size`, with each of `values` added at its place. Both are batched."""
    values, places = np.broadcast_arrays(values, places.clip(0, size - 1).astype(np.intp))
    count = values.size // values.shape[-1]
    offsets = size * np.arange(count).reshape(*values.shape[:-1], 1)
    totals = np.bincount((places + offsets).ravel(), values.ravel(), count * size)
    return totals.reshape(*values.shape[:-1], size)


_STEPS: dict[str, Callable[[Node], Step]] = {
    "reshape": lambda node: _reshaper(node.args[0].shape, node.shape),
    "broadcast": _broadcast,
    "transpose": _transpose,
    "gather": _gather,
    "scatter": _scatter,
    "concat": lambda node: _concat,
    "take": lambda node: _take,
    "put": lambda node: partial(_put, size=node.size),
    "cumsum": lambda node: partial(np.cumsum, axis=-1),
    "matmul": _matmul,
    "cholesky": lambda node: cholesky_or_nan,
    "invert_lower": lambda node: _invert_lower,
    "map": lambda node: node.attr.run,
    "opaque": lambda node: node.attr.run,
    **dict.fromkeys(REDUCTIONS, _reduce),
}


def step_of(node: Node) -> Step:
    """Return the NumPy function that computes `node` from its arguments' values."""
    return ELEMENTWISE.get(node.op) or _STEPS[node.op](node)
