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
import pytensor.scalar as ps
from pymc.distributions.multivariate import ZeroSumNormalRV
from pymc.distributions.transforms import ZeroSumTransform
from pymc.logprob.transforms import LogTransform
from pytensor.compile.ops import ViewOp
from pytensor.graph.traversal import toposort
from pytensor.tensor.elemwise import DimShuffle
from pytensor.tensor.math import Dot
from pytensor.tensor.random.basic import NormalRV
from pytensor.tensor.shape import Reshape
from pytensor.tensor.subtensor import AdvancedSubtensor, Subtensor

from acss_ppl.base.compat import STUDENT_T, AdvancedSubtensor1
from acss_ppl.engine.graphs.derivatives import Graph, core_op, is_scalar_op

_LINEAR = (DimShuffle, Subtensor, AdvancedSubtensor, AdvancedSubtensor1, ViewOp, Reshape, Dot)
_SYMMETRIC_PRIORS = (NormalRV, STUDENT_T, ZeroSumNormalRV)


def scales_of_offsets(model: pm.Model, shapes: dict[Graph, tuple[int, ...]]) -> dict[Graph, Graph]:
    """Map each variable that looks like non-centred offsets to the scale that multiplies it.

    Offsets have several entries and a symmetric prior. A scale is a log-transformed variable that enters
    one of the same products, and whose shape is the end of theirs. `shapes` holds each free variable's
    unconstrained shape.
    """
    clients: dict[Graph, list[Any]] = defaultdict(list)
    for apply in toposort(model.observed_RVs, blockers=list(shapes)):
        for variable in apply.inputs:
            clients[variable].append(apply)

    transforms = model.rvs_to_transforms
    products_by_scale = {
        rv: set(_products_of(rv, clients))
        for rv in shapes
        if isinstance(transforms.get(rv), LogTransform)
    }
    scales = {}
    for rv, shape in shapes.items():
        may_be_offsets = isinstance(rv.owner.op, _SYMMETRIC_PRIORS) and np.prod(shape) > 1
        if not may_be_offsets or not isinstance(transforms.get(rv), ZeroSumTransform | None):
            continue
        for scale, products in products_by_scale.items():
            broadcasts = shapes[scale] == shape[len(shape) - len(shapes[scale]) :]
            if broadcasts and products & set(_products_of(rv, clients)):
                scales[rv] = scale
    return scales


def _products_of(variable: Graph, clients: dict[Graph, list[Any]]) -> Iterator[Any]:
    """Yield the multiplications that a variable reaches through other products and linear steps."""
    for apply in clients[variable]:
        if is_scalar_op(apply, ps.Mul):
            yield apply
        if is_scalar_op(apply, ps.Mul | ps.Identity) or isinstance(core_op(apply), _LINEAR):
            yield from _products_of(apply.outputs[0], clients)
