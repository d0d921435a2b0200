"""Ways to get copies that are exchangeable with the data from a reversible kernel (Besag and Clifford)."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field

import numpy as np

from acss_ppl.base.arrays import Array, batches
from acss_ppl.conditioning.density.target import Target
from acss_ppl.conditioning.samplers.chain import Kernel, Stats

_MOST_NUMBERS_A_BATCH, _LARGEST_BATCH = 1 << 21, 64


@dataclass(frozen=True)
class Batch:
    x: Array
    stats: Stats = field(default_factory=dict)
    starts: tuple[Array, ...] = ()
    """Each copy's own θ, if it has one."""


Task = tuple[int, np.random.Generator]
Mapper = Callable[[Callable[[Task], Batch], list[Task]], Iterator[Batch]]


def tasks(
    n_copies: int, size: int, rng: np.random.Generator, largest: int = _LARGEST_BATCH
) -> list[Task]:
    """Batches with their own random streams. The cores do not enter, so neither do they affect the copies."""
    # Small data sets go in larger batches, or the time would be all overhead.
    numbers = min(largest * size * (2 if size <= 128 else 1), _MOST_NUMBERS_A_BATCH)
    counts = [part.stop - part.start for part in batches(n_copies, size, numbers)]
    return list(zip(counts, rng.spawn(len(counts)), strict=True))


def independent(
    target: Target, n_copies: int, rng: np.random.Generator, mapper: Mapper
) -> Iterator[Batch]:
    def draws(task: Task) -> Batch:
        x, *starts = target.independent(task[1], task[0])
        return Batch(x, starts=tuple(starts))

    largest = n_copies if target.draws_in_a_loop else _LARGEST_BATCH
    return mapper(draws, tasks(n_copies, target.layout.size, rng, largest))


def hub_and_spoke(
    kernel: Kernel, observed: Array, n_copies: int, rng: np.random.Generator, mapper: Mapper
) -> Iterator[Batch]:
    """Run the kernel from the data to a hub, then from the hub once for each copy."""
    hub = kernel(observed[None], rng)[0]

    def spokes(task: Task) -> Batch:
        count, stream = task
        x, stats = kernel(hub.repeat(count, axis=0), stream)
        return Batch(x, stats | {"at_hub": (x == hub).all(axis=1)})

    return mapper(spokes, tasks(n_copies, observed.size, rng))


def serial(
    kernel: Kernel, observed: Array, n_copies: int, rng: np.random.Generator
) -> Iterator[Batch]:
    """Put the data at a uniformly random place in one chain, and run it outwards both ways."""
    before = int(rng.integers(n_copies + 1))
    ends, left = np.tile(observed, (2, 1)), np.array([before, n_copies - before])
    steps = []
    while left.any():
        going = left > 0
        ends[going], stats = kernel(ends[going], rng)
        left -= going
        steps.append(Batch(ends[going], stats))
    order = rng.permutation(n_copies)  # The order must not show which copies lay next to the data.
    stats = {name: np.concatenate([step.stats[name] for step in steps])[order] for name in stats}
    yield Batch(np.concatenate([step.x for step in steps])[order], stats)
