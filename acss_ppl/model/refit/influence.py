"""Which rows and groups the estimates rest on, and how few rows turn an estimate's sign."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from acss_ppl.base.arrays import Array, batches, stream
from acss_ppl.model.refit.deletion import Deletion, Without
from acss_ppl.model.structure.hierarchy import Hierarchy

_WORK, _FEWEST_COPIES, _MOST_COPIES, _FOR_LEVERAGE = 1e7, 39, 199, 8
_SLIGHT_LEVERAGE = 0.01
"""Below it, a copy's own fit would change no residual's variance by more than this share."""
_LEAST_PRECISION = 0.05
"""Of a copy, over the data's. Where the loss is not convex, a copy may seem to have none."""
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
    leverage = deletion.leverage(thetas[:_FOR_LEVERAGE], copies[:_FOR_LEVERAGE], whole)
    if len(thetas) > 1 or leverage.max() > _SLIGHT_LEVERAGE:
        thetas = deletion.modes_of(copies, np.broadcast_to(thetas, (len(copies), whole.theta.size)))
    sums = [
        sparse.csr_array((1.0 * (codes >= 0), (rows, codes.clip(0))))
        for codes in (rows, *groupings.values())
    ]
    (own,), own_share = deletion.one_step(whole.theta[None], deletion.x[None], whole, leverage)
    largest, found = np.zeros((len(sums), len(copies))), []
    for part in batches(len(copies), own.size, 1 << 20):
        at = thetas[part] if len(thetas) > 1 else thetas
        steps, shares = deletion.one_step(at, copies[part], whole, leverage)
        # Each copy's steps go into its own standard deviations, as the data's are in theirs.
        steps /= np.sqrt(np.maximum(1 - own_share + shares, _LEAST_PRECISION))[..., None]
        for k, to_sets in enumerate(sums):
            moves = steps.reshape(-1, rows.size) @ to_sets
            largest[k, part] = np.abs(moves).reshape(len(steps), -1).max(axis=1)
    for to_sets, codes, null in zip(sums, [rows, *groupings.values()], largest, strict=True):
        moves = np.abs(own @ to_sets)
        sizes, worst = moves.max(axis=0), moves.argmax(axis=0)
        n_below = np.searchsorted(np.sort(null), sizes * (1 - _TIE))
        pvalues = (1 + null.size - n_below) / (1 + null.size)
        picked = _worth_refitting(deletion, sizes, leverage if codes is rows else sizes)
        fits = deletion.refitted(codes != picked[:, None], whole.theta)
        exact = np.abs([deletion.shifts_of(fit) for fit in fits])
        if codes is not rows:
            # A group has much leverage, so one step falls short for all of them alike.
            sizes *= np.median(exact.max(axis=1) / (sizes[picked] + 1e-12))
        sizes[picked], worst[picked] = exact.max(axis=1), exact.argmax(axis=1)
        found.append(Shifts(sizes, worst, pvalues))
    return found[0], dict(zip(groupings, found[1:], strict=True))


def _copies(deletion: Deletion, hierarchy: Hierarchy) -> tuple[Array, Array]:
    """The θ of each, or one for all, and they. One fixed stream draws them, so no seed moves the result."""
    likelihood, theta, rng = deletion.likelihood, deletion.whole.theta, stream(0, "influence")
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
