"""Symmetric proposals for every row at once: random walks, and exchanges between like rows."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from acss_ppl.arrays import Array, whole
from acss_ppl.reading.layout import Block

_N_MATCHINGS = 8


def step_sizes(rng: np.random.Generator, shape: tuple[int, ...]) -> Array:
    """In standard deviations. Small steps get past a tight score; large ones bring an outlier in."""
    return np.exp(rng.uniform(np.log(0.2), np.log(4.0), shape))


@dataclass(frozen=True)
class BlockMoves:
    """Proposals for one variable, whose values have shape (chains, rows, entries of a row)."""

    block: Block
    scale: Array
    keeps_totals: bool
    """Whether each row's entries have a fixed sum, as a multinomial's do."""

    def _steps(self, noise: Array, scale: Array, rng: np.random.Generator) -> Array:
        steps = noise * scale * step_sizes(rng, (len(noise), 1, 1))
        return whole(steps) if self.block.is_discrete else steps

    def _pattern(self, count: int, rng: np.random.Generator) -> Array:
        """Move counts from one category to another, so that the total stays."""
        return rng.permuted(
            np.tile(np.pad([1.0, -1.0], (0, self.block.row_width - 2)), (count, 1, 1)), axis=2
        )

    def walk(self, x: Array, rng: np.random.Generator) -> Array:
        if self.keeps_totals:
            steps = self._steps(
                rng.uniform(-1, 1, (*x.shape[:2], 1)), self.scale.mean(axis=1, keepdims=True), rng
            )
            return x + steps * self._pattern(len(x), rng)
        return x + self._steps(rng.uniform(-1, 1, x.shape), self.scale, rng)

    def exchange(self, x: Array, partner: Array, rng: np.random.Generator) -> Array:
        """Each chain either swaps its pairs' values, or passes an amount from one row to the other."""
        places = partner + len(partner.T) * np.arange(len(x))[:, None]

        def of_partner(values: Array) -> Array:
            return np.take(values.reshape(-1, values.shape[2]), places, axis=0)

        own = self.scale.mean(axis=1, keepdims=True) if self.keeps_totals else self.scale
        noise = rng.random((*x.shape[:2], own.shape[1]))
        steps = self._steps(
            noise - of_partner(noise), np.minimum(own, np.take(own, partner, axis=0)), rng
        )
        traded = x + (steps * self._pattern(len(x), rng) if self.keeps_totals else steps)
        return np.where(rng.random((len(x), 1, 1)) < 1 / 3, of_partner(x), traded)


def like_pairs(points: Array, rng: np.random.Generator) -> Array:
    """Several matchings of rows whose `points` lie close, as arrays of each row's partner.

    Rows are halved again and again along the line between two of them; neighbours are then paired.
    """
    n = len(points)
    partners, position = np.tile(np.arange(n), (_N_MATCHINGS, 1)), np.arange(n)
    for partner in partners:
        order = rng.permutation(n)
        for level in range(max(n - 1, 1).bit_length(), 1, -1):
            cell = position >> level
            firsts = np.arange(0, n, 1 << level)
            ends = firsts + (
                rng.random((2, firsts.size)) * np.minimum(1 << level, n - firsts)
            ).astype(int)
            lines = points[order[ends[0]]] - points[order[ends[1]]]
            order = order[np.lexsort((np.einsum("ij,ij->i", points[order], lines[cell]), cell))]
        # Shifting some matchings by one links the cells.
        order = order[int(rng.integers(2)) * (n > 2) :]
        pairs = order[: order.size // 2 * 2].reshape(-1, 2)
        partner[pairs[:, 0]], partner[pairs[:, 1]] = pairs[:, 1], pairs[:, 0]
    return partners
