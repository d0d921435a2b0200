"""The values that a program allows its response to take, and what they do to its distribution.

Stan's bounds on data only validate them. Let Z(θ) be the mass that the sampling statement puts
within the bounds. Stan's likelihood leaves Z out. So there are two cases:

- Z does not depend on θ, as for `normal(0, s)` above 0. The likelihood is then that of the
  truncated distribution, and the response is read as truncated.
- Z depends on θ. The program then fits the distribution without its bounds, and that is tested.
  `draws.py` names the bound if the fitted model often passes it.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from acss_ppl.base.arrays import Array
from acss_ppl.stan.laws import RowLaw
from acss_ppl.stan.names import Namespace
from acss_ppl.stan.nodes import KNOWN, MINUS_INFINITY, OF_RESPONSE, ScalarGraph, evaluate
from acss_ppl.stan.operations import OPERATIONS
from acss_ppl.stan.terms import Terms, comparison
from acss_ppl.stan.text import NoDistribution

_INCREASING = ("log", "log1p", "log2", "log10", "sqrt", "logit", "exp", "inv_logit")
_NEVER_NEGATIVE = ("abs", "square", "sqrt", "exp")
_AFFINE = ("add", "sub", "mul", "div", "neg")
_FIXED_MASS_ABOUT_THE_LOCATION = (
    "normal", "student_t", "cauchy", "double_exponential", "logistic", "gumbel",
)  # fmt: skip
"""Families whose other arguments do not change the mass on either side of the location."""


@dataclass(frozen=True, eq=False)
class Bounds:
    """The least and the largest allowed value of each entry; infinite where there is none."""

    lower: Array
    upper: Array

    def excludes(self, values: Array) -> Array:
        """Return a mask of the values outside. `values` may have further leading axes."""
        return (values < self.lower) | (values > self.upper)


class DeclaredSupport:
    """Collects the bounds in the declarations of data, and in checks such as `if (y < 0) reject`."""

    def __init__(self, nodes: ScalarGraph, names: Namespace, terms: Sequence[Terms]) -> None:
        """`terms` are those of the target that read the response and no parameter."""
        self._dag = nodes
        self._lower = np.full(nodes.size, -np.inf)
        self._upper = np.full(nodes.size, np.inf)
        for variable in names.of("data", "transformed data"):
            for side, bound in names.bounds.get(variable.name, {}).items():
                is_known = nodes.status[bound] == KNOWN
                self._tighten(side, variable.nodes[is_known], nodes.value[bound[is_known]])
        self.other_terms = [term.nodes for term in terms if not self._take_check(term.nodes)]
        """The nodes of those terms that are no bounds."""

    def _tighten(self, side: str, entries: Array, values: Array) -> None:
        if side == "lower":
            np.fmax.at(self._lower, entries, values)
        else:
            np.fmin.at(self._upper, entries, values)

    def _take_check(self, terms: Array) -> bool:
        """Record terms that are −∞ on one side of a known number. Return whether these are such."""
        nodes = self._dag
        if nodes.operation_name(terms) != "where":
            return False
        condition, if_true, if_false = nodes.inputs(terms)
        rejects_if_true = bool(np.all(if_true == MINUS_INFINITY))
        if not (rejects_if_true or np.all(if_false == MINUS_INFINITY)):
            return False
        compared = comparison(nodes, condition)
        if compared is not None and compared[0] in ("lt", "le", "gt", "ge"):
            test, entries, limit = compared
            is_lower = (test in ("lt", "le")) == rejects_if_true
            self._tighten("lower" if is_lower else "upper", entries, nodes.value[limit])
        return True

    def bounds_of(self, variate: Array) -> Bounds:
        """Return the bounds of some nodes, carried through monotone functions such as log(y)."""
        nodes = self._dag
        is_recorded = variate < self._lower.size
        lower = np.where(is_recorded, self._lower.take(variate, mode="clip"), -np.inf)
        upper = np.where(is_recorded, self._upper.take(variate, mode="clip"), np.inf)
        for mask in nodes.masks_by_kind(variate):
            name = nodes.operation_name(variate[mask])
            if name in _NEVER_NEGATIVE:
                lower[mask] = np.maximum(lower[mask], 0)
            if name in (*_INCREASING, *_AFFINE) and (image := self._image(name, variate[mask])):
                # A function is NaN at an end that lies outside its domain, which then bounds nothing.
                lower[mask] = np.fmax(lower[mask], image.lower)
                upper[mask] = np.fmin(upper[mask], image.upper)
        return Bounds(lower, upper)

    def _image(self, name: str, results: Array) -> Bounds | None:
        """Return the image of the bounds of the one input that is made from the response."""
        nodes = self._dag
        inputs = nodes.inputs(results)
        varying = [k for k, x in enumerate(inputs) if np.any(nodes.status[x] != KNOWN)]
        if len(varying) != 1 or (name == "div" and varying != [0]):
            return None
        if np.any(nodes.status[inputs[varying[0]]] != OF_RESPONSE):
            return None
        inner = self.bounds_of(np.array(inputs[varying[0]]))
        ends = []
        for end in (inner.lower, inner.upper):
            values = [end if k in varying else nodes.value[x] for k, x in enumerate(inputs)]
            with np.errstate(all="ignore"):
                ends.append(evaluate(OPERATIONS[name], values))
        is_decreasing = ends[0] > ends[1]
        return Bounds(np.where(is_decreasing, *ends[::-1]), np.where(is_decreasing, *ends))


def has_known_location(nodes: ScalarGraph, law: RowLaw) -> bool:
    """Return whether no parameter shifts the distribution, or any component of it."""
    if law.form == "mixture":
        return all(has_known_location(nodes, part) for part in law.parts)
    if law.form != "plain" or law.rank or law.distribution.location is None:
        return False
    return bool(np.all(nodes.status[law.arguments[law.distribution.location]] == KNOWN))


def truncated_at_its_location(nodes: ScalarGraph, law: RowLaw, bounds: Bounds) -> RowLaw:
    """Return the law cut at a declared bound that equals its location; otherwise the law itself."""
    if not has_known_location(nodes, law):
        return law
    if law.form == "mixture":
        parts = tuple(truncated_at_its_location(nodes, part, bounds) for part in law.parts)
        is_each_cut = all(new is not old for new, old in zip(parts, law.parts, strict=True))
        return replace(law, parts=parts) if is_each_cut else law

    has_known_skew = law.family == "skew_normal" and np.all(nodes.status[law.arguments[2]] == KNOWN)
    if law.family not in _FIXED_MASS_ABOUT_THE_LOCATION and not has_known_skew:
        return law
    assert law.distribution.location is not None
    location = law.arguments[law.distribution.location]
    for side, bound in enumerate((bounds.lower, bounds.upper)):
        is_declared = np.isfinite(bound)  # Censored rows are no entries of the declared variable.
        is_at_location = is_declared.any() and np.all((bound == nodes.value[location])[is_declared])
        limits = (*law.limits[:2], law.limits[2 + side])
        if is_at_location and not replace(law, limits=limits).has_limits:
            return law.with_limit(side, location)
    return law


def on_the_datas_circle(nodes: ScalarGraph, law: RowLaw, angles: Array, bounds: Bounds) -> RowLaw:
    """Return a von Mises law with its origin in the middle of the turn that the angles lie in.

    Stan's density is periodic, and PyMC's lies within ±π. Any other law is returned as it is.
    """
    components = law.parts if law.form == "mixture" else (law,)
    if not any(part.family == "von_mises" for part in components):
        return law
    values = nodes.value[angles]
    for start in (bounds.lower.min(), bounds.upper.max() - math.tau, -math.pi, 0.0):
        is_within = values.min() >= start and values.max() <= start + math.tau
        # A bound of -3.15 only rounds −π.
        is_usual = abs(start + math.pi) < 0.1 and np.abs(values).max() <= math.pi
        if is_within:
            return law if is_usual else _shifted(nodes, law, float(start + math.pi))
    raise NoDistribution(
        f"these angles run from {values.min():.4g} to {values.max():.4g}, which is not within one "
        "turn. Give them in radians, between -pi and pi or between 0 and 2 pi"
    )


def _shifted(nodes: ScalarGraph, law: RowLaw, shift: float) -> RowLaw:
    """Return the law of y − shift. The components of a mixture may be von Mises or uniform."""
    if law.form == "mixture":
        parts = tuple(_shifted(nodes, part, shift) for part in law.parts)
        return replace(law, parts=parts, shift=shift)
    n_moved = 2 if law.family == "uniform" else 1
    moved = [nodes.apply("sub", x, nodes.literal(shift)) for x in law.arguments[:n_moved]]
    return replace(law, arguments=(*moved, *law.arguments[n_moved:]), shift=shift)
