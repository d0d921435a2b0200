"""One Metropolis sweep over independent rows, given a proposal for each.

A sweep touches each row once, so all its proposals can be drawn and evaluated first, as arrays.
Only the decisions are made one by one (`scan.py`), since the gradient factor couples the rows. A
row's whitened score is a fixed linear map, its *loadings*, of a few functions of its values, its
*features*. So a decision needs only the change in those.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from acss_ppl.base.arrays import Array


@dataclass(frozen=True)
class RowProposal:
    """New values for all the rows, each of which is then accepted or refused."""

    values: Array
    """Shaped like the state's values."""
    log_hastings: Array | float = 0.0
    """For each row, log q(back) / q(forth); minus infinity where it must not move."""
    is_redraw: bool = False
    """Whether they come from the fitted model, so that their density cancels the likelihood."""
    partner: Array | None = None
    """For each chain and row, the row that is decided together with it."""


@dataclass(frozen=True)
class RowState:
    """Rows of several chains, which a sweep updates in place.

    They lie chain after chain: as (chains, rows) where every chain has them all, and else flat.
    """

    values: Array
    features: Array
    """The rows' k features, along the first axis. See `RowScores`."""
    terms: Array | None
    """Each row's log density. Redraws can do without."""
    evaluate: Callable[[Array], tuple[Array, Array | None]]
    """Returns the features and the terms of other values."""
    loadings: Array
    """The shift in `residual` for a unit of each feature, of shape (rows, k, d)."""
    residual: Array
    """The whitened noise that would lead from each chain's data to the fit."""
    counts: Array
    """How many rows each chain has."""
    row_of_entry: Array | slice
    """Spreads a row's decision over its entries. It is `slice(None)` if each row is one entry."""

    def repeated(self, values: Array) -> RowState:
        """Return the state of several chains, whose `values` all equal this one chain's."""
        count = len(values)
        return replace(
            self,
            values=values,
            features=self.features.repeat(count, axis=1),
            terms=None if self.terms is None else self.terms.repeat(count, axis=0),
            residual=self.residual.repeat(count, axis=0),
            counts=self.counts.repeat(count),
        )

    def sweep(self, proposal: RowProposal, rng: np.random.Generator) -> Array:
        """Decide each row in turn, and return which entries changed."""
        if self.terms is None and not proposal.is_redraw:
            raise ValueError("Only a redraw can be decided without the rows' log densities.")
        features, terms = self.evaluate(proposal.values)
        log_ratio = np.full(features.shape[1:], proposal.log_hastings)
        with np.errstate(invalid="ignore"):
            if terms is not None:
                # A row neither enters nor leaves a place with no density.
                gain = terms - self.terms
                log_ratio += np.where(
                    np.isfinite(gain), 0.0 if proposal.is_redraw else gain, -np.inf
                )
            accepted = self._decide(log_ratio, features - self.features, proposal.partner, rng)
        changed = accepted[..., self.row_of_entry] & (proposal.values != self.values)
        np.copyto(self.values, proposal.values, where=changed)
        np.copyto(self.features, features, where=accepted)
        if terms is not None and self.terms is not None:
            np.copyto(self.terms, terms, where=accepted)
        return changed

    def _decide(
        self, log_ratio: Array, change: Array, partner: Array | None, rng: np.random.Generator
    ) -> Array:
        """Accept or reject each row's proposal in turn, and return which were accepted.

        Each chain sweeps forwards or backwards at random, which keeps the sweep reversible. `partner`
        gives each row the one that it is decided together with; by default that is itself.
        """
        # Numba loads only for models that need it.
        from acss_ppl.conditioning.samplers.scan import scan

        # Drawing and allocating in the loop would treble the time that it takes to compile.
        accepted = np.zeros(log_ratio.size, bool)
        scan(
            log_ratio=log_ratio.ravel(),
            minus_log_uniform=rng.standard_exponential(log_ratio.size),
            change=np.ascontiguousarray(change).reshape(len(change), -1),
            loadings=self.loadings,
            counts=self.counts,
            partner=np.arange(self.counts.max())[None] if partner is None else partner,
            is_backwards=directions(rng, len(self.counts)),
            residual=self.residual,
            shift=np.empty(self.residual.shape[1]),
            accepted=accepted,
        )
        return accepted.reshape(log_ratio.shape)


def directions(rng: np.random.Generator, n_chains: int) -> Array:
    """Draw which chains go through their rows backwards. A fair coin makes the sweep reversible."""
    return rng.random(n_chains) < 0.5
