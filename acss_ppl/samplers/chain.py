"""Reversible kernels, and how several rounds of them make one path."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from acss_ppl.arrays import Array
from acss_ppl.density.target import Target
from acss_ppl.parallel import stop_if_cancelled

Stats = dict[str, Array]
Kernel = Callable[[Array, np.random.Generator], tuple[Array, Stats]]
"""Moves each row of x independently, reversibly for the target's `guide_logp`. It keeps no state."""


def accept_or_stay(
    target: Target, kernel: Kernel, x: Array, current: Array, rng: np.random.Generator
) -> tuple[Array, Array, Stats]:
    """One round: the kernel's move, kept with probability min(1, ratio of the deferred factors)."""
    stop_if_cancelled()
    proposal, stats = kernel(x, rng)
    proposed = target.deferred_logp(proposal)
    accepted = proposed + rng.exponential(size=len(x)) > current
    return (
        np.where(accepted[:, None], proposal, x),
        np.where(accepted, proposed, current),
        stats | {"rounds_refused": ~accepted},
    )


def _summed(first: Stats, second: Stats) -> Stats:
    return first | {name: first.get(name, 0) + value for name, value in second.items()}


def sandwich(outer: Kernel, inner: Kernel) -> Kernel:
    """outer, inner, outer: reversible, because it reads the same backwards. It reports as `inner`."""

    def kernel(x: Array, rng: np.random.Generator) -> tuple[Array, Stats]:
        x, stats = inner(outer(x, rng)[0], rng)
        return outer(x, rng)[0], stats

    return kernel


@dataclass(frozen=True)
class Path:
    """A reversible kernel for the whole target, so the way to the hub is the way to a copy."""

    target: Target
    rounds: Sequence[Kernel]
    laps: int = 1
    """How often the rounds are run, each time with a fresh solve."""

    def __post_init__(self) -> None:
        if list(self.rounds) != list(reversed(self.rounds)):
            raise ValueError(
                "A path is its own reversal only if its rounds read the same backwards."
            )

    def __call__(self, start: Array, rng: np.random.Generator) -> tuple[Array, Stats]:
        x, totals = start, Stats()
        for _ in range(self.laps):
            x, stats = self._lap(x, rng)
            totals = _summed(totals, stats)
        return x, totals | {
            "acceptance_rate": totals["acceptance_rate"] / self.laps,
            "solver_refused": totals["solver_refused"] == self.laps,
        }

    def _lap(self, start: Array, rng: np.random.Generator) -> tuple[Array, Stats]:
        x, stats = self.without_fresh_solves(start, rng)
        # The costliest factor is applied once: does the solver, run afresh, return to the fit?
        lost = (x != start).any(axis=1)
        lost[lost] = ~self.target.solver_returns(x[lost])
        return np.where(lost[:, None], start, x), stats | {"solver_refused": lost}

    def without_fresh_solves(self, x: Array, rng: np.random.Generator) -> tuple[Array, Stats]:
        starts = x[:1] if (x == x[0]).all() else x  # Spokes share their hub.
        current, totals = self.target.deferred_logp(starts), Stats()
        for kernel in self.rounds:
            x, current, stats = accept_or_stay(self.target, kernel, x, current, rng)
            totals = _summed(totals, stats)
        return x, totals | {"acceptance_rate": totals["acceptance_rate"] / len(self.rounds)}
