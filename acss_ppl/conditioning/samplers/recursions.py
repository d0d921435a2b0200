"""Linear recursions that take most of the dependence out of a long series, with no n × n matrix."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from acss_ppl.base.arrays import Array
from acss_ppl.engine.tape import Node
from acss_ppl.engine.tape.builder import Builder

_LONGEST_LAG, _MOST_RECURSIONS = 24, 3
_WORTH_REMOVING = 0.6
"""NUTS crosses a weaker correlation in less time than the recursion would add."""
_FORGOTTEN = 0.2
"""Of a value's pull on a later one. The sum over the past ends there."""


@dataclass(frozen=True)
class Recursion:
    """Nearly uₜ = pullₜ · uₜ₋ₗ + wₜ. It is summed by doubling, in a few steps on whole vectors."""

    lag: int
    pull: Array
    """For each entry after the first `lag`. Zero where a new series starts."""

    def _doublings(self) -> Iterator[tuple[int, Array]]:
        lag, pull = self.lag, self.pull
        while pull.size and np.abs(pull).max() > 1e-18:
            yield lag, pull
            lag, pull = 2 * lag, pull[lag:] * pull[:-lag]

    def nodes(self, build: Builder, w: Node, transposed: bool = False) -> Node:
        for lag, pull in self._doublings():
            if np.abs(pull).max() > _FORGOTTEN:
                earlier, later = np.arange(pull.size), lag + np.arange(pull.size)
                source, target = (later, earlier) if transposed else (earlier, later)
                pulled = build.elementwise("mul", build.constant(pull), build.gather(w, source))
                w = build.elementwise("add", w, build.scatter(pulled, target, w.shape))
        return w

    def undo(self, u: Array) -> Array:
        """The exact inverse of `nodes`: complete the sum that it cut short, then take differences."""
        u = u.copy()
        for lag, pull in self._doublings():
            if np.abs(pull).max() <= _FORGOTTEN:
                u[:, lag:] += pull * u[:, :-lag]
        u[:, self.lag :] -= self.pull * u[:, : -self.lag]
        return u


def recursions_of(draws: Array) -> list[Recursion]:
    """In the order in which to undo them. Each takes out the clearest lag that is left."""
    left, found = draws - draws.mean(axis=0), []
    for _ in range(_MOST_RECURSIONS):
        z = (left / (left.std(axis=0) + 1e-300))[:40]
        lags = range(1, _LONGEST_LAG + 1)
        strengths = [abs(np.mean(z[:, lag:] * z[:, :-lag])) for lag in lags]
        if not max(strengths) > _WORTH_REMOVING:
            break
        # In a random walk all lags look alike, and the first is the right one.
        lag = 1 + int(np.argmax(np.array(strengths) > 0.98 * max(strengths)))
        later, earlier = left[:, lag:], left[:, :-lag]
        slopes = np.sum(later * earlier, axis=0) / (np.sum(earlier**2, axis=0) + 1e-300)
        pull = np.clip(np.median(slopes), -1, 1)
        helps = (later - pull * earlier).std(axis=0) < 1.1 * later.std(axis=0)
        found.append(Recursion(lag, pull * helps))
        left = found[-1].undo(left)
    return found
