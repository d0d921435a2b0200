"""Random censoring: limits for the rows that were not censored, which the data do not hold.

A model of survival times is often declared with `upper=np.where(censored, times, np.inf)`. Those limits
are functions of the data, so a copy could not be censored as the data were. They are replaced here by
censoring times Cᵢ. A censored row keeps its own time, and a row with an event at tᵢ draws Cᵢ given
Cᵢ > tᵢ from

    G(t) = P(C > t) = Π_{sⱼ ≤ t} (1 − cⱼ / rⱼ),

the Kaplan-Meier curve of the censoring times. At the j-th distinct censoring time sⱼ, cⱼ is the weight of
the rows censored there, and rⱼ that of the rows at risk. The weights are independent standard
exponentials, so G is one Bayesian-bootstrap draw (Rubin, 1981). This is the conditional bootstrap of
Davison and Hinkley (1997), *Bootstrap Methods and their Application*, section 3.5. It assumes censoring
that is independent of the response and of the covariates, within each stratum.

Times, limits and flags have shape (n,). Censoring below is treated as censoring above, of −t.
"""

from __future__ import annotations

import numpy as np
import pymc as pm
from pymc.distributions.censored import CensoredRV
from pymc.distributions.continuous import TruncatedNormalRV
from pymc.distributions.truncated import TruncatedRV

from acss_ppl.base.arrays import Array
from acss_ppl.engine.graphs.derivatives import Graph
from acss_ppl.engine.graphs.graphs import evaluate, read_by
from acss_ppl.model.reading.declaration import name_of, observed_values

_MIN_ROWS_TO_TELL = 3
"""With fewer rows on either side, finite limits could follow the data by chance."""
_MIN_SURVIVING_SHARE = 1e-6
"""A factor of G is kept above zero by this much while some rows have yet to enter."""
_MAX_TRIES = 5
"""Draws for a time that was not seen. If so many find none, nearly all were, and ties are natural."""


def follows_the_data(limits: Array, x: Array) -> bool:
    """Return whether upper limits look like `where(censored, x, far)`, and so were made from x.

    The far value may be infinite, one constant, or x plus a constant.
    """
    is_censored = limits == x
    censored_limits = limits[is_censored]
    other_limits = limits[~is_censored]
    if censored_limits.size and other_limits.size and not np.isfinite(other_limits).any():
        return True
    if min(censored_limits.size, other_limits.size) < _MIN_ROWS_TO_TELL:
        return False
    if not np.isfinite(other_limits).all():
        return False

    is_one_constant = np.ptp(other_limits) == 0
    if np.ptp(censored_limits) > 0:
        gaps = (limits - x)[~is_censored]
        return bool(is_one_constant or np.allclose(gaps, gaps[0], atol=0))
    # All were censored at one time, the largest, and the other rows were given a later limit.
    return bool(is_one_constant and x.max() == censored_limits[0] < other_limits[0])


def with_drawn_limits(
    model: pm.Model, strata: Array | None, rng: np.random.Generator
) -> dict[Graph, Graph]:
    """Map each censored variable whose limits were made from its data to one with drawn limits.

    `strata` labels the rows that share a distribution of censoring times; None means that all do.
    """
    stand_ins = {}
    for rv in model.observed_RVs:
        if not isinstance(rv.owner.op, CensoredRV) or not _limits_can_be_replaced(model, rv):
            continue
        base, *bounds = rv.owner.inputs
        x = observed_values(model, rv).astype(float)
        if strata is not None and strata.size != x.size:
            raise ValueError(
                f"censoring_strata has {strata.size} rows, but {name_of(model, rv)!r} has {x.size}."
            )
        has_drawn = False
        for side, sign in enumerate((-1, 1)):
            limits = sign * np.broadcast_to(evaluate([bounds[side]])[0], x.shape).ravel()
            times = sign * x.ravel()
            if follows_the_data(limits, times):
                entries = _entry_times(model, base, side, x.shape)
                drawn = draw_limits(times, limits == times, strata, rng, entries)
                bounds[side] = sign * drawn.reshape(x.shape)
                has_drawn = True
        if has_drawn:
            uncensored = base.owner.clone().outputs[base.index]
            stand_ins[rv] = pm.Censored.dist(uncensored, *bounds, size=x.shape)
    return stand_ins


def _limits_can_be_replaced(model: pm.Model, rv: Graph) -> bool:
    """Return whether a censored variable has constant limits, and nothing else in the model reads it."""
    bounds = rv.owner.inputs[1:]
    others = [other for other in model.basic_RVs if other is not rv]
    if set(others).intersection(read_by(bounds)):
        return False
    return rv not in read_by([*others, *model.potentials])


def _entry_times(model: pm.Model, base: Graph, side: int, shape: tuple[int, ...]) -> Array | None:
    """Return when each row came under observation, if it is truncated opposite the censored side.

    `side` is 1 for censoring above. For censoring below, time runs backwards.
    """
    if not isinstance(base.owner.op, TruncatedRV | TruncatedNormalRV):
        return None
    # A truncated variable's last two inputs are its lower and its upper bound.
    entry = base.owner.inputs[-2 if side else -1]
    if set(model.basic_RVs).intersection(read_by([entry])):
        return None
    return (1 if side else -1) * np.broadcast_to(evaluate([entry])[0], shape).ravel()


def draw_limits(
    times: Array,
    is_censored: Array,
    strata: Array | None,
    rng: np.random.Generator,
    entries: Array | None = None,
) -> Array:
    """Return a censoring time for each row.

    A censored row keeps its time. Each other row gets a strictly later one, or infinity. With delayed
    entry, a row is at risk of being censored only from its time in `entries` on.
    """
    entries = np.full(times.size, -np.inf) if entries is None else entries
    strata = np.zeros(times.size) if strata is None else strata
    limits = times.copy()
    step = _grid_step(times)
    for stratum in np.unique(strata):
        rows = np.flatnonzero(strata == stratum)
        limits[rows] = _draw_in_stratum(times[rows], is_censored[rows], entries[rows], step, rng)
    return limits


def _draw_in_stratum(
    times: Array, is_censored: Array, entries: Array, step: float, rng: np.random.Generator
) -> Array:
    """Draw one curve G, and from it each uncensored row's censoring time, by inversion."""
    censoring_times, counts = np.unique(times[is_censored], return_counts=True)
    # A value on its limit counts as censored. So an event outlasted any censoring at its own time.
    n_passed = np.searchsorted(censoring_times, times, side="right")
    n_missed = np.searchsorted(censoring_times, entries, side="left")
    # The bare curve ends at the last censored row, which would cap every copy at the data's largest
    # value. So one unseen row outlasts them all, unless ties show that the study ended there.
    is_open_ended = censoring_times.size > 0 and counts[-1] == 1
    survival = _draw_curve(
        n_times=censoring_times.size,
        n_passed=n_passed,
        n_missed=n_missed,
        is_censored=is_censored,
        is_open_ended=is_open_ended,
        rng=rng,
    )

    heights = survival[n_passed] * rng.random(times.size)
    # The position of the first later censoring time at which G is down to that height; past the end if
    # there is none.
    first_below = np.maximum(np.searchsorted(-survival[1:], -heights), n_passed)
    limits = np.where(is_censored, times, np.inf)
    rows = np.flatnonzero(~is_censored & (first_below < censoring_times.size))
    limits[rows] = _at_or_near(
        censoring_times, counts, drawn=first_below[rows], times=times[rows], step=step, rng=rng
    )
    if is_open_ended:
        later = np.flatnonzero(np.isinf(limits))
        limits[later] = _beyond_the_data(times, censoring_times, later.size, step, rng)
    return limits


def _draw_curve(
    n_times: int,
    n_passed: Array,
    n_missed: Array,
    is_censored: Array,
    is_open_ended: bool,
    rng: np.random.Generator,
) -> Array:
    """Return 1, and then a draw of G at each of the `n_times` censoring times.

    For each row, `n_passed` counts the censoring times up to its own time, and `n_missed` those before
    its entry. It is at risk at the ones in between.
    """
    weights = rng.exponential(size=n_passed.size)

    def weight_beyond_each_time(positions: Array) -> Array:
        return np.bincount(positions, weights, n_times + 1)[::-1].cumsum()[::-1][1:]

    at_risk = weight_beyond_each_time(n_passed) - weight_beyond_each_time(n_missed)
    at_risk = at_risk + is_open_ended * rng.exponential()
    leaving = np.bincount(n_passed[is_censored] - 1, weights[is_censored], n_times)
    # Where all who had entered were censored, the curve must still go on for those who enter later.
    floor = _MIN_SURVIVING_SHARE * (np.arange(n_times) < n_missed.max())
    return np.cumprod(np.concatenate([[1.0], np.maximum(1 - leaving / at_risk, floor)]))


def _beyond_the_data(
    times: Array, censoring_times: Array, count: int, step: float, rng: np.random.Generator
) -> Array:
    """Return `count` censoring times later than all the data.

    Their hazard is constant. It is drawn given one censoring, the last, in the time at risk since the
    one before.
    """
    since = censoring_times[-2] if censoring_times.size > 1 else times.min()
    time_at_risk = np.maximum(times - since, 0).sum() or np.inf
    mean_wait = time_at_risk / rng.exponential()
    waits = mean_wait * rng.exponential(size=count)
    return times.max() + (np.ceil(waits / step) * step if step else waits)


def _at_or_near(
    censoring_times: Array,
    counts: Array,
    drawn: Array,
    times: Array,
    step: float,
    rng: np.random.Generator,
) -> Array:
    """Return `censoring_times[drawn]`, with some moved to unseen times nearby, still later than `times`.

    The limits then tie about as often as the seen ones do. By Good and Turing's rule, new times get the
    share of those that were seen only once. Each censoring time gives up the same part of one
    sighting: all of it if no times tie, and none if all do.
    """
    share_seen_once = np.sum(counts == 1) / max(counts.size, 1)
    must_move = rng.random(drawn.size) < share_seen_once / counts[drawn]
    limits = censoring_times[drawn]
    # A time's hazard belongs in the gap before it. On a grid, one gap has too few points not to tie.
    n_extra_gaps = int(np.sqrt(censoring_times.size) / 2) if step else 0
    earliest = np.where(
        drawn > 0, censoring_times[np.maximum(drawn - n_extra_gaps - 1, 0)], -np.inf
    )
    latest = censoring_times[np.minimum(drawn + n_extra_gaps, censoring_times.size - 1)]
    for _ in range(_MAX_TRIES):
        back = (latest - np.maximum(earliest, times)) * rng.random(drawn.size)
        proposals = latest - (back // step * step if step else back)
        is_moved = must_move & ~np.isin(proposals, censoring_times) & (proposals > times)
        limits = np.where(is_moved, proposals, limits)
        must_move = must_move & ~is_moved
    return limits


def _grid_step(times: Array) -> float:
    """Return the spacing of whole-number times, such as 7 for weeks counted in days; 0 for any others."""
    is_whole = not np.any(times % 1) and np.abs(times).max() < 2**53
    return float(np.gcd.reduce((times - times[0]).astype(np.int64))) if is_whole else 0.0
