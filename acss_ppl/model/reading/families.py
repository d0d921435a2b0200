"""What kind of values a distribution has, read from its operations, inside any wrappers."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pytensor.scalar as ps
import pytensor.tensor as pt
from pytensor.compile.builders import OpFromGraph
from pytensor.graph.traversal import toposort
from pytensor.tensor.basic import Alloc, Join, MakeVector
from pytensor.tensor.elemwise import DimShuffle, Elemwise
from pytensor.tensor.math import Sum
from pytensor.tensor.shape import Reshape, SpecifyShape
from pytensor.tensor.subtensor import AdvancedSubtensor, Subtensor

from acss_ppl.base.compat import print_name
from acss_ppl.engine.graphs.derivatives import Graph
from acss_ppl.engine.graphs.graphs import array_of
from acss_ppl.engine.graphs.unlooping import accumulated
from acss_ppl.model.families import family_of

_ROUNDING = (ps.Floor, ps.Ceil, ps.Trunc, ps.RoundHalfToEven, ps.RoundHalfAwayFromZero)
_KEEPING_WHOLE = (
    ps.Add, ps.Sub, ps.Mul, ps.Neg, ps.Abs, ps.Cast, ps.Identity, ps.Clip, ps.Switch,
    type(ps.maximum), type(ps.minimum),
)  # fmt: skip
_OF_THE_FIRST_INPUT = (Alloc, DimShuffle, Reshape, SpecifyShape, Subtensor, AdvancedSubtensor, Sum)


def operations_in(rv: Graph, named: Sequence[Graph]) -> Iterator[Any]:
    """Yield the operations of a variable and of all that it wraps, up to the other `named` variables."""
    for apply in toposort([rv], blockers=[other for other in named if other is not rv]):
        yield apply.op
        if isinstance(apply.op, OpFromGraph):
            for output in apply.op.inner_outputs:
                yield from operations_in(output, ())


def is_on_a_surface(rv: Graph, named: Sequence[Graph]) -> bool:
    """Return whether a continuous variable's entries obey a constraint, as a Dirichlet's sum to one."""
    return not is_whole(rv) and any(
        family_of(op).is_on_a_surface for op in operations_in(rv, named)
    )


def is_whole(variable: Graph, outer: dict[Graph, Any] | None = None) -> bool:
    """Return whether every value is a whole number, as a count censored at 5.0 is, despite its dtype.

    `outer` serves the recursion into a wrapper, such as a Censored. It maps each of the wrapper's inner
    inputs to the argument given for it, and to the `outer` that applies to that argument.
    """
    if "float" not in variable.type.dtype:
        return True
    if outer and variable in outer:
        return is_whole(*outer[variable])
    if (values := array_of(variable)) is not None:
        return bool(np.all(values == np.rint(values)))
    if variable.owner is None:
        return False
    op = variable.owner.op
    inputs = variable.owner.inputs
    if isinstance(op, OpFromGraph):
        arguments = {
            inner: (argument, outer)
            for inner, argument in zip(op.inner_inputs, inputs, strict=True)
        }
        return is_whole(op.inner_outputs[variable.index], arguments)
    scalar_op = op.scalar_op if isinstance(op, Elemwise) else None
    if isinstance(scalar_op, _ROUNDING):
        return True
    if isinstance(scalar_op, _KEEPING_WHOLE) or isinstance(op, Join | MakeVector):
        return all(is_whole(operand, outer) for operand in inputs)
    return isinstance(op, _OF_THE_FIRST_INPUT) and is_whole(inputs[0], outer)


def garch_logp(
    value: Graph, length: int, omega: Graph, alpha: Graph, beta: Graph, first: Graph
) -> Graph:
    """Return PyMC's GARCH(1, 1) log density of series that run along the last axis, with no loop.

    Here yₜ ~ N(0, σₜ²), with σ₁ = `first` and σₜ² = ω + α y²ₜ₋₁ + β σ²ₜ₋₁ (Bollerslev, 1986). Given the
    data, that recurrence is linear in σ², so `accumulated` solves it for all `length` steps at once.
    """
    value = pt.moveaxis(value, -1, 0)
    first_variance = first.astype("float64") ** 2 + 0 * value[:1]
    increments = pt.concatenate([first_variance, omega + alpha * value[:-1] ** 2])
    variance = accumulated(beta, increments, length)
    return -0.5 * pt.sum(value**2 / variance + pt.log(2 * np.pi * variance), axis=0)


def family_name(rv: Graph) -> str:
    """Return the name of a variable's distribution as PyMC prints it, such as "Poisson"."""
    op = rv.owner.op
    return print_name(op) or type(op).__name__.removesuffix("RV")
