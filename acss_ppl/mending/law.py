"""Reads an observed variable as a family, its arguments, and what wraps it."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pymc as pm
import pytensor.scalar as ps
import pytensor.tensor as pt
from pymc.distributions.censored import CensoredRV
from pymc.distributions.continuous import TruncatedNormalRV
from pymc.distributions.distribution import DiracDeltaRV
from pymc.distributions.truncated import TruncatedRV
from pytensor.graph.traversal import ancestors

from acss_ppl.engine.graphs.derivatives import Graph
from acss_ppl.engine.graphs.graphs import evaluate
from acss_ppl.mending.families import FAMILIES, PSI, Kin, ordered
from acss_ppl.model.families import family_of
from acss_ppl.model.residuals.moments import shares_of, without_limits
from acss_ppl.model.structure.kinds import has_thresholds

INFLATED, HURDLE = "ZeroInflated", "Hurdle"


@dataclass(frozen=True, eq=False)
class Law:
    family: Kin
    values: dict[str, Graph]
    """Its arguments, by the names that the code gives them."""
    zeros: str = ""
    """How PyMC's name for it starts, if the zeros have a parameter."""
    truncation: tuple[bool, bool] = (False, False)
    censoring: tuple[bool, bool] = (False, False)
    """Whether there is a lower bound, and an upper."""


def read_law(rv: Graph, model: pm.Model) -> Law | None:
    """None for a distribution that cannot be widened."""
    op, inputs = rv.owner.op, rv.owner.inputs
    if isinstance(op, CensoredRV):
        return _bounded(read_law(inputs[0], model), "censoring", ("lower", "upper"), inputs[1:3])
    if isinstance(op, TruncatedRV | TruncatedNormalRV):
        is_normal = isinstance(op, TruncatedNormalRV)
        inner = pm.Normal.dist(*op.dist_params(rv.owner)[:2]) if is_normal else without_limits(rv)
        return _bounded(read_law(inner, model), "truncation", ("least", "most"), inputs[-2:])
    parts = inputs[-2:]
    if len(inputs) > 2 and parts[0].owner and isinstance(parts[0].owner.op, DiracDeltaRV):
        return _with_zeros(rv, model)
    if family_of(op).kind == "categorical":
        return _ordered(rv, model)
    family = FAMILIES.get(family_of(op).name)
    if family is None:
        return None
    names = [*(slot.name for slot in family.slots.values()), "trials"]
    parameters = family_of(op).to_parameters(*op.dist_params(rv.owner))
    return Law(family, dict(zip(names, parameters, strict=False)))


def _bounded(
    law: Law | None, how: str, names: Sequence[str], bounds: Sequence[Graph]
) -> Law | None:
    if law is None or any(law.censoring) or any(getattr(law, how)):
        return None
    is_there = tuple(bool(np.isfinite(evaluate([bound])[0]).any()) for bound in bounds)
    given = {name: bound for name, bound, has in zip(names, bounds, is_there, strict=True) if has}
    changes: dict[str, Any] = {how: is_there}
    return replace(law, values=law.values | given, **changes)


def _with_zeros(rv: Graph, model: pm.Model) -> Law | None:
    weights, _, rest = rv.owner.inputs[-3:]
    is_hurdle = "Hurdle" in type(rv.owner.op).__name__ or isinstance(rest.owner.op, TruncatedRV)
    law = read_law(without_limits(rest), model)
    zeros = HURDLE if is_hurdle else INFLATED
    if law is None or not hasattr(pm, zeros + law.family.name):
        return None
    return replace(law, values=law.values | {PSI.name: weights[..., 1]}, zeros=zeros)


def _ordered(rv: Graph, model: pm.Model) -> Law | None:
    """With each row's thresholds less its predictor as the `cutpoints`."""
    if not has_thresholds(rv):
        return None
    shares = shares_of(rv)
    steps = [
        v.owner.inputs[0]
        for v in ancestors([shares], blockers=model.basic_RVs)
        if v.owner and isinstance(getattr(v.owner.op, "scalar_op", None), ps.Sigmoid)
    ]
    cutpoints = (
        steps[0] if steps else np.sqrt(2) * pt.erfinv(2 * shares.cumsum(axis=-1)[..., :-1] - 1)
    )
    count = evaluate([shares.shape[-1]])[0].item()
    if len(steps) > 1 or count < 3:
        return None
    return Law(
        ordered(int(count), is_probit=not steps), {"eta": pt.zeros(()), "cutpoints": cutpoints}
    )
