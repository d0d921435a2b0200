"""Translates a PyTensor graph into a tape, one rule for each kind of operation."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import pytensor.scalar as ps
from pymc.distributions.truncated import TruncatedRV
from pytensor.compile.builders import OpFromGraph
from pytensor.compile.sharedvalue import SharedVariable
from pytensor.graph.basic import Apply, Constant, Variable
from pytensor.graph.op import HasInnerGraph
from pytensor.graph.replace import vectorize_graph
from pytensor.graph.traversal import toposort
from pytensor.scan.op import Scan
from pytensor.tensor.basic import Nonzero
from pytensor.tensor.blockwise import Blockwise
from pytensor.tensor.extra_ops import Unique
from pytensor.tensor.math import Argmax
from pytensor.tensor.random.basic import MvNormalRV
from pytensor.tensor.random.op import RandomVariable
from pytensor.tensor.random.type import RandomType
from pytensor.tensor.sort import SortOp
from pytensor.tensor.special import LogSoftmax
from pytensor.tensor.subtensor import AdvancedSubtensor, indices_from_subtensor
from scipy import sparse

from acss_ppl.base.arrays import Array
from acss_ppl.base.compat import core_node
from acss_ppl.base.errors import ModelError, Unreadable
from acss_ppl.engine.tape.batched import batched_step
from acss_ppl.engine.tape.builder import Builder, private_copy
from acss_ppl.engine.tape.fallback import (
    RandomSource,
    drawer,
    loop_drawer,
    per_item,
    performer,
    typed,
    ufunc_of,
)
from acss_ppl.engine.tape.loops import LOOP, lower_scan, rejection
from acss_ppl.engine.tape.nodes import ELEMENTWISE, Node, Opaque, in_order, step_of
from acss_ppl.engine.tape.tape import Tape

__all__ = ["RandomSource", "lower"]

_REDUCTIONS = {
    "Add": "sum",
    "Mul": "prod",
    "Maximum": "max",
    "Minimum": "min",
    "AND": "all",
    "OR": "any",
}
_LOGICAL = frozenset({"and", "or", "invert", "eq", "neq"})
_PASS_THROUGH = (
    "ViewOp",
    "ScalarFromTensor",
    "TensorFromScalar",
    "SpecifyShape",
    "CheckAndRaise",
    "DeepCopyOp",
    "SpecifyAssumptions",
    "DenseFromSparse",
    "SparseFromDense",
)
_STEPWISE = (ps.Floor, ps.Ceil, ps.RoundHalfToEven, ps.RoundHalfAwayFromZero, ps.IntDiv, ps.Mod)


def lower(outputs: Sequence[Variable], inputs: Mapping[Variable, Array]) -> Tape:
    """Tape for `outputs`. Each input is named, and comes with a sample value that fixes shapes."""
    lowering = _Lowering()
    known: dict[Variable, Node] = {}
    for variable, sample in inputs.items():
        known[variable] = lowering.build.input(str(variable.name), np.shape(sample))
        lowering.samples[known[variable]] = sample
    with np.errstate(all="ignore"):
        return Tape(lowering.graph(outputs, known))


class _Lowering:
    def __init__(self) -> None:
        self.build = Builder()
        self.rng = self.build.input("rng", ())
        self.samples: dict[Node, Any] = {self.rng: RandomSource(np.random.default_rng(0))}
        # By class name, because PyTensor 2 and 3 keep these classes in different modules, and each
        # lacks some. A name that matches nothing costs only speed: the operation then runs as it is.
        self.rules: dict[str, Callable[[Any, Apply, list[Node]], Node | list[Node] | None]] = {
            **dict.fromkeys(_PASS_THROUGH, lambda op, apply, args: args[0]),
            **dict.fromkeys(("Subtensor", "AdvancedSubtensor", "AdvancedSubtensor1"), self.select),
            **dict.fromkeys(("Split", "ExtractDiag"), self.select),
            **dict.fromkeys(("IncSubtensor", "AdvancedIncSubtensor"), self.update),
            **dict.fromkeys(("Dot", "Dot22", "StructuredDot"), self.dot),
            **dict.fromkeys(("Softmax", "LogSoftmax"), self.softmax),
            "AdvancedIncSubtensor1": self.update,
            "Elemwise": self.elementwise,
            "CAReduce": self.reduce,
            "DimShuffle": self.shuffle,
            "Shape": lambda op, apply, args: self.build.constant(args[0].shape),
            "Shape_i": lambda op, apply, args: self.build.constant(args[0].shape[op.i]),
            "AllocEmpty": lambda op, apply, args: self.build.constant(np.zeros(self.lengths(args))),
            "Alloc": lambda op, apply, args: self.build.broadcast(args[0], self.lengths(args[1:])),
            "Reshape": self.reshape,
            "MakeVector": lambda op, apply, args: self.build.concat(args) if args else None,
            "Join": self.join,
            "CumOp": self.cumulate,
            "SoftmaxGrad": self.softmax_grad,
            "Cholesky": self.cholesky,
            "SolveTriangular": self.solve_triangular,
        }

    def graph(self, outputs: Sequence[Variable], known: dict[Variable, Node]) -> list[Node]:
        def node_of(variable: Variable) -> Node:
            return known[variable] if variable in known else self.leaf(variable)

        for apply in toposort(outputs, blockers=list(known)):
            made = self.apply(apply, [node_of(variable) for variable in apply.inputs])
            known.update(zip(apply.outputs, made, strict=True))
        return [node_of(variable) for variable in outputs]

    def leaf(self, variable: Variable) -> Node:
        if isinstance(variable.type, RandomType):
            return self.rng
        if not isinstance(variable, Constant | SharedVariable):
            raise ModelError(f"The model depends on {variable}, which has no value.")
        return self.constant(
            variable.data if isinstance(variable, Constant) else variable.get_value()
        )

    def constant(self, value: Any) -> Node:
        if value is None or isinstance(value, slice):
            return Node("constant", (), (), value, frozenset())
        return self.build.constant(
            private_copy(value.toarray() if sparse.issparse(value) else value)
        )

    def sample(self, node: Node) -> Any:
        for ancestor in in_order([node]):
            if ancestor.is_constant:
                self.samples[ancestor] = ancestor.attr
            elif ancestor not in self.samples:
                self.samples[ancestor] = step_of(ancestor)(
                    *(self.samples[a] for a in ancestor.args)
                )
        return self.samples[node]

    def lengths(self, args: Sequence[Node]) -> tuple[int, ...]:
        return tuple(int(self.sample(arg)) for arg in args)

    def apply(self, apply: Apply, args: list[Node]) -> list[Node]:
        op: Any = apply.op.core_op if isinstance(apply.op, Blockwise) else apply.op
        if isinstance(apply.op, Scan) and (looped := self.loop(apply, args)) is not None:
            return looped
        if isinstance(op, TruncatedRV) and _has_open_loop(op) and not _has_open_loop(op.base_rv_op):
            return self.truncated(op, apply, args)
        if self.rng in args and (isinstance(op, Scan) or _has_open_loop(op)):
            return [
                self.rng
                if isinstance(out.type, RandomType)
                else self.draw_in_loop(apply, args, out.index)
                for out in apply.outputs
            ]
        rank = apply.op.batch_ndim(apply) if op is not apply.op else 0
        if op is not apply.op and all(size == 1 for arg in args for size in arg.shape[:rank]):
            cores = [self.build.reshape(arg, arg.shape[rank:]) for arg in args]
            outputs = self.apply(core_node(apply), cores)
            return [self.build.reshape(out, (1,) * rank + out.shape) for out in outputs]
        if isinstance(op, OpFromGraph):
            return self.inline(op, apply, args)
        if isinstance(op, RandomVariable):
            return [self.rng, self.draw(op, apply, args)]
        name = next((c.__name__ for c in type(op).__mro__ if c.__name__ in self.rules), None)
        made = None
        if name and (rank == 0 or name in ("Dot", "Cholesky", "SolveTriangular")):
            made = self.rules[name](op, apply, args)
        elif name in ("Subtensor", "AdvancedSubtensor", "ExtractDiag"):
            made = self.select(op, apply, args)
        if made is None:
            made = self.opaque(op, apply, args)
        return made if isinstance(made, list) else [made]

    def loop(self, apply: Any, args: list[Node]) -> list[Node] | None:
        def lower_body(nodes: list[Node]) -> list[Node]:
            for node in nodes:
                if node.op == "input":
                    self.samples.setdefault(node, np.ones(node.shape))
            op = apply.op
            return self.graph(op.inner_outputs, dict(zip(op.inner_inputs, nodes, strict=True)))

        return lower_scan(self.build, apply, args, lower_body, self.rng)

    def truncated(self, op: Any, apply: Apply, args: list[Node]) -> list[Node]:
        """PyMC's rejection loop, for a whole batch at once."""
        *own, lower, upper = args
        stand_ins = {
            node: self.build.input(f"truncated {k} {node.shape}", node.shape)
            for k, node in enumerate(own)
            if node.inputs and node is not self.rng
        }
        self.samples.update({new: self.sample(old) for old, new in stand_ins.items()})
        base = op.base_rv_op.make_node(*apply.inputs[:-2])
        draw = self.apply(base, [stand_ins.get(node, node) for node in own])[
            base.default_output().index
        ]
        run = rejection(Tape([draw]), [node.attr for node in stand_ins.values()], op.max_n_steps)
        operands = [self.rng, lower, upper, *stand_ins]
        made = self.build.node("opaque", operands, draw.shape, Opaque("rejection", run))
        self.samples[made] = self.sample(draw)  # The bounds may be out of reach at the sample.
        return [self.rng if isinstance(out.type, RandomType) else made for out in apply.outputs]

    def inline(self, op: Any, apply: Apply, args: list[Node]) -> list[Node]:
        inputs, outputs = op.inner_inputs, op.inner_outputs
        if op is not apply.op:
            batched = [variable.type() for variable in apply.inputs]
            outputs = vectorize_graph(outputs, dict(zip(inputs, batched, strict=True)))
            inputs = batched
        return self.graph(outputs, dict(zip(inputs, args, strict=True)))

    def opaque(self, op: Any, apply: Apply, args: list[Node]) -> list[Node]:
        if any(
            _selects_by_mask(op, *pair) for pair in zip(apply.inputs[1:], args[1:], strict=True)
        ) or (isinstance(op, Nonzero | Unique) and args[0].inputs):
            raise Unreadable(
                "The model selects entries by a mask that depends on the data or a parameter, "
                "so its shapes change. Write that choice with pm.math.switch instead."
            )
        perform = performer(apply)
        values = perform(*map(self.sample, args))
        varying = [arg for arg in args if arg.inputs]
        if not varying:
            return [self.constant(value) for value in values]

        def of_varying(*given: Array) -> list[Any]:
            supply = iter(given)
            return perform(*(next(supply) if arg.inputs else arg.attr for arg in args))

        ranks = [len(arg.shape) for arg in varying]
        batch_rank = 0 if op is apply.op else apply.op.batch_ndim(apply)
        are_whole = ["float" not in getattr(out.type, "dtype", "float") for out in apply.outputs]
        is_plain = len(values) == 1 and not (batch_rank and isinstance(op, Argmax | SortOp))
        if is_plain and (run := batched_step(op, args)) is not None:
            step = Opaque(type(op).__name__, run, are_whole[0], batch_rank)
            return [self.build.node("opaque", args, np.shape(values[0]), step)]
        steps = [
            Opaque(type(op).__name__, per_item(of_varying, ranks, k), is_whole, batch_rank, False)
            for k, is_whole in enumerate(are_whole)
        ]
        pairs = zip(values, steps, strict=True)
        return [self.build.node("opaque", varying, np.shape(value), step) for value, step in pairs]

    def draw(self, op: Any, apply: Apply, args: list[Node]) -> Node:
        size, parameters = args[1].attr, args[2:]
        if size is None:
            pairs = zip(parameters, op.ndims_params, strict=True)
            size = np.broadcast_shapes(*(p.shape[: len(p.shape) - core] for p, core in pairs))
        run = drawer(apply, tuple(map(int, size)), [len(p.shape) for p in parameters])
        samples = list(map(self.sample, parameters))
        if isinstance(op, MvNormalRV):  # Inside a loop a sample is a dummy, and no covariance.
            samples[1] = np.broadcast_to(np.eye(samples[1].shape[-1]), samples[1].shape)
        shape = run(self.sample(self.rng), *samples).shape
        return self.build.node("opaque", [self.rng, *parameters], shape, Opaque(op.name, run))

    def draw_in_loop(self, apply: Apply, args: list[Node], output: int) -> Node:
        numeric = [a for a, v in zip(args, apply.inputs, strict=True) if hasattr(v.type, "dtype")]
        run = loop_drawer(apply, [len(arg.shape) for arg in numeric], output)
        shape = run(*map(self.sample, [self.rng, *numeric])).shape
        return self.build.node("opaque", [self.rng, *numeric], shape, Opaque(LOOP, run))

    def elementwise(self, op: Any, apply: Apply, args: list[Node]) -> Node | None:
        build, scalar = self.build, op.scalar_op
        if len(apply.outputs) > 1:
            return None
        # A tape's primitives are named after these classes. Any other runs by its own function.
        name, dtype = type(scalar).__name__.lower(), apply.outputs[0].type.dtype
        if name == "second":
            return build.broadcast(args[1], np.broadcast_shapes(args[0].shape, args[1].shape))
        if dtype == "bool":
            name = {"add": "or", "mul": "and", "maximum": "or", "minimum": "and"}.get(name, name)
            name = "neq" if name == "xor" else name
        elif isinstance(scalar, ps.BinaryBitOp | ps.UnaryBitOp):
            bitwise = ufunc_of(scalar)
            step = Opaque(
                name, lambda *values: 1.0 * bitwise(*(v.astype(np.int64) for v in values)), True
            )
            return build.node("map", args, np.broadcast_shapes(*(arg.shape for arg in args)), step)
        if name not in _LOGICAL and not (name == "switch" and dtype == "bool"):
            skip = name == "switch"
            args[skip:] = map(self.as_number, args[skip:], apply.inputs[skip:])
        if name == "cast" and dtype == "bool":
            return build.elementwise("neq", args[0], build.constant(0.0))
        if name == "cast" and "int" in dtype and "float" in apply.inputs[0].type.dtype:
            return build.elementwise("trunc", args[0])
        if name in ("cast", "identity"):
            return args[0]
        if name == "neg":
            return build.elementwise("mul", build.constant(-1.0), args[0])
        if name == "reciprocal":
            return build.elementwise("truediv", build.constant(1.0), args[0])
        if name == "clip":  # PyMC writes an open side as the value itself.
            value, low, high = args
            floored = value if low is value else build.elementwise("maximum", value, low)
            clipped = floored if high is value else build.elementwise("minimum", floored, high)
            is_ordered = low.is_constant and high.is_constant and np.all(low.attr <= high.attr)
            if is_ordered or value in (low, high):
                return clipped
            # Where the bounds cross, PyTensor lets the lower one win.
            return build.elementwise("switch", build.elementwise("lt", value, low), low, clipped)
        if name in ("add", "mul", "and", "or", "maximum", "minimum"):
            # Small and slowly changing operands first, so that binding folds them together.
            total, *rest = sorted(args, key=lambda a: ("x" in a.inputs, len(a.inputs), a.size))
            for arg in rest:
                total = build.elementwise(name, total, arg)
            return total
        if name in ELEMENTWISE:
            return build.elementwise(name, *args)
        shape = np.broadcast_shapes(*(arg.shape for arg in args))
        return build.node(
            "map",
            args,
            shape,
            Opaque(type(scalar).__name__, ufunc_of(scalar), isinstance(scalar, _STEPWISE)),
        )

    def as_number(self, arg: Node, variable: Variable) -> Node:
        return self.build.elementwise("float", arg) if variable.type.dtype == "bool" else arg

    def reduce(self, op: Any, apply: Apply, args: list[Node]) -> Node | None:
        name = _REDUCTIONS.get(type(op.scalar_op).__name__.removeprefix("Scalar"))
        axes = range(len(args[0].shape)) if op.axis is None else op.axis
        is_logical = apply.outputs[0].type.dtype == "bool"
        if name == "sum":
            return self.build.sum(self.as_number(args[0], apply.inputs[0]), axes)
        if name == "prod":
            args[0] = self.as_number(args[0], apply.inputs[0])
        elif is_logical and apply.inputs[0].type.dtype != "bool":
            args[0] = self.build.elementwise("neq", args[0], self.build.constant(0.0))
        elif is_logical:
            name = {"max": "any", "min": "all"}.get(name or "", name)
        return self.build.reduce(name, args[0], axes) if name else None

    def shuffle(self, op: Any, apply: Apply, args: list[Node]) -> Node:
        kept = [axis for axis in op.new_order if axis != "x"]
        dropped = [axis for axis in range(len(args[0].shape)) if axis not in kept]
        shape = tuple(1 if axis == "x" else args[0].shape[axis] for axis in op.new_order)
        return self.build.reshape(self.build.transpose(args[0], kept + dropped), shape)

    def reshape(self, op: Any, apply: Apply, args: list[Node]) -> Node:
        wanted = np.atleast_1d(self.sample(args[1])).astype(int)
        return self.build.reshape(args[0], np.empty(args[0].size, bool).reshape(wanted).shape)

    def select(self, op: Any, apply: Apply, args: list[Node]) -> list[Node] | None:
        """An operation that only picks entries shows which, when run on their positions."""
        if any(arg.inputs for arg in args[1:]):
            places = self.places(op, apply, args[0], args[1:])
            if places is None:
                return None
            flat = [self.build.flat(args[0]), self.build.flat(places)]
            return [self.build.reshape(self.build.node("take", flat, flat[1].shape), places.shape)]
        if not args[0].inputs:
            return None
        return [self.build.gather(args[0], index) for index in _positions(apply, args, [0])]

    def places(self, op: Any, apply: Apply, base: Node, indices: list[Node]) -> Node | None:
        """Flat positions, where every axis has an integer index and some depend on an input."""
        has_slices = any(isinstance(entry, slice) for entry in getattr(op, "idx_list", ()))
        are_whole = all(
            "int" in getattr(v.type, "dtype", "") for v in apply.inputs[-len(indices) :]
        )
        if op is not apply.op or has_slices or not are_whole or len(indices) != len(base.shape):
            return None
        each, total = self.build.elementwise, self.build.constant(0.0)
        for index, length in zip(indices, map(self.build.constant, base.shape), strict=True):
            wrapped = each(
                "switch",
                each("lt", index, self.build.constant(0.0)),
                each("add", index, length),
                index,
            )
            total = each("add", each("mul", total, length), wrapped)
            if len(indices) > 1:  # Past the end of a row is not the start of the next.
                inside = each(
                    "and",
                    each("ge", wrapped, self.build.constant(0.0)),
                    each("lt", wrapped, length),
                )
                total = each("switch", inside, total, self.build.constant(-np.inf))
        return total

    def join(self, op: Any, apply: Apply, args: list[Node]) -> Node:
        parts = [k for k, arg in enumerate(args) if arg.shape]
        (index,) = _positions(apply, args, parts)
        return self.build.gather(self.build.concat([args[k] for k in parts]), index)

    def update(self, op: Any, apply: Apply, args: list[Node]) -> Node | None:
        base, change, *indices = args
        if getattr(op, "ignore_duplicates", False):
            return None
        if any(arg.inputs for arg in indices):
            varying = None if op.set_instead_of_inc else self.places(op, apply, base, indices)
            if varying is None:
                return None
            flat = [
                self.build.flat(self.build.broadcast(change, varying.shape)),
                self.build.flat(varying),
            ]
            added = self.build.node("put", flat, (base.size,))
            return self.build.elementwise("add", base, self.build.reshape(added, base.shape))
        if op.set_instead_of_inc:
            (index,) = _positions(apply, args, [0, 1])
            return self.build.gather(self.build.concat([base, change]), index)
        values = [typed(arg.attr, var) for arg, var in zip(indices, apply.inputs[2:], strict=True)]
        where = indices_from_subtensor(values, op.idx_list) if hasattr(op, "idx_list") else values
        places = np.asarray(np.arange(base.size).reshape(base.shape)[tuple(where)])
        return self.build.elementwise("add", base, self.build.scatter(change, places, base.shape))

    def cumulate(self, op: Any, apply: Apply, args: list[Node]) -> Node | None:
        if op.mode != "add":
            return None
        values = self.as_number(args[0], apply.inputs[0])
        values = self.build.flat(values) if op.axis is None else values
        order = list(range(len(values.shape)))
        axis = op.axis or 0
        order[axis], order[-1] = order[-1], order[axis]
        turned = self.build.transpose(values, order)
        return self.build.transpose(self.build.node("cumsum", [turned], turned.shape), order)

    def dot(self, op: Any, apply: Apply, args: list[Node]) -> Node:
        a, b = map(self.as_number, args, apply.inputs)
        left = self.build.reshape(a, (1, a.size)) if len(a.shape) == 1 else a
        right = self.build.reshape(b, (b.size, 1)) if len(b.shape) == 1 else b
        product = self.build.matmul(left, right)
        rows = product.shape[-2:-1] if left is a else ()
        columns = product.shape[-1:] if right is b else ()
        return self.build.reshape(product, product.shape[:-2] + rows + columns)

    def along(self, name: str, a: Node, axis: Any) -> Node:
        """A reduction that keeps its axes."""
        rank = len(a.shape)
        axes = list(range(rank)) if axis is None else [int(k) % rank for k in np.atleast_1d(axis)]
        shape = tuple(1 if k in axes else size for k, size in enumerate(a.shape))
        return self.build.reshape(self.build.reduce(name, a, axes), shape)

    def softmax(self, op: Any, apply: Apply, args: list[Node]) -> Node:
        each = self.build.elementwise
        shifted = each("sub", args[0], self.along("max", args[0], op.axis))
        total = self.along("sum", each("exp", shifted), op.axis)
        if isinstance(op, LogSoftmax):
            return each("sub", shifted, each("log", total))
        return each("truediv", each("exp", shifted), total)

    def softmax_grad(self, op: Any, apply: Apply, args: list[Node]) -> Node:
        each = self.build.elementwise
        weighted = each("mul", *args)
        return each("sub", weighted, each("mul", self.along("sum", weighted, op.axis), args[1]))

    def cholesky(self, op: Any, apply: Apply, args: list[Node]) -> Node:
        flip = (lambda a: a) if op.lower else self.build.swap_last_axes
        return flip(self.build.node("cholesky", [flip(args[0])], args[0].shape))

    def solve_triangular(self, op: Any, apply: Apply, args: list[Node]) -> Node | None:
        if op.unit_diagonal:
            return None
        # As an inverse, the factor is shared by every solve and folds once the fit is known.
        matrix, right = args
        flip = (lambda a: a) if op.lower else self.build.swap_last_axes
        inverse = flip(self.build.node("invert_lower", [flip(matrix)], matrix.shape))
        if op.b_ndim == 2:
            return self.build.matmul(inverse, right)
        product = self.build.matmul(inverse, self.build.reshape(right, (*right.shape, 1)))
        return self.build.reshape(product, product.shape[:-1])


def _has_open_loop(op: Any) -> bool:
    """Whether it holds a loop whose length is not known beforehand."""
    if not isinstance(op, HasInnerGraph):
        return False
    is_open = isinstance(op, Scan) and op.info.as_while
    return is_open or any(_has_open_loop(inner.op) for inner in toposort(op.inner_outputs))


def _selects_by_mask(op: Any, variable: Variable, arg: Node) -> bool:
    is_mask = getattr(variable.type, "dtype", "") == "bool"
    return isinstance(op, AdvancedSubtensor) and is_mask and bool(arg.inputs)


def _positions(apply: Apply, args: list[Node], sources: Sequence[int]) -> list[Array]:
    """For each output entry, its position among the flattened `sources` that it was copied from."""
    values, variables, start = [arg.attr for arg in args], list(apply.inputs), 0
    for k in sources:
        values[k] = np.arange(start, start + args[k].size).reshape(args[k].shape)
        variables[k] = variables[k].type.clone(dtype="int64")()
        start += args[k].size
    return [np.asarray(index) for index in performer(apply.op.make_node(*variables))(*values)]
