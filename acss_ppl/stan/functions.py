"""Stan's built-in functions, other than its distributions."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial

import numpy as np

from acss_ppl.base.arrays import Array
from acss_ppl.stan.cells import ONE, ZERO, require_room
from acss_ppl.stan.operations import ELEMENTWISE
from acss_ppl.stan.text import NotRead
from acss_ppl.stan.values import (
    RANKS,
    Calculator,
    Value,
    entries,
    picked,
    side_by_side,
    spread_to,
    transposed,
    widest,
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
Builtin = Callable[..., Value | None]
"""It gives None for a function that is not one of its own."""


def call(c: Calculator, name: str, arguments: list[Value]) -> Value:
    if not arguments and name in _CONSTANTS:
        return c.number(_CONSTANTS[name])
    name = _SYNONYMS.get(name, name)
    groups: list[Builtin] = [
        _scalar,
        _reduction,
        _size,
        _reshaped,
        _part,
        _filled,
        _algebra,
        _kernel,
    ]
    for group in groups:
        if (found := group(c, name, arguments)) is not None:
            return found
    raise NotRead(f"the function {name} is not read")


def _scalar(c: Calculator, name: str, given: list[Value]) -> Value | None:
    f, one = c.each, c.number(1)
    if name in ELEMENTWISE and given:
        if name.startswith("is_"):
            return f(name, *given, kind="int")
        keeps_whole = name in ("abs", "add", "sub", "neg", "mul")
        return f(name, *(given if keeps_whole else [value.real() for value in given]))
    match name, given:
        case "min" | "max", [a, b]:
            return f(f"f{name}", a, b)
        case "log_sum_exp", [a, b]:
            return f("log_add_exp", a, b).real()
        case "log_diff_exp", [a, b]:
            return f("add", a, f("log1m_exp", f("sub", b, a))).real()
        case "log_inv_logit_diff", [a, b]:
            return f("log", f("sub", f("inv_logit", a), f("inv_logit", b))).real()
        case "log_mix", [share, a, b]:
            return f("log_add_exp", f("add", f("log", share), a), f("add", f("log1m", share), b))
        case "log_mix", [shares, terms] if len(terms.shape) == 1:
            return call(c, "log_sum_exp", [f("add", f("log", shares), terms)])
        case "log_mix", [shares, terms] if len(terms.shape) == 2:  # The sum over an array's rows.
            logs = c.cells.apply("add", f("log", shares).cells[:, None], terms.cells)
            return Value(c.total(c.cells.apply("log_sum_exp", logs)), "real")
        case "lbeta", [a, b]:
            parts = f("add", f("lgamma", a), f("lgamma", b))
            return f("sub", parts, f("lgamma", f("add", a, b))).real()
        case "lchoose", [n, k]:
            top, *rest = (f("lgamma", f("add", x, one)) for x in (n, k, f("sub", n, k)))
            return f("sub", top, f("add", *rest)).real()
        case "choose", [_, _]:
            return f("round", f("exp", call(c, "lchoose", given)), kind="int")
        case "Phi_approx", [x]:
            slope = f("add", f("mul", c.number(0.07056), f("square", x)), c.number(1.5976))
            return f("inv_logit", f("mul", slope, x))
        case "fma", [a, b, shift]:
            return f("add", f("mul", a, b), shift).real()
        case "hypot", [a, b]:
            return f("sqrt", f("add", f("square", a), f("square", b))).real()
        case "fdim", [a, b]:
            return f("fmax", f("sub", a, b), c.number(0))
        case "step", [x]:
            return f("ge", x, c.number(0))
        case "to_int", [x]:
            return f("trunc", x, kind="int")
        case "multiply" | "divide", [a, b]:
            return c.binary("*" if name == "multiply" else "/", a, b)
    return None


def _reduction(c: Calculator, name: str, given: list[Value]) -> Value | None:
    match name, given:
        case "sum", [x]:
            return Value(c.total(x.flat), "int" if x.kind == "int" else "real")
        case "prod" | "min" | "max" | "mean" | "variance" | "log_sum_exp", [x]:
            kind = "int" if x.kind == "int" and name in ("prod", "min", "max") else "real"
            if x.flat.shape[1]:
                return Value(c.cells.apply(name, x.flat), kind)
            empty = {"prod": 1, "min": math.inf, "max": -math.inf, "log_sum_exp": -math.inf}
            return c.number(empty.get(name, math.nan), kind)
        case "sd", [_]:
            return c.each("sqrt", call(c, "variance", given))
        case "dot_product", [a, b]:
            return Value(c.inner(a.flat, b.flat), "real")
        case "dot_self" | "rows_dot_self" | "columns_dot_self", [x]:
            return call(c, name.replace("self", "product"), [x, x])
        case "rows_dot_product", [a, b]:
            return Value(c.inner(_as_matrix(a), _as_matrix(b)), "vector")
        case "columns_dot_product", [a, b]:
            return Value(c.inner(_as_matrix(a).mT, _as_matrix(b).mT), "row_vector")
        case "squared_distance", [a, b]:
            gaps = c.cells.apply("sub", a.flat, b.flat)
            return Value(c.inner(gaps, gaps), "real")
        case "cumulative_sum" | "softmax" | "sort_asc", [x]:
            return Value(c.cells.apply(name, x.cells), x.kind) if x.cells.size else x
        case "sort_desc", [_]:
            return call(c, "reverse", [call(c, "sort_asc", given)])
        case "log_softmax", [x]:
            return c.each("sub", x, call(c, "log_sum_exp", given))
    return None


def _size(c: Calculator, name: str, given: list[Value]) -> Value | None:
    match name, given:
        case "rows" | "cols", [x]:
            return c.number(_as_matrix(x).shape[1 if name == "rows" else 2], "int")
        case "size", [x] if x.array_rank:
            return c.number(x.shape[0], "int")
        case "size" | "num_elements", [x]:
            return c.number(math.prod(x.shape), "int")
        case "dims", [x]:
            return Value(c.cells.given(np.array([x.shape])), "int")
    return None


def _as_matrix(x: Value) -> Array:
    if len(x.shape) == 2:
        return x.cells
    if not x.shape:
        return x.cells[:, None, None]
    return x.cells[:, None] if x.kind == "row_vector" else x.cells[..., None]


def _reshaped(c: Calculator, name: str, given: list[Value]) -> Value | None:
    match name, given:
        case "transpose", [x]:
            return transposed(x)
        case "to_vector" | "to_row_vector", [x]:
            return Value(x.flat, name.removeprefix("to_"))
        case "to_array_1d", [x]:
            return Value(x.flat, "int" if x.kind == "int" else "real")
        case "to_array_2d" | "to_matrix", [x]:
            return Value(_as_matrix(x), "matrix" if name == "to_matrix" else "real")
        case "to_matrix", [x, rows, columns, *by_column]:
            m, n = c.size(rows), c.size(columns)
            if m * n != x.flat.shape[1]:
                raise NotRead(f"{x.flat.shape[1]} numbers do not fill {m} rows and {n} columns")
            if by_column and not c.size(by_column[0]):
                return Value(x.flat.reshape(len(x.flat), m, n), "matrix")
            return Value(x.flat.reshape(len(x.flat), n, m).mT, "matrix")
        case "reverse", [x]:
            return Value(x.cells[:, ::-1], x.kind)
        case "append_array", [a, b]:
            return Value(side_by_side([a.cells, b.cells], 1), widest([a.kind, b.kind]))
        case "append_row" | "append_col", [a, b]:
            along, axis = ("vector", 1) if name == "append_row" else ("row_vector", 2)
            if {a.kind, b.kind} <= {along, "real", "int"}:
                return Value(side_by_side([a.flat, b.flat], 1), along)
            return Value(side_by_side([_as_matrix(a), _as_matrix(b)], axis), "matrix")
        case "diagonal", [x]:
            return Value(np.diagonal(x.cells, axis1=1, axis2=2), "vector")
        case "diag_matrix", [x]:
            require_room(x.shape[0] ** 2)
            return Value(np.where(np.eye(x.shape[0]), x.cells[:, None], ZERO), "matrix")
        case "symmetrize_from_lower_tri", [x]:
            return Value(np.where(np.tri(x.shape[0]), x.cells, x.cells.mT), "matrix")
    return None


def _part(c: Calculator, name: str, given: list[Value]) -> Value | None:
    def at(value: Value) -> Array:
        return c.numbers(value, "an index")

    def run(first: Array, count: Value) -> Array:
        require_room(size := c.size(count))
        return first[:, None] + np.arange(size)

    indexes: list[Array | None]
    match name, given:
        case "head", [x, n]:
            indexes = [run(np.ones(1, int), n)]
        case "tail", [x, n]:
            indexes = [run(x.shape[0] + 1 - at(n), n)]
        case "segment", [x, i, n]:
            indexes = [run(at(i), n)]
        case "row", [x, i]:
            indexes = [at(i)]
        case "col", [x, j]:
            indexes = [None, at(j)]
        case "sub_col", [x, i, j, n]:
            indexes = [run(at(i), n), at(j)]
        case "block", [x, i, j, m, n]:
            indexes = [run(at(i), m), run(at(j), n)]
        case _:
            return None
    return entries(x, picked(x.shape, x.kind, indexes))


def _filled(c: Calculator, name: str, given: list[Value]) -> Value | None:
    action, _, container = name.partition("_")
    kind = {"array": "real", "int_array": "int"}.get(container, container)
    match action, given:
        case "rep", [x, *sizes] if container == "array":
            cells = x.cells[:, *[None] * len(sizes)]
            return Value(spread_to(cells, [*map(c.size, sizes), *x.shape]), x.kind)
        case "rep", [x, n] if container == "matrix":
            shape = (x.shape[0], c.size(n)) if x.kind == "vector" else (c.size(n), x.shape[0])
            return Value(spread_to(_as_matrix(x), shape), "matrix")
        case "rep", [x, *sizes] if kind in RANKS:
            return Value(spread_to(x.cells[:, *[None] * len(sizes)], [*map(c.size, sizes)]), kind)
        case "zeros" | "ones", [n] if kind in RANKS:
            return Value(spread_to((ONE if action == "ones" else ZERO)[None], [c.size(n)]), kind)
        case "identity", [n]:
            return call(c, "diag_matrix", [call(c, "ones_vector", [n])])
        case "uniform", [n] if container == "simplex":
            return call(c, "rep_vector", [c.each("inv", n.real()), n])
        case "linspaced", [n, low, high] if kind in RANKS:
            require_room(size := c.size(n))
            if kind == "int" and size != c.size(high) - c.size(low) + 1:
                return None
            steps = Value(c.cells.given(np.arange(size)[None]), kind)
            step = c.each("div", c.each("sub", high, low), c.number(max(size - 1, 1)))
            return c.each("add", low if size > 1 else high, c.each("mul", steps, step), kind=kind)
    return None


def _lower(x: Value) -> Value:
    return Value(np.where(np.tri(x.shape[0], x.shape[1]), x.cells, ZERO), "matrix")


def _algebra(c: Calculator, name: str, given: list[Value]) -> Value | None:
    apply = c.cells.apply
    match name, given:
        case "cholesky" | "inverse", [x]:
            return Value(apply(name, x.cells), "matrix")
        case "determinant", [x]:
            return Value(apply(name, x.cells), "real")
        case "log_determinant", [_]:
            return c.each("log", c.each("abs", call(c, "determinant", given)))
        case "diag_pre_multiply", [v, x]:
            return Value(apply("mul", v.cells[:, :, None], x.cells), "matrix")
        case "diag_post_multiply", [x, v]:
            return Value(apply("mul", x.cells, v.cells[:, None]), "matrix")
        case "quad_form_diag", [x, v]:
            return call(c, "diag_post_multiply", [call(c, "diag_pre_multiply", [v, x]), v])
        case "quad_form", [x, b]:
            return c.product(transposed(b), c.product(x, b))
        case "crossprod", [x]:
            return c.product(transposed(x), x)
        case "tcrossprod", [x]:
            return c.product(x, transposed(x))
        case "multiply_lower_tri_self_transpose", [x]:
            return call(c, "tcrossprod", [_lower(x)])
        case "add_diag", [x, d]:
            cells = d.cells[:, None] if d.shape else d.cells[:, None, None]
            return c.each(
                "add", x, Value(np.where(np.eye(x.shape[0], x.shape[1]), cells, ZERO), "matrix")
            )
        case "mdivide_left" | "mdivide_left_tri_low", [a, b]:
            return c.solved(_lower(a) if "tri" in name else a, b)
        case "mdivide_right" | "mdivide_right_tri_low", [b, a]:
            return c.binary("/", b, _lower(a) if "tri" in name else a)
        case "csr_matrix_times_vector", [m, _, weights, columns, starts, b]:
            rows = np.arange(c.size(m)).repeat(np.diff(c.numbers(starts, "an index")[0]))
            chosen = entries(b, picked(b.shape, b.kind, [c.numbers(columns, "an index")]))
            if len(products := c.each("mul", weights, chosen).cells) == 1:
                found, (filled, sums) = np.full(c.size(m), ZERO), c.cells.totals(rows, products[0])
                found[filled] = sums
                return Value(found[None], "vector")
    return None


def _kernel(c: Calculator, name: str, given: list[Value]) -> Value | None:
    orders = {"exp_quad": 0, "exponential": 1, "matern32": 3, "matern52": 5}
    order = orders.get(name.removeprefix("gp_").removesuffix("_cov"))
    if order is None or len(given) not in (3, 4) or given[-1].shape:
        return None
    *points, sigma, length = given
    f = partial(c.each, kind="matrix")
    a, b = (x.cells if x.kind == "vector" else x.cells[..., None] for x in (points[0], points[-1]))
    gaps = c.cells.apply("sub", a[:, :, None], b[:, None])
    squares = Value(c.total(c.cells.apply("square", gaps)), "matrix")
    if not order:
        shape = f("exp", f("div", f("mul", c.number(-0.5), squares), c.each("square", length)))
    else:
        r = f("div", f("mul", c.number(math.sqrt(order)), f("sqrt", squares)), length)
        shape, factor = f("exp", f("neg", r)), f("add", c.number(1), r)
        if order == 5:
            factor = f("add", factor, f("div", f("square", r), c.number(3)))
        shape = f("mul", factor, shape) if order > 1 else shape
    return f("mul", c.each("square", sigma), shape)
