"""Small sets of rows that decide an estimate: that change its sign, or move it beyond chance.

The search is greedy. It drops the rows whose single steps move the estimate furthest, refits, and looks
again, since rows can mask each other (arXiv:2408.09008).
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import linalg

from acss_ppl.base.arrays import Array
from acss_ppl.sensitivity.deletion import Deletion, SubsetFit

_MAX_ROUNDS = 12
_SHARE_DROPPED_AT_ONCE = 0.6
"""Of the rows that single steps say are still needed. The next refit shows whether fewer will do."""
_MAX_SHARE_TO_FLIP = 0.05
_MAX_ESTIMATES_TO_FLIP = 12
_MASKING = 2
"""Rows that mask each other go up to this many times as far as their single steps foretell."""

_MAX_SUBSET = 5
_ROWS_FOR_EACH_DROPPED = 8
_MAX_ESTIMATES_SEARCHED = 4
_CHANCE_SHIFT = 1.0
_CHANCE_SHIFT_A_ROW = 0.75
"""A right model's k worst rows move an estimate by under 1 + 0.75 k SDs (the study `sensitivity`)."""
_CHANCE_WIDENING_A_ROW = 3.0
"""A row that widens an interval so many times holds eight ninths of the information."""
_HIGH_LEVERAGE = 0.5
"""Such a row holds more information on some combination of estimates than all the others do."""
_NEARLY_AS_CLEAR = 0.7

_LOCAL_LEVERAGE = 0.2
"""With less, a right model's row would need a residual of 3.5 SDs to move an estimate by 1.75."""
_MIN_SHARE_TIED = 0.2
"""Of the rows, where a column is zero before any centring. An inner cubic B-spline is zero in more."""
_CHANCE_Z = 2.0
_CHANCE_Z_A_ROOT_ROW = 2.0
"""The sum of k residuals, in its own SDs, seldom passes 2 + 2√k even if they are the k largest."""


@dataclass(frozen=True, eq=False)
class InfluentialSubset:
    """A few rows on which an estimate rests."""

    label: str
    rows: Array
    before: float
    after: float
    """The estimate without those rows."""
    shift: float
    """The size of that move, in standard deviations."""
    width_ratio: float
    """The estimate's standard deviation without the rows, over that with them."""


def rows_to_flip(deletion: Deletion) -> dict[str, int]:
    """Return the fewest rows found whose removal changes each estimate's sign, if under 5% of them."""
    max_rows = int(np.ceil(_MAX_SHARE_TO_FLIP * deletion.n_rows)) - 1
    # Of shape (estimates, rows): each estimate's move without each row, in its standard deviations.
    steps = deletion.row_steps_from(deletion.whole)
    sides = -np.sign(deletion.estimates)
    distances = np.abs(deletion.estimates) / deletion.errors
    reach = _MASKING * _sum_of_largest(sides[:, None] * steps, max_rows)
    # Above 1 a flip is within reach. A scale has no sign to change, and gets 0.
    prospects = deletion.has_a_sign * reach / distances
    nearest = np.argsort(-prospects)[:_MAX_ESTIMATES_TO_FLIP]
    counts = {}
    for k in nearest[prospects[nearest] > 1]:
        for fit in _drop_greedily(
            deletion, steps, estimate=k, side=sides[k], max_rows=max_rows, goal=distances[k]
        ):
            if sides[k] * deletion.estimates_at(fit.theta)[k] > 0:
                counts[deletion.labels[k]] = int(np.sum(~fit.kept))
                break
    return counts


def dominant_row(deletion: Deletion) -> int | None:
    """Return the row that moves any estimate most, scales included, if that is beyond chance."""
    moves = np.abs(deletion.row_steps_from(deletion.whole)).max(axis=0)
    return int(moves.argmax()) if moves.max() > _CHANCE_SHIFT + _CHANCE_SHIFT_A_ROW else None


def influential_subset(
    deletion: Deletion, design: Array, is_reported: Array
) -> InfluentialSubset | None:
    """Return the clearest case of an estimate that rests on at most five rows, if there is one.

    `design` holds the columns that have coefficients in the mean, of shape (rows, columns). Only the
    estimates that `is_reported` marks count, and no scales, since any outlier moves those.
    """
    search = _SubsetSearch(deletion, design, deletion.has_a_sign & is_reported)
    fits = [*search.fits_that_move_an_estimate(), *search.fit_without_the_most_leverage()]
    excesses = [search.excess(fit) for fit in fits]
    if not fits or np.max(excesses) <= 0:
        return None
    clearest = int(np.argmax(np.max(excesses, axis=1)))
    fit = fits[clearest]
    excess = excesses[clearest]
    # An intercept moves with its slope, and is declared before it.
    k = np.flatnonzero(excess > _NEARLY_AS_CLEAR * excess.max())[-1]
    return InfluentialSubset(
        label=deletion.labels[k],
        rows=np.flatnonzero(~fit.kept),
        before=deletion.estimates[k],
        after=deletion.estimates_at(fit.theta)[k],
        shift=abs(deletion.shifts_at(fit.theta)[k]),
        width_ratio=deletion.errors_of(fit)[k] / deletion.errors[k],
    )


class _SubsetSearch:
    """Candidates for an influential subset, and how far each goes beyond chance.

    A *local* term is one that only some rows use, as a factor's level or a B-spline is. That it rests
    on those rows is its purpose. They are named only if their responses disagree with the other rows.
    """

    def __init__(self, deletion: Deletion, design: Array, is_searched: Array) -> None:
        self._deletion = deletion
        self._is_searched = is_searched
        self._design = design
        self._steps = deletion.row_steps_from(deletion.whole)

    def fits_that_move_an_estimate(self) -> Iterator[SubsetFit]:
        """Yield fits for the estimate that moves most, and for the next while local terms explain it."""
        deletion = self._deletion
        max_rows = int(np.clip(deletion.n_rows // _ROWS_FOR_EACH_DROPPED, 1, _MAX_SUBSET))
        up = _sum_of_largest(self._steps, max_rows)
        down = _sum_of_largest(-self._steps, max_rows)
        reach = np.maximum(up, down) * self._is_searched
        furthest = np.argsort(-reach, kind="stable")[:_MAX_ESTIMATES_SEARCHED]
        for k in furthest[reach[furthest] > _CHANCE_SHIFT]:
            side = 1 if up[k] >= down[k] else -1
            fits = list(_drop_greedily(deletion, self._steps, k, side, max_rows))
            yield from fits
            if not (fits and self._is_local(fits[0])):
                return

    def fit_without_the_most_leverage(self) -> Iterator[SubsetFit]:
        """Yield the fit without a row of high leverage, whose residual may be too small to show it."""
        deletion = self._deletion
        whole = deletion.whole
        leverage = deletion.whole_leverage
        if leverage.max() > _HIGH_LEVERAGE:
            leverage = leverage * (self._local_leverage < _LOCAL_LEVERAGE)
        if leverage.max() > _HIGH_LEVERAGE:
            kept = np.arange(deletion.n_rows) != leverage.argmax()
            yield from (fit for fit in deletion.refit(kept[None], whole.theta) if fit.converged)

    def excess(self, fit: SubsetFit) -> Array:
        """Return how far each estimate's move, or its interval's growth, goes beyond chance."""
        deletion = self._deletion
        n_dropped = np.sum(~fit.kept)
        width_ratio = deletion.errors_of(fit) / deletion.errors
        # Where all rows vary more than the model says, any few of them move an estimate far.
        sandwich_ratio = np.maximum(np.linalg.norm(self._steps[:, fit.kept], axis=1), 1)
        moves = np.abs(deletion.shifts_at(fit.theta)) / sandwich_ratio
        of_the_move = moves - _CHANCE_SHIFT - _CHANCE_SHIFT_A_ROW * n_dropped
        excess = np.maximum(of_the_move, width_ratio - _CHANCE_WIDENING_A_ROW * n_dropped)
        if excess.max() > 0 and self._is_local(fit):
            # In a right model the move has variance width_ratio² − 1 (Hausman, 1978).
            chance_sd = np.sqrt(np.maximum(width_ratio**2 - 1, 0))
            chance_z = _CHANCE_Z + _CHANCE_Z_A_ROOT_ROW * np.sqrt(n_dropped)
            excess = np.minimum(of_the_move, moves - chance_z * chance_sd)
        return np.nan_to_num(excess) * self._is_searched

    def _is_local(self, fit: SubsetFit) -> bool:
        """Tell whether the rows that `fit` drops hold much of the leverage of terms that few rows use."""
        return bool(self._local_leverage[~fit.kept].sum() >= _LOCAL_LEVERAGE)

    @cached_property
    def _local_leverage(self) -> Array:
        """Each row's hat value in a regression on the local terms, less that of a constant."""
        uses = self._deletion.rows_using_each_estimate()
        columns = [*uses[~uses.all(axis=1)], *filter(_is_a_local_column, self._design.T)]
        if not columns:
            return np.zeros(self._deletion.n_rows)
        matrix = np.array(columns, float).T
        return np.sum(linalg.orth(matrix - matrix.mean(axis=0)) ** 2, axis=1)


def _is_a_local_column(column: Array) -> bool:
    """Tell an indicator, a contrast or a B-spline, also after centring: it is within 1 of a tied value."""
    values, counts = np.unique(column, return_counts=True)
    distances = np.abs(column - values[counts.argmax()])
    return bool(counts.max() >= _MIN_SHARE_TIED * column.size and distances.max() <= 1 + 1e-9)


def _drop_greedily(
    deletion: Deletion,
    steps: Array,
    estimate: int,
    side: float,
    max_rows: int,
    goal: float = 0,
) -> Iterator[SubsetFit]:
    """Yield fits without ever more rows, each time those that move the estimate furthest to one side.

    `steps`, of shape (estimates, rows), are the moves from the whole fit without each row, and `side` is
    ±1. While the move is far short of `goal`, in standard deviations, several rows go at once.
    """
    fit = deletion.whole
    moves = side * steps[estimate]
    for _ in range(_MAX_ROUNDS):
        order = np.argsort(-moves)
        n_allowed = max_rows - np.sum(~fit.kept)
        if n_allowed < 1 or moves[order[0]] <= 0:
            return
        remaining = goal - side * deletion.shifts_at(fit.theta)[estimate]
        n_needed = np.searchsorted(moves[order[:n_allowed]].clip(0).cumsum(), remaining)
        kept = fit.kept.copy()
        kept[order[: max(1, int(_SHARE_DROPPED_AT_ONCE * n_needed))]] = False
        (fit,) = deletion.refit(kept[None], fit.theta)
        if not fit.converged:
            return
        yield fit
        moves = side * deletion.row_steps_from(fit)[estimate]


def _sum_of_largest(moves: Array, count: int) -> Array:
    """Add up the `count` largest positive moves along the last axis."""
    return np.sort(moves, axis=-1)[..., ::-1][..., :count].clip(0).sum(axis=-1)
