"""Ways to get copies that are exchangeable with the data.

Two of them need only a reversible kernel, however slowly it mixes. They are the parallel and the serial
method of Besag and Clifford (1989, *Biometrika* 76).
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field

import numpy as np

from acss_ppl.base.arrays import Array, batches
from acss_ppl.conditioning.density.target import Target
from acss_ppl.conditioning.samplers.chain import Kernel, Stats, joined

_MAX_NUMBERS_A_BATCH = 1 << 21
_MAX_COPIES_A_BATCH = 64
_SMALL_DATA_SET = 128
"""Data sets of this size go in batches twice as large, or the time would be all overhead."""


@dataclass(frozen=True)
class Batch:
    """Some copies, with their sampler's statistics."""

    x: Array
    """Shape (copies, n)."""
    stats: Stats = field(default_factory=dict)
    starts: tuple[Array, ...] = ()
    """Each copy's own θ, if it has one."""


Task = tuple[int, np.random.Generator]
"""The number of copies in a batch, and its random stream."""
Mapper = Callable[[Callable[[Task], Batch], list[Task]], Iterator[Batch]]
"""Works like `map`, perhaps on several cores."""


def tasks(
    n_copies: int, size: int, rng: np.random.Generator, largest: int = _MAX_COPIES_A_BATCH
) -> list[Task]:
    """Cut the copies into batches. The number of cores does not enter, and so cannot affect the copies."""
    if size <= _SMALL_DATA_SET:
        largest *= 2
    parts = batches(n_copies, size, min(largest * size, _MAX_NUMBERS_A_BATCH))
    counts = [part.stop - part.start for part in parts]
    return list(zip(counts, rng.spawn(len(counts)), strict=True))


def independent(
    target: Target, n_copies: int, rng: np.random.Generator, mapper: Mapper
) -> Iterator[Batch]:
    """Draw the copies directly, from a target that allows it."""

    def draw(task: Task) -> Batch:
        count, stream = task
        x, *starts = target.independent(stream, count)
        return Batch(x, starts=tuple(starts))

    largest = n_copies if target.draws_in_a_loop else _MAX_COPIES_A_BATCH
    return mapper(draw, tasks(n_copies, target.layout.size, rng, largest))


def hub_and_spoke(
    kernel: Kernel, observed: Array, n_copies: int, rng: np.random.Generator, mapper: Mapper
) -> Iterator[Batch]:
    """Run the kernel from the data to a hub, then from the hub once for each copy."""
    hub, _ = kernel(observed[None], rng)

    def spokes(task: Task) -> Batch:
        count, stream = task
        x, stats = kernel(hub.repeat(count, axis=0), stream)
        return Batch(x, stats | {"at_hub": (x == hub).all(axis=1)})

    return mapper(spokes, tasks(n_copies, observed.size, rng))


def serial(
    kernel: Kernel, observed: Array, n_copies: int, rng: np.random.Generator
) -> Iterator[Batch]:
    """Put the data at a uniformly random place in one chain, and run it outwards both ways."""
    n_before = int(rng.integers(n_copies + 1))
    n_left = np.array([n_before, n_copies - n_before])
    ends = np.tile(observed, (2, 1))
    steps = []
    while n_left.any():
        is_going = n_left > 0
        ends[is_going], stats = kernel(ends[is_going], rng)
        n_left -= is_going
        steps.append(Batch(ends[is_going], stats))
    order = rng.permutation(n_copies)  # The order must not show which copies lay next to the data.
    copies = np.concatenate([step.x for step in steps])
    stats = joined([step.stats for step in steps])
    yield Batch(copies[order], {name: values[order] for name, values in stats.items()})
