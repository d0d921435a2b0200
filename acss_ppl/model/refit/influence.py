"""Which rows and groups the estimates rest on, and how few rows turn an estimate's sign."""

from __future__ import annotations

import zlib
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from acss_ppl.base.arrays import Array, batches, stream
from acss_ppl.model.refit.deletion import Deletion, Without
from acss_ppl.model.structure.hierarchy import Hierarchy

_WORK, _FEWEST_COPIES, _MOST_COPIES, _PILOTS = 1e7, 39, 199, 8
_SLIGHT_LEVERAGE = 0.01
"""Below it, a copy's own fit would change no residual's variance by more than this share."""
_LEAST_PRECISION = 0.05
"""Of a data set, over that expected. Where the loss is not convex, one may seem to have none."""
_TIE = 1e-6
"""Steps this close differ only by the round-off of their differences."""
_MOST_REFITS, _FEWEST_REFITS, _WORK_OF_REFITS = 30, 3, 3e6
_FLIP_SHARE, _MOST_FLIPPED, _MOST_ROUNDS = 0.05, 12, 12
_FEW = 5
_CHANCE, _CHANCE_A_ROW = 1.0, 0.75
"""In standard deviations. The worst rows of a right model move an estimate by less than this."""
_MUCH_WIDER = 3.0


@dataclass(frozen=True, eq=False)
class Shifts:
    """For each row, or each group."""

    sizes: Array
    estimate: Array
    """The number of the one that moves most."""
    pvalues: Array


@dataclass(frozen=True, eq=False)
class Reliance:
    """An estimate that rests on a few rows."""

    label: str
    rows: Array
    before: float
    after: float
    shift: float
    widening: float
    """Its standard deviation without them, over that with them."""


def shifts(
    deletion: Deletion, hierarchy: Hierarchy, groupings: Mapping[str, Array]
) -> tuple[Shifts, dict[str, Shifts]]:
    """Of the rows, and of each grouping. The largest are refitted; the p-values rank the single steps."""
    whole, rows = deletion.whole, np.arange(deletion.whole.kept.size)
    thetas, copies = _copies(deletion, hierarchy)
    pilot = thetas[:_PILOTS], copies[:_PILOTS]
    leverage = deletion.leverage(*pilot, whole)
    sums = [
        sparse.csr_array((1.0 * (codes >= 0), (rows, codes.clip(0))))
        for codes in (rows, *groupings.values())
    ]
    if len(thetas) > 1 or groupings or leverage.max() > _SLIGHT_LEVERAGE:
        # The data's own curvature would suit them better than it does a copy, and so raise their rank.
        expected = deletion.expected(*pilot)
        thetas = deletion.modes_of(copies, thetas, expected)
        ranked = _pvalues(
            deletion, thetas, copies, expected, deletion.leverage(*pilot, expected), sums
        )
    else:
        ranked = _pvalues(deletion, thetas, copies, whole, leverage, sums)
    (own,), _ = deletion.one_step(whole.theta[None], deletion.x[None], whole, leverage)
    found = []
    for to_sets, codes, pvalues in zip(sums, [rows, *groupings.values()], ranked, strict=True):
        moves = np.abs(own @ to_sets)
        sizes, worst = moves.max(axis=0), moves.argmax(axis=0)
        picked = _worth_refitting(deletion, sizes, leverage if codes is rows else sizes)
        fits = deletion.refitted(codes != picked[:, None], whole.theta)
        exact = np.abs([deletion.shifts_of(fit) for fit in fits])
        if codes is not rows:
            # A group has much leverage, so one step falls short for all of them alike.
            sizes *= np.median(exact.max(axis=1) / (sizes[picked] + 1e-12))
        sizes[picked], worst[picked] = exact.max(axis=1), exact.argmax(axis=1)
        found.append(Shifts(sizes, worst, pvalues))
    return found[0], dict(zip(groupings, found[1:], strict=True))


def _pvalues(
    deletion: Deletion, thetas: Array, copies: Array, fit: Without, leverage: Array, sums: list[Any]
) -> list[Array]:
    """For each set of rows that `sums` add up: the rank of its step among each copy's largest.

    One function measures the data and the copies, each in its own standard deviations.
    """
    units = (deletion.errors / deletion.errors_of(fit))[:, None]
    of_the_priors = deletion.share_of_the_priors(fit)

    def sizes(thetas: Array, data: Array) -> list[Array]:
        steps, shares = deletion.one_step(thetas, data, fit, leverage)
        steps /= np.sqrt(np.maximum(of_the_priors + shares, _LEAST_PRECISION))[..., None]
        steps *= units
        flat = steps.reshape(-1, leverage.size)
        return [np.abs(flat @ each).reshape(*steps.shape[:2], -1).max(axis=1) for each in sums]

    largest = np.zeros((len(sums), len(copies)))
    for part in batches(len(copies), len(deletion.labels) * leverage.size, 1 << 20):
        found = sizes(thetas[part] if len(thetas) > 1 else thetas, copies[part])
        largest[:, part] = [each.max(axis=1) for each in found]
    own = sizes(fit.theta[None], deletion.x[None])
    return [
        (1 + null.size - np.searchsorted(np.sort(null), each * (1 - _TIE))) / (1 + null.size)
        for (each,), null in zip(own, largest, strict=True)
    ]


def _copies(deletion: Deletion, hierarchy: Hierarchy) -> tuple[Array, Array]:
    """The θ of each, or one for all, and they.

    The data seed them, so no `random_seed` moves the result. One fixed stream would give all data
    sets of a design the same Monte Carlo error, and so that design a wrong level.
    """
    likelihood, theta = deletion.likelihood, deletion.whole.theta
    rng = stream(zlib.crc32(deletion.x.tobytes()), "influence")
    count = int(
        np.clip(
            _WORK // (likelihood.rows.cost * len(deletion.labels)), _FEWEST_COPIES, _MOST_COPIES
        )
    )
    latents = list(hierarchy.latents)
    if latents and likelihood.simulator.exists and hierarchy.redrawer(latents) is not None:
        thetas = hierarchy.redraw(latents, theta, rng, count)
        return thetas, likelihood.simulator.at_each(thetas, rng, 1)[:, 0]
    return theta[None], likelihood.simulate_roughly(theta)(rng, count)


def _worth_refitting(deletion: Deletion, sizes: Array, leverage: Array) -> Array:
    work = deletion.likelihood.rows.cost * deletion.free.size + deletion.free.size**3 / 10
    count = int(np.clip(_WORK_OF_REFITS // work, _FEWEST_REFITS, _MOST_REFITS))
    levers = np.argsort(-leverage)[:_FEWEST_REFITS]
    return np.union1d(np.argsort(-sizes)[:count], levers[leverage[levers] > _SLIGHT_LEVERAGE])


def _steps_at(deletion: Deletion, fit: Without) -> Array:
    at = fit.theta[None], deletion.x[None]
    (steps,), _ = deletion.one_step(*at, fit, deletion.leverage(*at, fit))
    return steps


def _dropping(
    deletion: Deletion, steps: Array, estimate: int, side: float, most: int, goal: float = 0
) -> Iterator[Without]:
    """Fits with ever more rows left out, each time those that move the estimate furthest to one side.

    It looks again after each, since rows can mask each other. Far from the `goal`, several go at once.
    """
    fit, moves = deletion.whole, side * steps[estimate]
    for _ in range(_MOST_ROUNDS):
        order, left = np.argsort(-moves), most - np.sum(~fit.kept)
        if left < 1 or moves[order[0]] <= 0:
            return
        way = goal - side * deletion.shifts_of(fit)[estimate]
        needed = np.searchsorted(moves[order[:left]].clip(0).cumsum(), way)
        kept = fit.kept.copy()
        kept[order[: max(1, int(0.6 * needed))]] = False
        (fit,) = deletion.refitted(kept[None], fit.theta)
        yield fit
        moves = side * _steps_at(deletion, fit)[estimate]


def _reach(moves: Array, count: int) -> Array:
    return np.sort(moves, axis=-1)[..., ::-1][..., :count].clip(0).sum(axis=-1)


def flips(deletion: Deletion) -> dict[str, int]:
    """The fewest rows found whose removal changes each estimate's sign, where that is under 5% of them."""
    most, found = int(np.ceil(_FLIP_SHARE * deletion.whole.kept.size)) - 1, {}
    steps, sides = _steps_at(deletion, deletion.whole), -np.sign(deletion.estimates)
    goals = np.abs(deletion.estimates) / deletion.errors
    # Masked rows go further than their single steps foretell.
    chances = deletion.has_a_sign * 2 * _reach(sides[:, None] * steps, most) / goals
    for k in (k for k in np.argsort(-chances)[:_MOST_FLIPPED] if chances[k] > 1):
        for fit in _dropping(deletion, steps, k, sides[k], most, goals[k]):
            if sides[k] * deletion.estimates_of(fit)[k] > 0:
                found[deletion.labels[k]] = int(np.sum(~fit.kept))
                break
    return found


def dominant_row(deletion: Deletion) -> Array:
    """The one that moves any estimate most, scales included, if that is beyond chance. Else none."""
    sizes = np.abs(_steps_at(deletion, deletion.whole)).max(axis=0)
    worst = np.array([sizes.argmax()])
    return worst[sizes[worst] > _CHANCE + _CHANCE_A_ROW]


def reliance(deletion: Deletion) -> Reliance | None:
    """The clearest case, if there is one. Scales are left out: any outlier moves those."""
    whole = deletion.whole
    most, steps = int(np.clip(whole.kept.size // 8, 1, _FEW)), _steps_at(deletion, whole)
    reach = _reach(np.array([steps, -steps]), most) * deletion.has_a_sign
    side, k = np.unravel_index(reach.argmax(), reach.shape)
    fits = (
        list(_dropping(deletion, steps, int(k), 1 - 2 * int(side), most))
        if reach.max() > _CHANCE
        else []
    )
    leverage = deletion.leverage(whole.theta[None], deletion.x[None], whole)
    if leverage.max() > 0.5:
        fits += deletion.refitted(np.arange(leverage.size)[None] != leverage.argmax(), whole.theta)
    best, found = 0.0, None
    for fit in fits:
        (rows,), moved = np.nonzero(~fit.kept), np.abs(deletion.shifts_of(fit))
        wider = deletion.errors_of(fit) / deletion.errors
        # Where all rows vary more than the model says, any few of them move an estimate far.
        unit = np.maximum(np.linalg.norm(steps[:, fit.kept], axis=1), 1)
        excess = np.maximum(
            moved / unit - _CHANCE - _CHANCE_A_ROW * rows.size, wider - _MUCH_WIDER * rows.size
        )
        excess *= deletion.has_a_sign
        if excess.max() > best:
            # An intercept moves with its slope, and is declared before it.
            best, last = excess.max(), int(np.flatnonzero(excess > 0.7 * excess.max())[-1])
            values = deletion.estimates, deletion.estimates_of(fit), moved, wider
            found = Reliance(deletion.labels[last], rows, *(each[last] for each in values))
    return found
