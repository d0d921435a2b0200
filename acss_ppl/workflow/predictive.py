"""Posterior predictive draws, to show the usual check beside the calibrated one."""

from __future__ import annotations

import math
from types import SimpleNamespace
from typing import Any

import numpy as np
from scipy import special

from acss_ppl.base.arrays import Array, batches
from acss_ppl.model.posterior.given import chains_in
from acss_ppl.model.reading.layout import Layout
from acss_ppl.model.structure.hierarchy import Hierarchy

_MAX_DRAWS = 2000
_MAX_LOOPED_DRAWS = 250
"""A series that is simulated in a loop takes milliseconds for each draw."""
_MAX_NUMBERS = 4_000_000
"""Large data get as many draws as hold this many values, but no fewer than `_MIN_DRAWS`."""
_MIN_DRAWS = 100
_UNLIKE_BELOW = 0.005
"""The p-value below which stored draws are set aside. A false alarm costs nothing: fresh ones serve."""


def predictive_draws(
    hierarchy: Hierarchy, groups: SimpleNamespace, rng: np.random.Generator
) -> Array | None:
    """Return draws of shape (m, n), given a posterior's `groups`; None if the model cannot be simulated.

    The posterior's own `posterior_predictive` group may have been made for other rows, and nothing
    in it says so. It is used only where it is like fresh draws at the same parameters.
    """
    likelihood = hierarchy.likelihood
    stored = _stored(groups.posterior_predictive, likelihood.layout)
    if groups.posterior is None:
        # Then its data are those of the prediction, and they were compared.
        if stored is None:
            raise ValueError(
                "The posterior predictive draws are not of the model's variables and rows."
            )
        return stored.reshape(-1, likelihood.layout.size)
    chains = chains_in(groups, hierarchy)
    simulator = likelihood.simulator
    if simulator.engine is None:  # The model has no tape that draws data.
        return None
    thetas = chains.theta.reshape(-1, chains.theta.shape[-1])
    max_kept = max(_MAX_NUMBERS // likelihood.layout.size, _MIN_DRAWS)
    max_simulated = min(max_kept, _MAX_DRAWS if simulator.is_fast else _MAX_LOOPED_DRAWS)
    every = math.ceil(len(thetas) / max_simulated)
    thetas = thetas[::every]
    parts = batches(len(thetas), simulator.engine.width, 1 << 20)
    fresh = np.vstack([simulator.at_each(thetas[part], rng, 1)[:, 0] for part in parts])
    if stored is None or stored.shape[:2] != chains.theta.shape[:2]:
        return fresh
    stored = stored.reshape(-1, likelihood.layout.size)
    if not _are_alike(stored[::every], fresh):
        return fresh
    return stored if len(stored) <= max_kept else stored[::every]


def _stored(group: Any, layout: Layout) -> Array | None:
    """Return a group's draws, of shape (chains, draws, n), if it has every variable in its own size."""
    parts = []
    for block in layout.blocks:
        names = [name for name in (f"{block.name}_observed", block.name) if name in (group or ())]
        draws = group[names[0]].transpose("chain", "draw", ...).values if names else None
        if draws is None or draws[0, 0].size != block.size or not np.isfinite(draws).all():
            return None
        parts.append(draws.reshape(*draws.shape[:2], -1))
    return np.concatenate(parts, axis=-1).astype(float)


def _are_alike(stored: Array, fresh: Array) -> bool:
    """Return whether paired draws pass sign tests of each entry's location and spread.

    The tests are taken singly, with Bonferroni's bound, and as sums of χ² over the entries.
    """
    centre = (stored.mean(axis=0) + fresh.mean(axis=0)) / 2
    signs = np.sign([stored - fresh, np.abs(stored - centre) - np.abs(fresh - centre)])
    counts = np.abs(signs).sum(axis=1)
    squares = signs.sum(axis=1) ** 2 / np.maximum(counts, 1)
    singly = special.chdtrc(1, squares.max()) * squares.size
    together = special.chdtrc(np.count_nonzero(counts, axis=1), squares.sum(axis=1))
    return bool(singly > _UNLIKE_BELOW and np.all(together > _UNLIKE_BELOW))
