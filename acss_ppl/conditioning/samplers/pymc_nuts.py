"""PyMC's NUTS, stepped directly on a tape so that nothing is compiled."""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np

from acss_ppl.base.arrays import Array
from acss_ppl.base.compat import Transition, frozen_nuts
from acss_ppl.conditioning.samplers.coordinates import Coordinates
from acss_ppl.conditioning.samplers.lockstep import ask, in_lockstep
from acss_ppl.engine.tape.analysis import within_bounds
from acss_ppl.engine.tape.loops import has_loop


class PymcEngine:
    def __init__(self, coordinates: Coordinates) -> None:
        density = coordinates.density
        self.coordinates = coordinates
        self._tape = coordinates.log_density(
            within_bounds(density.factors.guide_with_gradient, density.lower, density.upper)
        )
        self._transition = frozen_nuts(self._value_and_gradient, coordinates.size)
        self._waiting: list[Transition] = []

    def _value_and_gradient(self, z: Array) -> Any:
        return self._tape(z=z)

    def step(
        self, z: Array, step_size: float, max_depth: int, rng: np.random.Generator
    ) -> tuple[Array, Array]:
        new, info = z.copy(), np.tile([0.0, 0.0, 1.0], (len(z), 1))
        (start,) = self._tape.select(0).batched(z.shape[:1], z=z)
        chains = np.flatnonzero(np.isfinite(start))
        with np.errstate(all="ignore"):
            if has_loop(self._tape):
                moves = self._together(z[chains], step_size, max_depth, rng)
            else:
                moves = [self._transition(point, step_size, max_depth, rng) for point in z[chains]]
        for chain, (point, stats) in zip(chains, moves, strict=True):
            new[chain] = point
            info[chain] = stats["mean_tree_accept"], stats["tree_size"], stats["diverging"]
        return new, info

    def _together(
        self, z: Array, step_size: float, max_depth: int, rng: np.random.Generator
    ) -> list[tuple[Array, dict[str, Any]]]:
        """A loop over time takes hardly longer for many chains than for one."""
        while len(self._waiting) < len(z):
            self._waiting.append(frozen_nuts(ask, self.coordinates.size))
        runs = [
            partial(transition, point, step_size, max_depth, stream)
            for transition, point, stream in zip(self._waiting, z, rng.spawn(len(z)), strict=False)
        ]
        return in_lockstep(runs, lambda points: self._tape.batched(points.shape[:1], z=points))
