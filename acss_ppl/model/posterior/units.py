"""Units for parameters whose posterior is too narrow or too wide for a warm-up that starts from one.

The width along a direction v is the step h at which the second difference of the log posterior,
|2 f(θ) − f(θ + h v) − f(θ − h v)|, is one. For a normal that is its conditional standard deviation.
"""

from __future__ import annotations

import numpy as np

from acss_ppl.base.arrays import Array
from acss_ppl.engine.tape import Tape
from acss_ppl.model.likelihood.likelihood import Likelihood
from acss_ppl.model.posterior.chains import values_of

_NARROWEST = 1e-3
"""Stan adds about 0.007² to each variance that it learns."""
_WIDEST = 1e3
"""Stan learns a large variance only in stages."""
_MAX_SEPARATE_ENTRIES = 30
"""The entries of a longer variable share one unit."""
_N_ITERATIONS = 8
_MAX_FACTOR = 100.0
"""The most by which one iteration changes a width."""


def units_at(theta: Array, log_posterior: Tape, likelihood: Likelihood) -> Array:
    """Return each entry's unit: the posterior's width at θ where that is far from one, and else one."""
    groups = _entries_sharing_a_unit(likelihood)
    rng = np.random.default_rng(0)
    directions = np.zeros((len(groups), theta.size))
    for direction, places in zip(directions, groups, strict=True):
        direction[places] = rng.choice([-1, 1], places.size) / np.sqrt(places.size)
    units = np.ones(theta.size)
    for width, places in zip(_widths(log_posterior, theta, directions), groups, strict=True):
        if width < _NARROWEST or width > _WIDEST:
            units[places] = width
    return units


def _entries_sharing_a_unit(likelihood: Likelihood) -> list[Array]:
    """Group θ's continuous positions: a long vector shares one unit, and other entries have their own."""
    groups: list[Array] = []
    for parameter in likelihood.parameters:
        if not parameter.is_discrete:
            places = parameter.indices
            groups += [places] if places.size > _MAX_SEPARATE_ENTRIES else list(places[:, None])
    return groups


def _widths(log_posterior: Tape, theta: Array, directions: Array) -> Array:
    """Solve for the width along each direction by iteration. One step is exact for a normal."""
    at_theta = values_of(log_posterior, theta)
    widths = np.ones(len(directions))
    for _ in range(_N_ITERATIONS):
        steps = widths[:, None] * directions
        sides = values_of(log_posterior, theta + np.stack([steps, -steps]))
        # At the edge of the support, the side that is possible stands for both.
        sides = np.where(np.isfinite(sides), sides, sides[::-1])
        second_differences = np.abs(2 * at_theta - sides.sum(axis=0))
        widths /= np.sqrt(second_differences).clip(1 / _MAX_FACTOR, _MAX_FACTOR)
    return widths
