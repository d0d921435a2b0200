"""Translates a PyTensor graph into a tape, with one rule for each kind of operation.

Every node of a tape has a known shape. Shapes that the graph computes are found by running it on a
sample of each input. An operation that only moves entries about, as indexing and joining do, is run
once on the entries' positions and becomes a `gather`. One with no rule goes to `fallback.py`.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from functools import partial, reduce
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
from acss_ppl.base.compat import NAN_CDF_AT_INFINITY, core_node
from acss_ppl.base.errors import ModelError, Unreadable
from acss_ppl.engine.tape.builder import Builder, private_copy
from acss_ppl.engine.tape.draws import RandomSource, drawer, loop_drawer, rejection_drawer
from acss_ppl.engine.tape.fallback import batched_step, per_item, performer, typed, ufunc_of
from acss_ppl.engine.tape.loops import LOOP, lower_scan
from acss_ppl.engine.tape.nodes import ELEMENTWISE, Node, Opaque, in_order, step_of
from acss_ppl.engine.tape.tape import Tape

_REDUCTIONS = {
    "Add": "sum",
    "Mul": "prod",
    "Maximum": "max",
    "Minimum": "min",
    "AND": "all",
    "OR": "any",
}
_ON_BOOLEANS = {"add": "or", "mul": "and", "maximum": "or", "minimum": "and", "xor": "neq"}
_ASSOCIATIVE = frozenset({"add", "mul", "and", "or", "maximum", "minimum"})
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
    """Return the tape that computes `outputs`.

    `inputs` maps each input variable to a sample value, which fixes its shape. The tape takes that input
    by the variable's name. If the graph draws random numbers, the tape also takes `rng`.
    """
    lowering = _Lowering()
    known: dict[Variable, Node] = {}
    for variable, sample in inputs.items():
        known[variable] = lowering.build.input(str(variable.name), np.shape(sample))
        lowering.samples[known[variable]] = sample
    with np.errstate(all="ignore"):
        return Tape(lowering.graph(outputs, known))


class _Lowering:
    """The translation of one graph.

    A rule takes an operation, its Apply node and a tape node for each of its inputs. It returns a node
    for each output, or None if it does not cover the case.
    """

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
            "CAReduce": self.reduction,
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
        """Return the nodes of `outputs`. `known` has those of the inputs, and gains the rest."""

        def node_of(variable: Variable) -> Node:
            return known[variable] if variable in known else self.leaf(variable)

        for apply in toposort(outputs, blockers=list(known)):
            nodes = self.apply(apply, [node_of(variable) for variable in apply.inputs])
            known.update(zip(apply.outputs, nodes, strict=True))
        return [node_of(variable) for variable in outputs]

    def leaf(self, variable: Variable) -> Node:
        """Return the node for a variable that no operation computes: the generator, or a constant's value."""
        if isinstance(variable.type, RandomType):
            return self.rng
        if not isinstance(variable, Constant | SharedVariable):
            raise ModelError(f"The model depends on {variable}, which has no value.")
        return self.constant(
            variable.data if isinstance(variable, Constant) else variable.get_value()
        )

    def constant(self, value: Any) -> Node:
        """Return a constant node with a private, dense copy of `value`.

        None and slices are kept as they are.
        """
        if value is None or isinstance(value, slice):
            return Node("constant", (), (), value, frozenset())
        return self.build.constant(
            private_copy(value.toarray() if sparse.issparse(value) else value)
        )

    def sample(self, node: Node) -> Any:
        """Return the value of `node` at the inputs' samples."""
        for ancestor in in_order([node]):
            if ancestor.is_constant:
                self.samples[ancestor] = ancestor.attr
            elif ancestor not in self.samples:
                values = [self.samples[arg] for arg in ancestor.args]
                self.samples[ancestor] = step_of(ancestor)(*values)
        return self.samples[node]

    def lengths(self, args: Sequence[Node]) -> tuple[int, ...]:
        """Return the values of scalar nodes that give a shape, taken at the inputs' samples."""
        return tuple(int(self.sample(arg)) for arg in args)

    def apply(self, apply: Apply, args: list[Node]) -> list[Node]:
        """Return a node for each output of one operation."""
        is_blockwise = isinstance(apply.op, Blockwise)
        op: Any = apply.op.core_op if isinstance(apply.op, Blockwise) else apply.op
        if (looped := self.with_a_loop(op, apply, args)) is not None:
            return looped
        batch_rank = apply.op.batch_ndim(apply) if is_blockwise else 0
        if is_blockwise and all(size == 1 for arg in args for size in arg.shape[:batch_rank]):
            cores = [self.build.reshape(arg, arg.shape[batch_rank:]) for arg in args]
            outputs = self.apply(core_node(apply), cores)
            return [self.build.reshape(out, (1,) * batch_rank + out.shape) for out in outputs]
        if isinstance(op, OpFromGraph):
            return self.inline(op, apply, args)
        if isinstance(op, RandomVariable):
            return [self.rng, self.draw(op, apply, args)]

        name = next((c.__name__ for c in type(op).__mro__ if c.__name__ in self.rules), None)
        nodes = None
        if name and (batch_rank == 0 or name in ("Dot", "Cholesky", "SolveTriangular")):
            nodes = self.rules[name](op, apply, args)
        elif name in ("Subtensor", "AdvancedSubtensor", "ExtractDiag"):
            nodes = self.select(op, apply, args)
        if nodes is None:
            nodes = self.opaque(op, apply, args)
        return nodes if isinstance(nodes, list) else [nodes]

    def with_a_loop(self, op: Any, apply: Apply, args: list[Node]) -> list[Node] | None:
        """Lower a Scan of fixed length, or any loop that draws random numbers.

        It is None for any other operation.
        """
        if isinstance(apply.op, Scan) and (looped := self.scan(apply, args)) is not None:
            return looped
        is_truncated = isinstance(op, TruncatedRV) and not _has_open_loop(op.base_rv_op)
        if is_truncated and (_has_open_loop(op) or isinstance(op.base_rv_op, NAN_CDF_AT_INFINITY)):
            return self.truncated(op, apply, args)
        if self.rng in args and (isinstance(op, Scan) or _has_open_loop(op)):
            return [
                self.rng
                if isinstance(out.type, RandomType)
                else self.draw_in_loop(apply, args, out.index)
                for out in apply.outputs
            ]
        return None

    def scan(self, apply: Any, args: list[Node]) -> list[Node] | None:
        """Lower a PyTensor loop: its body becomes a tape of its own, which runs once for each step."""

        def lower_body(nodes: list[Node]) -> list[Node]:
            for node in nodes:
                if node.op == "input":
                    self.samples.setdefault(node, np.ones(node.shape))
            op = apply.op
            return self.graph(op.inner_outputs, dict(zip(op.inner_inputs, nodes, strict=True)))

        return lower_scan(self.build, apply, args, lower_body, self.rng)

    def truncated(self, op: Any, apply: Apply, args: list[Node]) -> list[Node]:
        """Lower PyMC's rejection loop, to run for a whole batch at once."""
        *base_args, lower, upper = args
        stand_ins = {
            node: self.build.input(f"truncated {k} {node.shape}", node.shape)
            for k, node in enumerate(base_args)
            if node.inputs and node is not self.rng
        }
        self.samples.update({new: self.sample(old) for old, new in stand_ins.items()})
        base = op.base_rv_op.make_node(*apply.inputs[:-2])
        base_outputs = self.apply(base, [stand_ins.get(node, node) for node in base_args])
        proposal = base_outputs[base.default_output().index]
        names = [node.attr for node in stand_ins.values()]
        step = Opaque("rejection", rejection_drawer(Tape([proposal]), names, op.max_n_steps))
        draws = self.build.node(
            "opaque", [self.rng, lower, upper, *stand_ins], proposal.shape, step
        )
        self.samples[draws] = self.sample(proposal)  # The bounds may be out of reach at the sample.
        return [self.rng if isinstance(out.type, RandomType) else draws for out in apply.outputs]

    def inline(self, op: Any, apply: Apply, args: list[Node]) -> list[Node]:
        """Lower the graph that an operation wraps."""
        inputs = op.inner_inputs
        outputs = op.inner_outputs
        if op is not apply.op:  # It is the core of a Blockwise, which adds batch axes.
            batched = [variable.type() for variable in apply.inputs]
            outputs = vectorize_graph(outputs, dict(zip(inputs, batched, strict=True)))
            inputs = batched
        return self.graph(outputs, dict(zip(inputs, args, strict=True)))

    def opaque(self, op: Any, apply: Apply, args: list[Node]) -> list[Node]:
        """Lower an operation with no rule: to a constant, a batched NumPy call, or a loop over items."""
        if _has_a_varying_shape(op, apply, args):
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
        are_stepwise = ["float" not in getattr(out.type, "dtype", "float") for out in apply.outputs]
        is_plain = len(values) == 1 and not (batch_rank and isinstance(op, Argmax | SortOp))
        if is_plain and (run := batched_step(op, args)) is not None:
            step = Opaque(type(op).__name__, run, are_stepwise[0], batch_rank)
            return [self.build.node("opaque", args, np.shape(values[0]), step)]
        nodes = []
        for k, value in enumerate(values):
            run = per_item(of_varying, ranks, k)
            step = Opaque(type(op).__name__, run, are_stepwise[k], batch_rank, is_batched=False)
            nodes.append(self.build.node("opaque", varying, np.shape(value), step))
        return nodes

    def draw(self, op: Any, apply: Apply, args: list[Node]) -> Node:
        """Lower a random variable to an opaque step that draws it.

        `args` are the generator, size and parameters.

        One trial draw at the inputs' samples gives the shape.
        """
        # A constant holds its value in `attr`. This one is None if the parameters alone give the size.
        size = args[1].attr
        parameters = args[2:]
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
        """Lower the `output`-th result of a loop that draws random numbers to one opaque step.

        One trial run at the inputs' samples gives the shape.
        """
        numeric = [a for a, v in zip(args, apply.inputs, strict=True) if hasattr(v.type, "dtype")]
        run = loop_drawer(apply, [len(arg.shape) for arg in numeric], output)
        shape = run(*map(self.sample, [self.rng, *numeric])).shape
        return self.build.node("opaque", [self.rng, *numeric], shape, Opaque(LOOP, run))

    def elementwise(self, op: Any, apply: Apply, args: list[Node]) -> Node | None:
        """Lower an elementwise operation to the tape's primitives, or else to a call of its ufunc.

        Booleans become numbers before any arithmetic. An operation with several outputs gives None.
        """
        if len(apply.outputs) > 1:
            return None
        build = self.build
        scalar = op.scalar_op
        dtype = apply.outputs[0].type.dtype
        # A tape's primitives are named after these classes. Any other runs by its own function.
        name = type(scalar).__name__.lower()
        if name == "second":
            return build.broadcast(args[1], np.broadcast_shapes(args[0].shape, args[1].shape))
        if dtype == "bool":
            name = _ON_BOOLEANS.get(name, name)
        elif isinstance(scalar, ps.BinaryBitOp | ps.UnaryBitOp):
            return self.mapped(args, Opaque(name, _on_integers(ufunc_of(scalar)), is_stepwise=True))
        if name not in _LOGICAL and not (name == "switch" and dtype == "bool"):
            first = 1 if name == "switch" else 0  # A condition stays boolean.
            args[first:] = map(self.as_number, args[first:], apply.inputs[first:])

        if name == "cast":
            return self.cast(args[0], apply.inputs[0].type.dtype, dtype)
        if name == "identity":
            return args[0]
        if name == "neg":
            return build.elementwise("mul", build.constant(-1.0), args[0])
        if name == "reciprocal":
            return build.elementwise("truediv", build.constant(1.0), args[0])
        if name == "clip":
            return self.clip(*args)
        if name in _ASSOCIATIVE:
            # Small and slowly changing operands first, so that binding folds them together.
            ordered = sorted(args, key=lambda a: ("x" in a.inputs, len(a.inputs), a.size))
            return reduce(partial(build.elementwise, name), ordered)
        if name in ELEMENTWISE:
            return build.elementwise(name, *args)
        is_stepwise = isinstance(scalar, _STEPWISE)
        return self.mapped(args, Opaque(type(scalar).__name__, ufunc_of(scalar), is_stepwise))

    def mapped(self, args: list[Node], step: Opaque) -> Node:
        """Return a node that applies the NumPy function `step` to `args`, entry by entry with
        broadcasting.
        """
        return self.build.node("map", args, np.broadcast_shapes(*(arg.shape for arg in args)), step)

    def cast(self, value: Node, old_dtype: str, new_dtype: str) -> Node:
        """Lower a change of dtype: to bool is `value != 0`, float to int truncates, and any
        other is no step.
        """
        if new_dtype == "bool":
            return self.build.elementwise("neq", value, self.build.constant(0.0))
        if "int" in new_dtype and "float" in old_dtype:
            return self.build.elementwise("trunc", value)
        return value

    def clip(self, value: Node, low: Node, high: Node) -> Node:
        """Lower `clip(value, low, high)` to a maximum and a minimum, with a switch if the
        bounds may cross.
        """
        build = self.build
        # PyMC writes an open side as the value itself.
        floored = value if low is value else build.elementwise("maximum", value, low)
        clipped = floored if high is value else build.elementwise("minimum", floored, high)
        is_ordered = low.is_constant and high.is_constant and np.all(low.attr <= high.attr)
        if is_ordered or value in (low, high):
            return clipped
        # Where the bounds cross, PyTensor lets the lower one win.
        return build.elementwise("switch", build.elementwise("lt", value, low), low, clipped)

    def as_number(self, arg: Node, variable: Variable) -> Node:
        """Return the node `arg` as zeros and ones if its PyTensor `variable` is boolean, else unchanged."""
        return self.build.elementwise("float", arg) if variable.type.dtype == "bool" else arg

    def reduction(self, op: Any, apply: Apply, args: list[Node]) -> Node | None:
        """Lower a sum, product, extreme, `all` or `any` over some axes. Any other reduction gives None."""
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
        """Lower PyTensor's DimShuffle to a transpose, and a reshape that adds or drops axes of length one."""
        kept = [axis for axis in op.new_order if axis != "x"]
        dropped = [axis for axis in range(len(args[0].shape)) if axis not in kept]
        shape = tuple(1 if axis == "x" else args[0].shape[axis] for axis in op.new_order)
        return self.build.reshape(self.build.transpose(args[0], kept + dropped), shape)

    def reshape(self, op: Any, apply: Apply, args: list[Node]) -> Node:
        """Lower a reshape, whose new shape is read at the inputs' samples and may hold a −1."""
        wanted = np.atleast_1d(self.sample(args[1])).astype(int)
        return self.build.reshape(args[0], np.empty(args[0].size, bool).reshape(wanted).shape)

    def select(self, op: Any, apply: Apply, args: list[Node]) -> list[Node] | None:
        """Lower an operation that only picks entries. Run on their positions, it shows which.

        It is None if nothing varies, or if `places` cannot follow an index that does.
        """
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
        """Return the flat positions in `base` that `indices` pick, if each axis has an integer index.

        Otherwise it is None. With several axes, an index that is out of range gives −∞.
        """
        has_slices = any(isinstance(entry, slice) for entry in getattr(op, "idx_list", ()))
        index_variables = apply.inputs[-len(indices) :]
        are_integers = all("int" in getattr(v.type, "dtype", "") for v in index_variables)
        if op is not apply.op or has_slices or not are_integers or len(indices) != len(base.shape):
            return None
        compute = self.build.elementwise
        zero = self.build.constant(0.0)
        places = zero
        for index, length in zip(indices, map(self.build.constant, base.shape), strict=True):
            is_from_the_end = compute("lt", index, zero)
            index = compute("switch", is_from_the_end, compute("add", index, length), index)
            places = compute("add", compute("mul", places, length), index)
            if len(indices) > 1:  # Past the end of a row is not the start of the next.
                is_inside = compute("and", compute("ge", index, zero), compute("lt", index, length))
                places = compute("switch", is_inside, places, self.build.constant(-np.inf))
        return places

    def join(self, op: Any, apply: Apply, args: list[Node]) -> Node:
        """Lower a concatenation along any axis: the parts are joined flat, and then gathered into place."""
        parts = [k for k, arg in enumerate(args) if arg.shape]
        (index,) = _positions(apply, args, parts)
        return self.build.gather(self.build.concat([args[k] for k in parts]), index)

    def update(self, op: Any, apply: Apply, args: list[Node]) -> Node | None:
        """Lower `base[indices] = change`, or `+=`."""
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
        """Lower a cumulative sum, by moving its axis last and back. A cumulative product gives None."""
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
        """Lower a dot product to a matrix product, taking a left vector as a row, a right one as a column."""
        a, b = map(self.as_number, args, apply.inputs)
        left = self.build.reshape(a, (1, a.size)) if len(a.shape) == 1 else a
        right = self.build.reshape(b, (b.size, 1)) if len(b.shape) == 1 else b
        product = self.build.matmul(left, right)
        rows = product.shape[-2:-1] if left is a else ()
        columns = product.shape[-1:] if right is b else ()
        return self.build.reshape(product, product.shape[:-2] + rows + columns)

    def along(self, name: str, a: Node, axis: Any) -> Node:
        """Return a reduction that keeps its axes."""
        rank = len(a.shape)
        axes = list(range(rank)) if axis is None else [int(k) % rank for k in np.atleast_1d(axis)]
        shape = tuple(1 if k in axes else size for k, size in enumerate(a.shape))
        return self.build.reshape(self.build.reduce(name, a, axes), shape)

    def softmax(self, op: Any, apply: Apply, args: list[Node]) -> Node:
        """Lower softmax or its log, with the maximum subtracted first so that exp cannot overflow."""
        compute = self.build.elementwise
        shifted = compute("sub", args[0], self.along("max", args[0], op.axis))
        total = self.along("sum", compute("exp", shifted), op.axis)
        if isinstance(op, LogSoftmax):
            return compute("sub", shifted, compute("log", total))
        return compute("truediv", compute("exp", shifted), total)

    def softmax_grad(self, op: Any, apply: Apply, args: list[Node]) -> Node:
        """Lower softmax's gradient, g·s − s Σ g·s, where `args` are the output's gradient g and softmax s."""
        compute = self.build.elementwise
        weighted = compute("mul", *args)
        return compute(
            "sub", weighted, compute("mul", self.along("sum", weighted, op.axis), args[1])
        )

    def cholesky(self, op: Any, apply: Apply, args: list[Node]) -> Node:
        """Lower a Cholesky factorisation.

        The tape has only the lower factor, so the upper is by transposes.
        """
        flip = (lambda a: a) if op.lower else self.build.swap_last_axes
        return flip(self.build.node("cholesky", [flip(args[0])], args[0].shape))

    def solve_triangular(self, op: Any, apply: Apply, args: list[Node]) -> Node | None:
        """Lower a triangular solve to a product with the inverse. A unit diagonal gives None."""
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
    """Return whether `op` holds a loop whose length is not known beforehand."""
    if not isinstance(op, HasInnerGraph):
        return False
    is_open = isinstance(op, Scan) and op.info.as_while
    return is_open or any(_has_open_loop(inner.op) for inner in toposort(op.inner_outputs))


def _has_a_varying_shape(op: Any, apply: Apply, args: list[Node]) -> bool:
    """Return whether the output's shape depends on the values of the tape's inputs."""
    if isinstance(op, Nonzero | Unique):
        return bool(args[0].inputs)
    return isinstance(op, AdvancedSubtensor) and any(
        index.inputs and getattr(variable.type, "dtype", "") == "bool"
        for variable, index in zip(apply.inputs[1:], args[1:], strict=True)
    )


def _on_integers(function: Callable[..., Array]) -> Callable[..., Array]:
    """Return a bitwise `function` for the floats in which a tape holds integers."""
    return lambda *values: 1.0 * function(*(value.astype(np.int64) for value in values))


def _positions(apply: Apply, args: list[Node], sources: Sequence[int]) -> list[Array]:
    """Return, for each output entry, the position among the joined `sources` that it is copied from."""
    values = [arg.attr for arg in args]
    variables = list(apply.inputs)
    start = 0
    for k in sources:
        values[k] = np.arange(start, start + args[k].size).reshape(args[k].shape)
        variables[k] = variables[k].type.clone(dtype="int64")()
        start += args[k].size
    return [np.asarray(index) for index in performer(apply.op.make_node(*variables))(*values)]
