"""PyMC's NUTS, stepped directly on a tape so that nothing is compiled."""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np

from acss_ppl.base.arrays import Array
from acss_ppl.base.compat import Transition, frozen_nuts
from acss_ppl.conditioning.samplers.coordinates import Coordinates
from acss_ppl.conditioning.samplers.lockstep import ask, in_lockstep
from acss_ppl.engine.tape import Tape
from acss_ppl.engine.tape.analysis import within_bounds
from acss_ppl.engine.tape.condensing import factored
from acss_ppl.engine.tape.loops import has_loop

_WORK_OF_A_NUMPY_CALL = 60
"""Calling NumPy takes as long as so many of Stan's arithmetic operations."""
_STATS_OF_AN_IMPOSSIBLE_START = (0.0, 0.0, 1.0)
"""Such a chain stays where it is: no acceptance, no steps, and a divergence."""
_N_POINTS_VERIFIED = 3


def _shortened(tape: Tape, points: Array) -> Tape:
    """Return the tape with its constants merged, if that saves steps and changes no value at `points`."""
    shorter = factored(tape)
    pairs = zip(shorter(z=points), tape(z=points), strict=True)
    is_the_same = all(np.allclose(new, old, rtol=1e-10, atol=1e-8) for new, old in pairs)
    return shorter if is_the_same and len(shorter.nodes) < len(tape.nodes) else tape


class PymcEngine:
    """The `Engine` that runs any density, one chain at a time unless the density has a loop."""

    def __init__(self, coordinates: Coordinates) -> None:
        density = coordinates.density
        guide = within_bounds(density.factors.guide_with_gradient, density.lower, density.upper)
        self.coordinates = coordinates
        points = coordinates.from_data(density.starts(_N_POINTS_VERIFIED))
        self._tape = _shortened(coordinates.log_density(guide), points)
        self._transition = frozen_nuts(self._value_and_gradient, coordinates.size)
        self._lockstep_transitions: list[Transition] = []

    @property
    def work_a_leapfrog(self) -> float:
        """The work of one gradient, most of which lies in the calls of NumPy."""
        return _WORK_OF_A_NUMPY_CALL * len(self._tape.nodes) + self._tape.cost / 4

    def step(
        self, z: Array, step_size: float, max_depth: int, rng: np.random.Generator
    ) -> tuple[Array, Array]:
        """Take one transition from each row of `z`, as `Engine.step` describes."""
        (log_densities,) = self._tape.select(0).batched(z.shape[:1], z=z)
        possible = np.flatnonzero(np.isfinite(log_densities))
        with np.errstate(all="ignore"):
            if has_loop(self._tape):
                moves = self._in_lockstep(z[possible], step_size, max_depth, rng)
            else:
                moves = [
                    self._transition(start, step_size, max_depth, rng) for start in z[possible]
                ]
        new_z = z.copy()
        columns = np.tile(_STATS_OF_AN_IMPOSSIBLE_START, (len(z), 1))
        for chain, (point, stats) in zip(possible, moves, strict=True):
            new_z[chain] = point
            columns[chain] = stats["mean_tree_accept"], stats["tree_size"], stats["diverging"]
        return new_z, columns

    def _value_and_gradient(self, z: Array) -> Any:
        return self._tape(z=z)

    def _in_lockstep(
        self, z: Array, step_size: float, max_depth: int, rng: np.random.Generator
    ) -> list[tuple[Array, dict[str, Any]]]:
        """Move the chains together, since a loop over time takes hardly longer for many than for one."""
        transitions = self._lockstep_transitions
        while len(transitions) < len(z):
            transitions.append(frozen_nuts(ask, self.coordinates.size))
        runs = [
            partial(transition, start, step_size, max_depth, stream)
            for transition, start, stream in zip(transitions, z, rng.spawn(len(z)), strict=False)
        ]
        return in_lockstep(runs, lambda points: self._tape.batched(points.shape[:1], z=points))
