"""Finds likelihoods that are not smooth in θ: kinks, and a support that moves with a parameter.

Every branch in a graph turns on the sign of some margin. For each margin that depends on both
the data and θ, a point is found where it changes sign, and the two sides are compared.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from acss_ppl.arrays import Array
from acss_ppl.errors import ModelError
from acss_ppl.likelihood.layout import Layout
from acss_ppl.likelihood.loss import Loss
from acss_ppl.tape import Tape
from acss_ppl.tape.builder import Builder
from acss_ppl.tape.nodes import COMPARISONS

Point = tuple[Array, Array]


def find_kink_or_moving_support(rows: Tape, loss: Loss, layout: Layout, x: Array) -> str | None:
    """Raise if the support moves. Return the name of a variable with a kink, if there is one."""
    step = np.random.default_rng(0).normal(size=loss.start.size)
    origin = (loss.start + 0.01 * step, x)
    ends = [(loss.start + sign * 2 * step, x) for sign in (1, -1)]
    if not layout.is_discrete.all():
        ends += [
            (origin[0], np.where(layout.is_discrete, x, moved))
            for moved in (-x, 1e3 * x, x + 10, x - 10)
        ]
    for margin in _margins(rows):
        for end in ends:
            points = _around_crossing(margin, origin, end, step)
            if points is None:
                continue
            (terms,) = rows(theta=points[0], x=points[1])
            flips = np.isfinite(terms[1]) != np.isfinite(terms[2])
            if flips.any():
                raise ModelError(
                    f"The support of {_name(layout, flips)!r} depends on a parameter, so no fit is "
                    "a stationary point. Fix that bound at a known value, or use a family whose "
                    "support does not move."
                )
            values, scores = loss.value_and_score(*points)
            if np.isfinite(values).all() and _jumps(scores):
                (signs,) = margin(theta=points[0], x=points[1])
                sizes = [block.size for block in layout.blocks]
                return layout.names[sizes.index(signs[0].size) if signs[0].size in sizes else 0]
    return None


def _margins(rows: Tape) -> Iterator[Tape]:
    for node in rows.nodes:
        if node.inputs >= {"theta", "x"}:
            if node.op in COMPARISONS | {"maximum", "minimum"}:
                yield Tape([Builder().node("sub", node.args, node.shape)])
            elif node.op in ("abs", "sign", "log", "sqrt", "pow") and node.args[0].inputs >= {
                "theta",
                "x",
            }:
                yield Tape(node.args[:1])


def _around_crossing(margin: Tape, origin: Point, end: Point, step: Array) -> Point | None:
    """Two points on each side of a place between `origin` and `end` where the margin is zero."""

    def along(t: float | Array) -> Point:
        theta, x = (a + np.multiply.outer(t, b - a) for a, b in zip(origin, end, strict=True))
        return theta, x

    def values(theta: Array, x: Array) -> Array:
        return margin(theta=theta, x=x)[0].ravel()

    first = values(*origin)
    crossing = np.flatnonzero(np.sign(first) * np.sign(values(*end)) < 0)
    if crossing.size == 0:
        return None
    entry, low, high = crossing[0], 0.0, 1.0
    for _ in range(52):
        middle = (low + high) / 2
        same_side = np.sign(values(*along(middle))[entry]) == np.sign(first[entry])
        low, high = (middle, high) if same_side else (low, middle)
    theta, x = along(low)
    nearby = abs(values(*along(low + 1e-13))[entry]) + abs(values(theta, x)[entry])
    if not abs(values(theta + 0.1 * step, x)[entry]) > 100 * nearby:
        return None  # The crossing stays where it is when θ moves.
    return along(low + 1e-13 * np.array([-3, -1, 1, 3]))


def _jumps(scores: Array) -> bool:
    before, across, after = np.abs(np.diff(scores, axis=0))
    return bool(np.any(across > 100 * (before + after) + 1e-7 * np.abs(scores).max(axis=0)))


def _name(layout: Layout, flagged_rows: Array) -> str:
    return next(b.name for b in layout.blocks if flagged_rows[layout.row_span(b)].any())
