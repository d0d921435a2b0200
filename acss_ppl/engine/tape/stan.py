"""Prints a tape as a Stan program. Every tensor is a flat vector, and Stan differentiates.

The program's names are generated and all numbers are data, so no text of the user's enters it.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from acss_ppl.base.arrays import Array
from acss_ppl.engine.tape import Node, Tape
from acss_ppl.engine.tape.analysis import within_bounds
from acss_ppl.engine.tape.builder import Builder
from acss_ppl.engine.tape.nodes import (
    ELEMENTWISE,
    REDUCTIONS,
    Shape,
    in_order,
    scatter_matrix,
    step_of,
)

_FUNCTIONS = {
    "sqr": "square", "sigmoid": "inv_logit", "softplus": "log1p_exp", "log1mexp": "log1m_exp",
    "gammaln": "lgamma", "gamma": "tgamma", "psi": "digamma", "arctan": "atan", "arcsinh": "asinh",
    "maximum": "fmax", "minimum": "fmin",
    **{name: name for name in ("pow", "sqrt", "abs", "exp", "expm1", "log", "log1p")},
    **{name: name for name in ("erf", "erfc", "sin", "cos", "tanh", "sinh", "cosh")},
}  # fmt: skip
_TESTS = {"lt": "<", "le": "<=", "gt": ">", "ge": ">=", "eq": "==", "neq": "!="}
_BRANCHES = {
    "switch": "{0} != 0 ? {1} : {2}",
    "and": "{0} != 0 && {1} != 0 ? 1.0 : 0.0",
    "or": "{0} != 0 || {1} != 0 ? 1.0 : 0.0",
    "invert": "{0} == 0 ? 1.0 : 0.0",
    **{op: f"{{0}} {symbol} {{1}} ? 1.0 : 0.0" for op, symbol in _TESTS.items()},
}
_INCOMPLETE_FUNCTIONS = {
    "BetaInc": "beta_cdf({2} | {0}, {1})",
    "GammaInc": "gamma_p({0}, {1})",
    "GammaIncC": "exp(gamma_lccdf({1} | {0}, 1))",
}
"""Of the ways that stanli has to write each, the one whose gradient is quickest."""
_LONGEST_UNROLLED_AXIS = 16


class NotPrintable(NotImplementedError):
    """The density uses an operation that the Stan printer does not cover."""


@dataclass(frozen=True, repr=False)
class PrintedProgram:
    """A Stan program and its data, for CmdStanPy or stanli."""

    code: str
    data: dict[str, Any]

    def __iter__(self) -> Any:
        return iter((self.code, self.data))

    def __repr__(self) -> str:
        return self.code


def print_log_density(tape: Tape, size: int, most_branches: int) -> PrintedProgram:
    """Return the program whose target is the tape's one output, over an unconstrained vector `z`.

    stanli takes branches entry by entry, in a quarter of a microsecond each. So more than `most_branches`
    of them raise NotPrintable, as does an operation that Stan lacks.
    """
    printer = _Printer(most_branches)
    tape = _with_switches_split(tape)
    return printer.program(f"vector[{size}] z;", [printer.text(tape.outputs[0])])


def _with_switches_split(tape: Tape) -> Tape:
    """Return the tape with each side of a switch on constants worked out only where it is taken.

    So a few censored rows cost a few distribution functions, and not one for every row.
    """
    build = Builder()

    def on_entries(node: Node, shape: Shape, entries: Array, made: dict[Node, Node]) -> Node:
        if node not in made:
            if node.size == 1:
                made[node] = build.reshape(node, ())
            elif node.op in ELEMENTWISE and node.shape == shape:
                arguments = (on_entries(arg, shape, entries, made) for arg in node.args)
                made[node] = build.elementwise(node.op, *arguments)
            elif node.op == "map" and node.shape == shape:
                mapped = [on_entries(arg, shape, entries, made) for arg in node.args]
                shared = np.broadcast_shapes(*(arg.shape for arg in mapped))
                made[node] = build.node("map", mapped, shared, node.attr)
            else:
                made[node] = build.gather(build.broadcast(node, shape), entries)
        return made[node]

    def rule(node: Node, args: list[Node]) -> Node | None:
        if node.op != "switch" or not args[0].is_constant or np.unique(args[0].attr != 0).size == 1:
            return None
        is_first = np.broadcast_to(args[0].attr != 0, node.shape).ravel()
        sides = zip(args[1:], map(np.flatnonzero, (is_first, ~is_first)), strict=True)
        parts = [build.broadcast(on_entries(side, node.shape, k, {}), k.shape) for side, k in sides]
        order = np.argsort(np.argsort(~is_first, kind="stable"))
        return build.gather(build.concat(parts), order.reshape(node.shape))

    return tape.rewrite(build, rule)


def printed_cost(tape: Tape) -> int:
    """Return a rough count of the arithmetic in one evaluation of the printed program.

    Stan has no product of stacks of matrices, so there each term is gathered, multiplied and summed.
    """
    stacked = [node for node in tape.nodes if node.op == "matmul" and len(node.shape) > 2]
    return tape.cost + 3 * sum(node.size * node.args[0].shape[-1] for node in stacked)


def print_density(
    guide: Tape, hessian: Tape | None, observed: Array, moving: Array, bounds: tuple[Array, Array]
) -> PrintedProgram:
    """Return the program whose target is `guide` + log det `hessian`, both tapes of the data x.

    Its parameter is the vector of the entries `moving`, within their lower and upper `bounds`. The
    other entries stay as `observed`.
    """
    build = Builder()
    printer = _Printer()
    size = int(moving.sum())
    whole = with_fixed_entries(build, build.input("x", (size,)), observed, moving)
    both = Tape(guide.outputs + (hessian.outputs if hessian else []))
    tape = within_bounds(both, *bounds).feed(build, x=whole)
    terms = [printer.text(tape.outputs[0])]
    if hessian is not None:
        k = round(tape.outputs[1].size ** 0.5)
        matrix = printer.matrix(tape.outputs[1], k, k)
        # The decomposition rejects a Hessian that is not positive definite.
        terms.append(f"2 * sum(log(diagonal(cholesky_decompose(({matrix} + {matrix}') / 2))))")
    limits = []
    for side, bound in zip(("lower", "upper"), bounds, strict=True):
        if np.isfinite(bound[moving]).any():
            name = printer.declare(f"vector[{size}]", bound[moving])
            limits.append(f"{side}={name}")
    constraint = f"<{', '.join(limits)}>" if limits else ""
    return printer.program(f"vector{constraint}[{size}] x;", terms)


def with_fixed_entries(build: Builder, free: Node, observed: Array, moving: Array) -> Node:
    """Return the whole data vector, with `free` in the entries `moving` and `observed` elsewhere."""
    if moving.all():
        return free
    order = np.argsort(np.concatenate([np.flatnonzero(moving), np.flatnonzero(~moving)]))
    return build.gather(build.concat([free, build.constant(observed[~moving])]), order)


class _Printer:
    """Collects a program's data and statements. A node of one entry is a real, and any other a vector."""

    def __init__(self, most_branches: int = 0) -> None:
        # The most entries that may be printed one by one. With 0, any branch raises `NotPrintable`.
        self.most_branches = most_branches
        self.n_branches = 0
        self.declarations: list[str] = []
        self.statements: list[str] = []
        self.data: dict[str, Any] = {}
        self.names: dict[Node, str] = {}
        self.build = Builder()

    def program(self, parameter: str, terms: list[str]) -> PrintedProgram:
        """Assemble the Stan program from the data so far, the declaration `parameter` and target `terms`."""
        blocks = {
            "data": self.declarations,
            "parameters": [parameter],
            "model": self.statements + [f"target += {term};" for term in terms],
        }
        code = "".join(
            f"{name} {{\n" + "".join(f"  {line}\n" for line in lines) + "}\n"
            for name, lines in blocks.items()
        )
        return PrintedProgram(code, self.data)

    def declare(self, kind: str, value: Any) -> str:
        """Add `value` to the data with the Stan type `kind`, and return its name."""
        name = f"c{len(self.data)}"
        self.declarations.append(f"{kind} {name};")
        self.data[name] = value
        return name

    def indices(self, index: Array) -> str:
        """Declare zero-based positions as a one-based integer array in Stan's data, and return its name."""
        return self.declare(f"array[{index.size}] int", index.ravel().astype(int) + 1)

    def text(self, node: Node) -> str:
        """Return the name of a node's value, after printing any statements that it needs."""
        if node.is_constant:
            if node.size == 1:
                return self.declare("real", float(node.attr.item()))
            return self.declare(f"vector[{node.size}]", node.attr.ravel().astype(float))
        for step in in_order([node]) if node not in self.names else ():
            if step not in self.names and not step.is_constant:
                expression = self.expression(step)
                if not expression.isidentifier():
                    kind = "real" if step.size == 1 else f"vector[{step.size}]"
                    name = f"v{len(self.statements)}"
                    self.statements.append(f"{kind} {name} = {expression};")
                    expression = name
                self.names[step] = expression
        return self.names[node]

    def vector(self, node: Node) -> str:
        """Return a node's Stan expression as a vector, even if it is a single number."""
        return f"rep_vector({self.text(node)}, 1)" if node.size == 1 else self.text(node)

    def matrix(self, node: Node, rows: int, columns: int) -> str:
        """Return a Stan matrix of this size. It is filled by columns, so it is the node's transpose."""
        if node.is_constant:
            return self.declare(
                f"matrix[{rows}, {columns}]", node.attr.reshape(columns, rows).T.astype(float)
            )
        return f"to_matrix({self.vector(node)}, {rows}, {columns})"

    def picked(self, vector: str, index: Array) -> str:
        """Return the expression for some entries of a vector, counted from zero."""
        index = index.ravel()
        if index.size == 1:
            return f"{vector}[{index[0] + 1}]"
        if np.all(np.diff(index) == 1):
            return f"{vector}[{index[0] + 1}:{index[-1] + 1}]"
        return f"{vector}[{self.indices(index)}]"

    def expression(self, node: Node) -> str:
        """Return the right side of the statement that computes `node`."""
        op = node.op
        args = node.args
        if op == "input":
            return f"{node.attr}[1]" if node.size == 1 else node.attr
        if op in ("reshape", "float"):
            return self.text(args[0])
        if op == "broadcast" and args[0].size == 1:
            return f"rep_vector({self.text(args[0])}, {node.size})"
        if op in ("broadcast", "transpose", "gather"):
            places = np.arange(args[0].size).reshape(args[0].shape)
            return self.picked(self.vector(args[0]), step_of(node)(places))
        if op == "concat":
            return self.joined([self.vector(arg) for arg in args])
        if op == "scatter":
            return self.scatter(args[0], node.attr, node.size)
        if op == "cumsum":
            rows = np.arange(node.size).reshape(-1, node.shape[-1])
            return self.cumulative(args[0], rows)
        if op in ("cholesky", "invert_lower"):
            return self.triangular(node)
        if op == "matmul":
            return self.product(node)
        if op in REDUCTIONS:
            return self.reduction(node)
        if op in ELEMENTWISE:
            return self.elementwise(node)
        if op == "map" and node.attr.name in _INCOMPLETE_FUNCTIONS:
            return self.entry_by_entry(_INCOMPLETE_FUNCTIONS[node.attr.name], node)
        raise NotPrintable(f"the operation {getattr(node.attr, 'name', op)}")

    def cumulative(self, source: Node, rows: Array) -> str:
        """Return the cumulative sums of `source` along `rows`, which holds its flat positions."""
        if rows.shape[1] <= _LONGEST_UNROLLED_AXIS and len(rows) > 1:
            totals = [self.build.gather(source, rows[:, 0])]
            for column in rows.T[1:]:
                terms = self.build.gather(source, column)
                totals.append(self.build.elementwise("add", totals[-1], terms))
            by_columns = self.build.concat(totals)
            return self.text(self.build.gather(by_columns, np.argsort(rows.T.ravel())))
        parts = [self.vector(self.build.gather(source, row)) for row in rows]
        if source.size == 1:
            return self.text(source)
        return self.joined([f"cumulative_sum({part})" for part in parts])

    def triangular(self, node: Node) -> str:
        """Print a Cholesky factor, or the inverse of a lower triangular matrix, as a flat vector.

        Tapes are row-major and Stan is column-major, hence the transposes.
        """
        size = node.shape[-1]
        if node.size > size * size or size == 1:
            raise NotPrintable(f"the operation {node.op} on a stack or a single number")
        transposed = self.matrix(node.args[0], size, size)
        if node.op == "cholesky":
            return f"to_vector(cholesky_decompose(({transposed} + {transposed}') / 2)')"
        return f"to_vector(mdivide_left_tri_low({transposed}', identity_matrix({size}))')"

    def entry_by_entry(self, template: str, node: Node) -> str:
        """Return a step that Stan has for single numbers only, such as a comparison or a switch."""
        size = node.size
        self.n_branches += size
        if self.n_branches > self.most_branches:
            raise NotPrintable("too many branches")
        entries = [self.text(arg) + "[i]" * (arg.size > 1) for arg in self.operands(node)]
        choice = template.format(*entries)
        if size == 1:
            return f"({choice})"
        name = f"v{len(self.statements)}"
        self.statements.append(f"vector[{size}] {name}; for (i in 1:{size}) {name}[i] = {choice};")
        return name

    def joined(self, parts: list[str]) -> str:
        """Print the concatenation of Stan vectors, as a balanced tree of `append_row` calls."""
        if len(parts) == 1:
            return parts[0]
        half = len(parts) // 2
        return f"append_row({self.joined(parts[:half])}, {self.joined(parts[half:])})"

    def operands(self, node: Node) -> list[Node]:
        """Return the arguments of an elementwise step, each as one number or with the step's shape."""
        return [
            arg if arg.size == 1 else self.build.broadcast(arg, node.shape) for arg in node.args
        ]

    def elementwise(self, node: Node) -> str:
        """Print an elementwise step as a Stan expression, or raise `NotPrintable`.

        A switch on a constant condition becomes indexing. Other branches are printed only where they are
        allowed.
        """
        op = node.op
        args = self.operands(node)
        if op == "switch" and args[0].is_constant:
            both = self.joined(
                [self.vector(self.build.broadcast(arg, node.shape)) for arg in args[1:]]
            )
            return self.picked(both, np.arange(node.size) + node.size * (args[0].attr.ravel() == 0))
        if op == "erfcx" and self.most_branches:
            # It underflows beyond 26, and Stan then rejects the point.
            return f"exp(square({self.text(args[0])}) + log(erfc({self.text(args[0])})))"
        if op in _BRANCHES and self.most_branches:
            return self.entry_by_entry(_BRANCHES[op], node)
        if op not in _FUNCTIONS and op not in ("add", "sub", "mul", "truediv", "sign"):
            kind = "a branch on the data" if op in ("switch", *_TESTS) else "the operation"
            raise NotPrintable(f"{kind} {op!r}")
        names = [self.text(arg) for arg in args]
        is_vector = [arg.size > 1 for arg in args]
        if op in _FUNCTIONS:
            return f"{_FUNCTIONS[op]}({', '.join(names)})"
        divide = "./" if is_vector[-1] else "/"
        if op == "sign":
            return f"{names[0]} {divide} abs({names[0]})"
        multiply = ".*" if all(is_vector) else "*"
        symbol = {"add": "+", "sub": "-", "mul": multiply, "truediv": divide}[op]
        return f"{names[0]} {symbol} {names[1]}"

    def scatter(self, source: Node, index: Array, size: int) -> str:
        """Print a vector of `size` zeros to which entry i of `source` is added at position `index[i]`.

        It uses the simplest form that will do: a sum, padding, indexing, or a sparse matrix product.
        """
        if size == 1:
            return f"sum({self.vector(source)})"
        if np.all(np.diff(index) == 1):
            n_after = size - 1 - index[-1]
            before = [f"rep_vector(0, {index[0]})"] if index[0] else []
            after = [f"rep_vector(0, {n_after})"] if n_after else []
            return self.joined([*before, self.vector(source), *after])
        if np.unique(index).size == index.size:
            places = np.full(size, index.size)
            places[index] = np.arange(index.size)
            return self.picked(f"append_row({self.vector(source)}, rep_vector(0, 1))", places)
        matrix = scatter_matrix(index, size)
        ones = self.declare(f"vector[{index.size}]", matrix.data)
        parts = f"{ones}, {self.indices(matrix.indices)}, {self.indices(matrix.indptr)}"
        return f"csr_matrix_times_vector({size}, {index.size}, {parts}, {self.vector(source)})"

    def reduction(self, node: Node) -> str:
        """Print a reduction over some axes of a flat vector, or raise `NotPrintable`.

        A short axis is written out term by term. Over a long one only a sum can be printed, unless the
        result is one number.
        """
        (source,) = node.args
        axes = node.attr
        if node.op in ("all", "any"):
            extreme = "min" if node.op == "all" else "max"
            return self.text(self.build.reduce(extreme, source, axes))
        if node.size == 1 and node.op in ("sum", "prod", "max", "min"):
            return f"{node.op}({self.vector(source)})"
        # Column j holds the positions in `source` that are reduced to entry j.
        places = np.arange(source.size).reshape(source.shape)
        places = np.moveaxis(places, axes, range(len(axes))).reshape(-1, node.size)
        combine = {"sum": "add", "prod": "mul", "max": "maximum", "min": "minimum"}.get(node.op)
        if combine and len(places) <= (4 if node.op == "sum" else _LONGEST_UNROLLED_AXIS):
            total, *rest = (self.build.gather(source, row) for row in places)
            for part in rest:
                total = self.build.elementwise(combine, total, part)
            return self.text(total)
        if node.op != "sum":
            raise NotPrintable(f"the reduction {node.op!r}")
        return self.scatter(source, np.argsort(places.ravel()) % node.size, node.size)

    def product(self, node: Node) -> str:
        """Print a matrix product as a flat, row-major vector.

        A batch of them is multiplied out and summed.
        """
        left, right = node.args
        if len(node.shape) > 2:
            terms = self.build.elementwise(
                "mul",
                self.build.reshape(left, (*left.shape, 1)),
                self.build.reshape(right, (*right.shape[:-2], 1, *right.shape[-2:])),
            )
            return self.text(self.build.reduce("sum", terms, [len(node.shape) - 1]))
        rows, inner = left.shape
        columns = right.shape[1]
        if node.size == 1:
            return f"dot_product({self.vector(left)}, {self.vector(right)})"
        if columns == 1 and left.is_constant:
            matrix = self.declare(f"matrix[{rows}, {inner}]", left.attr.astype(float))
            return f"{matrix} * {self.vector(right)}"
        if rows == 1 and right.is_constant:
            return f"{self.matrix(right, columns, inner)} * {self.vector(left)}"
        return f"to_vector({self.matrix(right, columns, inner)} * {self.matrix(left, inner, rows)})"
