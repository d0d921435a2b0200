"""Sweeps for many independent rows, where redrawing one row barely moves the score.

One sweep of redraws then forgets nearly everything, at about the cost of simulating the data once.
"""

from __future__ import annotations

import numpy as np

from acss_ppl.arrays import Array, batches
from acss_ppl.density.fitted import FittedDensity
from acss_ppl.likelihood.rows import RowScores, row_scores
from acss_ppl.parallel import stop_if_cancelled
from acss_ppl.samplers.chain import Stats
from acss_ppl.samplers.tails import TailSteps
from acss_ppl.tape import Tape
from acss_ppl.tape.analysis import within_bounds
from acss_ppl.tape.builder import Builder
from acss_ppl.tape.sharing import with_shared_powers


def _inside_the_support(scores: RowScores, density: FittedDensity) -> RowScores:
    """Without the features that only tell whether a value is possible. Every state and proposal is."""
    features = within_bounds(scores.features, density.lower, density.upper)
    varying = [k for k, feature in enumerate(features.outputs) if feature.inputs]
    return RowScores(features.select(*varying), scores.loadings[:, varying]) if varying else scores


class RedrawSweeps:
    def __init__(self, density: FittedDensity, has_tails: bool = True) -> None:
        likelihood, layout, draws = density.likelihood, density.layout, density.reference
        self.density = density
        theta = density.factors.generating_theta
        scores = row_scores(
            likelihood, density.fit.theta, density.fit.whitener, draws[:4], Builder()
        )
        if density.is_continuous:
            scores = _inside_the_support(scores, density)
        self._features = with_shared_powers(scores.features)
        self._loadings = np.array(scores.loadings, order="C")
        self._draw = likelihood.simulator.at(theta)
        self._owner = layout.row_of_entry if layout.n_rows < layout.size else slice(None)
        self._tails = None
        if has_tails:
            terms = likelihood.rows.bind(theta=theta)
            both = with_shared_powers(Tape(scores.features.outputs + terms.outputs).bind())
            self._tails = TailSteps(density, both, self._loadings)

    def __call__(
        self, x: Array, rng: np.random.Generator, n_redraws: int = 1, with_steps: bool = False
    ) -> tuple[Array, Stats]:
        """Sweeps of redraws; `with_steps`, between steps in the tails."""
        x, rates = np.array(x), np.zeros(len(x))
        tails = self._tails if with_steps else None
        at_the_hub = self._state(x[:1].copy()) if (x == x[0]).all() else None
        for part in batches(len(x), x.shape[1]):
            stop_if_cancelled()
            chains = x[part]
            if at_the_hub is None:
                features, residual = self._state(chains)
            else:
                features = at_the_hub[0].repeat(len(chains), axis=1)
                residual = at_the_hub[1].repeat(len(chains), axis=0)
            if tails is not None:
                tails(chains, features, residual, rng)
            for _ in range(n_redraws):
                rates[part] += self._redraw(chains, features, residual, rng) / n_redraws
            if tails is not None:
                tails(chains, features, residual, rng)
        return x, {"acceptance_rate": rates}

    def _evaluate(self, x: Array) -> Array:
        return np.stack(self._features.batched(x.shape[:1], x=x), dtype=float)

    def _state(self, x: Array) -> tuple[Array, Array]:
        return self._evaluate(x), self.density.residual(x)

    def _redraw(
        self, x: Array, features: Array, residual: Array, rng: np.random.Generator
    ) -> Array:
        """Update all three in place, and return the share of each chain's rows that moved."""
        from acss_ppl.samplers.scan import scan_rows  # Numba loads only for models that need it.

        proposal = self._draw(rng, len(x))
        proposed = self._evaluate(proposal)
        with np.errstate(invalid="ignore"):
            change = proposed - features
        log_ratio = np.zeros(features.shape[1:])  # The proposal's density cancels the likelihood.
        accepted = scan_rows(log_ratio, change, self._loadings[None], residual, rng)
        np.copyto(x, proposal, where=accepted[:, self._owner])
        np.copyto(features, proposed, where=accepted)
        return np.count_nonzero(accepted, axis=1) / accepted.shape[1]
