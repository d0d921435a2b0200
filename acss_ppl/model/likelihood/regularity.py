"""Finds likelihoods that are not smooth in θ: jumps, kinks, and a support that moves with a parameter.

Every branch in a graph turns on the sign of a *margin* m(θ, x): a − b for a comparison or a maximum of a
and b, and a itself for |a| or log a. For each margin that depends on θ, bisection finds a point where it
changes sign. The rows' log-likelihoods and the score are then evaluated at four points in a line, two on
each side. A change across the middle gap that dwarfs those across the outer gaps is a discontinuity:

    in whether ℓᵢ is finite   a moving support
    in ℓᵢ                     a jump
    in the score              a kink, or a hinge if the margin is free of x

The data at these points are simulated, so the outcome owes nothing to the observed values.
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
"""A pair (θ, x), or a batch of each."""

_KINDS_BY_SEVERITY = ("support", "discrete", "jump", "kink", "hinge")
"""A moving support comes first: it alone changes where the copies may lie."""
_NEAR = 2.0
"""How far θ moves, on the unconstrained scale, in the search for any kind of irregularity."""
_FAR = (20.0, 1e3, 1e6)
"""A change point may start far from the data. A kink that far out is only a guard against overflow."""
_SMALLEST_JUMP = 1e-8
"""Relative to 1 + |ℓᵢ|. A smaller change may be round-off."""
_SMALLEST_FAR_JUMP = 1e-3
"""Far out, a density may switch to a limiting formula, which differs by more than round-off."""
_SMALLEST_SCORE_JUMP = 1e-7
"""Relative to the score's size. A smaller change may be round-off."""
_JUMP_RATIO = 100
"""A smooth function changes alike over equal gaps, and a discontinuous one by far more than this."""
_N_BISECTIONS = 52
"""One for each bit of a double's mantissa."""
_HALF_GAP = 1e-13
"""Half the gap between the four points, as a share of the segment searched: some 500 rounding errors."""
_POISSON_LIMIT = 1e10
"""Beyond this α, PyMC's negative binomial uses the Poisson's formula."""


@dataclass(frozen=True)
class Irregularity:
    """One way in which a likelihood is not smooth in θ. Its `str` is a sentence for the user."""

    kind: Literal["discrete", "jump", "support", "kink", "hinge"]
    """A kink moves with the data, as Laplace's does. A hinge is one in the parameters alone."""
    name: str
    """The discrete parameter, or else the observed variable concerned."""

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
    """Return the most serious irregularity, or None if the likelihood is smooth.

    `rows` is the tape of the rows' log-likelihoods, and `simulate` gives one possible data set at a
    given θ. Branches in θ alone count only if they are in `declared`, the steps that the user wrote.
    PyMC's densities have others, where they change to a limiting formula.
    """
    irregularities: list[Irregularity | None] = [
        Irregularity("discrete", parameter.name)
        for parameter in parameters
        if parameter.is_discrete
    ]
    if any(map(_is_a_step_function_of_theta, rows.nodes)):
        irregularities.append(Irregularity("jump", layout.names[0]))
    margins = [margin for margin in _margins(rows) if margin.depends_on("x")]
    # Only a moving support is more serious than those, and its margin involves the data.
    if not irregularities:
        margins += [
            margin for margin in _margins(declared) if margin.outputs[0].inputs == {"theta"}
        ]
    if margins:
        is_discrete = discrete_entries(parameters)
        irregularities += _at_crossings(
            margins, rows=rows, loss=loss, layout=layout, is_discrete=is_discrete, simulate=simulate
        )
    return min(
        filter(None, irregularities),
        key=lambda irregularity: _KINDS_BY_SEVERITY.index(irregularity.kind),
        default=None,
    )


def _at_crossings(
    margins: list[Tape],
    rows: Tape,
    loss: Loss,
    layout: Layout,
    is_discrete: Array,
    simulate: Callable[[Array], Array],
) -> Iterator[Irregularity | None]:
    """Yield the outcome at each point found where a margin changes sign: None if it is smooth there."""
    step = np.random.default_rng(0).normal(size=loss.start.size) * ~is_discrete
    # Parameters that start equal, as two rates do, would hide a switch between them.
    theta = loss.start + step / 4
    x = simulate(theta)
    if not np.isfinite(rows(theta=theta, x=x)[0]).all():
        theta = loss.start + step / 100
        x = simulate(theta)
    origin = (theta, x)
    nudges = [step / 10]
    if is_discrete.any():
        nudges += [sign * is_discrete for sign in (1, -1)]
    for margin in margins:
        for end, is_near in _segment_ends(margin, origin, step, layout):
            points = _around_crossing(margin, origin, end, nudges)
            if points is not None:
                yield _compare_sides(
                    margin, points, is_near=is_near, rows=rows, loss=loss, layout=layout
                )


def _is_a_step_function_of_theta(node: Node) -> bool:
    """Return whether a node indexes by a function of θ, or rounds one."""
    # The second argument of both is the index.
    if node.op in ("take", "put"):
        return "theta" in node.args[1].inputs
    rounds = node.op == "trunc" or (isinstance(node.attr, Opaque) and node.attr.is_stepwise)
    return rounds and "theta" in node.inputs


def _margins(rows: Tape) -> Iterator[Tape]:
    """Yield the margin of each branch that depends on θ."""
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
    """Return whether a node is that constant. It also appears within a logp that the user wrote."""
    return node.is_constant and node.size == 1 and Tape([node])()[0].item() == _POISSON_LIMIT


def _segment_ends(
    margin: Tape, origin: Point, step: Array, layout: Layout
) -> Iterator[tuple[Point, bool]]:
    """Yield points at which the margin's sign may differ from `origin`'s, and whether their θ is near."""
    theta, x = origin
    if margin.depends_on("x"):
        for sign in (1, -1):
            yield (theta + sign * _NEAR * step, x), True
        if not layout.is_discrete.all():
            for moved in (-x, 1e3 * x, x + 10, x - 10):
                yield (theta, np.where(layout.is_discrete, x, moved)), True
        return
    # Only what the margin reads is moved, since far values of the rest would overflow.
    positions = np.arange(theta.size)
    ((first_read, last_read),) = reach(margin, "theta", positions * 1.0)
    is_read = (positions >= first_read.min()) & (positions <= last_read.max())
    direction = np.sign(step) * is_read
    for distance in (_NEAR, *_FAR):
        for sign in (1, -1):
            yield (theta + sign * distance * direction, x), distance == _NEAR


def _compare_sides(
    margin: Tape, points: Point, is_near: bool, rows: Tape, loss: Loss, layout: Layout
) -> Irregularity | None:
    """Return the irregularity that lies between the middle two of four points, if there is one."""
    thetas, data_sets = points
    (terms,) = rows.batched((4,), theta=thetas, x=data_sets)
    leaves_the_support = np.isfinite(terms[1]) != np.isfinite(terms[2])
    if leaves_the_support.any():
        if not margin.depends_on("x"):
            return None  # This is only the edge of the parameter space.
        return Irregularity("support", _first_flagged_variable(layout, leaves_the_support))
    if not np.isfinite(terms).all():
        return None

    meets_a_covariate = any(arg.is_constant and arg.size > 1 for arg in margin.outputs[0].args)
    smallest = _SMALLEST_JUMP if is_near or meets_a_covariate else _SMALLEST_FAR_JUMP
    has_a_jump = _is_discontinuous(terms, smallest * (1 + np.abs(terms[0])))
    if has_a_jump.any():
        return Irregularity("jump", _first_flagged_variable(layout, has_a_jump))
    if not is_near:
        return None

    values, scores = loss.value_and_score(thetas, data_sets)
    if not np.isfinite(values).all():
        return None
    if not _is_discontinuous(scores, _SMALLEST_SCORE_JUMP * np.abs(scores).max(axis=0)).any():
        return None
    # The score does not tell whose kink it is, so the variable of the margin's size is named.
    sizes = [block.size for block in layout.blocks]
    margin_size = margin.outputs[0].size
    name = layout.names[sizes.index(margin_size) if margin_size in sizes else 0]
    return Irregularity("kink" if margin.depends_on("x") else "hinge", name)


def _around_crossing(margin: Tape, origin: Point, end: Point, nudges: list[Array]) -> Point | None:
    """Return four points, two on each side of a zero of the margin between `origin` and `end`.

    Return None if no entry of the margin changes sign, or if the zero stays where it is when θ is moved
    by each of `nudges`.
    """

    def point_at(t: float | Array) -> Point:
        theta, x = (a + np.multiply.outer(t, b - a) for a, b in zip(origin, end, strict=True))
        return theta, x

    def margin_at(theta: Array, x: Array) -> Array:
        return margin(theta=theta, x=x)[0].ravel()

    signs = np.sign(margin_at(*origin))
    crossing = np.flatnonzero(signs * np.sign(margin_at(*end)) < 0)
    if crossing.size == 0:
        return None
    entry = crossing[crossing.size // 2]
    low = 0.0
    high = 1.0
    for _ in range(_N_BISECTIONS):
        middle = (low + high) / 2
        if np.sign(margin_at(*point_at(middle))[entry]) == signs[entry]:
            low = middle
        else:
            high = middle

    theta, x = point_at(low)
    near_zero = abs(margin_at(*point_at(low + _HALF_GAP))[entry]) + abs(margin_at(theta, x)[entry])
    nudged = (abs(margin_at(theta + nudge, x)[entry]) for nudge in nudges)
    if not any(value > _JUMP_RATIO * near_zero for value in nudged):
        return None
    return point_at(low + _HALF_GAP * np.array([-3, -1, 1, 3]))


def _is_discontinuous(values: Array, smallest: Array) -> Array:
    """Mark the columns of `values`, of shape (4, k), that jump between the middle two points."""
    before, across, after = np.abs(np.diff(values, axis=0))
    return across > _JUMP_RATIO * (before + after) + smallest


def _first_flagged_variable(layout: Layout, flagged_rows: Array) -> str:
    return next(block.name for block in layout.blocks if flagged_rows[layout.row_span(block)].any())
