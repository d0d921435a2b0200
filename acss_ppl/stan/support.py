"""The values that a program allows its response to take, and what they do to its distribution.

Stan's bounds on data only validate them. Let Z(θ) be the mass that the sampling statement puts
within the bounds. Stan's likelihood leaves Z out. So there are two cases:

- Z does not depend on θ, as for `normal(0, s)` above 0. The likelihood is then that of the
  truncated distribution, and the response is read as truncated.
- Z depends on θ. The program then fits the distribution without its bounds, and that is tested.
  `draws.py` names the bound if the fitted model often passes it.

A node's `status` is `KNOWN` (fixed data) < `OF_RESPONSE` (it reads the response, but no parameter) <
`UNKNOWN`. `base.location` is the position of the argument that only shifts a family.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from acss_ppl.base.arrays import Array
from acss_ppl.stan.names import Namespace
from acss_ppl.stan.nodes import KNOWN, MINUS_INFINITY, OF_RESPONSE, ScalarGraph, evaluate
from acss_ppl.stan.operations import OPERATIONS
from acss_ppl.stan.row_distributions import LOWER, UPPER, RowDistribution, has_a_limit
from acss_ppl.stan.terms import Terms, as_comparison
from acss_ppl.stan.text import NoDistribution

_INCREASING = ("log", "log1p", "log2", "log10", "sqrt", "logit", "exp", "inv_logit")
_NEVER_NEGATIVE = ("abs", "square", "sqrt", "exp")
_AFFINE = ("add", "sub", "mul", "div", "neg")
_FIXED_MASS_ABOUT_THE_LOCATION = (
    "normal", "student_t", "cauchy", "double_exponential", "logistic", "gumbel",
)  # fmt: skip
"""Families whose other arguments do not change the mass on either side of the location."""
_ROUNDED_PI_TOLERANCE = 0.1
"""A declared bound so near to −π, such as −3.15, only rounds it."""


@dataclass(frozen=True, eq=False)
class Bounds:
    """The least and the largest allowed value of each entry; infinite where there is none."""

    lower: Array
    upper: Array

    def excludes(self, values: Array) -> Array:
        """Return a mask of the values outside. `values` may have further leading axes."""
        return (values < self.lower) | (values > self.upper)


class DeclaredSupport:
    """Collects the bounds in the declarations of data, and in checks such as `if (y < 0) reject`.

    It is given the terms of the target that read the response and no parameter. `other_terms` keeps
    the nodes of those that are no such checks.
    """

    def __init__(self, dag: ScalarGraph, names: Namespace, terms: Sequence[Terms]) -> None:
        self._dag = dag
        self._lower = np.full(dag.size, -np.inf)
        self._upper = np.full(dag.size, np.inf)
        for variable in names.in_blocks("data", "transformed data"):
            for side, bound in names.bounds.get(variable.name, {}).items():
                is_known = dag.status[bound] == KNOWN
                self._tighten(side, variable.nodes[is_known], dag.value[bound[is_known]])
        self.other_terms = [term.nodes for term in terms if not self._take_check(term.nodes)]

    def _tighten(self, side: str, entries: Array, values: Array) -> None:
        """Narrow the "lower" or the "upper" bound of the response's `entries` to `values`, where tighter."""
        if side == "lower":
            np.fmax.at(self._lower, entries, values)
        else:
            np.fmin.at(self._upper, entries, values)

    def _take_check(self, terms: Array) -> bool:
        """Record terms that are −∞ on one side of a known number. Return whether these are such."""
        dag = self._dag
        if dag.operation_name(terms) != "where":
            return False
        condition, if_true, if_false = dag.inputs(terms)
        rejects_if_true = bool(np.all(if_true == MINUS_INFINITY))
        if not (rejects_if_true or np.all(if_false == MINUS_INFINITY)):
            return False
        comparison = as_comparison(dag, condition)
        if comparison is not None and comparison.test in ("lt", "le", "gt", "ge"):
            test, entries, limit = comparison
            is_lower = (test in ("lt", "le")) == rejects_if_true
            self._tighten("lower" if is_lower else "upper", entries, dag.value[limit])
        return True

    def bounds_of(self, variate: Array) -> Bounds:
        """Return the bounds of some nodes, carried through monotone functions such as log(y)."""
        dag = self._dag
        # Nodes that were made since `__init__` lie past the arrays' end, and declare no bounds.
        is_recorded = variate < self._lower.size
        lower = np.where(is_recorded, self._lower.take(variate, mode="clip"), -np.inf)
        upper = np.where(is_recorded, self._upper.take(variate, mode="clip"), np.inf)
        for mask in dag.masks_by_kind(variate):
            name = dag.operation_name(variate[mask])
            if name in _NEVER_NEGATIVE:
                lower[mask] = np.maximum(lower[mask], 0)
            if name in (*_INCREASING, *_AFFINE) and (image := self._image(name, variate[mask])):
                # A function is NaN at an end that lies outside its domain, which then bounds nothing.
                lower[mask] = np.fmax(lower[mask], image.lower)
                upper[mask] = np.fmin(upper[mask], image.upper)
        return Bounds(lower, upper)

    def _image(self, name: str, results: Array) -> Bounds | None:
        """Return the image of the bounds of the one input that is made from the response.

        It returns None unless exactly one input varies, reads no parameter, and is no divisor.
        """
        dag = self._dag
        inputs = dag.inputs(results)
        varying = [k for k, x in enumerate(inputs) if np.any(dag.status[x] != KNOWN)]
        if len(varying) != 1 or (name == "div" and varying != [0]):
            return None
        if np.any(dag.status[inputs[varying[0]]] != OF_RESPONSE):
            return None
        inner = self.bounds_of(np.array(inputs[varying[0]]))
        ends = []
        for end in (inner.lower, inner.upper):
            values = [end if k in varying else dag.value[x] for k, x in enumerate(inputs)]
            with np.errstate(all="ignore"):
                ends.append(evaluate(OPERATIONS[name], values))
        is_decreasing = ends[0] > ends[1]
        return Bounds(np.where(is_decreasing, *ends[::-1]), np.where(is_decreasing, *ends))


def has_known_location(dag: ScalarGraph, distribution: RowDistribution) -> bool:
    """Return whether no parameter shifts the distribution, or any component of it."""
    if distribution.form == "mixture":
        return all(has_known_location(dag, component) for component in distribution.components)
    if distribution.form != "plain" or distribution.rank or distribution.base.location is None:
        return False
    return bool(np.all(dag.status[distribution.arguments[distribution.base.location]] == KNOWN))


def truncated_at_its_location(
    dag: ScalarGraph, distribution: RowDistribution, bounds: Bounds
) -> RowDistribution:
    """Return the distribution truncated at a declared bound that equals its location, if there is one."""
    if not has_known_location(dag, distribution):
        return distribution
    if distribution.form == "mixture":
        components = tuple(
            truncated_at_its_location(dag, component, bounds)
            for component in distribution.components
        )
        are_all_cut = all(
            new is not old for new, old in zip(components, distribution.components, strict=True)
        )
        return replace(distribution, components=components) if are_all_cut else distribution

    # Its arguments are the location, the scale and the skew.
    has_known_skew = distribution.family == "skew_normal" and np.all(
        dag.status[distribution.arguments[2]] == KNOWN
    )
    if distribution.family not in _FIXED_MASS_ABOUT_THE_LOCATION and not has_known_skew:
        return distribution
    assert distribution.base.location is not None
    location = distribution.arguments[distribution.base.location]
    for side, bound in ((LOWER, bounds.lower), (UPPER, bounds.upper)):
        is_declared = np.isfinite(bound)  # Censored rows are no entries of the declared variable.
        is_at_location = is_declared.any() and np.all((bound == dag.value[location])[is_declared])
        is_limited = has_a_limit(*distribution.truncation, distribution.censoring[side])
        if is_at_location and not is_limited:
            return distribution.truncated(side, location)
    return distribution


def on_the_datas_circle(
    dag: ScalarGraph, distribution: RowDistribution, angles: Array, bounds: Bounds
) -> RowDistribution:
    """Return a von Mises distribution with its origin in the middle of the angles' range of 2π.

    Stan's density is periodic, and PyMC's lies within ±π. Any other distribution is returned as it is.
    """
    components = distribution.components if distribution.form == "mixture" else (distribution,)
    if not any(component.family == "von_mises" for component in components):
        return distribution
    values = dag.value[angles]
    for start in (bounds.lower.min(), bounds.upper.max() - math.tau, -math.pi, 0.0):
        is_within = values.min() >= start and values.max() <= start + math.tau
        is_usual = abs(start + math.pi) < _ROUNDED_PI_TOLERANCE and np.abs(values).max() <= math.pi
        if is_within:
            return distribution if is_usual else _shifted(dag, distribution, float(start + math.pi))
    raise NoDistribution(
        f"these angles run from {values.min():.4g} to {values.max():.4g}, which is not within one "
        "turn. Give them in radians, between -pi and pi or between 0 and 2 pi"
    )


def _shifted(dag: ScalarGraph, distribution: RowDistribution, shift: float) -> RowDistribution:
    """Return the distribution of y − shift. The components of a mixture may be von Mises or uniform."""
    if distribution.form == "mixture":
        components = tuple(_shifted(dag, component, shift) for component in distribution.components)
        return replace(distribution, components=components, shift=shift)
    # Both ends of a uniform move, but only the location of a von Mises.
    n_moved = 2 if distribution.family == "uniform" else 1
    moved = [dag.apply("sub", x, dag.literal(shift)) for x in distribution.arguments[:n_moved]]
    return replace(distribution, arguments=(*moved, *distribution.arguments[n_moved:]), shift=shift)
