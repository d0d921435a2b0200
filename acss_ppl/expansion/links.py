"""Link functions, and which of them a user's mean is written with."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import pytensor.scalar as ps
import pytensor.tensor as pt
from pytensor.compile.ops import ViewOp
from pytensor.tensor.elemwise import DimShuffle

from acss_ppl.base.arrays import Array
from acss_ppl.engine.graphs.derivatives import Graph, is_scalar_op
from acss_ppl.engine.tape import Tape

_MARGIN = 1e-14
"""A chance is kept this far from 0 and 1, where its link would be infinite."""
_MAX_PARAMETERS_TRIED = 6
"""The most entries of θ in which a link is tested for linearity."""
_LINEAR_WITHIN = 1e-5
"""The largest second difference of a linear predictor, as a share of its first difference."""


@dataclass(frozen=True)
class Link:
    """A map from a parameter's range to the real line."""

    name: str
    forward: Callable[[Graph], Graph]
    inverse: Callable[[Graph], Graph]
    unit: float = 1.0
    """The size of a large effect on its scale, unless that has the response's units."""


def bare(graph: Graph) -> Graph:
    """Return a graph without the operations that only name it, or add axes on its left."""
    while graph.owner is not None:
        op = graph.owner.op
        pads = isinstance(op, DimShuffle) and op.is_left_expand_dims
        if not (pads or isinstance(op, ViewOp) or is_scalar_op(graph.owner, ps.Identity)):
            break
        graph = graph.owner.inputs[0]
    return graph


def _undoing(operation: type, otherwise: Callable[[Graph], Graph]) -> Callable[[Graph], Graph]:
    """Return a link that takes the user's own predictor, exactly, if the graph ends in `operation`."""

    def forward(value: Graph) -> Graph:
        node = bare(value).owner
        return node.inputs[0] if is_scalar_op(node, operation) else otherwise(value)

    return forward


def _inside(chance: Graph) -> Graph:
    """Return a chance shrunk linearly into [`_MARGIN`, 1 − `_MARGIN`]."""
    return chance * (1 - 2 * _MARGIN) + _MARGIN


def _logit(chance: Graph) -> Graph:
    return pt.log(_inside(chance)) - pt.log1p(-_inside(chance))


def _softmax(logits: Graph) -> Graph:
    return pt.special.softmax(logits, axis=-1)


LINKS = {
    link.name: link
    for link in (
        Link("identity", lambda x: x, lambda x: x),
        Link("log", _undoing(ps.Exp, pt.log), pt.exp),
        Link("inverse", pt.reciprocal, pt.reciprocal),
        Link("inverse_squared", lambda x: x**-2.0, lambda x: x**-0.5),
        Link("sqrt", pt.sqrt, pt.square),
        Link("logit", _undoing(ps.Sigmoid, _logit), pt.sigmoid, 1.5),
        Link(
            "probit",
            lambda p: -np.sqrt(2) * pt.erfcinv(2 * _inside(p)),
            lambda x: pt.erfc(-x / np.sqrt(2)) / 2,
        ),
        Link("cloglog", lambda p: pt.log(-pt.log1p(-_inside(p))), lambda x: -pt.expm1(-pt.exp(x))),
        Link("loglog", lambda p: -pt.log(-pt.log(_inside(p))), lambda x: pt.exp(-pt.exp(-x))),
        Link(
            "cauchit",
            lambda p: pt.tan(np.pi * (_inside(p) - 0.5)),
            lambda x: 0.5 + pt.arctan(x) / np.pi,
            2.0,
        ),
        Link("softmax", pt.log, _softmax, 1.5),
        Link("correlation", lambda r: _logit((r + 1) / 2), lambda x: pt.tanh(x / 2)),
    )
}
OF_CHANCES = ("logit", "probit", "cloglog", "loglog", "cauchit")
"""The links for a mean between 0 and 1."""
OF_AMOUNTS = ("identity", "log", "inverse", "sqrt", "inverse_squared")
"""The links for a real or positive mean."""


def link_in_use(linked: Tape, names: Sequence[str], theta: Array, indices: Array) -> str:
    """Return the first link under which the mean is linear in the coefficients, or else the first of all.

    `linked` maps θ to the mean under each of the links in `names`. `indices` are the entries of θ that
    have no transform, as regression coefficients do not.
    """
    is_linear = np.ones(len(names), bool)
    n_tried = 0
    for index in indices[:: max(1, indices.size // 50)]:
        axis = np.arange(theta.size) == index
        sizes = np.logspace(0, -8, 9)
        points = theta + np.array([-1, 0, 1])[:, None, None] * sizes[:, None] * axis
        values = [
            under_a_link.reshape(3, sizes.size, -1)
            for under_a_link in linked.batched((3, sizes.size), theta=points)
        ]
        # The step must show a wrong link's curvature, and saturate no right one.
        with np.errstate(all="ignore"):
            magnitude = np.abs(values[0][1]).max(axis=-1) if names[0] == "identity" else 1.0
            change = np.abs(values[0][2] - values[0][0]).max(axis=-1) / magnitude
        is_moderate = (change > 1e-3) & (change < 2)
        if not is_moderate.any():
            continue
        k = int(is_moderate.argmax())
        is_linear &= [_is_linear(*under_a_link[:, k]) for under_a_link in values]
        n_tried += 1
        if n_tried == _MAX_PARAMETERS_TRIED:
            break
    return names[int(is_linear.argmax())]


def _is_linear(below: Array, centre: Array, above: Array) -> bool:
    """Tell whether values at three evenly spaced θs lie on a line, in over 90% of the entries."""
    with np.errstate(all="ignore"):
        curvature = np.abs(above - 2 * centre + below)
        # Where a chance is nearly 0 or 1, rounding error swamps the difference.
        return bool(np.mean(curvature <= _LINEAR_WITHIN * np.abs(above - below).max()) > 0.9)
