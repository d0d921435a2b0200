"""Coordinates z in which the fitted model is near a standard normal, so that NUTS needs no metric.

They come from draws at θ̂ alone: z ↦ z + z³/6, for heavy tails ↦ shift and scale ↦ summed over time,
for a long series ↦ into the bounds.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import linalg, special, stats

from acss_ppl.base.arrays import Array
from acss_ppl.base.differences import central_slopes
from acss_ppl.conditioning.density.fitted import FittedDensity
from acss_ppl.conditioning.samplers.recursions import Recursion, recursions_of
from acss_ppl.engine.tape import Node, Tape
from acss_ppl.engine.tape.builder import Builder
from acss_ppl.engine.tape.stan import with_fixed_entries

_ALWAYS_DENSE, _LARGEST_DENSE = 400, 3000
"""Between these sizes a dense root repays its cost only where the density has a dense matrix too."""
_LONG_ROW = 24
"""A longer row is likely one series of a panel, with much dependence within it."""
_HEAVY_TAIL = 7
"""In scales, for the 99.9% quantile. A normal's is 3.3, and a Student t's passes 7 at five degrees."""
_CLIFF_SKEW = -0.15
"""Of the logs. A log-normal's is 0; a gamma's is below this for shapes up to about 45."""
_TINY = 1e-300


@dataclass(frozen=True)
class _Bounded:
    """x = edge + width · link(u), for the entries `where`."""

    link: str
    where: Array
    edge: Array
    width: Array

    def unconstrain(self, x: Array) -> Array:
        share = np.maximum((x[..., self.where] - self.edge) / self.width, _TINY)
        if self.link == "sigmoid":
            return special.logit(np.minimum(share, 1 - 1e-16))
        return np.log(share) if self.link == "exp" else share + np.log(-np.expm1(-share))

    def nodes(self, build: Builder, u: Node) -> tuple[Node, Node, Node]:
        """x, and the log of the link's slope with that log's own derivative."""
        each, one = build.elementwise, build.constant(np.ones(self.where.size))
        u = build.gather(u, self.where)
        linked = each(self.link, u)
        x = each("add", build.constant(self.edge), each("mul", build.constant(self.width), linked))
        if self.link == "exp":
            return x, u, one
        log_slope, bend = each("sub", u, each("softplus", u)), each("sub", one, each("sigmoid", u))
        if self.link == "sigmoid":
            log_slope, bend = each("sub", log_slope, each("softplus", u)), each("sub", bend, linked)
        return x, log_slope, bend


class Coordinates:
    def __init__(self, density: FittedDensity) -> None:
        self.density, self.moving = density, density.moving
        self.size = int(self.moving.sum())
        draws = density.starts(len(density.reference))[:, self.moving]
        self._parts = _bounded_parts(density.lower[self.moving], density.upper[self.moving], draws)
        has_long_rows = any(block.row_width > _LONG_ROW for block in density.layout.blocks)
        is_dependent = has_long_rows or not density.likelihood.has_independent_rows
        largest = max(node.size for node in density.factors.log_likelihood.nodes)
        is_dense = self.size <= _ALWAYS_DENSE or largest > self.size**2 / 16
        self._recursions: list[Recursion] = []
        if is_dependent and not is_dense:
            self._recursions = recursions_of(self._unconstrain(draws))
        u = self._unconstrain(draws)
        low, self._centre, high = np.quantile(u, [0.16, 0.5, 0.84], axis=0)
        scale = np.where(high > low, (high - low) / 2, 1.0)
        self._root: Array = scale
        self._is_heavy = bool(np.quantile(np.abs(u - self._centre) / scale, 0.999) > _HEAVY_TAIL)
        if is_dependent and is_dense and not self._parts and self.size <= _LARGEST_DENSE:
            self._root = _dense_root(density, self._centre, scale)
        self._to_data = Tape([self._graph(Builder())[0]])

    def _unconstrain(self, x: Array) -> Array:
        u = x.copy()
        for part in self._parts:
            u[..., part.where] = part.unconstrain(x)
        for recursion in self._recursions:
            u = recursion.undo(u)
        return u

    def from_data(self, x: Array) -> Array:
        centred = self._unconstrain(x[:, self.moving]) - self._centre
        w = (
            centred / self._root
            if self._root.ndim == 1
            else linalg.solve_triangular(self._root, centred.T, lower=True).T
        )
        return np.sqrt(8) * np.sinh(np.arcsinh(3 * w / np.sqrt(8)) / 3) if self._is_heavy else w

    def to_data(self, z: Array) -> Array:
        return self._to_data(z=z)[0]

    def _colour(self, build: Builder, w: Node, root: Array) -> Node:
        return (
            build.elementwise("mul", build.constant(root), w)
            if root.ndim == 1
            else build.times(root, w)
        )

    def _graph(self, build: Builder) -> tuple[Node, Node, Node, Node]:
        """x; the log Jacobian; and for each entry dx/du and the derivative of its log."""
        each, z = build.elementwise, build.input("z", (self.size,))
        w = each("mul", z, _quadratic(build, z, 1 / 6)) if self._is_heavy else z
        u = each("add", build.constant(self._centre), self._colour(build, w, self._root))
        for recursion in reversed(self._recursions):
            u = recursion.nodes(build, u)
        jacobian = (
            build.sum(each("log", _quadratic(build, z, 1 / 2)), [0])
            if self._is_heavy
            else build.constant(0.0)
        )
        free = np.setdiff1d(
            np.arange(self.size), np.concatenate([[], *(part.where for part in self._parts)])
        ).astype(int)
        pieces = (
            [
                (
                    build.gather(u, free),
                    build.constant(np.ones(free.size)),
                    build.constant(np.zeros(free.size)),
                )
            ]
            if free.size
            else []
        )
        for part in self._parts:
            x, log_slope, bend = part.nodes(build, u)
            jacobian = each("add", jacobian, build.sum(log_slope, [0]))
            pieces.append(
                (x, each("mul", build.constant(part.width), each("exp", log_slope)), bend)
            )
        order = np.argsort(np.concatenate([free, *(part.where for part in self._parts)]))
        x, slope, bend = (
            build.gather(build.concat(column), order) for column in zip(*pieces, strict=True)
        )
        return (
            with_fixed_entries(build, x, self.density.observed, self.moving),
            jacobian,
            slope,
            bend,
        )

    def log_density(self, tape: Tape) -> Tape:
        """A log density of x, and its gradient if `tape` has one, as functions of z."""
        build = Builder()
        each, z = build.elementwise, build.input("z", (self.size,))
        x, jacobian, slope, bend = self._graph(build)
        value, *gradients = tape.feed(build, x=x).outputs
        outputs = [each("add", value, jacobian)]
        for in_x in gradients:
            in_u = each(
                "add", each("mul", build.gather(in_x, np.flatnonzero(self.moving)), slope), bend
            )
            for recursion in self._recursions:
                in_u = recursion.nodes(build, in_u, transposed=True)
            in_w = self._colour(build, in_u, self._root.T)
            stretch = _quadratic(build, z, 1 / 2)
            outputs.append(
                each("add", each("mul", in_w, stretch), each("truediv", z, stretch))
                if self._is_heavy
                else in_w
            )
        return Tape(outputs)


def _quadratic(build: Builder, z: Node, factor: float) -> Node:
    each = build.elementwise
    return each("add", build.constant(1.0), each("mul", build.constant(factor), each("sqr", z)))


def _bounded_parts(lower: Array, upper: Array, draws: Array) -> list[_Bounded]:
    has_lower, has_upper, parts = np.isfinite(lower), np.isfinite(upper), []
    both, one = np.flatnonzero(has_lower & has_upper), np.flatnonzero(has_lower ^ has_upper)
    if both.size:
        parts.append(_Bounded("sigmoid", both, lower[both], (upper - lower)[both]))
    if one.size:
        edge, sign = np.where(has_lower, lower, upper)[one], np.where(has_lower, 1.0, -1.0)[one]
        distances = np.maximum(np.abs(draws[:, one] - edge), _TINY)
        logs = np.log(distances)
        # On a log scale a gamma's or a Weibull's upper tail is a cliff, where an outlier would stick.
        if (
            stats.skew(((logs - logs.mean(axis=0)) / (logs.std(axis=0) + _TINY)).ravel())
            < _CLIFF_SKEW
        ):
            parts.append(_Bounded("softplus", one, edge, sign * distances.mean(axis=0)))
        else:
            parts.append(_Bounded("exp", one, edge, sign))
    return parts


def _dense_root(density: FittedDensity, centre: Array, scale: Array) -> Array:
    """A root of the covariance that the likelihood's curvature implies; `scale` if it implies none."""
    slope = density.factors.likelihood_gradient
    precision = -central_slopes(lambda x: slope(x=x)[0], centre, np.diag(scale), 1e-4) * scale
    try:
        root = np.linalg.cholesky(np.linalg.inv((precision + precision.T) / 2))
    except np.linalg.LinAlgError:
        return scale
    return scale[:, None] * root if np.isfinite(root).all() else scale
