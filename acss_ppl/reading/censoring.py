"""Random censoring: limits for the rows that were not censored, which the data do not hold.

They come from one Bayesian-bootstrap draw of the censoring times' Kaplan-Meier curve. That assumes
censoring independent of the response and of the covariates, within each stratum.
"""

from __future__ import annotations

import numpy as np
import pymc as pm
from pymc.distributions.censored import CensoredRV

from acss_ppl.arrays import Array
from acss_ppl.graphs.derivatives import Graph
from acss_ppl.graphs.graphs import evaluate, read_by
from acss_ppl.reading.declaration import name_of, observed_values

_FEWEST_TO_TELL = 3
"""With fewer rows on either side, finite limits could follow the data by chance."""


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
                drawn = draw_limits(sign * x.ravel(), limits == sign * x.ravel(), strata, rng)
                bounds[side], changed = sign * drawn.reshape(x.shape), True
        if changed:
            stand_ins[rv] = pm.Censored.dist(
                base.owner.clone().outputs[base.index], *bounds, size=x.shape
            )
    return stand_ins


def draw_limits(
    times: Array, is_censored: Array, strata: Array | None, rng: np.random.Generator
) -> Array:
    """A censored row keeps its time. Each other row gets a later one, or infinity."""
    strata = np.zeros(times.size) if strata is None else strata
    limits = times.copy()
    for stratum in np.unique(strata):
        rows = np.flatnonzero(strata == stratum)
        limits[rows] = _draw_in_stratum(times[rows], is_censored[rows], rng)
    return limits


def _draw_in_stratum(times: Array, is_censored: Array, rng: np.random.Generator) -> Array:
    weights = rng.exponential(size=times.size)
    moments = np.unique(times[is_censored])
    # A row is at risk of censoring at each moment before its event, and at that of its own censoring.
    n_passed = np.searchsorted(moments, times) + is_censored
    at_risk = np.bincount(n_passed, weights, moments.size + 1)[::-1].cumsum()[::-1][1:]
    leaving = np.bincount(n_passed[is_censored] - 1, weights[is_censored], moments.size)
    survival = np.cumprod(np.concatenate([[1.0], np.maximum(1 - leaving / at_risk, 0)]))
    level = survival[n_passed] * rng.random(times.size)
    first_below = np.maximum(np.searchsorted(-survival[1:], -level), n_passed)
    return np.where(is_censored, times, np.append(moments, np.inf)[first_below])
