"""Proposals for every row at once: redraws, random walks, and exchanges between like rows."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import stats

from acss_ppl.base.arrays import Array, whole
from acss_ppl.conditioning.density.fitted import FittedDensity
from acss_ppl.conditioning.samplers.metropolis import Propose, RowDensity
from acss_ppl.conditioning.samplers.sweep import Offer
from acss_ppl.model.reading.layout import Block
from acss_ppl.model.residuals.marginals import spread

_N_MATCHINGS = 8
_JUMPING_SHARE = 0.7
"""If every row jumped, two sweeps could undo each other."""


def step_sizes(rng: np.random.Generator, shape: tuple[int, ...]) -> Array:
    """In standard deviations. Small steps get past a tight score; large ones bring an outlier in."""
    return np.exp(rng.uniform(np.log(0.2), np.log(4.0), shape))


def redraws(density: FittedDensity) -> Propose:
    """From the fitted model. Among many rows one such sweep forgets nearly everything."""
    draw = density.likelihood.simulator.at(density.factors.generating_theta)
    return lambda x, rng: Offer(draw(rng, len(x)), is_redraw=True)


def jumps(density: FittedDensity) -> Propose:
    """Between point masses and the values around them, for scalar rows that cannot be redrawn."""
    support, draws = density.support, density.reference
    atoms = support.distinct_atoms
    n_atoms, entries = np.isfinite(atoms).sum(axis=0), np.arange(atoms.shape[1])
    between = np.ma.masked_array(draws, support.is_atom(draws))
    centre, scale = between.mean(axis=0).filled(0), between.std(axis=0).filled(0)
    rough = stats.t(4, centre, np.where(scale > 0, scale, spread(draws)))

    def propose(x: Array, rng: np.random.Generator) -> Offer:
        is_leaving, fresh = support.is_atom(x), rough.rvs(x.shape, random_state=rng)
        picked = atoms[(rng.random(x.shape) * n_atoms).astype(int), entries]
        # The log of the chance of this continuous value, over that of this atom.
        odds = rough.logpdf(np.where(is_leaving, fresh, x)) + np.log(np.maximum(n_atoms, 1))
        is_moved = (n_atoms > 0) & (rng.random(x.shape) < _JUMPING_SHARE)
        return Offer(
            np.where(is_moved, np.where(is_leaving, fresh, picked), x),
            np.where(is_moved, np.where(is_leaving, -odds, odds), -np.inf),
        )

    return propose


class SymmetricMoves:
    """Walks and exchanges. They can bring in an outlier, which no redraw can: the score would jump."""

    def __init__(self, rows: RowDensity, rng: np.random.Generator) -> None:
        self._layout, self._support = rows.density.layout, rows.density.support
        draws, partners = rows.density.reference, []
        self._blocks = [_BlockMoves.of(block, draws) for block in self._layout.blocks]
        sizes = rows.evaluate(draws[:40])[0].std(axis=1).T
        for block in self._layout.blocks:
            span = self._layout.row_span(block)
            # Exchanges between rows that pull the score the same way leave it nearly unchanged.
            points = rows.loadings[span] * np.sqrt(np.mean(sizes[span] ** 2, axis=0))[:, None]
            partners.append(span.start + _like_pairs(points.reshape(block.n_rows, -1), rng))
        self._matchings = np.hstack(partners)

    def walk(self, x: Array, rng: np.random.Generator, share: float = 1.0) -> Offer:
        """Of a random `share` of the rows."""
        offer = self._offer(x, [moves.walk(moves.rows_of(x), rng) for moves in self._blocks])
        if share == 1:
            return offer
        is_moved = rng.random((len(x), self._layout.n_rows)) < share
        return Offer(offer.values, np.where(is_moved, offer.log_bias, -np.inf))

    def exchange(self, x: Array, rng: np.random.Generator) -> Offer:
        partner, parts = self._matchings[rng.integers(_N_MATCHINGS, size=len(x))], []
        for moves in self._blocks:
            span = self._layout.row_span(moves.block)
            parts.append(moves.exchange(moves.rows_of(x), partner[:, span] - span.start, rng))
        return self._offer(x, parts, partner)

    def _offer(self, x: Array, parts: list[Array], partner: Array | None = None) -> Offer:
        values = np.hstack([part.reshape(len(x), -1) for part in parts])
        if not self._support.atoms.size:
            return Offer(values, partner=partner)
        # A density cannot be compared with a point mass; only redraws and jumps move between the two.
        on_atom = self._support.is_atom(x) | self._support.is_atom(values)
        first_entries = np.unique(self._layout.row_of_entry, return_index=True)[1]
        is_barred = np.logical_or.reduceat(on_atom, first_entries, axis=1)
        return Offer(values, np.where(is_barred, -np.inf, 0.0), partner=partner)


@dataclass(frozen=True)
class _BlockMoves:
    """Proposals for one variable, whose values have shape (chains, rows, entries of a row)."""

    block: Block
    scale: Array
    keeps_totals: bool
    """Whether each row's entries have a fixed sum, as a multinomial's do."""

    @classmethod
    def of(cls, block: Block, draws: Array) -> _BlockMoves:
        values, shape = draws[:, block.span], (block.n_rows, block.row_width)
        totals = values.reshape(-1, *shape).sum(axis=2)
        keeps_totals = block.row_width > 1 and block.is_discrete and np.all(totals == totals[0])
        return cls(block, spread(values).reshape(shape), bool(keeps_totals))

    def rows_of(self, x: Array) -> Array:
        return x[:, self.block.span].reshape(len(x), *self.scale.shape)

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


def _like_pairs(points: Array, rng: np.random.Generator) -> Array:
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
