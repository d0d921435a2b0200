"""Finds non-centred group effects, `scale * offset`, so that θ can hold the products instead.

In the offsets the loss has a long curved ridge, and noise that is linear in them sends the fit far
along it. In the products the likelihood is close to quadratic. The prior stays that of the offsets,
so there is no funnel and the unperturbed fit is the same. Any such change of coordinates leaves
the test valid, whether or not the model was meant as a hierarchy.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator
from typing import Any

import numpy as np
import pymc as pm
from pytensor.graph.traversal import toposort

from acss_ppl.likelihood.derivatives import Graph

_LINEAR = (
    "DimShuffle",
    "Subtensor",
    "AdvancedSubtensor",
    "AdvancedSubtensor1",
    "ViewOp",
    "Reshape",
    "Dot",
)
_SYMMETRIC_PRIORS = ("NormalRV", "StudentTRV", "ZeroSumNormalRV")


def scales_of_offsets(model: pm.Model, shapes: dict[Graph, tuple[int, ...]]) -> dict[Graph, Graph]:
    """For each offset variable, the log-transformed variable that multiplies it."""
    clients: dict[Graph, list[Any]] = defaultdict(list)
    for apply in toposort(model.observed_RVs, blockers=list(shapes)):
        for variable in apply.inputs:
            clients[variable].append(apply)

    def kind(rv: Graph) -> str:
        return type(model.rvs_to_transforms.get(rv)).__name__

    def products(variable: Graph) -> Iterator[Any]:
        for apply in clients[variable]:
            op = getattr(apply.op, "core_op", apply.op)
            name = type(getattr(op, "scalar_op", op)).__name__
            if name == "Mul":
                yield apply
            if name in (*_LINEAR, "Mul", "Identity"):
                yield from products(apply.outputs[0])

    scales = {rv: set(products(rv)) for rv in shapes if kind(rv) == "LogTransform"}
    found = {}
    for rv, shape in shapes.items():
        is_offset = type(rv.owner.op).__name__ in _SYMMETRIC_PRIORS and np.prod(shape) > 1
        if is_offset and kind(rv) in ("NoneType", "ZeroSumTransform"):
            for scale, used_in in scales.items():
                fits = shapes[scale] == shape[len(shape) - len(shapes[scale]) :]
                if fits and used_in & set(products(rv)):
                    found[rv] = scale
    return found
