"""Stan's built-in functions, other than its distributions, in terms of the primitive operations.

The functions come in groups. Each group is a `match` on the name and the arguments, and returns
None for a function that is not one of its own. To add a function, add a case to its group.

A `Value`'s `nodes` have shape (iterations, *shape), and its `flat` has shape (iterations, entries), with
a matrix by columns. Its `kind` is Stan's plain type; an array has that of its elements. `ZERO` and `ONE`
are the nodes of those numbers. `calc.size` and `calc.integers` return numbers, and raise `NotRead` unless
the data alone decide them.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial

import numpy as np

from acss_ppl.base.arrays import Array
from acss_ppl.stan.nodes import ONE, ZERO, require_within_limit
from acss_ppl.stan.operations import ELEMENTWISE
from acss_ppl.stan.text import NotRead
from acss_ppl.stan.values import (
    RANKS,
    Calculator,
    Value,
    broadcast_nodes,
    concatenate_nodes,
    indexed,
    promoted_kind,
    transposed,
)

_CONSTANTS = {
    "pi": math.pi, "e": math.e, "sqrt2": math.sqrt(2), "log2": math.log(2), "log10": math.log(10),
    "not_a_number": math.nan, "positive_infinity": math.inf, "negative_infinity": -math.inf,
    "machine_precision": 2.0**-52,
}  # fmt: skip
_SYNONYMS = {
    "fabs": "abs", "multiply_log": "lmultiply", "subtract": "sub", "minus": "neg",
    "elt_multiply": "mul", "elt_divide": "div", "std_normal_qf": "inv_Phi",
    "cov_exp_quad": "gp_exp_quad_cov", "inverse_spd": "inverse", "cholesky_decompose": "cholesky",
    "binomial_coefficient_log": "lchoose", "mdivide_left_spd": "mdivide_left",
    "mdivide_right_spd": "mdivide_right", "log_determinant_spd": "log_determinant",
    "quad_form_sym": "quad_form",
}  # fmt: skip
_KEEP_INTEGERS = ("abs", "add", "sub", "neg", "mul")
_EMPTY_REDUCTIONS = {"prod": 1, "min": math.inf, "max": -math.inf, "log_sum_exp": -math.inf}
"""The result for a container with no entries. That of a mean or a variance is NaN."""
_MATERN_ORDERS = {"exponential": 1, "matern32": 3, "matern52": 5}
"""Twice the smoothness ν of each Matérn kernel."""

Group = Callable[[Calculator, str, list[Value]], Value | None]


def call(calc: Calculator, name: str, arguments: list[Value]) -> Value:
    """Return the result of one of Stan's functions, or raise `NotRead` if it is not known here."""
    if not arguments and name in _CONSTANTS:
        return calc.number(_CONSTANTS[name])
    name = _SYNONYMS.get(name, name)
    groups: list[Group] = [
        _elementwise,
        _reduction,
        _size,
        _reshaping,
        _slicing,
        _constructor,
        _linear_algebra,
        _covariance_kernel,
    ]
    for group in groups:
        result = group(calc, name, arguments)
        if result is not None:
            return result
    raise NotRead(f"the function {name} is not read")


def _elementwise(calc: Calculator, name: str, arguments: list[Value]) -> Value | None:
    """Record a call of Stan's function `name` if it acts entry by entry; else return None."""
    op = calc.elementwise
    if name in ELEMENTWISE and arguments:
        if name.startswith("is_"):
            return op(name, *arguments, kind="int")
        if name not in _KEEP_INTEGERS:
            arguments = [value.real() for value in arguments]
        return op(name, *arguments)
    match name, arguments:
        case "min" | "max", [a, b]:
            return op(f"f{name}", a, b)
        case "log_sum_exp", [a, b]:
            return op("log_add_exp", a, b).real()
        case "log_diff_exp", [a, b]:
            return op("add", a, op("log1m_exp", op("sub", b, a))).real()
        case "log_inv_logit_diff", [a, b]:
            return op("log", op("sub", op("inv_logit", a), op("inv_logit", b))).real()
        case "log_mix", [weight, a, b]:
            first = op("add", op("log", weight), a)
            second = op("add", op("log1m", weight), b)
            return op("log_add_exp", first, second)
        case "log_mix", [weights, terms] if len(terms.shape) == 1:
            return call(calc, "log_sum_exp", [op("add", op("log", weights), terms)])
        case "log_mix", [weights, terms] if len(terms.shape) == 2:  # The sum over an array's rows.
            weighted = calc.dag.apply("add", op("log", weights).nodes[:, None], terms.nodes)
            return Value(calc.total(calc.dag.apply("log_sum_exp", weighted)), "real")
        case "lbeta", [a, b]:
            numerator = op("add", op("lgamma", a), op("lgamma", b))
            return op("sub", numerator, op("lgamma", op("add", a, b))).real()
        case "lchoose", [n, k]:
            numerator, *denominator = (
                op("lgamma", op("add", x, calc.number(1))) for x in (n, k, op("sub", n, k))
            )
            return op("sub", numerator, op("add", *denominator)).real()
        case "choose", [_, _]:
            return op("round", op("exp", call(calc, "lchoose", arguments)), kind="int")
        case "Phi_approx", [x]:  # Stan defines it as inv_logit(0.07056 x³ + 1.5976 x).
            slope = op("add", op("mul", calc.number(0.07056), op("square", x)), calc.number(1.5976))
            return op("inv_logit", op("mul", slope, x))
        case "fma", [a, b, shift]:
            return op("add", op("mul", a, b), shift).real()
        case "hypot", [a, b]:
            return op("sqrt", op("add", op("square", a), op("square", b))).real()
        case "fdim", [a, b]:
            return op("fmax", op("sub", a, b), calc.number(0))
        case "step", [x]:
            return op("ge", x, calc.number(0))
        case "to_int", [x]:
            return op("trunc", x, kind="int")
        case "multiply" | "divide", [a, b]:
            return calc.binary("*" if name == "multiply" else "/", a, b)
    return None


def _reduction(calc: Calculator, name: str, arguments: list[Value]) -> Value | None:
    """Sums, products and other functions of a whole container."""
    match name, arguments:
        case "sum", [x]:
            return Value(calc.total(x.flat), "int" if x.kind == "int" else "real")
        case "prod" | "min" | "max" | "mean" | "variance" | "log_sum_exp", [x]:
            kind = "int" if x.kind == "int" and name in ("prod", "min", "max") else "real"
            if x.flat.shape[1]:
                return Value(calc.dag.apply(name, x.flat), kind)
            return calc.number(_EMPTY_REDUCTIONS.get(name, math.nan), kind)
        case "sd", [_]:
            return calc.elementwise("sqrt", call(calc, "variance", arguments))
        case "dot_product", [a, b]:
            return Value(calc.inner(a.flat, b.flat), "real")
        case "dot_self" | "rows_dot_self" | "columns_dot_self", [x]:
            return call(calc, name.replace("self", "product"), [x, x])
        case "rows_dot_product", [a, b]:
            return Value(calc.inner(_as_matrix(a), _as_matrix(b)), "vector")
        case "columns_dot_product", [a, b]:
            return Value(calc.inner(_as_matrix(a).mT, _as_matrix(b).mT), "row_vector")
        case "squared_distance", [a, b]:
            differences = calc.dag.apply("sub", a.flat, b.flat)
            return Value(calc.inner(differences, differences), "real")
        case "cumulative_sum" | "softmax" | "sort_asc", [x]:
            return Value(calc.dag.apply(name, x.nodes), x.kind) if x.nodes.size else x
        case "sort_desc", [_]:
            return call(calc, "reverse", [call(calc, "sort_asc", arguments)])
        case "log_softmax", [x]:
            return calc.elementwise("sub", x, call(calc, "log_sum_exp", arguments))
    return None


def _size(calc: Calculator, name: str, arguments: list[Value]) -> Value | None:
    """Return `rows`, `cols`, `size`, `num_elements` or `dims` as known integers; None for any
    other `name`.
    """
    match name, arguments:
        case "rows" | "cols", [x]:
            return calc.number(_as_matrix(x).shape[1 if name == "rows" else 2], "int")
        case "size", [x] if x.array_rank:
            return calc.number(x.shape[0], "int")
        case "size" | "num_elements", [x]:
            return calc.number(math.prod(x.shape), "int")
        case "dims", [x]:
            return Value(calc.dag.constants(np.array([x.shape])), "int")
    return None


def _reshaping(calc: Calculator, name: str, arguments: list[Value]) -> Value | None:
    """Functions that rearrange or join containers, and so make no new nodes."""
    match name, arguments:
        case "transpose", [x]:
            return transposed(x)
        case "to_vector" | "to_row_vector", [x]:
            return Value(x.flat, name.removeprefix("to_"))
        case "to_array_1d", [x]:
            return Value(x.flat, "int" if x.kind == "int" else "real")
        case "to_array_2d" | "to_matrix", [x]:
            return Value(_as_matrix(x), "matrix" if name == "to_matrix" else "real")
        case "to_matrix", [x, rows, columns, *by_column]:
            m = calc.size(rows)
            n = calc.size(columns)
            if m * n != x.flat.shape[1]:
                raise NotRead(f"{x.flat.shape[1]} numbers do not fill {m} rows and {n} columns")
            if by_column and not calc.size(by_column[0]):
                return Value(x.flat.reshape(len(x.flat), m, n), "matrix")
            return Value(x.flat.reshape(len(x.flat), n, m).mT, "matrix")
        case "reverse", [x]:
            return Value(x.nodes[:, ::-1], x.kind)
        case "append_array", [a, b]:
            return Value(concatenate_nodes([a.nodes, b.nodes], 1), promoted_kind(a, b))
        case "append_row" | "append_col", [a, b]:
            vector_kind = "vector" if name == "append_row" else "row_vector"
            if {a.kind, b.kind} <= {vector_kind, "real", "int"}:
                return Value(concatenate_nodes([a.flat, b.flat], 1), vector_kind)
            axis = 1 if name == "append_row" else 2
            return Value(concatenate_nodes([_as_matrix(a), _as_matrix(b)], axis), "matrix")
        case "diagonal", [x]:
            return Value(np.diagonal(x.nodes, axis1=1, axis2=2), "vector")
        case "diag_matrix", [x]:
            require_within_limit(x.shape[0] ** 2)
            return Value(np.where(np.eye(x.shape[0]), x.nodes[:, None], ZERO), "matrix")
        case "symmetrize_from_lower_tri", [x]:
            return Value(np.where(np.tri(x.shape[0]), x.nodes, x.nodes.mT), "matrix")
    return None


def _slicing(calc: Calculator, name: str, arguments: list[Value]) -> Value | None:
    """Return Stan's `head`, `tail`, `segment`, `row`, `col`, `sub_col` or `block`; None for any other."""

    def index(value: Value) -> Array:
        return calc.integers(value, "an index")

    def consecutive(first: Array, count: Value) -> Array:
        size = calc.size(count)
        require_within_limit(size)
        return first[:, None] + np.arange(size)

    match name, arguments:
        case "head", [x, n]:
            return indexed(x, [consecutive(np.ones(1, int), n)])
        case "tail", [x, n]:
            return indexed(x, [consecutive(x.shape[0] + 1 - index(n), n)])
        case "segment", [x, i, n]:
            return indexed(x, [consecutive(index(i), n)])
        case "row", [x, i]:
            return indexed(x, [index(i)])
        case "col", [x, j]:
            return indexed(x, [None, index(j)])
        case "sub_col", [x, i, j, n]:
            return indexed(x, [consecutive(index(i), n), index(j)])
        case "block", [x, i, j, m, n]:
            return indexed(x, [consecutive(index(i), m), consecutive(index(j), n)])
    return None


def _constructor(calc: Calculator, name: str, arguments: list[Value]) -> Value | None:
    """Functions that fill a new container, such as `rep_vector` and `linspaced_array`."""
    action, _, container = name.partition("_")
    kind = {"array": "real", "int_array": "int"}.get(container, container)
    match action, arguments:
        case "rep", [x, *sizes] if container == "array":
            nodes = x.nodes[:, *[None] * len(sizes)]
            return Value(broadcast_nodes(nodes, [*map(calc.size, sizes), *x.shape]), x.kind)
        case "rep", [x, n] if container == "matrix":
            count = calc.size(n)
            shape = (x.shape[0], count) if x.kind == "vector" else (count, x.shape[0])
            return Value(broadcast_nodes(_as_matrix(x), shape), "matrix")
        case "rep", [x, *sizes] if kind in RANKS:
            nodes = x.nodes[:, *[None] * len(sizes)]
            return Value(broadcast_nodes(nodes, [*map(calc.size, sizes)]), kind)
        case "zeros" | "ones", [n] if kind in RANKS:
            entry = ONE if action == "ones" else ZERO
            return Value(broadcast_nodes(entry[None], [calc.size(n)]), kind)
        case "identity", [n]:
            return call(calc, "diag_matrix", [call(calc, "ones_vector", [n])])
        case "uniform", [n] if container == "simplex":
            return call(calc, "rep_vector", [calc.elementwise("inv", n.real()), n])
        case "linspaced", [n, low, high] if kind in RANKS:
            return _linspaced(calc, calc.size(n), low, high, kind)
    return None


def _linspaced(calc: Calculator, size: int, low: Value, high: Value, kind: str) -> Value | None:
    """Return evenly spaced values. Integers are read only if they are consecutive."""
    op = calc.elementwise
    require_within_limit(size)
    if kind == "int" and size != calc.size(high) - calc.size(low) + 1:
        return None
    steps = Value(calc.dag.constants(np.arange(size)[None]), kind)
    spacing = op("div", op("sub", high, low), calc.number(max(size - 1, 1)))
    return op("add", low if size > 1 else high, op("mul", steps, spacing), kind=kind)


def _linear_algebra(calc: Calculator, name: str, arguments: list[Value]) -> Value | None:
    """Record a call of Stan's function `name` if it is a matrix product, factor or solve; else None."""
    apply = calc.dag.apply
    match name, arguments:
        case "cholesky" | "inverse", [x]:
            return Value(apply(name, x.nodes), "matrix")
        case "determinant", [x]:
            return Value(apply(name, x.nodes), "real")
        case "log_determinant", [_]:
            determinant = call(calc, "determinant", arguments)
            return calc.elementwise("log", calc.elementwise("abs", determinant))
        case "diag_pre_multiply", [v, x]:
            return Value(apply("mul", v.nodes[:, :, None], x.nodes), "matrix")
        case "diag_post_multiply", [x, v]:
            return Value(apply("mul", x.nodes, v.nodes[:, None]), "matrix")
        case "quad_form_diag", [x, v]:
            return call(calc, "diag_post_multiply", [call(calc, "diag_pre_multiply", [v, x]), v])
        case "quad_form", [x, b]:
            return calc.product(transposed(b), calc.product(x, b))
        case "crossprod", [x]:
            return calc.product(transposed(x), x)
        case "tcrossprod", [x]:
            return calc.product(x, transposed(x))
        case "multiply_lower_tri_self_transpose", [x]:
            return call(calc, "tcrossprod", [_lower_triangle(x)])
        case "add_diag", [x, addend]:
            nodes = addend.nodes[:, None] if addend.shape else addend.nodes[:, None, None]
            diagonal = np.where(np.eye(x.shape[0], x.shape[1]), nodes, ZERO)
            return calc.elementwise("add", x, Value(diagonal, "matrix"))
        case "mdivide_left" | "mdivide_left_tri_low", [a, b]:
            return calc.solve(_lower_triangle(a) if "tri" in name else a, b)
        case "mdivide_right" | "mdivide_right_tri_low", [b, a]:
            return calc.binary("/", b, _lower_triangle(a) if "tri" in name else a)
        case "csr_matrix_times_vector", [m, _, weights, columns, starts, b]:
            return _sparse_product(calc, calc.size(m), weights, columns, starts, b)
    return None


def _sparse_product(
    calc: Calculator, n_rows: int, weights: Value, columns: Value, starts: Value, vector: Value
) -> Value | None:
    """Return a matrix in compressed rows times a vector, unless that differs between iterations.

    `weights` are the nonzero entries, `columns` their columns, and `starts` the position at which each
    row begins; both count from 1. It returns None if the product differs.
    """
    rows = np.arange(n_rows).repeat(np.diff(calc.integers(starts, "an index")[0]))
    factors = indexed(vector, [calc.integers(columns, "an index")])
    products = calc.elementwise("mul", weights, factors).nodes
    if len(products) != 1:
        return None
    filled_rows, sums = calc.dag.sum_by_key(rows, products[0])
    result = np.full(n_rows, ZERO)
    result[filled_rows] = sums
    return Value(result[None], "vector")


def _covariance_kernel(calc: Calculator, name: str, arguments: list[Value]) -> Value | None:
    """The covariances σ² k(d / ℓ) of a Gaussian process, for distances d and one length scale ℓ."""
    kernel = name.removeprefix("gp_").removesuffix("_cov")
    if kernel != "exp_quad" and kernel not in _MATERN_ORDERS:
        return None
    if len(arguments) not in (3, 4) or arguments[-1].shape:
        return None
    # One set of points, or two. Each becomes an array of shape (iterations, points, coordinates).
    *point_sets, sigma, length = arguments
    left, right = (
        points.nodes if points.kind == "vector" else points.nodes[..., None]
        for points in (point_sets[0], point_sets[-1])
    )
    differences = calc.dag.apply("sub", left[:, :, None], right[:, None])
    squares = Value(calc.total(calc.dag.apply("square", differences)), "matrix")
    op = partial(calc.elementwise, kind="matrix")
    if kernel == "exp_quad":
        numerator = op("mul", calc.number(-0.5), squares)
        correlation = op("exp", op("div", numerator, calc.elementwise("square", length)))
    else:
        correlation = _matern(calc, _MATERN_ORDERS[kernel], squares, length)
    return op("mul", calc.elementwise("square", sigma), correlation)


def _matern(calc: Calculator, order: int, squares: Value, length: Value) -> Value:
    """Return exp(−r) times 1, 1 + r or 1 + r + r²/3, for r = √order × distance / length."""
    op = partial(calc.elementwise, kind="matrix")
    r = op("div", op("mul", calc.number(math.sqrt(order)), op("sqrt", squares)), length)
    decay = op("exp", op("neg", r))
    if order == 1:
        return decay
    polynomial = op("add", calc.number(1), r)
    if order == 5:
        polynomial = op("add", polynomial, op("div", op("square", r), calc.number(3)))
    return op("mul", polynomial, decay)


def _as_matrix(x: Value) -> Array:
    """Return the nodes with shape (iterations, rows, columns)."""
    if len(x.shape) == 2:
        return x.nodes
    if not x.shape:
        return x.nodes[:, None, None]
    return x.nodes[:, None] if x.kind == "row_vector" else x.nodes[..., None]


def _lower_triangle(x: Value) -> Value:
    return Value(np.where(np.tri(x.shape[0], x.shape[1]), x.nodes, ZERO), "matrix")
