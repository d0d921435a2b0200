"""Reversible kernels, and how several rounds of them make one path.

The target is p(x) ∝ g(x) h(x) s(x), where a batch of data sets x has shape (chains, n). A *kernel* is
reversible for the cheap factor g, the target's `guide_logp`. A *round* runs a kernel and keeps its
move with probability min(1, h(x') / h(x)), where h is the costly `deferred_logp`; so it is reversible
for g h. A *path* is a sequence of rounds that reads the same backwards, and so is reversible too. It
ends with one such decision for s, which is 1 if the solver returns to the fit and else 0. This is
delayed acceptance (Christen and Fox, 2005, *Journal of Computational and Graphical Statistics* 14).
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from acss_ppl.base.arrays import Array, batches
from acss_ppl.base.parallel import ordered_map, stop_if_cancelled
from acss_ppl.conditioning.density.target import Target

Stats = dict[str, Array]
"""A sampler's statistics by name, each with one value for each chain."""
Kernel = Callable[[Array, np.random.Generator], tuple[Array, Stats]]
"""Moves each row of x independently, reversibly for the target's `guide_logp`. It keeps no state."""

_NUMBERS_WORTH_A_THREAD = 1 << 14
"""Chains with fewer numbers in all run best as one batch."""


@dataclass(frozen=True)
class Confined:
    """A round that moves only within a region. That keeps it reversible, and outside it costs nothing."""

    kernel: Kernel
    contains: Callable[[Array, Array], Array]
    """Tells from data sets and their deferred log factors which of them lie in the region."""


@dataclass(frozen=True)
class Path:
    """A reversible kernel for the whole target, so the way to the hub is the way to a copy."""

    target: Target
    rounds: Sequence[Kernel | Confined]
    laps: int = 1
    """How often the rounds are run, each time with a fresh solve."""

    def __post_init__(self) -> None:
        require_palindrome(self.rounds)

    def __call__(self, start: Array, rng: np.random.Generator) -> tuple[Array, Stats]:
        """Run the path from each row of `start`, and return its ends and statistics."""
        x = start
        totals = Stats()
        for _ in range(self.laps):
            x, stats = self._lap(x, rng)
            totals = _summed(totals, stats)
        return x, totals | {
            "acceptance_rate": totals["acceptance_rate"] / self.laps,
            "solver_refused": totals["solver_refused"] == self.laps,
        }

    def without_fresh_solves(self, x: Array, rng: np.random.Generator) -> tuple[Array, Stats]:
        """Run the rounds once. That is reversible for the target without its factor s."""
        distinct = x[:1] if (x == x[0]).all() else x  # Spokes share their hub.
        deferred = np.broadcast_to(self.target.deferred_logp(distinct), len(x))
        totals = Stats()
        for kernel in self.rounds:
            if isinstance(kernel, Confined):
                x, deferred = _confined_round(self.target, kernel, x, deferred, rng)
            else:
                x, deferred, stats = accept_or_stay(self.target, kernel, x, deferred, rng)
                totals = _summed(totals, stats)
        n_counted = sum(not isinstance(kernel, Confined) for kernel in self.rounds)
        return x, totals | {"acceptance_rate": totals["acceptance_rate"] / n_counted}

    def _lap(self, start: Array, rng: np.random.Generator) -> tuple[Array, Stats]:
        """Run the rounds, and undo them wherever the solver, run afresh, finds another fit."""
        x, stats = self.without_fresh_solves(start, rng)
        has_moved = (x != start).any(axis=1)
        is_refused = np.zeros(len(x), bool)
        is_refused[has_moved] = ~self.target.solver_returns(x[has_moved])
        return np.where(is_refused[:, None], start, x), stats | {"solver_refused": is_refused}


def accept_or_stay(
    target: Target, kernel: Kernel, x: Array, deferred: Array, rng: np.random.Generator
) -> tuple[Array, Array, Stats]:
    """Run one round from `x`, whose deferred log factors are given. Return the new two, and statistics."""
    stop_if_cancelled()
    proposal, stats = kernel(x, rng)
    proposed = target.deferred_logp(proposal)
    accepted = proposed + rng.exponential(size=len(x)) > deferred
    return (
        np.where(accepted[:, None], proposal, x),
        np.where(accepted, proposed, deferred),
        stats | {"rounds_refused": ~accepted},
    )


def require_palindrome(moves: Sequence[object]) -> None:
    """Raise unless the moves read the same backwards, as their composition needs to be reversible."""
    if list(moves) != list(reversed(moves)):
        raise ValueError("A path is its own reversal only if its moves read the same backwards.")


def symmetric_composition(outer: Kernel, inner: Kernel) -> Kernel:
    """Return the reversible kernel that runs outer, inner and outer. Its statistics are the inner's."""

    def kernel(x: Array, rng: np.random.Generator) -> tuple[Array, Stats]:
        x, _ = outer(x, rng)
        x, stats = inner(x, rng)
        x, _ = outer(x, rng)
        return x, stats

    return kernel


def on_cores(kernel: Kernel, cores: int) -> Kernel:
    """Return a kernel that shares large chains among threads. Its draws do not depend on `cores`."""

    def shared(x: Array, rng: np.random.Generator) -> tuple[Array, Stats]:
        n_chains, size = x.shape
        parts = list(batches(n_chains, size, max(_NUMBERS_WORTH_A_THREAD, 2 * size)))
        if len(parts) == 1:
            return kernel(x, rng)
        tasks = list(zip((x[part] for part in parts), rng.spawn(len(parts)), strict=True))
        moved, stats = zip(*ordered_map(lambda task: kernel(*task), tasks, cores), strict=True)
        return np.vstack(moved), joined(stats)

    return shared


def joined(parts: Sequence[Stats]) -> Stats:
    """Return the statistics of several batches of chains as those of one."""
    return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}


def _confined_round(
    target: Target, confined: Confined, x: Array, deferred: Array, rng: np.random.Generator
) -> tuple[Array, Array]:
    """Move the chains that lie in the region, and refuse any move that leaves it."""
    inside = np.flatnonzero(confined.contains(x, deferred))
    if not inside.size:
        return x, deferred
    moved, moved_deferred, _ = accept_or_stay(
        target, confined.kernel, x[inside], deferred[inside], rng
    )
    stays_inside = confined.contains(moved, moved_deferred)
    x = x.copy()
    x[inside[stays_inside]] = moved[stays_inside]
    deferred = deferred.copy()
    deferred[inside[stays_inside]] = moved_deferred[stays_inside]
    return x, deferred


def _summed(first: Stats, second: Stats) -> Stats:
    return first | {name: first.get(name, 0) + value for name, value in second.items()}
