"""Sweeps for many independent rows, where redrawing one row barely moves the score.

One sweep of redraws then forgets nearly everything, at about the cost of simulating the data once.
"""

from __future__ import annotations

import numpy as np

from acss_ppl.arrays import Array, batches
from acss_ppl.density.fitted import FittedDensity
from acss_ppl.likelihood.marginals import spread
from acss_ppl.likelihood.rows import row_scores
from acss_ppl.parallel import stop_if_cancelled
from acss_ppl.samplers.chain import Stats
from acss_ppl.samplers.moves import whole
from acss_ppl.tape import Tape
from acss_ppl.tape.builder import Builder

_INWARDS = 0.95
"""The chance that a step heads for its row's centre. A gross outlier then nearly always moves."""
_SHORTEST, _LONGEST = 0.2, 2.0
"""In standard deviations. The noise can absorb such a step even of the largest possible outlier."""


class RedrawSweeps:
    def __init__(self, density: FittedDensity) -> None:
        likelihood, layout, draws = density.likelihood, density.layout, density.reference
        self.density, builder = density, Builder()
        theta = density.factors.generating_theta
        scores = row_scores(likelihood, density.fit.theta, density.fit.whitener, draws[:4], builder)
        self._features, self._loadings = scores.features, np.ascontiguousarray(scores.loadings)
        self._with_terms = Tape(
            scores.features.outputs + likelihood.rows.bind(builder, theta=theta).outputs
        )
        self._draw = likelihood.simulator.at(theta)
        self._centre, self._scale = draws.mean(axis=0), spread(draws)
        self._is_discrete = layout.is_discrete
        self._owner = layout.row_of_entry if layout.n_rows < layout.size else slice(None)
        self._first_entries = np.unique(layout.row_of_entry, return_index=True)[1]
        self._alone = np.arange(layout.n_rows)[None]

    def __call__(
        self, x: Array, rng: np.random.Generator, n_redraws: int = 1, with_steps: bool = False
    ) -> tuple[Array, Stats]:
        """Redraws, with `with_steps` between two sweeps of steps. No redraw can replace a gross outlier."""
        x, rates = np.array(x), np.zeros(len(x))
        for part in batches(len(x), x.shape[1]):
            stop_if_cancelled()
            chains, residual = x[part], self.density.residual(x[part])
            features = self._step(chains, residual, rng) if with_steps else self._evaluate(chains)
            for _ in range(n_redraws):
                proposal = self._draw(rng, len(chains))
                # A redraw's proposal density cancels the likelihood.
                log_ratio = np.zeros(features.shape[1:])
                accepted = self._decide(
                    chains, features, proposal, self._evaluate(proposal), log_ratio, residual, rng
                )
                rates[part] += accepted.mean(axis=1) / n_redraws
            if with_steps:
                self._step(chains, residual, rng)
        return x, {"acceptance_rate": rates}

    def _evaluate(self, x: Array) -> Array:
        return np.stack(self._features.batched(x.shape[:1], x=x), dtype=float)

    def _step(self, x: Array, residual: Array, rng: np.random.Generator) -> Array:
        """Move `x` in place, and return its features."""
        sizes = self._scale * rng.uniform(_SHORTEST, _LONGEST, (len(x), 1))
        sizes = (
            np.where(self._is_discrete, whole(sizes), sizes) if self._is_discrete.any() else sizes
        )
        is_above, is_inwards = x > self._centre, rng.random(x.shape, np.float32) < _INWARDS
        goes_down = is_above == is_inwards
        proposal = x + np.where(goes_down, -sizes, sizes)
        returns_inwards = (proposal > self._centre) != goes_down
        log_ratio = np.log(_INWARDS / (1 - _INWARDS)) * (1.0 * returns_inwards - is_inwards)
        support = self.density.support
        if support.atoms.size:  # A density cannot be compared with a point mass.
            log_ratio[support.is_atom(x) | support.is_atom(proposal)] = -np.inf
        if not isinstance(self._owner, slice):
            log_ratio = np.add.reduceat(log_ratio, self._first_entries, axis=1)
        *old, terms = self._with_terms.batched(x.shape[:1], x=x)
        *new, new_terms = self._with_terms.batched(x.shape[:1], x=proposal)
        features = np.stack(old, dtype=float)
        with np.errstate(invalid="ignore"):
            log_ratio += new_terms - terms
        log_ratio[log_ratio == np.inf] = -np.inf
        self._decide(x, features, proposal, np.stack(new, dtype=float), log_ratio, residual, rng)
        return features

    def _decide(
        self,
        x: Array,
        features: Array,
        proposal: Array,
        new: Array,
        log_ratio: Array,
        residual: Array,
        rng: np.random.Generator,
    ) -> Array:
        """Update `x`, `features` and `residual` in place."""
        from acss_ppl.samplers.scan import scan_rows  # Numba loads only for models that need it.

        with np.errstate(invalid="ignore"):
            change = new - features
        accepted = scan_rows(
            log_ratio,
            change,
            self._loadings,
            self._alone,
            np.zeros(len(x), np.int64),
            residual,
            rng,
        )
        np.copyto(x, proposal, where=accepted[:, self._owner])
        np.copyto(features, new, where=accepted)
        return accepted
