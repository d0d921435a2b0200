"""Metropolis for any target, dependent discrete data included. Each move costs a whole density."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from acss_ppl.base.arrays import Array, whole
from acss_ppl.base.parallel import stop_if_cancelled
from acss_ppl.conditioning.density.target import Target
from acss_ppl.conditioning.samplers.chain import Stats
from acss_ppl.conditioning.samplers.proposals import step_sizes
from acss_ppl.model.residuals.marginals import spread


class SiteMetropolis:
    """Random scan: a step at one entry, or half the time opposite steps at two of one kind."""

    def __init__(self, target: Target, is_atom: Callable[[Array], Array] | None = None) -> None:
        self.target, self._is_atom = target, is_atom
        self._sites, self._scale = np.flatnonzero(target.moving), spread(target.reference)
        self._is_discrete = target.layout.is_discrete

    def __call__(self, x: Array, rng: np.random.Generator) -> tuple[Array, Stats]:
        chains, n_moves = np.arange(len(x)), 3 * self._sites.size
        current, taken = self.target.guide_logp(x), np.zeros(len(x))
        for _ in range(n_moves):
            stop_if_cancelled()
            site, other = self._sites[rng.integers(self._sites.size, size=(2, len(x)))]
            steps = rng.uniform(-1, 1, len(x)) * step_sizes(rng, (len(x),)) * self._scale[site]
            steps = np.where(self._is_discrete[site], whole(steps), steps)
            is_trade = (
                (rng.random(len(x)) < 0.5)
                & (self._is_discrete[site] == self._is_discrete[other])
                & (site != other)
            )
            proposal = x.copy()
            proposal[chains, site] += steps
            proposal[chains, other] -= steps * is_trade
            proposed = self.target.guide_logp(proposal)
            accepted = proposed + rng.exponential(size=len(x)) > current
            if self._is_atom is not None:
                accepted &= np.all(self._is_atom(x) == self._is_atom(proposal), axis=1)
            x, current = (
                np.where(accepted[:, None], proposal, x),
                np.where(accepted, proposed, current),
            )
            taken += accepted
        return x, {"acceptance_rate": taken / n_moves}
