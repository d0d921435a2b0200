"""Random-scan Metropolis for any target, dependent discrete data included.

Each move costs a whole density, so this is the kernel of last resort.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from acss_ppl.base.arrays import Array, whole
from acss_ppl.base.parallel import stop_if_cancelled
from acss_ppl.conditioning.density.target import Target
from acss_ppl.conditioning.samplers.chain import Stats
from acss_ppl.conditioning.samplers.proposals import step_sizes
from acss_ppl.model.residuals.marginals import spread

_MOVES_AN_ENTRY = 3


class SiteMetropolis:
    """The kernel. `is_atom` marks the values of data sets that are point masses, which stay so."""

    def __init__(self, target: Target, is_atom: Callable[[Array], Array] | None = None) -> None:
        self.target = target
        self._is_atom = is_atom
        self._sites = np.flatnonzero(target.moving)
        self._scale = spread(target.reference)
        self._is_discrete = target.layout.is_discrete

    def __call__(self, x: Array, rng: np.random.Generator) -> tuple[Array, Stats]:
        """Make a few moves for each entry of each data set in `x`."""
        n_moves = _MOVES_AN_ENTRY * self._sites.size
        n_accepted = np.zeros(len(x))
        current = self.target.guide_logp(x)
        for _ in range(n_moves):
            stop_if_cancelled()
            proposal = self._propose(x, rng)
            proposed = self.target.guide_logp(proposal)
            accepted = proposed + rng.exponential(size=len(x)) > current
            if self._is_atom is not None:  # A density cannot be compared with a point mass.
                accepted &= np.all(self._is_atom(x) == self._is_atom(proposal), axis=1)
            x = np.where(accepted[:, None], proposal, x)
            current = np.where(accepted, proposed, current)
            n_accepted += accepted
        return x, {"acceptance_rate": n_accepted / n_moves}

    def _propose(self, x: Array, rng: np.random.Generator) -> Array:
        """Step at one entry. Half the time take the opposite step at another, which keeps their sum."""
        n_chains = len(x)
        site, partner = self._sites[rng.integers(self._sites.size, size=(2, n_chains))]
        steps = rng.uniform(-1, 1, n_chains) * step_sizes(rng, (n_chains,)) * self._scale[site]
        steps = np.where(self._is_discrete[site], whole(steps), steps)
        can_trade = (self._is_discrete[site] == self._is_discrete[partner]) & (site != partner)
        is_trade = can_trade & (rng.random(n_chains) < 0.5)
        proposal = x.copy()
        proposal[range(n_chains), site] += steps
        proposal[range(n_chains), partner] -= steps * is_trade
        return proposal
