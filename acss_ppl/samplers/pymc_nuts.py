"""PyMC's NUTS, stepped directly on a tape so that nothing is compiled."""

from __future__ import annotations

from typing import Any

import numpy as np

from acss_ppl.arrays import Array
from acss_ppl.compat import frozen_nuts
from acss_ppl.samplers.coordinates import Coordinates
from acss_ppl.tape.analysis import within_bounds


class PymcEngine:
    def __init__(self, coordinates: Coordinates) -> None:
        density = coordinates.density
        self.coordinates = coordinates
        self._tape = coordinates.log_density(
            within_bounds(density.factors.guide_with_gradient, density.lower, density.upper)
        )
        self._transition = frozen_nuts(self._value_and_gradient, coordinates.size)

    def _value_and_gradient(self, z: Array) -> Any:
        return self._tape(z=z)

    def step(
        self, z: Array, step_size: float, max_depth: int, rng: np.random.Generator
    ) -> tuple[Array, Array]:
        new, info = z.copy(), np.tile([0.0, 0.0, 1.0], (len(z), 1))
        (start,) = self._tape.select(0).batched(z.shape[:1], z=z)
        with np.errstate(all="ignore"):
            for chain in np.flatnonzero(np.isfinite(start)):
                new[chain], stats = self._transition(z[chain], step_size, max_depth, rng)
                info[chain] = stats["mean_tree_accept"], stats["tree_size"], stats["diverging"]
        return new, info
