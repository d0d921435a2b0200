"""Prepares PyTensor graphs of log densities for differentiation, and takes the derivatives.

A fit needs ∇L and the products ∇²L·v = ∇(vᵀ∇L), both by reverse mode. So each operation must be twice
differentiable, and finite far into the tails. `prepare` removes PyMC's parameter checks, writes loops
without the loop where it can, and replaces the few operations that fail on either count.
"""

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

from acss_ppl.base.compat import ENDLESS_REWRITES, LOG_SUM_EXP, with_inputs
from acss_ppl.base.errors import ModelError
from acss_ppl.engine.graphs.unlooping import unlooped

Graph = Any
_INCOMPLETE = (ps.GammaInc, ps.GammaIncC, ps.BetaInc)
"""The incomplete functions. Their arguments are one or two shapes, and then an upper limit."""


def depends_on(graphs: Sequence[Graph], variable: Graph) -> bool:
    """Return whether `variable` is among the ancestors of `graphs`."""
    return any(ancestor is variable for ancestor in ancestors(graphs))


def prepare(outputs: Sequence[Graph], theta: Graph) -> tuple[list[Graph], Graph]:
    """Return versions of `outputs` that are stable and twice differentiable in `theta`.

    The second result is a scalar graph, which is true where all their parameter checks pass.
    """
    conditions: list[Graph] = []
    unchecked = _without_checks(outputs, conditions)
    is_valid = pt.constant(np.array(True))
    for condition in conditions:
        is_valid = pt.and_(is_valid, pt.neq(condition, 0))

    copies = _rebuild(unchecked, lambda apply: None)  # PyTensor rewrites in place.
    stable = rewrite_graph(
        copies,
        include=("canonicalize", "stabilize"),
        exclude=("local_log_sum_exp", *ENDLESS_REWRITES),
    )
    rules = (_log_sum_exp, _log_of_the_complement, _bessel, _at_the_limit)
    for rule in (*rules, partial(_incomplete, theta)):
        stable = _rebuild(stable, rule)
    return stable, is_valid


def _without_checks(outputs: Sequence[Graph], conditions: list[Graph]) -> list[Graph]:
    """Return `outputs` without their parameter checks, whose conditions are added to `conditions`."""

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
    """Return a copy of the graph, with `given` substituted, in which `rule` may replace any node.

    The rule gets each node's copy, on the rebuilt inputs, and returns None to keep it.
    """
    new = dict(given or {})
    for apply in toposort(outputs, blockers=list(new)):
        copy = with_inputs(apply, [new.get(v, v) for v in apply.inputs])
        replacement = rule(copy)
        made = copy.outputs if replacement is None else replacement
        new.update(zip(apply.outputs, made if isinstance(made, list) else [made], strict=True))
    return [new.get(output, output) for output in outputs]


def is_scalar_op(apply: Apply | None, kind: Any) -> bool:
    """Return whether `apply` is an elementwise operation of this class, or of one of these."""
    return (
        apply is not None
        and isinstance(apply.op, Elemwise)
        and isinstance(apply.op.scalar_op, kind)
    )


def core_op(apply: Apply) -> Any:
    """Return the operation of `apply`, without the wrapper that batches it."""
    return apply.op.core_op if isinstance(apply.op, Blockwise) else apply.op


def _log_sum_exp(apply: Apply) -> Graph | None:
    """Write log Σ exp(t) with a constant shift.

    PyTensor differentiates through the stabilising maximum, which adds nothing but branches.
    """
    if isinstance(apply.op, LOG_SUM_EXP):
        return _shifted_log_sum_exp(apply.inputs[0], apply.op.axis)
    if not is_scalar_op(apply, ps.Log):
        return None
    total: Any = apply.inputs[0].owner
    shuffle = None
    if total is not None and isinstance(total.op, DimShuffle):
        shuffle = total.op
        total = total.inputs[0].owner
    if total is None or not isinstance(total.op, Sum):
        return None
    if not is_scalar_op(total.inputs[0].owner, ps.Exp):
        return None
    result = _shifted_log_sum_exp(total.inputs[0].owner.inputs[0], total.op.axis)
    return result if shuffle is None else shuffle(result)


def _shifted_log_sum_exp(terms: Graph, axis: Any) -> Graph:
    """Return log Σ exp(terms), shifted by a maximum through which no gradient flows."""
    peak = disconnected_grad(terms.max(axis=axis, keepdims=True))
    return pt.log(pt.exp(terms - peak).sum(axis=axis)) + peak.sum(axis=axis)


def _log_of_the_complement(apply: Apply) -> Graph | None:
    """Write log(1 − sigmoid(z)) as −softplus(z). PyTensor 2 may not, and it is infinite from z = 37."""
    if not is_scalar_op(apply, ps.Log1p):
        return None
    product = apply.inputs[0].owner
    if not is_scalar_op(product, ps.Mul):
        return None
    sign, *rest = sorted(product.inputs, key=lambda side: side.owner is not None)
    is_negated = (
        isinstance(sign, pt.TensorConstant) and sign.data.size == 1 and sign.data.item() == -1
    )
    if is_negated and len(rest) == 1 and is_scalar_op(rest[0].owner, ps.Sigmoid):
        return -pt.softplus(rest[0].owner.inputs[0]).astype(apply.outputs[0].dtype)
    return None


def _bessel(apply: Apply) -> Graph | None:
    """Replace PyMC's scaled Bessel functions, which have no second derivative, by PyTensor's."""
    for order, kind in enumerate((I0e, I1e)):
        if is_scalar_op(apply, kind):
            (z,) = apply.inputs
            return pt.ive(order, pt.abs(z)) * (pt.sign(z) if order else 1)
    return None


def _at_the_limit(apply: Apply) -> Graph | None:
    """In `switch(value == limit, a, b)`, compute a's incomplete functions only where they are needed.

    They are costly. Rows that share their limit and their parameters share one evaluation. Otherwise
    each row that is not at its limit is given the upper limit 0, at which they return at once.
    """
    if not (is_scalar_op(apply, ps.Switch) and is_scalar_op(apply.inputs[0].owner, ps.EQ)):
        return None
    is_at_the_limit = apply.inputs[0]
    sides = is_at_the_limit.owner.inputs
    value, limit = sorted(sides, key=lambda side: isinstance(side, pt.TensorConstant))
    if not isinstance(limit, pt.TensorConstant):
        return None
    while is_scalar_op(value.owner, ps.Cast):
        value = value.owner.inputs[0]
    at_the_limit = {}
    if np.unique(limit.data).size == 1 and np.isfinite(limit.data).all():
        shared = np.full((1,) * value.ndim, limit.data.flat[0], value.dtype)
        at_the_limit[value] = pt.constant(shared)

    def where_needed(inner: Apply) -> Graph | None:
        if not (is_scalar_op(inner, _INCOMPLETE) and depends_on(inner.inputs, value)):
            return None
        *shapes, z = _rebuild(inner.inputs, lambda _: None, at_the_limit)
        if all(all(argument.type.broadcastable) for argument in (*shapes, z)):
            # Spread over the rows again, so that the switch still masks whatever follows.
            return pt.second(value, inner.op(*shapes, z))
        if z.ndim != is_at_the_limit.ndim:
            return None
        needed = inner.op(*shapes, pt.switch(is_at_the_limit, z, 0))
        # A half keeps the logarithms of a chance and of its complement finite.
        return pt.switch(is_at_the_limit, needed, 0.5)

    (branch,) = _rebuild(apply.inputs[1:2], where_needed, {value: value})
    return apply.op(is_at_the_limit, branch, apply.inputs[2])


def _incomplete(theta: Graph, apply: Apply) -> Graph | None:
    """Make an incomplete gamma or beta function twice differentiable in its shapes.

    It is replaced by its second-order expansion about the current shape, with coefficients from
    five-point differences. The value is exact and both derivatives are good to about 1e-8.
    """
    if not is_scalar_op(apply, _INCOMPLETE):
        return None
    *shapes, z = apply.inputs
    # Student's t has one graph for both shapes, which then move together.
    varying = [shape for shape in dict.fromkeys(shapes) if depends_on([shape], theta)]

    def expanded(held: dict[Graph, Graph]) -> Graph:
        """Return the expansion in those varying shapes that are not `held` at a given value."""
        if len(held) == len(varying):
            return _expanded_in_the_limit(apply, [*(held.get(s, s) for s in shapes), z])
        shape = varying[len(held)]
        centre = disconnected_grad(shape.astype("float64"))
        step = 1e-3 * pt.minimum(centre, pt.sqrt(centre))
        at = [expanded(held | {shape: centre + k * step}) for k in range(-2, 3)]
        shift = (shape - centre) / step
        slope = (at[0] - 8 * at[1] + 8 * at[3] - at[4]) / 12
        curvature = (-at[0] + 16 * at[1] - 30 * at[2] + 16 * at[3] - at[4]) / 12
        return at[2] + shift * slope + shift * shift * curvature / 2

    return expanded({})


def _expanded_in_the_limit(apply: Apply, arguments: list[Graph]) -> Graph:
    """Return the second-order expansion in the upper limit z, whose derivative is the density.

    PyTensor's own rule would build series for the shapes' derivatives too.
    """
    *shapes, z = (argument.astype("float64") for argument in arguments)
    if len(shapes) == 1:
        (a,) = shapes
        log_density = (a - 1) * pt.log(z) - z - pt.gammaln(a)
        log_slope = (a - 1) / z - 1
    else:
        a, b = shapes
        log_beta = pt.gammaln(a) + pt.gammaln(b) - pt.gammaln(a + b)
        log_density = (a - 1) * pt.log(z) + (b - 1) * pt.log1p(-z) - log_beta
        log_slope = (a - 1) / z - (b - 1) / (1 - z)
    density = pt.exp(log_density) * (-1 if is_scalar_op(apply, ps.GammaIncC) else 1)
    slope = _as_finite_constant(density)
    curvature = _as_finite_constant(density * log_slope)
    shift = pt.switch(pt.isinf(z), 0, z - disconnected_grad(z))
    return disconnected_grad(apply.op(*arguments)) + shift * (slope + shift * curvature / 2)


def _as_finite_constant(term: Graph) -> Graph:
    """Return `term` with no gradient, and with zero wherever it is not finite."""
    return disconnected_grad(pt.switch(pt.abs(term) < np.inf, term, 0))


def gradient(scalar: Graph, wrt: Graph) -> Graph:
    """Return the gradient of `scalar` in `wrt`, or raise a ModelError if PyTensor has none."""
    try:
        return pytensor.grad(scalar, wrt, disconnected_inputs="ignore")
    except (NullTypeGradError, MethodNotDefined, NotImplementedError, AttributeError) as error:
        raise ModelError(
            "The likelihood uses an operation that PyTensor cannot differentiate twice "
            f"({error}). Write it with pm.math or pytensor.tensor functions."
        ) from error


def tangent(vector: Graph, size: int, wrt: Graph, direction: Graph) -> Graph:
    """Return the Jacobian-vector product Jv, for `vector` of this size and v = `direction`.

    Reverse mode gives Jᵀw, which is linear in w. So the gradient of vᵀJᵀw in w is Jv.
    """
    weights = pt.vector(shape=(size,), dtype="float64")
    pulled_back = gradient(pt.sum(vector * weights), wrt)
    pushed = gradient(pt.sum(pulled_back * direction), weights)
    zeros = pt.constant(np.zeros(size), dtype="float64")
    return graph_replace(pushed, {weights: zeros}, strict=False)
