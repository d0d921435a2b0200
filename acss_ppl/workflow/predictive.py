"""Posterior predictive draws, to show the usual check beside the calibrated one."""

from __future__ import annotations

from types import SimpleNamespace
from typing import Any

import numpy as np
from scipy import special

from acss_ppl.base.arrays import Array, batches
from acss_ppl.model.posterior.given import chains_in
from acss_ppl.model.reading.layout import Layout
from acss_ppl.model.structure.hierarchy import Hierarchy

_MOST_DRAWS, _MOST_LOOPED_DRAWS = 2000, 250
"""A series that is simulated in a loop takes milliseconds for each."""
_MOST_NUMBERS, _FEWEST_DRAWS = 4_000_000, 100
_UNLIKE_BELOW = 0.005
"""A false alarm costs nothing: fresh draws then take the stored ones' place."""


def predictive_draws(
    hierarchy: Hierarchy, groups: SimpleNamespace, rng: np.random.Generator
) -> Array | None:
    """One flat data set a row; None if the model cannot be simulated.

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
    chains, simulator = chains_in(groups, hierarchy), hierarchy.likelihood.simulator
    if simulator.engine is None:
        return None
    thetas = chains.theta.reshape(-1, chains.theta.shape[-1])
    room = max(_MOST_NUMBERS // likelihood.layout.size, _FEWEST_DRAWS)
    every = -(-len(thetas) // min(room, _MOST_DRAWS if simulator.is_fast else _MOST_LOOPED_DRAWS))
    thetas = thetas[::every]
    parts = batches(len(thetas), simulator.engine.width, 1 << 20)
    fresh = np.vstack([simulator.at_each(thetas[part], rng, 1)[:, 0] for part in parts])
    if stored is None or stored.shape[:2] != chains.theta.shape[:2]:
        return fresh
    stored = stored.reshape(-1, likelihood.layout.size)
    if not _are_alike(stored[::every], fresh):
        return fresh
    return stored if len(stored) <= room else stored[::every]


def _stored(group: Any, layout: Layout) -> Array | None:
    """Of shape (chains, draws, entries), if the group has every variable in its size."""
    parts = []
    for block in layout.blocks:
        names = [name for name in (f"{block.name}_observed", block.name) if name in (group or ())]
        draws = group[names[0]].transpose("chain", "draw", ...).values if names else None
        if draws is None or draws[0, 0].size != block.size or not np.isfinite(draws).all():
            return None
        parts.append(draws.reshape(*draws.shape[:2], -1))
    return np.concatenate(parts, axis=-1).astype(float)


def _are_alike(stored: Array, fresh: Array) -> bool:
    """Sign tests of each entry's level and spread, singly and all together."""
    centre = (stored.mean(axis=0) + fresh.mean(axis=0)) / 2
    signs = np.sign([stored - fresh, np.abs(stored - centre) - np.abs(fresh - centre)])
    counts = np.abs(signs).sum(axis=1)
    squares = signs.sum(axis=1) ** 2 / np.maximum(counts, 1)
    singly = special.chdtrc(1, squares.max()) * squares.size
    together = special.chdtrc(np.count_nonzero(counts, axis=1), squares.sum(axis=1))
    return bool(singly > _UNLIKE_BELOW and np.all(together > _UNLIKE_BELOW))
