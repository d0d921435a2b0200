"""One NUTS transition as a kernel, whichever library takes it.

The step size, the depth and the unit metric are frozen, so the transition is reversible (Hoffman and
Gelman, 2014, *JMLR* 15). It moves in `Coordinates` in which the fitted model is near a standard normal.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from acss_ppl.base.arrays import Array
from acss_ppl.conditioning.samplers.chain import Stats
from acss_ppl.conditioning.samplers.coordinates import Coordinates

_HALF_AN_ORBIT = 2.8
"""A little under π, the time in which a standard normal's dynamics reach the far side."""
_MIN_DEPTH = 3
_MAX_DEPTH = 8


class Engine(Protocol):
    """A library's NUTS, on one density."""

    @property
    def coordinates(self) -> Coordinates:
        """The map between data sets and the points z that it moves."""

    @property
    def work_a_leapfrog(self) -> float:
        """A rough count of the arithmetic operations in one leapfrog step of one chain."""

    def step(
        self, z: Array, step_size: float, max_depth: int, rng: np.random.Generator
    ) -> tuple[Array, Array]:
        """Take one transition from each row of `z`.

        Return the new points, and an array of shape (chains, 3) with each one's acceptance statistic,
        number of leapfrog steps and divergence flag.
        """


@dataclass(frozen=True)
class Nuts:
    """The kernel. A tree has at most 2^`max_depth` − 1 leapfrog steps."""

    engine: Engine
    step_size: float
    max_depth: int = _MAX_DEPTH

    @classmethod
    def for_half_an_orbit(cls, engine: Engine, step_size: float) -> Nuts:
        """Return the kernel with the shallowest trees that span half an orbit.

        Near a standard normal that forgets the start, and NUTS would often go on to double it.
        """
        depth = np.ceil(np.log2(_HALF_AN_ORBIT / step_size + 1))
        return cls(engine, step_size, int(np.clip(depth, _MIN_DEPTH, _MAX_DEPTH)))

    def __call__(self, x: Array, rng: np.random.Generator) -> tuple[Array, Stats]:
        """Move each data set in `x` by one transition."""
        coordinates = self.engine.coordinates
        z = coordinates.from_data(x)
        new_z, columns = self.engine.step(z, self.step_size, self.max_depth, rng)
        stats = dict(zip(("acceptance_rate", "n_steps", "divergences"), columns.T, strict=True))
        # A point that stayed keeps its exact value, and so still ties with the data.
        has_moved = (new_z != z).any(axis=1, keepdims=True)
        return np.where(has_moved, coordinates.to_data(new_z), x), stats
