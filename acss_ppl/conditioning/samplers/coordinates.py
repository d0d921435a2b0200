"""Coordinates z in which the fitted model is near a standard normal, so that NUTS needs no metric.

A data set's moving entries x, of shape (n,), are made from z in four steps:

    w = z + z³/6       if the tails are heavy, and else w = z
    v = c + R w        R is diagonal, or a root of the covariance of dependent data
    u = S v            for a long series, S sums it over time (`recursions.py`)
    x = link(u)        into each entry's bounds

All of it comes from draws at θ̂, and none from the data. Only the first and last steps have a
Jacobian that varies.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import linalg, special, stats

from acss_ppl.base.arrays import Array
from acss_ppl.base.differences import central_slopes
from acss_ppl.conditioning.density.fitted import FittedDensity
from acss_ppl.conditioning.samplers.recursions import Recursion, recursions_of
from acss_ppl.engine.tape import Node, Tape
from acss_ppl.engine.tape.builder import Builder
from acss_ppl.engine.tape.stan import with_fixed_entries

_ALWAYS_DENSE = 400
"""Beyond this size a dense root repays its cost only where the density has a dense matrix too."""
_LARGEST_DENSE = 3000
_LONG_ROW = 24
"""A longer row is likely one series of a panel, with much dependence within it."""
_HEAVY_TAIL = 7
"""In scales, for the 99.9% quantile. A normal's is 3.3, and a Student t's passes 7 at five degrees."""
_CLIFF_SKEW = -0.15
"""Of the logs. A log-normal's is 0; a gamma's is below this for shapes up to about 45."""
_TINY = 1e-300


class _Linked(NamedTuple):
    """The last step, as nodes."""

    x: Node
    slope: Node
    """dx/du."""
    log_slope_derivative: Node
    """d/du of log |dx/du|."""


@dataclass(frozen=True)
class _Link:
    """x = edge + width · link(u), for the entries `where`."""

    link: str
    """The name of a tape's operation: sigmoid, exp or softplus."""
    where: Array
    edge: Array
    width: Array

    def unconstrain(self, x: Array) -> Array:
        """Return u at these entries."""
        share = np.maximum((x[..., self.where] - self.edge) / self.width, _TINY)
        if self.link == "sigmoid":
            return special.logit(np.minimum(share, 1 - 1e-16))
        return np.log(share) if self.link == "exp" else share + np.log(-np.expm1(-share))

    def nodes(self, build: Builder, u: Node) -> tuple[_Linked, Node]:
        """Return x at these entries with its derivatives, and the log of the link's own slope."""
        op = build.elementwise
        one = build.constant(np.ones(self.where.size))
        width = build.constant(self.width)
        u = build.gather(u, self.where)
        linked = op(self.link, u)
        x = op("add", build.constant(self.edge), op("mul", width, linked))
        if self.link == "exp":
            log_slope = u
            derivative = one
        else:  # The slope of softplus is sigmoid(u), and that of sigmoid is sigmoid(u) sigmoid(−u).
            log_slope = op("sub", u, op("softplus", u))
            derivative = op("sub", one, op("sigmoid", u))
            if self.link == "sigmoid":
                log_slope = op("sub", log_slope, op("softplus", u))
                derivative = op("sub", derivative, linked)
        return _Linked(x, op("mul", width, op("exp", log_slope)), derivative), log_slope


class Coordinates:
    """The map between one density's data sets and z."""

    def __init__(self, density: FittedDensity) -> None:
        self.density = density
        self.moving = density.moving
        self.size = int(self.moving.sum())
        draws = density.starts(len(density.reference))[:, self.moving]
        self._links = _links(density.lower[self.moving], density.upper[self.moving], draws)

        is_dependent = _is_dependent(density)
        may_be_dense = self.size <= _ALWAYS_DENSE or _has_a_dense_matrix(density, self.size)
        self._recursions: list[Recursion] = []
        if is_dependent and not may_be_dense:
            self._recursions = recursions_of(self._to_v(draws))

        v = self._to_v(draws)
        low, self._centre, high = np.quantile(v, [0.16, 0.5, 0.84], axis=0)
        scale = np.where(high > low, (high - low) / 2, 1.0)
        self._is_heavy = bool(np.quantile(np.abs(v - self._centre) / scale, 0.999) > _HEAVY_TAIL)
        self._root: Array = scale
        if is_dependent and may_be_dense and not self._links and self.size <= _LARGEST_DENSE:
            self._root = _dense_root(density, self._centre, scale)
        linked, _ = self._nodes(Builder())
        self._to_data = Tape([linked.x])

    def from_data(self, x: Array) -> Array:
        """Return z for each row of `x`."""
        centred = self._to_v(x[:, self.moving]) - self._centre
        if self._root.ndim == 1:
            w = centred / self._root
        else:
            w = linalg.solve_triangular(self._root, centred.T, lower=True).T
        if not self._is_heavy:
            return w
        # The one real root of z + z³/6 = w.
        return np.sqrt(8) * np.sinh(np.arcsinh(3 * w / np.sqrt(8)) / 3)

    def to_data(self, z: Array) -> Array:
        """Return a whole data set for each row of `z`. Entries that do not move are as observed."""
        return self._to_data(z=z)[0]

    def log_density(self, tape: Tape) -> Tape:
        """Turn a log density of x, and its gradient if `tape` has one, into those of z."""
        build = Builder()
        linked, log_jacobian = self._nodes(build)
        value, *gradients = tape.feed(build, x=linked.x).outputs
        return Tape(
            [
                build.elementwise("add", value, log_jacobian),
                *(self._gradient_in_z(build, in_x, linked) for in_x in gradients),
            ]
        )

    def _to_v(self, x: Array) -> Array:
        """Undo the links and the sums over time."""
        u = x.copy()
        for link in self._links:
            u[..., link.where] = link.unconstrain(x)
        for recursion in self._recursions:
            u = recursion.undo(u)
        return u

    def _nodes(self, build: Builder) -> tuple[_Linked, Node]:
        """Return the whole data set with the links' derivatives, and the log Jacobian, from "z"."""
        op = build.elementwise
        z = build.input("z", (self.size,))
        w = z
        log_jacobian = build.constant(0.0)
        if self._is_heavy:
            w = op("mul", z, _one_plus_square(build, z, 1 / 6))
            log_jacobian = build.sum(op("log", _one_plus_square(build, z, 1 / 2)), [0])
        u = op("add", build.constant(self._centre), _times(build, self._root, w))
        for recursion in reversed(self._recursions):
            u = recursion.nodes(build, u)

        bounded = np.concatenate([[], *(link.where for link in self._links)])
        unbounded = np.setdiff1d(np.arange(self.size), bounded).astype(int)
        parts = []
        if unbounded.size:
            ones = np.ones(unbounded.size)
            parts.append(
                _Linked(build.gather(u, unbounded), build.constant(ones), build.constant(0 * ones))
            )
        for link in self._links:
            part, log_slope = link.nodes(build, u)
            parts.append(part)
            log_jacobian = op("add", log_jacobian, build.sum(log_slope, [0]))
        order = np.argsort(np.concatenate([unbounded, bounded]))
        x, *derivatives = (
            build.gather(build.concat(nodes), order) for nodes in zip(*parts, strict=True)
        )
        whole = with_fixed_entries(build, x, self.density.observed, self.moving)
        return _Linked(whole, *derivatives), log_jacobian

    def _gradient_in_z(self, build: Builder, in_x: Node, linked: _Linked) -> Node:
        """Carry a gradient back through the four steps, adding that of the log Jacobian."""
        op = build.elementwise
        in_moving = build.gather(in_x, np.flatnonzero(self.moving))
        gradient = op("add", op("mul", in_moving, linked.slope), linked.log_slope_derivative)
        for recursion in self._recursions:
            gradient = recursion.nodes(build, gradient, transposed=True)
        in_w = _times(build, self._root.T, gradient)
        if not self._is_heavy:
            return in_w
        z = build.input("z", (self.size,))
        slope = _one_plus_square(build, z, 1 / 2)
        return op("add", op("mul", in_w, slope), op("truediv", z, slope))


def _times(build: Builder, matrix: Array, vector: Node) -> Node:
    """Multiply by a matrix, which is given as its diagonal if it has no other entries."""
    if matrix.ndim == 1:
        return build.elementwise("mul", build.constant(matrix), vector)
    return build.times(matrix, vector)


def _one_plus_square(build: Builder, z: Node, factor: float) -> Node:
    """Return 1 + factor · z²."""
    op = build.elementwise
    return op("add", build.constant(1.0), op("mul", build.constant(factor), op("sqr", z)))


def _is_dependent(density: FittedDensity) -> bool:
    """Tell whether the data have dependent rows, or rows of more than `_LONG_ROW` entries."""
    has_long_rows = any(block.row_width > _LONG_ROW for block in density.layout.blocks)
    return has_long_rows or not density.likelihood.has_independent_rows


def _has_a_dense_matrix(density: FittedDensity, size: int) -> bool:
    """Tell whether the density of `size` values works with an array of over size² / 16 numbers."""
    return max(node.size for node in density.factors.log_likelihood.nodes) > size**2 / 16


def _links(lower: Array, upper: Array, draws: Array) -> list[_Link]:
    """Return one link for the entries with two bounds, and one for those with one."""
    has_lower = np.isfinite(lower)
    has_upper = np.isfinite(upper)
    links = []
    two_sided = np.flatnonzero(has_lower & has_upper)
    if two_sided.size:
        links.append(_Link("sigmoid", two_sided, lower[two_sided], (upper - lower)[two_sided]))
    one_sided = np.flatnonzero(has_lower ^ has_upper)
    if one_sided.size:
        edge = np.where(has_lower, lower, upper)[one_sided]
        sign = np.where(has_lower, 1.0, -1.0)[one_sided]
        distances = np.maximum(np.abs(draws[:, one_sided] - edge), _TINY)
        logs = np.log(distances)
        standardised = (logs - logs.mean(axis=0)) / (logs.std(axis=0) + _TINY)
        # On a log scale a gamma's or a Weibull's upper tail is a cliff, where an outlier would stick.
        if stats.skew(standardised.ravel()) < _CLIFF_SKEW:
            links.append(_Link("softplus", one_sided, edge, sign * distances.mean(axis=0)))
        else:
            links.append(_Link("exp", one_sided, edge, sign))
    return links


def _dense_root(density: FittedDensity, centre: Array, scale: Array) -> Array:
    """Return a root of the covariance that the likelihood's curvature implies, or else `scale`."""
    gradient = density.factors.likelihood_gradient
    precision = -central_slopes(lambda x: gradient(x=x)[0], centre, np.diag(scale), 1e-4) * scale
    try:
        root = np.linalg.cholesky(np.linalg.inv((precision + precision.T) / 2))
    except np.linalg.LinAlgError:
        return scale
    return scale[:, None] * root if np.isfinite(root).all() else scale
