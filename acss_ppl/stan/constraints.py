"""Parameters with bounds, and those of Stan's constrained types, as PyMC variables."""

from __future__ import annotations

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions import transforms
from pymc.logprob.transforms import Transform

from acss_ppl.base.arrays import Array
from acss_ppl.engine.graphs.derivatives import Graph
from acss_ppl.stan.laws import RowLaw, declaration, plain
from acss_ppl.stan.nodes import ONE, UNKNOWN
from acss_ppl.stan.operations import Shape
from acss_ppl.stan.text import NotRead
from acss_ppl.stan.writer import Writer

Declaration = tuple[Any, dict[str, Any]]
_HALVES = {
    "normal": (pm.HalfNormal, ("sigma",)),
    "student_t": (pm.HalfStudentT, ("nu", "sigma")),
    "cauchy": (pm.HalfCauchy, ("beta",)),
}
MATRICES = ("cholesky_factor_corr", "corr_matrix", "cholesky_factor_cov", "cov_matrix")


class TriangularRoot(Transform):
    """A matrix from the free entries of its Cholesky factor.

    A covariance's factor has a logged diagonal. A correlation's has a unit diagonal, and then each row
    is scaled to length one.
    """

    name, ndim_supp = "root", 2

    def __init__(self, kind: str, size: int) -> None:
        self.size, self.is_root, self.is_correlation = size, "cholesky" in kind, "corr" in kind
        self.rows, self.columns = np.tril_indices(size, -self.is_correlation)

    def _root(self, free: Graph) -> Graph:
        places = np.zeros((self.size, self.size), int)
        places[self.rows, self.columns] = np.arange(self.rows.size)
        entries, identity = free[..., places], np.eye(self.size)
        below = entries * np.tri(self.size, k=-1)
        if not self.is_correlation:
            return below + pt.exp(entries * identity) * identity
        return (below + identity) / pt.sqrt(1 + (below**2).sum(-1, keepdims=True))

    def backward(self, value: Graph, *_: Any) -> Graph:
        root = self._root(value)
        return root if self.is_root else (root[..., :, None, :] * root[..., None, :, :]).sum(-1)

    def forward(self, value: Graph, *_: Any) -> Graph:
        root = value if self.is_root else pt.linalg.cholesky(value)
        entries, diagonal = root[..., self.rows, self.columns], root[..., self.rows, self.rows]
        if self.is_correlation:
            return entries / diagonal
        return pt.switch(self.rows == self.columns, pt.log(diagonal), entries)

    def log_jac_det(self, value: Graph, *_: Any) -> Graph:
        """With respect to the entries on and below the diagonal that are free, as in Stan."""
        k = np.arange(self.size)
        powers: Array = k + 2.0 if self.is_correlation else np.ones(self.size)
        if not self.is_root:
            powers = powers + self.size - k - self.is_correlation
        doubling = 0 if self.is_root or self.is_correlation else self.size * np.log(2)
        return (powers * pt.log(self._root(value)[..., k, k])).sum(-1) + doubling


def structured(writer: Writer, kind: str, shape: Shape, law: RowLaw | None) -> Declaration | None:
    """With a flat prior if there is no law; None if the law cannot be this type's prior."""
    size = shape[-1]
    if kind in ("ordered", "positive_ordered"):
        if law is not None and (law.rank or law.has_limits or law.family == "uniform"):
            return None
        lowest = -np.inf if law is None else law.distribution.support[0]
        if law is not None and law.distribution.support[1] < np.inf:
            return None
        chain = [transforms.log] if kind != "ordered" or lowest == 0 else []
        start = np.arange(1.0, size + 1) if chain else np.arange(size) - (size - 1) / 2
        found = (pm.Flat, {}) if law is None else declaration(writer.dag, law, writer.shaped)
        return found[0], found[1] | {
            "default_transform": transforms.Chain([*chain, transforms.ordered])
            if chain
            else transforms.ordered,
            "initval": np.broadcast_to(start, shape).copy(),
        }
    if kind == "simplex":
        if law is None:
            return pm.Dirichlet, {"a": np.ones(size)}
        return declaration(writer.dag, law, writer.shaped) if law.family == "dirichlet" else None
    if law is not None:
        return None
    if kind == "sum_to_zero_vector":
        return pm.Flat, {"default_transform": transforms.ZeroSumTransform([-1])}
    if kind in MATRICES and shape[-2] == size > 1:
        start = np.broadcast_to(np.eye(size), shape).copy()
        return pm.Flat, {"default_transform": TriangularRoot(kind, size), "initval": start}
    raise NotRead(f"a parameter of type {kind} is not read")


def zero_sum_normal(writer: Writer, law: RowLaw) -> tuple[Declaration, Graph | None] | None:
    """With what the statement adds to it: Stan counts one more scale than there are free entries."""
    if law.family != "normal" or law.has_limits or not _equals(writer, law.arguments[0], 0):
        return None
    if np.any(law.arguments[1] != law.arguments[1].flat[0]):
        return None
    scale = writer.graph(law.arguments[1])
    extra = -pt.log(scale) * law.arguments[1][..., 0].size
    return (pm.ZeroSumNormal, {"sigma": scale}), None if writer.is_fixed(
        law.arguments[1]
    ).all() else extra


def _equals(writer: Writer, nodes: Array, number: float) -> bool:
    return bool(np.all(writer.is_fixed(nodes) & (writer.dag.value[nodes] == number)))


def flat(writer: Writer, lower: Array, upper: Array) -> tuple[Declaration, bool]:
    """And whether its own density must be taken off again, since it depends on other parameters."""
    nodes = writer.dag
    is_fixed = bool(writer.is_fixed(lower).all() and writer.is_fixed(upper).all())
    has_lower, has_upper = not _equals(writer, lower, -np.inf), not _equals(writer, upper, np.inf)
    if has_lower and has_upper:
        return (
            pm.Uniform,
            {"lower": writer.graph(lower), "upper": writer.graph(upper)},
        ), not is_fixed
    if not (has_lower or has_upper):
        return (pm.Flat, {}), False
    if _equals(writer, lower, 0):
        return (pm.HalfFlat, {}), False
    end = lower if has_lower else upper
    if is_fixed and np.ptp(nodes.value[end]) == 0:
        limit = float(nodes.value[end].flat[0])
        interval = transforms.Interval(*((limit, None) if has_lower else (None, limit)))
        start = np.full(end.shape, limit + (1 if has_lower else -1))
        return (pm.Flat, {"default_transform": interval, "initval": start}), False
    law = plain("normal", (end, np.full(end.shape, ONE)), 0)
    return declaration(nodes, law.with_limit(0, lower).with_limit(1, upper), writer.shaped), True


def bounded(
    writer: Writer, law: RowLaw, lower: Array, upper: Array
) -> tuple[Declaration, Graph | None]:
    """A law within a parameter's bounds. Stan does not normalise it again, so with it comes the log of
    the mass that is left, if that depends on other parameters.
    """
    nodes, own = writer.dag, law.distribution
    natural = (
        law.arguments if law.family == "uniform" else [nodes.literal(end) for end in own.support]
    )
    cut = law
    for side, (bound, sign, tighter) in enumerate(((lower, 1, "fmax"), (upper, -1, "fmin"))):

        def is_within(other: Array, bound: Array = bound, sign: int = sign) -> bool:
            with np.errstate(invalid="ignore"):
                is_looser = sign * nodes.value[bound] <= sign * nodes.value[other]
            return bool(
                np.all((bound == other) | is_looser | (sign * nodes.value[bound] == -np.inf))
            )

        if not (is_within(natural[side]) or is_within(law.limits[side])):
            is_open = _equals(writer, law.limits[side], -sign * np.inf)
            cut = cut.with_limit(
                side, bound if is_open else nodes.apply(tighter, bound, law.limits[side])
            )
    is_half = _equals(writer, cut.limits[0], 0) and _equals(writer, cut.limits[1], np.inf)
    if is_half and law.family in _HALVES and _equals(writer, law.arguments[own.location or 0], 0):
        kind, names = _HALVES[law.family]
        rest = [x for k, x in enumerate(law.arguments) if k != own.location]
        return (kind, dict(zip(names, map(writer.graph, rest), strict=True))), None
    is_constant = all(np.all(nodes.status[x] < UNKNOWN) for x in cut.nodes())
    if law.family == "uniform" and is_constant:
        ends = map(nodes.apply, ("fmax", "fmin"), law.arguments, cut.limits[:2])
        cut = plain("uniform", list(ends), 0)
    found = declaration(nodes, cut, writer.shaped)
    if cut is law or is_constant:
        return found, None
    return found, pt.broadcast_to(
        _log_mass(writer, cut) - _log_mass(writer, law), lower.shape
    ).sum()


def _log_mass(writer: Writer, law: RowLaw) -> Graph:
    own, arguments = law.distribution, [writer.graph(x) for x in law.arguments]
    has_lower, has_upper = (
        not _equals(writer, x, end) for x, end in zip(law.limits, (-np.inf, np.inf), strict=False)
    )
    lower, upper = map(writer.graph, law.limits[:2])
    if not has_upper:
        return own.term("lccdf", lower, *arguments) if has_lower else pt.constant(0.0)
    below = own.term("lcdf", upper, *arguments)
    return below + pt.log1mexp(own.term("lcdf", lower, *arguments) - below) if has_lower else below
