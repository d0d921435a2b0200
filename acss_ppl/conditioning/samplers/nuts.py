"""One frozen NUTS transition as a kernel, whichever library takes it."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from acss_ppl.base.arrays import Array
from acss_ppl.conditioning.samplers.chain import Stats
from acss_ppl.conditioning.samplers.coordinates import Coordinates

_HALF_AN_ORBIT = 2.8
"""A little under π, the time in which a standard normal's dynamics reach the far side."""


class Engine(Protocol):
    @property
    def coordinates(self) -> Coordinates: ...

    def step(
        self, z: Array, step_size: float, max_depth: int, rng: np.random.Generator
    ) -> tuple[Array, Array]:
        """New points, and for each its acceptance statistic, leapfrog count and divergence flag."""


@dataclass(frozen=True)
class Nuts:
    engine: Engine
    step_size: float
    max_depth: int = 8

    @classmethod
    def for_half_an_orbit(cls, engine: Engine, step_size: float) -> Nuts:
        """Near a standard normal, half an orbit forgets the start; NUTS would often double that."""
        depth = np.ceil(np.log2(_HALF_AN_ORBIT / step_size + 1))
        return cls(engine, step_size, int(np.clip(depth, 3, cls.max_depth)))

    def __call__(self, x: Array, rng: np.random.Generator) -> tuple[Array, Stats]:
        coordinates = self.engine.coordinates
        z = coordinates.from_data(x)
        new, info = self.engine.step(z, self.step_size, self.max_depth, rng)
        # A point that stayed keeps its exact value, and so still ties with the data.
        moved = (new != z).any(axis=1, keepdims=True)
        stats = {"acceptance_rate": info[:, 0], "n_steps": info[:, 1], "divergences": info[:, 2]}
        return np.where(moved, coordinates.to_data(new), x), stats
