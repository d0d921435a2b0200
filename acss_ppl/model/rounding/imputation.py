"""Draws the unrounded data X given the rounded data and θ: the imputation step of data augmentation.

X has the model's density f(x; θ), confined to the box of its rounding intervals. Alternating this
step with a fit to X draws θ given the rounded data (Tanner and Wong, 1987), which a fit to the rounded
values as if they were exact does not: its variance is too large by step² / 12.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from scipy import special

from acss_ppl.base.arrays import Array
from acss_ppl.engine.graphs.derivatives import gradient
from acss_ppl.model.likelihood.likelihood import Likelihood

_SWEEPS = 12
"""Each entry's proposals. The density varies little within an interval, so most are accepted."""
_SHARE_MOVED_TOGETHER = 0.2
"""Of dependent entries. Few neighbours then move at once, so each ratio is nearly the exact one."""
_QUADRATURE_POINTS = 8

LogRatio = Callable[[Array, Array], Array]
"""For each entry, the log ratio of the density at a proposal to that at the current state."""


def impute(
    likelihood: Likelihood, theta: Array, low: Array, high: Array, rng: np.random.Generator
) -> Array:
    """Draw X between `low` and `high` by Metropolis steps with uniform proposals."""
    row_of_entry = likelihood.layout.row_of_entry
    if likelihood.has_independent_rows:
        units = row_of_entry
        share = 1.0
        log_ratio = _ratio_by_rows(likelihood, theta)
    else:
        units = np.arange(row_of_entry.size)
        share = _SHARE_MOVED_TOGETHER
        log_ratio = _ratio_by_gradients(likelihood, theta)
    n_units = units[-1] + 1
    x = rng.uniform(low, high)
    for _ in range(round(_SWEEPS / share)):
        is_moved = rng.random(n_units) < share
        proposal = np.where(is_moved[units], rng.uniform(low, high), x)
        with np.errstate(all="ignore"):
            is_accepted = np.log(rng.random(n_units))[units] < log_ratio(x, proposal)
        x = np.where(is_accepted, proposal, x)
    return x


def interval_correction(likelihood: Likelihood, theta: Array, low: Array, high: Array) -> float:
    """Return Σᵢ log ∫ f(x; θ) dx − log f(mᵢ; θ), over independent rows' intervals with middles mᵢ."""
    shares = (np.arange(_QUADRATURE_POINTS)[:, None] + 0.5) / _QUADRATURE_POINTS
    rows = likelihood.rows.bind(theta=theta)
    at_the_points = rows(x=low + shares * (high - low))[0]
    at_the_middles = rows(x=(low + high) / 2)[0]
    mean_densities = special.logsumexp(at_the_points, axis=0, b=1 / _QUADRATURE_POINTS)
    return float(np.sum(mean_densities - at_the_middles) + np.log((high - low)[high > low]).sum())


def _ratio_by_rows(likelihood: Likelihood, theta: Array) -> LogRatio:
    """Return a function that gives each entry its row's log-likelihood ratio, of a proposal over x."""
    rows = likelihood.rows.bind(theta=theta)
    row_of_entry = likelihood.layout.row_of_entry
    return lambda x, proposal: (rows(x=proposal)[0] - rows(x=x)[0])[row_of_entry]


def _ratio_by_gradients(likelihood: Likelihood, theta: Array) -> LogRatio:
    """Share the joint ratio among the entries by the trapezoid rule, which is exact for a normal."""
    graphs = likelihood.graphs
    slopes = likelihood.inputs.lower([gradient(graphs.rows.sum(), graphs.x)]).bind(theta=theta)
    return lambda x, proposal: (slopes(x=x)[0] + slopes(x=proposal)[0]) * (proposal - x) / 2
