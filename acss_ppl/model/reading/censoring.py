"""Random censoring: limits for the rows that were not censored, which the data do not hold.

They come from one Bayesian-bootstrap draw of the censoring times' Kaplan-Meier curve. That assumes
censoring independent of the response and of the covariates, within each stratum.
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

_FEWEST_TO_TELL = 3
"""With fewer rows on either side, finite limits could follow the data by chance."""
_LEAST_SHARE_LEFT = 1e-6
_TRIES = 5
"""For a time that was not seen. If so many find none, nearly all were, and ties are natural."""


def follows_the_data(limits: Array, x: Array) -> bool:
    """Whether upper limits look like `where(censored, x, far)`."""
    is_on = limits == x
    own, others, gaps = limits[is_on], limits[~is_on], (limits - x)[~is_on]
    if own.size and others.size and not np.isfinite(others).any():
        return True
    if min(own.size, others.size) < _FEWEST_TO_TELL or not np.isfinite(others).all():
        return False
    is_one_limit = np.ptp(others) == 0 and (np.ptp(own) > 0 or x.max() == own[0] < others[0])
    return bool(is_one_limit or (np.ptp(own) > 0 and np.allclose(gaps, gaps[0], atol=0)))


def with_drawn_limits(
    model: pm.Model, strata: Array | None, rng: np.random.Generator
) -> dict[Graph, Graph]:
    """A stand-in for each censored variable whose limits were made from its data."""
    stand_ins = {}
    for rv in model.observed_RVs:
        if not isinstance(rv.owner.op, CensoredRV):
            continue
        base, *bounds = rv.owner.inputs
        others = [other for other in model.basic_RVs if other is not rv]
        if set(others).intersection(read_by(bounds)) or rv in read_by([*others, *model.potentials]):
            continue
        x, changed = observed_values(model, rv).astype(float), False
        if strata is not None and strata.size != x.size:
            raise ValueError(
                f"censoring_strata has {strata.size} rows, but {name_of(model, rv)!r} has {x.size}."
            )
        for side, sign in enumerate((-1, 1)):
            limits = sign * np.broadcast_to(evaluate([bounds[side]])[0], x.shape).ravel()
            if follows_the_data(limits, sign * x.ravel()):
                entries = _entry_times(model, base, side, x.shape)
                times = sign * x.ravel()
                drawn = draw_limits(times, limits == times, strata, rng, entries)
                bounds[side], changed = sign * drawn.reshape(x.shape), True
        if changed:
            stand_ins[rv] = pm.Censored.dist(
                base.owner.clone().outputs[base.index], *bounds, size=x.shape
            )
    return stand_ins


def _entry_times(model: pm.Model, base: Graph, side: int, shape: tuple[int, ...]) -> Array | None:
    """Return when each row came under observation, if it is truncated opposite the censored side.

    `side` is 1 for censoring above. For censoring below, time runs backwards.
    """
    if not isinstance(base.owner.op, TruncatedRV | TruncatedNormalRV):
        return None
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
    """A censored row keeps its time. Each other row gets a strictly later one, or infinity.

    With delayed entry, a row is at risk of being censored only from its time in `entries` on.
    """
    entries = np.full(times.size, -np.inf) if entries is None else entries
    strata = np.zeros(times.size) if strata is None else strata
    limits, step = times.copy(), _step_of(times)
    for stratum in np.unique(strata):
        rows = np.flatnonzero(strata == stratum)
        limits[rows] = _draw_in_stratum(times[rows], is_censored[rows], entries[rows], step, rng)
    return limits


def _draw_in_stratum(
    times: Array, is_censored: Array, entries: Array, step: float, rng: np.random.Generator
) -> Array:
    weights = rng.exponential(size=times.size)
    moments, counts = np.unique(times[is_censored], return_counts=True)
    # A value on its limit counts as censored. So an event outlasted any censoring at its own time.
    n_passed = np.searchsorted(moments, times, side="right")
    at_risk = np.bincount(n_passed, weights, moments.size + 1)[::-1].cumsum()[::-1][1:]
    n_missed = np.searchsorted(moments, entries, side="left")
    at_risk -= np.bincount(n_missed, weights, moments.size + 1)[::-1].cumsum()[::-1][1:]
    # The bare curve ends at the last censored row, which would cap every copy at the data's largest
    # value. So one unseen row outlasts them all, unless ties show that the study ended there.
    is_open = moments.size > 0 and counts[-1] == 1
    at_risk = at_risk + is_open * rng.exponential()
    leaving = np.bincount(n_passed[is_censored] - 1, weights[is_censored], moments.size)
    # Where all who had entered were censored, the curve must still go on for those who enter later.
    least_left = _LEAST_SHARE_LEFT * (np.arange(moments.size) < n_missed.max())
    survival = np.cumprod(np.concatenate([[1.0], np.maximum(1 - leaving / at_risk, least_left)]))
    level = survival[n_passed] * rng.random(times.size)
    first_below = np.maximum(np.searchsorted(-survival[1:], -level), n_passed)
    limits = np.where(is_censored, times, np.inf)
    rows = np.flatnonzero(~is_censored & (first_below < moments.size))
    limits[rows] = _near_moments(moments, counts, first_below[rows], times[rows], step, rng)
    if is_open:
        later = np.flatnonzero(np.isinf(limits))
        limits[later] = _beyond_the_data(times, moments, later.size, step, rng)
    return limits


def _beyond_the_data(
    times: Array, moments: Array, count: int, step: float, rng: np.random.Generator
) -> Array:
    """At a constant hazard, drawn given the last censoring and the time at risk since the one before."""
    since = moments[-2] if moments.size > 1 else times.min()
    at_risk = np.maximum(times - since, 0).sum() or np.inf
    waits = at_risk / rng.exponential() * rng.exponential(size=count)
    return times.max() + (np.ceil(waits / step) * step if step else waits)


def _near_moments(
    moments: Array, counts: Array, drawn: Array, times: Array, step: float, rng: np.random.Generator
) -> Array:
    """A drawn moment itself, or an unseen time close to it, so that limits tie as the seen ones do.

    By Good and Turing's rule, new times get the share of those that were seen only once. Each
    moment gives up the same part of one sighting: all of it if no times tie, and none if all do.
    """
    is_due = rng.random(drawn.size) < np.sum(counts == 1) / max(counts.size, 1) / counts[drawn]
    limits = moments[drawn]
    # Its hazard belongs in the gap before it. On a grid, one gap has too few places not to tie.
    width = int(np.sqrt(moments.size) / 2) if step else 0
    earliest = np.where(drawn > 0, moments[np.maximum(drawn - width - 1, 0)], -np.inf)
    latest = moments[np.minimum(drawn + width, moments.size - 1)]
    for _ in range(_TRIES):
        back = (latest - np.maximum(earliest, times)) * rng.random(drawn.size)
        tried = latest - (back // step * step if step else back)
        is_new = is_due & ~np.isin(tried, moments) & (tried > times)
        limits, is_due = np.where(is_new, tried, limits), is_due & ~is_new
    return limits


def _step_of(times: Array) -> float:
    """Of whole times, such as 7 for weeks counted in days; 0 for any others."""
    is_whole = not np.any(times % 1) and np.abs(times).max() < 2**53
    return float(np.gcd.reduce((times - times[0]).astype(np.int64))) if is_whole else 0.0
