"""Copies that need no chain: new latent values at one posterior draw, then new data.

Given the draw's top-level parameters, its own latent values and the data are exactly one more such pair.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pymc as pm

from acss_ppl.base.arrays import Array, batches
from acss_ppl.conditioning.density.target import NO_DENSITY, Target
from acss_ppl.model.structure.hierarchy import Hierarchy


class SimulatedCopies:
    def __init__(self, hierarchy: Hierarchy, theta: Array, renewed: Sequence[str]) -> None:
        """The variables in `renewed`, and those below them, are drawn again. The rest stay at `theta`."""
        self._hierarchy, self._theta, self._renewed = hierarchy, theta, renewed

    @property
    def has_data(self) -> bool:
        """Untested data cannot be drawn again, so they must not depend on what is."""
        hierarchy = self._hierarchy
        return hierarchy.likelihood.simulator.exists and not hierarchy.reaches_untested_data(
            self._renewed
        )

    def thetas(self, rng: np.random.Generator, count: int) -> Array:
        if not self._renewed:
            return np.tile(self._theta, (count, 1))
        return self._hierarchy.redraw(self._renewed, self._theta, rng, count)

    def pairs(self, rng: np.random.Generator, count: int) -> tuple[Array, Array]:
        """Each copy's θ, and its data."""
        likelihood, thetas = self._hierarchy.likelihood, self.thetas(rng, count)
        x = np.empty((count, likelihood.layout.size))
        for part in batches(count, likelihood.layout.size, 1 << 20):
            x[part] = likelihood.simulator.at_each(thetas[part], rng, 1)[:, 0]
        if not np.isfinite(x).all():
            raise ValueError("Some latent values from their prior give infinite data.")
        return thetas, x


class Renewed(Target):
    """The data of such copies, for a statistic that reads no latent value."""

    is_simulated = True

    def __init__(self, copies: SimulatedCopies, of: Target, rng: np.random.Generator) -> None:
        super().__init__(of.layout, of.observed, rng)
        self._copies, self.exact = copies, self.simulate
        self.warnings, self.details = of.warnings, of.details

    def simulate(self, rng: np.random.Generator, count: int) -> Array:
        return self._copies.pairs(rng, count)[1]

    def logp(self, x: Array) -> Array:
        raise ValueError(NO_DENSITY)

    def emit(self) -> pm.Model:
        raise ValueError(NO_DENSITY)
