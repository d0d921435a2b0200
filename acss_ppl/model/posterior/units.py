"""Units for parameters whose posterior is too narrow or too wide for a warm-up that starts from one."""

from __future__ import annotations

import numpy as np

from acss_ppl.base.arrays import Array
from acss_ppl.engine.tape import Tape
from acss_ppl.model.likelihood.likelihood import Likelihood
from acss_ppl.model.posterior.chains import values_of

_NARROWEST, _WIDEST = 1e-3, 1e3
"""Stan adds about 0.007² to each variance that it learns, and learns a large one only in stages."""
_MOST_ALONE = 30
"""The entries of a longer variable share their unit."""
_ROUNDS, _LARGEST_FACTOR = 8, 100.0


def units_at(theta: Array, log_posterior: Tape, likelihood: Likelihood) -> Array:
    """From the step along each entry at which the log posterior bends by one."""
    groups: list[Array] = []
    for parameter in (p for p in likelihood.parameters if not p.is_discrete):
        places = parameter.indices
        groups += [places] if places.size > _MOST_ALONE else list(places[:, None])
    directions, rng = np.zeros((len(groups), theta.size)), np.random.default_rng(0)
    for direction, places in zip(directions, groups, strict=True):
        direction[places] = rng.choice([-1, 1], places.size) / np.sqrt(places.size)
    widths, top = np.ones(len(groups)), values_of(log_posterior, theta[None])[0]
    for _ in range(_ROUNDS):
        steps = widths[:, None] * directions
        # At the edge of the support, the side that is possible stands for both.
        sides = values_of(log_posterior, theta + np.stack([steps, -steps]))
        sides = np.where(np.isfinite(sides), sides, sides[::-1])
        bends = np.abs(2 * top - sides.sum(axis=0))
        widths /= np.sqrt(bends).clip(1 / _LARGEST_FACTOR, _LARGEST_FACTOR)
    units = np.ones(theta.size)
    for width, places in zip(widths, groups, strict=True):
        if width < _NARROWEST or width > _WIDEST:
            units[places] = width
    return units
