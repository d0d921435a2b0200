"""Finds likelihoods that are not smooth in θ: jumps, kinks, and a support that moves with a parameter.

Every branch in a graph turns on the sign of some margin. For each margin that depends on θ, a point
is found where it changes sign, and the two sides are compared. Only simulated data are used.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np

from acss_ppl.base.arrays import Array
from acss_ppl.engine.tape import Node, Tape
from acss_ppl.engine.tape.builder import Builder
from acss_ppl.engine.tape.nodes import COMPARISONS, Opaque
from acss_ppl.engine.tape.reach import reach
from acss_ppl.model.likelihood.loss import Loss
from acss_ppl.model.reading.layout import Layout, Parameter, discrete_entries

Point = tuple[Array, Array]

_GRAVITY = ("support", "discrete", "jump", "kink", "hinge")
"""A moving support comes first: it alone changes where the copies may lie."""
_NEAR = 2.0
_FAR = (20.0, 1e3, 1e6)
"""A change point may start far from the data. A kink that far out is only a guard against overflow."""
_SMALLEST_JUMP, _SMALLEST_FAR_JUMP = 1e-8, 1e-3
"""In log density. Far out, a density may switch to a limiting formula, which differs by more."""


@dataclass(frozen=True)
class Irregularity:
    kind: Literal["discrete", "jump", "support", "kink", "hinge"]
    """A kink moves with the data, as Laplace's does. A hinge is one in the parameters alone."""
    name: str

    def __str__(self) -> str:
        return {
            "discrete": f"{self.name!r} is a discrete parameter, and the fit needs derivatives",
            "jump": f"The likelihood of {self.name!r} jumps as a parameter changes, as at a change point",
            "support": f"The support of {self.name!r} depends on a parameter, so no fit is stationary",
            "kink": f"The likelihood of {self.name!r} has a kink (as Laplace's does), so its score jumps",
            "hinge": f"The mean of {self.name!r} has a hinge",
        }[self.kind]


def find_irregularity(
    rows: Tape,
    declared: Tape,
    loss: Loss,
    layout: Layout,
    parameters: Sequence[Parameter],
    simulate: Callable[[Array], Array],
) -> Irregularity | None:
    """The gravest one. `simulate` gives one possible data set at a given θ.

    Branches in θ alone count only if they are in `declared`, the steps that the user wrote. PyMC's
    densities have others, where they change to a limiting formula.
    """
    found: list[Irregularity | None] = [
        Irregularity("discrete", p.name) for p in parameters if p.is_discrete
    ]
    if any(map(_steps_with_theta, rows.nodes)):
        found.append(Irregularity("jump", layout.names[0]))
    margins = [margin for margin in _margins(rows) if margin.depends_on("x")]
    if not found:  # Only a moving support is graver than those, and it needs the data.
        margins += [m for m in _margins(declared) if m.outputs[0].inputs == {"theta"}]
    if margins:
        found += _at_crossings(margins, rows, loss, layout, discrete_entries(parameters), simulate)
    return min(filter(None, found), key=lambda item: _GRAVITY.index(item.kind), default=None)


def _at_crossings(
    margins: list[Tape],
    rows: Tape,
    loss: Loss,
    layout: Layout,
    is_discrete: Array,
    simulate: Callable[[Array], Array],
) -> Iterator[Irregularity | None]:
    step = np.random.default_rng(0).normal(size=loss.start.size) * ~is_discrete
    # Parameters that start equal, as two rates do, would hide a switch between them.
    theta = loss.start + step / 4
    if not np.isfinite(rows(theta=theta, x=(x := simulate(theta)))[0]).all():
        theta = loss.start + step / 100
        x = simulate(theta)
    nudges = [step / 10] + [sign * is_discrete for sign in (1, -1) if is_discrete.any()]
    for margin in margins:
        for end, is_near in _ends(margin, (theta, x), step, layout):
            if (points := _around_crossing(margin, (theta, x), end, nudges)) is not None:
                yield _compare_sides(margin, points, is_near, rows, loss, layout)


def _steps_with_theta(node: Node) -> bool:
    if node.op in ("take", "put"):
        return "theta" in node.args[1].inputs
    rounds = node.op == "trunc" or (isinstance(node.attr, Opaque) and node.attr.is_stepwise)
    return rounds and "theta" in node.inputs


def _margins(rows: Tape) -> Iterator[Tape]:
    for node in rows.nodes:
        if "theta" not in node.inputs or any(map(_is_the_poisson_limit, node.args)):
            continue
        if node.op in COMPARISONS | {"maximum", "minimum"}:
            yield Tape([Builder().node("sub", node.args, node.shape)])
        elif node.op in ("abs", "sign") or (
            node.op in ("log", "sqrt", "pow") and node.args[0].inputs >= {"theta", "x"}
        ):
            yield Tape(node.args[:1])


def _is_the_poisson_limit(node: Node) -> bool:
    """PyMC's negative binomial changes formula there, also within a logp that the user wrote."""
    return node.is_constant and node.size == 1 and Tape([node])()[0].item() == 1e10


def _ends(margin: Tape, origin: Point, step: Array, layout: Layout) -> Iterator[tuple[Point, bool]]:
    theta, x = origin
    if margin.depends_on("x"):
        yield from (((theta + sign * _NEAR * step, x), True) for sign in (1, -1))
        if not layout.is_discrete.all():
            for moved in (-x, 1e3 * x, x + 10, x - 10):
                yield (theta, np.where(layout.is_discrete, x, moved)), True
        return
    # Only what the margin reads is moved, since far values of the rest would overflow.
    places = np.arange(theta.size)
    ((lowest, highest),) = reach(margin, "theta", places * 1.0)
    direction = np.sign(step) * ((places >= lowest.min()) & (places <= highest.max()))
    for distance in (_NEAR, *_FAR):
        for sign in (1, -1):
            yield (theta + sign * distance * direction, x), distance == _NEAR


def _compare_sides(
    margin: Tape, points: Point, is_near: bool, rows: Tape, loss: Loss, layout: Layout
) -> Irregularity | None:
    (terms,) = rows.batched((4,), theta=points[0], x=points[1])
    flips = np.isfinite(terms[1]) != np.isfinite(terms[2])
    if flips.any():
        # In θ alone, that is only the edge of the parameter space.
        return Irregularity("support", _name(layout, flips)) if margin.depends_on("x") else None
    if not np.isfinite(terms).all():
        return None
    before, across, after = np.abs(np.diff(terms, axis=0))
    meets_a_covariate = any(arg.is_constant and arg.size > 1 for arg in margin.outputs[0].args)
    smallest = _SMALLEST_JUMP if is_near or meets_a_covariate else _SMALLEST_FAR_JUMP
    jumps = across > 100 * (before + after) + smallest * (1 + np.abs(terms[0]))
    if jumps.any():
        return Irregularity("jump", _name(layout, jumps))
    if not is_near:
        return None
    values, scores = loss.value_and_score(*points)
    if not (np.isfinite(values).all() and _jumps(scores)):
        return None
    sizes, size = [block.size for block in layout.blocks], margin.outputs[0].size
    name = layout.names[sizes.index(size) if size in sizes else 0]
    return Irregularity("kink" if margin.depends_on("x") else "hinge", name)


def _around_crossing(margin: Tape, origin: Point, end: Point, nudges: list[Array]) -> Point | None:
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
    entry, low, high = crossing[crossing.size // 2], 0.0, 1.0
    for _ in range(52):
        middle = (low + high) / 2
        same_side = np.sign(values(*along(middle))[entry]) == np.sign(first[entry])
        low, high = (middle, high) if same_side else (low, middle)
    theta, x = along(low)
    nearby = abs(values(*along(low + 1e-13))[entry]) + abs(values(theta, x)[entry])
    if not any(abs(values(theta + nudge, x)[entry]) > 100 * nearby for nudge in nudges):
        return None  # The crossing stays where it is when θ moves.
    return along(low + 1e-13 * np.array([-3, -1, 1, 3]))


def _jumps(scores: Array) -> bool:
    before, across, after = np.abs(np.diff(scores, axis=0))
    return bool(np.any(across > 100 * (before + after) + 1e-7 * np.abs(scores).max(axis=0)))


def _name(layout: Layout, flagged_rows: Array) -> str:
    return next(b.name for b in layout.blocks if flagged_rows[layout.row_span(b)].any())
