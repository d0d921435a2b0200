"""Prepares PyTensor graphs for differentiation, and takes the derivatives."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
import pytensor
import pytensor.scalar as ps
import pytensor.tensor as pt
from pymc.distributions.dist_math import I0e, I1e
from pytensor.gradient import NullTypeGradError, disconnected_grad
from pytensor.graph.basic import Apply
from pytensor.graph.replace import graph_replace
from pytensor.graph.rewriting.utils import rewrite_graph
from pytensor.graph.traversal import ancestors, toposort
from pytensor.graph.utils import MethodNotDefined
from pytensor.raise_op import CheckAndRaise
from pytensor.scan.op import Scan
from pytensor.tensor.blockwise import Blockwise
from pytensor.tensor.elemwise import DimShuffle, Elemwise
from pytensor.tensor.math import Sum

from acss_ppl.base.compat import LOG_SUM_EXP, with_inputs
from acss_ppl.base.errors import ModelError
from acss_ppl.engine.graphs.unlooping import unlooped

Graph = Any
# For each incomplete function, how many leading arguments are shape parameters.
_INCOMPLETE = {ps.GammaInc: 1, ps.GammaIncC: 1, ps.BetaInc: 2}


def depends_on(graphs: Sequence[Graph], variable: Graph) -> bool:
    return any(ancestor is variable for ancestor in ancestors(graphs))


def prepare(outputs: Sequence[Graph], theta: Graph) -> tuple[list[Graph], Graph]:
    """Numerically stable versions of `outputs`, and a scalar: do their parameter checks pass?"""
    conditions: list[Graph] = []

    unchecked = _without_checks(outputs, conditions)
    valid = pt.constant(np.array(True))
    for condition in conditions:
        valid = pt.and_(valid, pt.neq(condition, 0))
    stable = rewrite_graph(
        _rebuild(unchecked, lambda apply: None),
        include=("canonicalize", "stabilize"),
        exclude=("local_log_sum_exp",),
    )
    for rule in (
        _log_sum_exp,
        _log_of_the_complement,
        _bessel,
        _at_the_limit,
        partial(_incomplete, theta),
    ):
        stable = _rebuild(stable, rule)
    return stable, valid


def _without_checks(outputs: Sequence[Graph], conditions: list[Graph]) -> list[Graph]:
    """The checks' own conditions are added to `conditions`."""

    def rule(apply: Apply) -> Graph | list[Graph] | None:
        if isinstance(apply.op, Scan):
            return unlooped(apply, _without_checks, conditions)
        if not isinstance(apply.op, CheckAndRaise):
            return None
        conditions.extend(pt.as_tensor(condition) for condition in apply.inputs[1:])
        return apply.inputs[0]

    return _rebuild(outputs, rule)


def _rebuild(
    outputs: Sequence[Graph],
    rule: Callable[[Apply], Graph | list[Graph] | None],
    given: Mapping[Graph, Graph] | None = None,
) -> list[Graph]:
    """A copy of the graph, in which `rule` may replace the output of any node."""
    new = dict(given or {})
    for apply in toposort(outputs, blockers=list(new)):
        copy = with_inputs(apply, [new.get(v, v) for v in apply.inputs])
        replacement = rule(copy)
        made = copy.outputs if replacement is None else replacement
        new.update(zip(apply.outputs, made if isinstance(made, list) else [made], strict=True))
    return [new.get(output, output) for output in outputs]


def is_scalar_op(apply: Apply | None, kind: Any) -> bool:
    return (
        apply is not None
        and isinstance(apply.op, Elemwise)
        and isinstance(apply.op.scalar_op, kind)
    )


def core_op(apply: Apply) -> Any:
    return apply.op.core_op if isinstance(apply.op, Blockwise) else apply.op


def _log_sum_exp(apply: Apply) -> Graph | None:
    """PyTensor differentiates through the stabilising maximum, which adds nothing but branches."""
    if isinstance(apply.op, LOG_SUM_EXP):
        return _shifted_log_sum_exp(apply.inputs[0], apply.op.axis)
    if not is_scalar_op(apply, ps.Log):
        return None
    total: Any = apply.inputs[0].owner
    shuffle = None
    if total is not None and isinstance(total.op, DimShuffle):
        shuffle, total = total.op, total.inputs[0].owner
    if (
        total is None
        or not isinstance(total.op, Sum)
        or not is_scalar_op(total.inputs[0].owner, ps.Exp)
    ):
        return None
    result = _shifted_log_sum_exp(total.inputs[0].owner.inputs[0], total.op.axis)
    return result if shuffle is None else shuffle(result)


def _shifted_log_sum_exp(terms: Graph, axis: Any) -> Graph:
    peak = disconnected_grad(terms.max(axis=axis, keepdims=True))
    return pt.log(pt.exp(terms - peak).sum(axis=axis)) + peak.sum(axis=axis)


def _log_of_the_complement(apply: Apply) -> Graph | None:
    """PyTensor 2 can leave log(1 − sigmoid(z)) as it is, which is infinite from z = 37 on."""
    if not (
        is_scalar_op(apply, ps.Log1p) and is_scalar_op(product := apply.inputs[0].owner, ps.Mul)
    ):
        return None
    sign, *rest = sorted(product.inputs, key=lambda side: side.owner is not None)
    is_negated = (
        isinstance(sign, pt.TensorConstant) and sign.data.size == 1 and sign.data.item() == -1
    )
    if is_negated and len(rest) == 1 and is_scalar_op(rest[0].owner, ps.Sigmoid):
        return -pt.softplus(rest[0].owner.inputs[0]).astype(apply.outputs[0].dtype)
    return None


def _bessel(apply: Apply) -> Graph | None:
    """PyMC's own scaled Bessel functions have no second derivative, and PyTensor's has."""
    for order, kind in enumerate((I0e, I1e)):
        if is_scalar_op(apply, kind):
            (z,) = apply.inputs
            return pt.ive(order, pt.abs(z)) * (pt.sign(z) if order else 1)
    return None


def _at_the_limit(apply: Apply) -> Graph | None:
    """Rows at one censoring limit share its incomplete function, which is costly: take it once."""
    if not (is_scalar_op(apply, ps.Switch) and is_scalar_op(test := apply.inputs[0].owner, ps.EQ)):
        return None
    value, limit = sorted(test.inputs, key=lambda side: isinstance(side, pt.TensorConstant))
    if (
        not isinstance(limit, pt.TensorConstant)
        or np.unique(limit.data).size > 1
        or not np.isfinite(limit.data).all()
    ):
        return None
    while is_scalar_op(value.owner, ps.Cast):
        value = value.owner.inputs[0]
    at_the_limit = {value: pt.constant(np.full((1,) * value.ndim, limit.data.flat[0], value.dtype))}

    def once(inner: Apply) -> Graph | None:
        if not (is_scalar_op(inner, tuple(_INCOMPLETE)) and depends_on(inner.inputs, value)):
            return None
        # Spread over the rows again, so that the switch still masks whatever follows.
        return pt.second(value, inner.op(*_rebuild(inner.inputs, lambda _: None, at_the_limit)))

    (branch,) = _rebuild(apply.inputs[1:2], once, {value: value})
    return apply.op(apply.inputs[0], branch, apply.inputs[2])


def _incomplete(theta: Graph, apply: Apply) -> Graph | None:
    """Incomplete gamma and beta functions have no second derivative in their shapes.

    Each is replaced by its second-order expansion about the current shape, with coefficients from
    five-point differences. The value is exact and both derivatives are good to about 1e-8.
    """
    n_shapes = next(
        (count for kind, count in _INCOMPLETE.items() if is_scalar_op(apply, kind)), None
    )
    if n_shapes is None:
        return None

    def expanded(arguments: list[Graph], position: int) -> Graph:
        if position == n_shapes:
            return _expanded_in_the_limit(apply, arguments)
        if not depends_on([arguments[position]], theta):
            return expanded(arguments, position + 1)
        centre = disconnected_grad(arguments[position].astype("float64"))
        step = 1e-3 * pt.minimum(centre, pt.sqrt(centre))
        at = [
            expanded(
                [*arguments[:position], centre + k * step, *arguments[position + 1 :]], position + 1
            )
            for k in (-2, -1, 0, 1, 2)
        ]
        shift = (arguments[position] - centre) / step
        slope = (at[0] - 8 * at[1] + 8 * at[3] - at[4]) / 12
        bend = (-at[0] + 16 * at[1] - 30 * at[2] + 16 * at[3] - at[4]) / 12
        return at[2] + shift * slope + shift * shift * bend / 2

    return expanded(list(apply.inputs), 0)


def _expanded_in_the_limit(apply: Apply, arguments: list[Graph]) -> Graph:
    """The same in the last argument, exactly. PyTensor's own rule would build series for the shapes too."""
    *shapes, z = (argument.astype("float64") for argument in arguments)
    if len(shapes) == 1:
        (a,) = shapes
        log_density, log_slope = (a - 1) * pt.log(z) - z - pt.gammaln(a), (a - 1) / z - 1
    else:
        a, b = shapes
        log_beta = pt.gammaln(a) + pt.gammaln(b) - pt.gammaln(a + b)
        log_density = (a - 1) * pt.log(z) + (b - 1) * pt.log1p(-z) - log_beta
        log_slope = (a - 1) / z - (b - 1) / (1 - z)
    density = pt.exp(log_density) * (-1 if is_scalar_op(apply, ps.GammaIncC) else 1)
    slope, bend = (
        disconnected_grad(pt.switch(pt.abs(term) < np.inf, term, 0))
        for term in (density, density * log_slope)
    )
    shift = pt.switch(pt.isinf(z), 0, z - disconnected_grad(z))
    return disconnected_grad(apply.op(*arguments)) + shift * (slope + shift * bend / 2)


def gradient(scalar: Graph, wrt: Graph) -> Graph:
    try:
        return pytensor.grad(scalar, wrt, disconnected_inputs="ignore")
    except (NullTypeGradError, MethodNotDefined, NotImplementedError, AttributeError) as error:
        raise ModelError(
            "The likelihood uses an operation that PyTensor cannot differentiate twice "
            f"({error}). Write it with pm.math or pytensor.tensor functions."
        ) from error


def tangent(vector: Graph, size: int, wrt: Graph, direction: Graph) -> Graph:
    """The change in `vector` along `direction`, by differentiating the reverse pass again."""
    weights = pt.vector(shape=(size,), dtype="float64")
    pulled_back = gradient(pt.sum(vector * weights), wrt)
    pushed = gradient(pt.sum(pulled_back * direction), weights)
    zeros = pt.constant(np.zeros(size), dtype="float64")
    return graph_replace(pushed, {weights: zeros}, strict=False)
