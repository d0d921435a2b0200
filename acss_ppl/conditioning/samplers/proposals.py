"""Proposals for every row at once: redraws, random walks, and exchanges between like rows."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import stats

from acss_ppl.base.arrays import Array, whole
from acss_ppl.conditioning.density.fitted import FittedDensity
from acss_ppl.conditioning.samplers.metropolis import Propose, RowDensity
from acss_ppl.conditioning.samplers.sweep import RowProposal
from acss_ppl.model.reading.layout import Block
from acss_ppl.model.residuals.marginals import spread

_N_MATCHINGS = 8
"""Each exchange picks one of so many ways to pair the rows."""
_SWAP_SHARE = 1 / 3
"""The share of exchanges that swap the pairs' values."""
_JUMPING_SHARE = 0.7
"""If every row jumped, two sweeps could undo each other."""
_SHORTEST_STEP = 0.2
"""In standard deviations. Small steps get past a tight score."""
_LONGEST_STEP = 4.0
"""Large ones bring an outlier in."""


def step_sizes(rng: np.random.Generator, shape: tuple[int, ...]) -> Array:
    """Draw step sizes, in standard deviations, uniformly on the log scale."""
    return np.exp(rng.uniform(np.log(_SHORTEST_STEP), np.log(_LONGEST_STEP), shape))


def redraws(density: FittedDensity) -> Propose:
    """Return proposals from the fitted model. Among many rows one such sweep forgets nearly all."""
    draw = density.likelihood.simulator.at(density.factors.generating_theta)
    return lambda x, rng: RowProposal(draw(rng, len(x)), is_redraw=True)


def jumps(density: FittedDensity) -> Propose:
    """Return proposals between point masses and other values, for scalar rows that cannot be redrawn.

    A value on a point mass leaves it for a draw from a Student t. Any other goes to one of its entry's
    point masses, at random.
    """
    support = density.support
    draws = density.reference
    # Of shape (k, n): each entry's point masses come first, and NaN pads the rest.
    atoms = support.distinct_atoms
    n_atoms = np.isfinite(atoms).sum(axis=0)
    entries = np.arange(atoms.shape[1])
    continuous = np.ma.masked_array(draws, support.is_atom(draws))
    centre = continuous.mean(axis=0).filled(0)
    scale = continuous.std(axis=0).filled(0)
    student_t = stats.t(4, centre, np.where(scale > 0, scale, spread(draws)))

    def propose(x: Array, rng: np.random.Generator) -> RowProposal:
        is_leaving = support.is_atom(x)
        off_atom = student_t.rvs(x.shape, random_state=rng)
        on_atom = atoms[(rng.random(x.shape) * n_atoms).astype(int), entries]
        # The log of the density of proposing this continuous value, over the chance of this atom.
        log_odds = student_t.logpdf(np.where(is_leaving, off_atom, x))
        log_odds += np.log(np.maximum(n_atoms, 1))
        is_moved = (n_atoms > 0) & (rng.random(x.shape) < _JUMPING_SHARE)
        return RowProposal(
            np.where(is_moved, np.where(is_leaving, off_atom, on_atom), x),
            np.where(is_moved, np.where(is_leaving, -log_odds, log_odds), -np.inf),
        )

    return propose


class SymmetricMoves:
    """Walks and exchanges. They can bring in an outlier, which no redraw can: the score would jump."""

    def __init__(self, rows: RowDensity, rng: np.random.Generator) -> None:
        self._layout = rows.density.layout
        self._support = rows.density.support
        draws = rows.density.reference
        self._blocks = [_BlockMoves.of(block, draws) for block in self._layout.blocks]
        features, _ = rows.evaluate(draws[:40])
        feature_sds = features.std(axis=1).T
        partners = []
        for block in self._layout.blocks:
            span = self._layout.row_span(block)
            # Exchanges between rows with like loadings leave the score nearly unchanged.
            typical_sds = np.sqrt(np.mean(feature_sds[span] ** 2, axis=0))
            points = (rows.loadings[span] * typical_sds[:, None]).reshape(block.n_rows, -1)
            partners.append(span.start + _matchings(points, rng))
        self._matchings = np.hstack(partners)

    def walk(self, x: Array, rng: np.random.Generator, share: float = 1.0) -> RowProposal:
        """Propose a random step for a random `share` of the rows."""
        proposal = self._joined(x, [moves.walk(moves.rows_of(x), rng) for moves in self._blocks])
        if share == 1:
            return proposal
        is_moved = rng.random((len(x), self._layout.n_rows)) < share
        return RowProposal(proposal.values, np.where(is_moved, proposal.log_hastings, -np.inf))

    def exchange(self, x: Array, rng: np.random.Generator) -> RowProposal:
        """Pair like rows, and propose for each pair a move that keeps its sum."""
        partner = self._matchings[rng.integers(_N_MATCHINGS, size=len(x))]
        parts = []
        for moves in self._blocks:
            span = self._layout.row_span(moves.block)
            parts.append(moves.exchange(moves.rows_of(x), partner[:, span] - span.start, rng))
        return self._joined(x, parts, partner)

    def _joined(self, x: Array, parts: list[Array], partner: Array | None = None) -> RowProposal:
        """Join the variables' proposed values, and bar each row that has or would get a point mass."""
        values = np.hstack([part.reshape(len(x), -1) for part in parts])
        if not self._support.atoms.size:
            return RowProposal(values, partner=partner)
        # A density cannot be compared with a point mass; only redraws and jumps move between the two.
        on_atom = self._support.is_atom(x) | self._support.is_atom(values)
        _, first_entries = np.unique(self._layout.row_of_entry, return_index=True)
        is_barred = np.logical_or.reduceat(on_atom, first_entries, axis=1)
        return RowProposal(values, np.where(is_barred, -np.inf, 0.0), partner=partner)


@dataclass(frozen=True)
class _BlockMoves:
    """Proposals for one variable, whose values have shape (chains, rows, entries of a row)."""

    block: Block
    scale: Array
    """Each entry's spread under the fitted model, of shape (rows, entries of a row)."""
    keeps_totals: bool
    """Whether each row's entries have a fixed sum, as a multinomial's do."""

    @classmethod
    def of(cls, block: Block, draws: Array) -> _BlockMoves:
        """Take one variable's step scales from the spread of `draws`, of shape (draws, entries).

        Discrete rows whose totals never change in the draws, as a multinomial's, will keep those totals.
        """
        values = draws[:, block.span]
        shape = (block.n_rows, block.row_width)
        totals = values.reshape(-1, *shape).sum(axis=2)
        keeps_totals = block.row_width > 1 and block.is_discrete and np.all(totals == totals[0])
        return cls(block, spread(values).reshape(shape), bool(keeps_totals))

    def rows_of(self, x: Array) -> Array:
        """Return this variable's part of flat data sets, of shape (chains, rows, entries of a row)."""
        return x[:, self.block.span].reshape(len(x), *self.scale.shape)

    def walk(self, x: Array, rng: np.random.Generator) -> Array:
        """Return this variable's rows `x` after one symmetric, uniform random step."""
        noise = rng.uniform(-1, 1, (len(x), *self._step_scale.shape))
        return x + self._steps(noise, self._step_scale, rng)

    def exchange(self, x: Array, partner: Array, rng: np.random.Generator) -> Array:
        """Propose new rows for each chain: swap each pair's values, or pass an amount between them.

        `x` has shape (chains, rows, entries of a row), and `partner`, of shape (chains, rows), pairs the
        rows.
        """
        n_chains, n_rows = partner.shape
        flat_partner = partner + n_rows * np.arange(n_chains)[:, None]

        def of_partner(values: Array) -> Array:
            return np.take(values.reshape(-1, values.shape[2]), flat_partner, axis=0)

        scale = self._step_scale
        noise = rng.random((n_chains, *scale.shape))
        smaller_scale = np.minimum(scale, np.take(scale, partner, axis=0))
        traded = x + self._steps(noise - of_partner(noise), smaller_scale, rng)
        return np.where(rng.random((n_chains, 1, 1)) < _SWAP_SHARE, of_partner(x), traded)

    @property
    def _step_scale(self) -> Array:
        """A row with a fixed total takes one step, and any other row takes one for each entry."""
        return self.scale.mean(axis=1, keepdims=True) if self.keeps_totals else self.scale

    def _steps(self, noise: Array, scale: Array, rng: np.random.Generator) -> Array:
        """Scale `noise` into steps, with a random size for each chain; whole steps for discrete data.

        If rows keep their totals, a step moves an amount between two categories that are picked at random.
        """
        n_chains = len(noise)
        steps = noise * scale * step_sizes(rng, (n_chains, 1, 1))
        if self.block.is_discrete:
            steps = whole(steps)
        if not self.keeps_totals:
            return steps
        # Counts move from one category to another, so that the total stays.
        transfer = np.pad([1.0, -1.0], (0, self.block.row_width - 2))
        return steps * rng.permuted(np.tile(transfer, (n_chains, 1, 1)), axis=2)


def _matchings(points: Array, rng: np.random.Generator) -> Array:
    """Pair rows whose `points` lie close. Return each row's partner, of shape (matchings, rows)."""
    n_rows = len(points)
    partners = np.tile(np.arange(n_rows), (_N_MATCHINGS, 1))
    for partner in partners:
        order = _random_tree_order(points, rng)
        # Shifting some matchings by one links the tree's leaves.
        order = order[int(rng.integers(2)) * (n_rows > 2) :]
        first, second = order[: order.size // 2 * 2].reshape(-1, 2).T
        partner[first] = second
        partner[second] = first
    return partners


def _random_tree_order(points: Array, rng: np.random.Generator) -> Array:
    """Order the points as the leaves of a random projection tree, so that neighbours lie close.

    Each node sorts its points along the line between two of them, and is then halved.
    """
    n_points = len(points)
    order = rng.permutation(n_points)
    for height in range(max(n_points - 1, 1).bit_length(), 1, -1):
        node = np.arange(n_points) >> height
        firsts = np.arange(0, n_points, 1 << height)
        sizes = np.minimum(1 << height, n_points - firsts)
        start, end = firsts + (rng.random((2, firsts.size)) * sizes).astype(int)
        lines = points[order[start]] - points[order[end]]
        projections = np.einsum("ij,ij->i", points[order], lines[node])
        order = order[np.lexsort((projections, node))]
    return order
