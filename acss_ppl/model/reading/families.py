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
    """Those of the variable itself and of what it wraps, up to the model's other `named` variables."""
    for apply in toposort([rv], blockers=[other for other in named if other is not rv]):
        yield apply.op
        if isinstance(apply.op, OpFromGraph):
            for output in apply.op.inner_outputs:
                yield from operations_in(output, ())


def is_on_a_surface(rv: Graph, named: Sequence[Graph]) -> bool:
    return not is_whole(rv) and any(
        family_of(op).is_on_a_surface for op in operations_in(rv, named)
    )


def is_whole(variable: Graph, outer: dict[Graph, Any] | None = None) -> bool:
    """Whether every value is a whole number, as a count censored at 5.0 is, though its dtype is float.

    `outer` maps a wrapper's inner inputs to its arguments, each with the map around that.
    """
    if "float" not in variable.type.dtype:
        return True
    if outer and variable in outer:
        return is_whole(*outer[variable])
    if (values := array_of(variable)) is not None:
        return bool(np.all(values == np.rint(values)))
    if variable.owner is None:
        return False
    op, inputs = variable.owner.op, variable.owner.inputs
    if isinstance(op, OpFromGraph):
        around = {
            inner: (given, outer) for inner, given in zip(op.inner_inputs, inputs, strict=True)
        }
        return is_whole(op.inner_outputs[variable.index], around)
    scalar = op.scalar_op if isinstance(op, Elemwise) else None
    if isinstance(scalar, _ROUNDING):
        return True
    if isinstance(scalar, _KEEPING_WHOLE) or isinstance(op, Join | MakeVector):
        return all(is_whole(item, outer) for item in inputs)
    return isinstance(op, _OF_THE_FIRST_INPUT) and is_whole(inputs[0], outer)


def garch_logp(
    value: Graph, length: int, omega: Graph, alpha: Graph, beta: Graph, first: Graph
) -> Graph:
    """PyMC's GARCH(1, 1) density with no loop: the variance's recurrence is linear."""
    value = pt.moveaxis(value, -1, 0)
    start = first.astype("float64") ** 2 + 0 * value[:1]
    pushes = pt.concatenate([start, omega + alpha * value[:-1] ** 2])
    variance = accumulated(beta, pushes, length)
    return -0.5 * pt.sum(value**2 / variance + pt.log(2 * np.pi * variance), axis=0)


def family_name(rv: Graph) -> str:
    """Such as "Poisson", as PyMC prints it."""
    op = rv.owner.op
    return print_name(op) or type(op).__name__.removesuffix("RV")
