"""Declares parameters with bounds, and those of Stan's constrained types, as PyMC variables.

Stan restricts a prior to the declared constraints without normalising it again, and PyMC normalises.
Where the difference depends on other parameters, the functions here also return it, for a Potential.

Bounds are arrays of nodes, which are those of ±∞ where there is none. A prior's `truncation` is such a
pair, indexed by `LOWER` and `UPPER`. Its `rank` is the number of axes of one draw, and `base.location`
the position of the argument that only shifts it.
"""

from __future__ import annotations

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions import transforms
from pymc.logprob.transforms import Transform

from acss_ppl.base.arrays import Array
from acss_ppl.engine.graphs.derivatives import Graph
from acss_ppl.stan.nodes import ONE, UNKNOWN, ScalarGraph
from acss_ppl.stan.operations import Shape
from acss_ppl.stan.row_distributions import (
    LOWER,
    UPPER,
    Declaration,
    RowDistribution,
    declare,
    plain_distribution,
)
from acss_ppl.stan.text import NotRead
from acss_ppl.stan.writer import GraphWriter

MATRIX_TYPES = ("cholesky_factor_corr", "corr_matrix", "cholesky_factor_cov", "cov_matrix")
_HALF_DISTRIBUTIONS = {
    "normal": (pm.HalfNormal, ("sigma",)),
    "student_t": (pm.HalfStudentT, ("nu", "sigma")),
    "cauchy": (pm.HalfCauchy, ("beta",)),
}
"""PyMC's class for the positive half of a family, and its keywords for all but the location."""


class TriangularRoot(Transform):
    """The transform from unconstrained numbers to a matrix of one of the `MATRIX_TYPES`.

    The numbers fill the lower triangle of a Cholesky factor L. For a covariance its diagonal is then
    exponentiated. For a correlation the diagonal is 1, and each row is then scaled to length one.
    """

    name = "root"
    ndim_supp = 2

    def __init__(self, type_name: str, size: int) -> None:
        self.size = size
        self.is_root = "cholesky" in type_name
        self.is_correlation = "corr" in type_name
        self.rows, self.columns = np.tril_indices(size, -1 if self.is_correlation else 0)

    def _root(self, free: Graph) -> Graph:
        """Map a flat vector of free numbers to a lower Cholesky factor.

        A covariance's factor takes the exponential of its diagonal. A correlation's has ones there, and
        then each row is scaled to unit length.
        """
        positions = np.zeros((self.size, self.size), int)
        positions[self.rows, self.columns] = np.arange(self.rows.size)
        entries = free[..., positions]
        identity = np.eye(self.size)
        below = entries * np.tri(self.size, k=-1)
        if not self.is_correlation:
            return below + pt.exp(entries * identity) * identity
        return (below + identity) / pt.sqrt(1 + (below**2).sum(-1, keepdims=True))

    def backward(self, value: Graph, *_: Any) -> Graph:
        """Return L, or LLᵀ, from the unconstrained numbers."""
        root = self._root(value)
        return root if self.is_root else (root[..., :, None, :] * root[..., None, :, :]).sum(-1)

    def forward(self, value: Graph, *_: Any) -> Graph:
        """Return the unconstrained numbers of a matrix."""
        root = value if self.is_root else pt.linalg.cholesky(value)
        entries = root[..., self.rows, self.columns]
        diagonal = root[..., self.rows, self.rows]
        if self.is_correlation:
            return entries / diagonal
        return pt.switch(self.rows == self.columns, pt.log(diagonal), entries)

    def log_jac_det(self, value: Graph, *_: Any) -> Graph:
        """Return the log Jacobian of `backward`, to the free entries of the lower triangle, as in Stan.

        It is Σₖ cₖ log Lₖₖ plus a constant. The map to L gives one part of cₖ, and L ↦ LLᵀ another.
        """
        k = np.arange(self.size)
        powers: Array = k + 2.0 if self.is_correlation else np.ones(self.size)
        if not self.is_root:
            powers = powers + self.size - k - self.is_correlation
        constant = 0 if self.is_root or self.is_correlation else self.size * np.log(2)
        return (powers * pt.log(self._root(value)[..., k, k])).sum(-1) + constant


def declare_constrained(
    writer: GraphWriter, type_name: str, shape: Shape, prior: RowDistribution | None
) -> Declaration | None:
    """Return the declaration of a parameter of a constrained type, which is flat if `prior` is None.

    It returns None if PyMC cannot give this type that prior.
    """
    size = shape[-1]
    if type_name in ("ordered", "positive_ordered"):
        return _declare_ordered(writer, type_name == "positive_ordered", shape, prior)
    if prior is not None:
        is_dirichlet = type_name == "simplex" and prior.family == "dirichlet"
        return declare(writer.dag, prior, writer.with_core) if is_dirichlet else None
    if type_name == "simplex":
        return Declaration(pm.Dirichlet, {"a": np.ones(size)})
    if type_name == "sum_to_zero_vector":
        return Declaration(pm.Flat, {"default_transform": transforms.ZeroSumTransform([-1])})
    if type_name in MATRIX_TYPES and shape[-2] == size > 1:
        start = np.broadcast_to(np.eye(size), shape).copy()
        transform = TriangularRoot(type_name, size)
        return Declaration(pm.Flat, {"default_transform": transform, "initval": start})
    raise NotRead(f"a parameter of type {type_name} is not read")


def _declare_ordered(
    writer: GraphWriter, is_positive: bool, shape: Shape, prior: RowDistribution | None
) -> Declaration | None:
    """Declare an `ordered` or `positive_ordered` vector with its prior, or flat, and an increasing start.

    It returns None for a prior that is multivariate or uniform, has limits, or is bounded above.
    """
    declaration = Declaration(pm.Flat, {})
    if prior is not None:
        lowest, highest = prior.base.support
        if prior.rank or prior.has_limits or prior.family == "uniform" or highest < np.inf:
            return None
        is_positive = is_positive or lowest == 0
        declaration = declare(writer.dag, prior, writer.with_core)
    size = shape[-1]
    if is_positive:
        transform = transforms.Chain([transforms.log, transforms.ordered])
        start = np.arange(1.0, size + 1)
    else:
        transform = transforms.ordered
        start = np.arange(size) - (size - 1) / 2
    initval = np.broadcast_to(start, shape).copy()
    return declaration.with_keywords(default_transform=transform, initval=initval)


def declare_zero_sum_normal(
    writer: GraphWriter, prior: RowDistribution
) -> tuple[Declaration, Graph | None] | None:
    """Return a `pm.ZeroSumNormal` and its correction, for normal(0, σ) with one σ; else None.

    Stan's density of K entries has K factors 1/σ, and PyMC's has K − 1. So the correction is −log σ
    for each vector, or None if σ is fixed.
    """
    if prior.family != "normal" or prior.has_limits:
        return None
    location, scale = prior.arguments
    if not _equals(writer, location, 0) or np.any(scale != scale.flat[0]):
        return None
    sigma = writer.graph(scale)
    n_vectors = scale[..., 0].size
    correction = None if writer.is_fixed(scale).all() else -pt.log(sigma) * n_vectors
    return Declaration(pm.ZeroSumNormal, {"sigma": sigma}), correction


def declare_flat(writer: GraphWriter, lower: Array, upper: Array) -> tuple[Declaration, bool]:
    """Return the declaration of a flat prior between bounds, and whether its density must be cancelled.

    It must be where the declaration only stands in for the bounds, and its density is not constant.
    """
    dag = writer.dag
    is_fixed = bool(writer.is_fixed(lower).all() and writer.is_fixed(upper).all())
    has_lower = not _equals(writer, lower, -np.inf)
    has_upper = not _equals(writer, upper, np.inf)
    if has_lower and has_upper:
        keywords = {"lower": writer.graph(lower), "upper": writer.graph(upper)}
        return Declaration(pm.Uniform, keywords), not is_fixed
    if not (has_lower or has_upper):
        return Declaration(pm.Flat, {}), False
    if _equals(writer, lower, 0):
        return Declaration(pm.HalfFlat, {}), False
    bound = lower if has_lower else upper
    if is_fixed and np.ptp(dag.value[bound]) == 0:
        limit = float(dag.value[bound].flat[0])
        interval = (
            transforms.Interval(limit, None) if has_lower else transforms.Interval(None, limit)
        )
        start = np.full(bound.shape, limit + 1 if has_lower else limit - 1)
        return Declaration(pm.Flat, {"default_transform": interval, "initval": start}), False
    # A truncated normal gives the transform for a bound that varies, and a start beside it.
    stand_in = plain_distribution("normal", (bound, np.full(bound.shape, ONE)), n_rows=0)
    stand_in = stand_in.truncated(LOWER, lower).truncated(UPPER, upper)
    return declare(dag, stand_in, writer.with_core), True


def declare_bounded(
    writer: GraphWriter, prior: RowDistribution, lower: Array, upper: Array
) -> tuple[Declaration, Graph | None]:
    """Return the declaration of a prior within a parameter's bounds, and its correction.

    That is the log of the mass within the bounds, or None if it depends on no other parameter.
    """
    dag = writer.dag
    truncated = _truncated_to(writer, prior, lower, upper)
    if (half := _as_half_distribution(writer, truncated)) is not None:
        return half, None
    # A status below `UNKNOWN` means that no parameter is read.
    is_constant = all(np.all(dag.status[nodes] < UNKNOWN) for nodes in truncated.all_nodes())
    if prior.family == "uniform" and is_constant:
        # A truncated uniform is a narrower uniform. Its two arguments are its ends.
        start = dag.apply("fmax", prior.arguments[LOWER], truncated.truncation[LOWER])
        end = dag.apply("fmin", prior.arguments[UPPER], truncated.truncation[UPPER])
        # With no rows its arrays of limits are empty, which `declare` reads as no limit.
        truncated = plain_distribution("uniform", [start, end], n_rows=0)
    declaration = declare(dag, truncated, writer.with_core)
    if truncated is prior or is_constant:
        return declaration, None
    log_mass = _log_mass(writer, truncated) - _log_mass(writer, prior)
    return declaration, pt.broadcast_to(log_mass, lower.shape).sum()


def _truncated_to(
    writer: GraphWriter, prior: RowDistribution, lower: Array, upper: Array
) -> RowDistribution:
    """Return the prior truncated at each bound that cuts into it, or the prior itself if neither does."""
    dag = writer.dag
    if prior.family == "uniform":
        support = list(prior.arguments)
    else:
        support = [dag.literal(end) for end in prior.base.support]
    truncated = prior
    for side, bound, no_limit, tighter in (
        (LOWER, lower, -np.inf, "fmax"),
        (UPPER, upper, np.inf, "fmin"),
    ):
        limit = prior.truncation[side]
        if _is_no_tighter(dag, side, bound, support[side]) or _is_no_tighter(
            dag, side, bound, limit
        ):
            continue
        if not _equals(writer, limit, no_limit):
            bound = dag.apply(tighter, bound, limit)
        truncated = truncated.truncated(side, bound)
    return truncated


def _is_no_tighter(dag: ScalarGraph, side: int, bound: Array, other: Array) -> bool:
    """Return whether a bound is known to cut off no more than `other` does, on the same side."""
    sign = 1 if side == LOWER else -1
    values = sign * dag.value[bound]
    with np.errstate(invalid="ignore"):
        is_looser = values <= sign * dag.value[other]
    return bool(np.all((bound == other) | is_looser | (values == -np.inf)))


def _as_half_distribution(writer: GraphWriter, prior: RowDistribution) -> Declaration | None:
    """Return a prior that is centred at 0 and truncated there as, say, a `pm.HalfNormal`."""
    lower, upper = prior.truncation
    is_positive = _equals(writer, lower, 0) and _equals(writer, upper, np.inf)
    if not is_positive or prior.family not in _HALF_DISTRIBUTIONS:
        return None
    arguments = list(prior.arguments)
    location = arguments.pop(prior.base.location or 0)
    if not _equals(writer, location, 0):
        return None
    pymc_class, names = _HALF_DISTRIBUTIONS[prior.family]
    return Declaration(pymc_class, dict(zip(names, map(writer.graph, arguments), strict=True)))


def _log_mass(writer: GraphWriter, prior: RowDistribution) -> Graph:
    """Return the log of the mass that the family puts between the prior's limits of truncation."""
    arguments = [writer.graph(nodes) for nodes in prior.arguments]
    has_lower = not _equals(writer, prior.truncation[LOWER], -np.inf)
    has_upper = not _equals(writer, prior.truncation[UPPER], np.inf)
    lower, upper = map(writer.graph, prior.truncation)
    log_probability = prior.base.log_probability
    if not has_upper:
        return log_probability("lccdf", lower, *arguments) if has_lower else pt.constant(0.0)
    below_upper = log_probability("lcdf", upper, *arguments)
    if not has_lower:
        return below_upper
    return below_upper + pt.log1mexp(log_probability("lcdf", lower, *arguments) - below_upper)


def _equals(writer: GraphWriter, nodes: Array, number: float) -> bool:
    """Return whether all the nodes are fixed at this number."""
    return bool(np.all(writer.is_fixed(nodes) & (writer.dag.value[nodes] == number)))
