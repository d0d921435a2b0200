"""Metropolis for independent rows of any kind: counts, categories, censored or continuous values.

A sweep touches each row once, so all its proposals can be drawn and evaluated first, as arrays.
Only the decisions, which pass through the score, are made one by one. No table caps a count.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from acss_ppl.arrays import Array, batches
from acss_ppl.density.fitted import FittedDensity
from acss_ppl.likelihood.rows import row_scores
from acss_ppl.residuals.marginals import spread
from acss_ppl.samplers.chain import Stats
from acss_ppl.samplers.moves import BlockMoves, like_pairs
from acss_ppl.tape import Tape
from acss_ppl.tape.builder import Builder
from acss_ppl.tape.sharing import with_shared_powers


class RowMetropolis:
    def __init__(self, density: FittedDensity, rng: np.random.Generator) -> None:
        likelihood, layout, draws = density.likelihood, density.layout, density.reference
        self.density, self.layout, self._support = density, layout, density.support
        builder = Builder()
        scores = row_scores(likelihood, density.fit.theta, density.fit.whitener, draws[:8], builder)
        terms = likelihood.rows.bind(builder, theta=density.factors.generating_theta)
        self._tape = with_shared_powers(Tape(terms.outputs + scores.features.outputs))
        self._loadings = np.array(scores.loadings, order="C")
        self._owner = layout.row_of_entry if layout.n_rows < layout.size else slice(None)

        scale, sizes = spread(draws), self._evaluate(draws[:40])[1].std(axis=1).T
        self._moves, partners = [], []
        for block in layout.blocks:
            rows, shape = layout.row_span(block), (block.n_rows, block.row_width)
            totals = draws[:, block.span].reshape(-1, *shape).sum(axis=2)
            keeps_totals = (
                block.row_width > 1 and block.is_discrete and not np.ptp(totals, axis=0).any()
            )
            self._moves.append(BlockMoves(block, scale[block.span].reshape(shape), keeps_totals))
            # Exchanges between rows that pull the score the same way leave it nearly unchanged.
            points = self._loadings[rows] * np.sqrt(np.mean(sizes[rows] ** 2, axis=0))[:, None]
            partners.append(rows.start + like_pairs(points.reshape(block.n_rows, -1), rng))
        self._partners = np.vstack([np.arange(layout.n_rows), np.hstack(partners)])

        simulator = likelihood.simulator
        can_redraw = simulator.is_fast or (simulator.exists and self._support.atoms.size > 0)
        self._draw = simulator.at(density.factors.generating_theta) if can_redraw else None
        outer = "redraw" if can_redraw else "walk"
        self._sweeps = (outer, "exchange", "walk", "exchange", outer)

    def __call__(
        self, x: Array, rng: np.random.Generator, sweeps: Sequence[str] = (), share: float = 1.0
    ) -> tuple[Array, Stats]:
        """One round of `sweeps`, which must read the same backwards, each on a random `share` of the rows."""
        x, rates = x.copy(), np.empty(len(x))
        for part in batches(len(x), x.shape[1]):
            rates[part] = self._round(x[part], rng, sweeps or self._sweeps, share)
        return x, {"acceptance_rate": rates}

    def _evaluate(self, x: Array) -> tuple[Array, Array]:
        terms, *features = self._tape.batched(x.shape[:1], x=x)
        return np.array(terms), np.stack(features, dtype=float)

    def _round(
        self, x: Array, rng: np.random.Generator, sweeps: Sequence[str], share: float
    ) -> Array:
        from acss_ppl.samplers.scan import scan_rows  # Numba loads only for models that need it.

        density, changed = self.density, np.zeros(len(x))
        (terms, features), residual = self._evaluate(x), density.residual(x)
        for sweep in sweeps:
            matching = rng.integers(1, len(self._partners), len(x)) * (sweep == "exchange")
            proposal = self._propose(sweep, x, matching, rng)
            new_terms, new_features = self._evaluate(proposal)
            with np.errstate(invalid="ignore"):
                # A redraw's proposal density cancels the likelihood.
                log_ratio = 0.0 * new_terms if sweep == "redraw" else new_terms - terms
                log_ratio[~self._allowed(sweep, x, proposal) | (log_ratio == np.inf)] = -np.inf
                if share < 1:
                    log_ratio[rng.random(log_ratio.shape) > share] = -np.inf
                accepted = scan_rows(
                    log_ratio,
                    new_features - features,
                    self._loadings[None],
                    residual,
                    rng,
                    self._partners[matching] if sweep == "exchange" else None,
                )
            changed += (accepted[:, self._owner] & (proposal != x)).mean(axis=1)
            x[:] = np.where(accepted[:, self._owner], proposal, x)
            terms, features = (
                np.where(accepted, new_terms, terms),
                np.where(accepted, new_features, features),
            )
        return changed / len(sweeps)

    def _propose(self, sweep: str, x: Array, matching: Array, rng: np.random.Generator) -> Array:
        if sweep == "redraw":
            assert self._draw is not None
            return self._draw(rng, len(x))
        parts = []
        for moves in self._moves:
            block, rows = moves.block, self.layout.row_span(moves.block)
            values = x[:, block.span].reshape(len(x), block.n_rows, block.row_width)
            if sweep == "walk":
                parts.append(moves.walk(values, rng))
            else:
                parts.append(
                    moves.exchange(values, self._partners[matching, rows] - rows.start, rng)
                )
        return np.hstack([part.reshape(len(x), -1) for part in parts])

    def _allowed(self, sweep: str, x: Array, proposal: Array) -> Array:
        density = self.density
        allowed = density.factors.kept
        if density.is_restricted:  # A row that left a forbidden gap could never come back.
            allowed = allowed & density.admissible_rows(x) & density.admissible_rows(proposal)
        if sweep != "redraw" and self._support.atoms.size:
            # A density cannot be compared with a point mass; only redraws move between the two.
            on_atom = self._support.is_atom(x) | self._support.is_atom(proposal)
            allowed = allowed & ~np.logical_or.reduceat(
                on_atom, np.unique(self.layout.row_of_entry, return_index=True)[1], axis=1
            )
        return allowed
