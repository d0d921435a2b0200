"""A variable's distribution as a family, its parameters, and what wraps it. It can be read and declared."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.censored import CensoredRV
from pymc.distributions.continuous import TruncatedNormalRV
from pymc.distributions.distribution import DiracDeltaRV
from pymc.distributions.truncated import TruncatedRV
from pytensor.compile.sharedvalue import SharedVariable
from pytensor.graph.traversal import ancestors

from acss_ppl.base.compat import HurdleRV
from acss_ppl.engine.graphs.derivatives import Graph
from acss_ppl.engine.graphs.graphs import evaluate
from acss_ppl.model.autoregression import AutoregressiveRV
from acss_ppl.model.design.terms import THRESHOLDS, ZEROS
from acss_ppl.model.distributions import PointMass, PointMassRV
from acss_ppl.model.families import FAMILIES, MEAN, Family, family_of
from acss_ppl.model.residuals.moments import shares_of, without_limits
from acss_ppl.model.structure.kinds import has_thresholds

INFLATED = "ZeroInflated"
HURDLE = "Hurdle"
TRUNCATED = "Truncated"
CENSORED = "Censored"
ORDINAL = FAMILIES["OrderedLogistic"]
"""The family that stands for all ordered ones. The link tells them apart."""
CORRELATION = "correlation"
"""The role of the parameter ρ of autoregressive errors."""
SERIES = ("previous", "gap", "start")
"""The fixed arguments of autoregressive errors."""
_BOUNDS = {TRUNCATED: ("least", "most"), CENSORED: ("lower", "upper")}
"""The keys in `fixed` of the lower and the upper bound, for each kind of bounds."""

BOUND_NAMES = (*_BOUNDS[TRUNCATED], *_BOUNDS[CENSORED])


@dataclass(frozen=True, eq=False)
class Distribution:
    """One family, perhaps with a point mass, bounds or autoregressive errors."""

    family: Family
    parameters: dict[str, Graph]
    """By role. `ZEROS` is the chance of *not* being on the point mass, as in PyMC. Ordinal data have
    `THRESHOLDS` alone: the chance of each category or a lower one."""
    fixed: dict[str, Graph] = field(default_factory=dict)
    """The arguments that no term can enter: the family's, any bounds, the location of a point `mass`, and
    those in `SERIES`.
    """
    zeros: str = ""
    """`INFLATED` or `HURDLE`, if it has a point mass. A hurdle with no `mass` is PyMC's own, at zero."""

    def bounds(self, kind: str) -> tuple[Graph | None, Graph | None] | None:
        """Return the lower and the upper bound of `TRUNCATED` or `CENSORED`; None if it has neither."""
        lower, upper = (self.fixed.get(name) for name in _BOUNDS[kind])
        return None if lower is None and upper is None else (lower, upper)

    def with_bounds(self, kind: str, lower: Any, upper: Any) -> Distribution:
        """Return it with those of these bounds that are not None."""
        pairs = zip(_BOUNDS[kind], (lower, upper), strict=True)
        bounds = {name: pt.as_tensor(bound) for name, bound in pairs if bound is not None}
        return replace(self, fixed=self.fixed | bounds)

    @property
    def arguments(self) -> list[Graph]:
        """The family's parameters and then its fixed arguments."""
        parameters = [self.parameters[role] for role in self.family.parameters]
        return parameters + [self.fixed[name] for name in self.family.fixed]

    def dist(self, shape: Any = None) -> Graph:
        """Return the random variable. Without a `shape` it has that of its arguments."""
        wrappers = [kind for kind in (TRUNCATED, CENSORED) if self.bounds(kind)]
        variable = self._unbounded({} if wrappers or shape is None else {"shape": shape})
        for kind in wrappers:
            options = {"shape": shape} if kind == wrappers[-1] and shape is not None else {}
            variable = getattr(pm, kind).dist(variable, *self.bounds(kind) or (), **options)
        return variable

    def _unbounded(self, options: dict[str, Any]) -> Graph:
        """Return the random variable before any truncation or censoring. `options` go to its `dist`."""
        family = self.family
        if family is ORDINAL:
            return pm.Categorical.dist(p=self.category_shares, **options)
        if CORRELATION in self.parameters:
            series = [self.parameters[CORRELATION], *(self.fixed[name] for name in SERIES)]
            op = AutoregressiveRV(family_name=family.name)
            return op(*self.arguments, *series, size=options.get("shape"))
        if not self.zeros:
            return family.dist(*self.arguments, **options)
        if self.zeros == HURDLE and "mass" not in self.fixed:
            keywords = family.keywords(*self.arguments)
            return family.with_zeros(HURDLE).dist(self.parameters[ZEROS], **keywords, **options)
        # A mixture takes its shape from its components, and not from its weights.
        psi, first = pt.broadcast_arrays(self.parameters[ZEROS], self.arguments[0])
        rest = family.dist(first, *self.arguments[1:])
        if self.zeros == HURDLE:
            return PointMass.dist(psi, self.fixed["mass"], rest, **options)
        components = [pm.DiracDelta.dist(self.fixed["mass"]), rest]
        return pm.Mixture.dist(pt.stack([1 - psi, psi], axis=-1), components, **options)

    @property
    def category_shares(self) -> Graph:
        """For ordinal data, the chance of each category."""
        cumulative = self.parameters[THRESHOLDS]
        inner = cumulative[..., 1:] - cumulative[..., :-1]
        return pt.concatenate([cumulative[..., :1], inner, 1 - cumulative[..., -1:]], axis=-1)

    def mean(self) -> Graph:
        """Return the mean before any bounds. For ordinal data it is that of the category's number."""
        if self.family is ORDINAL:
            return pt.sum(1 - self.parameters[THRESHOLDS], axis=-1)
        mean = self.family.mean(*(self.parameters[role] for role in self.family.parameters))
        if not self.zeros:
            return mean
        psi = self.parameters[ZEROS]
        if self.zeros == HURDLE and self.family.is_discrete:
            return psi * mean / self.chance_above_zero()
        trials = self.fixed.get("trials", 1)
        return psi * mean + (1 - psi) * self.fixed.get("mass", 0) / trials

    def chance_above_zero(self) -> Graph:
        """Return the family's own chance of a count above zero."""
        return -pt.expm1(pm.logp(self.family.dist(*self.arguments), 0, warn_rvs=False))


def read_distribution(rv: Graph) -> Distribution | None:
    """Return a random variable's distribution, or None if it is not of a form that can be expanded."""
    op = rv.owner.op
    inputs = rv.owner.inputs
    if isinstance(op, CensoredRV):
        return _bounded(read_distribution(inputs[0]), CENSORED, inputs[1:3])
    if isinstance(op, TruncatedNormalRV):
        normal = pm.Normal.dist(*op.dist_params(rv.owner)[:2])
        return _bounded(read_distribution(normal), TRUNCATED, inputs[-2:])
    if isinstance(op, TruncatedRV):
        return _bounded(read_distribution(without_limits(rv)), TRUNCATED, inputs[-2:])
    if isinstance(op, AutoregressiveRV):
        *parameters, correlation, previous, gap, start = op.dist_params(rv.owner)
        by_role = dict(zip(op.family.parameters, parameters, strict=True))
        series = dict(zip(SERIES, (previous, gap, start), strict=True))
        return Distribution(op.family, by_role | {CORRELATION: correlation}, series)
    # A mixture of two has the inputs: generator, weights, and the two components.
    if len(inputs) == 4 and any(_is_a_point_mass(part) for part in inputs[2:]):
        return _with_a_point_mass(rv)
    family = family_of(op)
    if family.kind == "categorical" and has_thresholds(rv):
        return Distribution(ORDINAL, {THRESHOLDS: shares_of(rv).cumsum(axis=-1)[..., :-1]})
    if not family.parameters:
        return None
    arguments = family.to_parameters(*op.dist_params(rv.owner))
    n_parameters = len(family.parameters)
    parameters = dict(zip(family.parameters, arguments[:n_parameters], strict=True))
    if family.kind == "categorical":
        parameters[MEAN] = shares_of(rv)
    return Distribution(
        family, parameters, dict(zip(family.fixed, arguments[n_parameters:], strict=True))
    )


def _is_a_point_mass(graph: Graph) -> bool:
    return graph.owner is not None and isinstance(graph.owner.op, DiracDeltaRV)


def _bounded(inner: Distribution | None, kind: str, bounds: list[Graph]) -> Distribution | None:
    """Return `inner` with bounds of this kind; None if it is unread, censored or has such bounds."""
    if inner is None or inner.bounds(CENSORED) or inner.bounds(kind):
        return None
    lower, upper = (bound if _may_be_finite(bound) else None for bound in bounds)
    return inner.with_bounds(kind, lower, upper)


def _may_be_finite(bound: Graph) -> bool:
    """Tell whether a bound is finite anywhere, or reads a shared variable and so could become so."""
    can_change = any(isinstance(v, SharedVariable) for v in ancestors([bound]))
    return can_change or bool(np.isfinite(evaluate([bound])[0]).any())


def _with_a_point_mass(rv: Graph) -> Distribution | None:
    """Read a mixture of a point mass and one family. Return None if that cannot be expanded."""
    weights, *components = rv.owner.inputs[1:]
    position = int(_is_a_point_mass(components[0]))  # Of the component that is no point mass.
    rest = components[position]
    mass = components[1 - position].owner.inputs[-1]
    inner = read_distribution(rest)
    # `PointMass` is this package's hurdle for continuous data, with its mass at any value.
    is_ours = isinstance(rv.owner.op, PointMassRV)
    if inner is None or inner.zeros:
        return None
    if not is_ours and inner.family.kind not in ("count", "trials", "positive"):
        return None
    is_hurdle = isinstance(rv.owner.op, HurdleRV) and not is_ours
    if is_hurdle:
        inner = read_distribution(without_limits(rest))
    if inner is None or inner.bounds(TRUNCATED) or inner.bounds(CENSORED):
        return None
    parameters = inner.parameters | {ZEROS: weights[..., position]}
    if is_hurdle:
        return replace(inner, parameters=parameters, zeros=HURDLE)
    kind = HURDLE if is_ours else INFLATED
    return Distribution(inner.family, parameters, inner.fixed | {"mass": mass}, kind)
