"""Reversible kernels, and how several rounds of them make one path."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from acss_ppl.base.arrays import Array, batches
from acss_ppl.base.parallel import ordered_map, stop_if_cancelled
from acss_ppl.conditioning.density.target import Target

Stats = dict[str, Array]
Kernel = Callable[[Array, np.random.Generator], tuple[Array, Stats]]
"""Moves each row of x independently, reversibly for the target's `guide_logp`. It keeps no state."""


_WORTH_A_THREAD = 1 << 14
"""In numbers. Smaller chains run best as one batch."""


@dataclass(frozen=True)
class Confined:
    """A round that moves only within a region. That keeps it reversible, and outside it costs nothing."""

    kernel: Kernel
    contains: Callable[[Array, Array], Array]
    """From data sets and their deferred factors."""


def require_own_reversal(moves: Sequence[object]) -> None:
    if list(moves) != list(reversed(moves)):
        raise ValueError("A path is its own reversal only if its moves read the same backwards.")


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


def _within(
    target: Target, confined: Confined, x: Array, current: Array, rng: np.random.Generator
) -> tuple[Array, Array]:
    inside = np.flatnonzero(confined.contains(x, current))
    if inside.size:
        moved, theirs, _ = accept_or_stay(target, confined.kernel, x[inside], current[inside], rng)
        stays = confined.contains(moved, theirs)
        x, current = x.copy(), current.copy()
        x[inside[stays]], current[inside[stays]] = moved[stays], theirs[stays]
    return x, current


def on_cores(kernel: Kernel, cores: int) -> Kernel:
    """Long chains are shared out. How they are cut does not depend on the cores, so neither do they."""

    def shared(x: Array, rng: np.random.Generator) -> tuple[Array, Stats]:
        parts = list(batches(len(x), x.shape[1], max(_WORTH_A_THREAD, x.shape[1] * 2)))
        if len(parts) == 1:
            return kernel(x, rng)
        tasks = list(zip(parts, rng.spawn(len(parts)), strict=True))
        done = list(ordered_map(lambda task: kernel(x[task[0]], task[1]), tasks, cores))
        stats = {name: np.concatenate([own[name] for _, own in done]) for name in done[0][1]}
        return np.vstack([moved for moved, _ in done]), stats

    return shared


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
    rounds: Sequence[Kernel | Confined]
    laps: int = 1
    """How often the rounds are run, each time with a fresh solve."""

    def __post_init__(self) -> None:
        require_own_reversal(self.rounds)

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
        current, totals = np.broadcast_to(self.target.deferred_logp(starts), len(x)), Stats()
        for kernel in self.rounds:
            if isinstance(kernel, Confined):
                x, current = _within(self.target, kernel, x, current, rng)
            else:
                x, current, stats = accept_or_stay(self.target, kernel, x, current, rng)
                totals = _summed(totals, stats)
        n_counted = sum(not isinstance(kernel, Confined) for kernel in self.rounds)
        return x, totals | {"acceptance_rate": totals["acceptance_rate"] / n_counted}
