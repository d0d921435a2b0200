"""Metropolis for independent rows of any kind: counts, categories, censored or continuous values."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from acss_ppl.base.arrays import Array, batches
from acss_ppl.base.parallel import stop_if_cancelled
from acss_ppl.conditioning.density.fitted import FittedDensity
from acss_ppl.conditioning.samplers.chain import Stats, require_own_reversal
from acss_ppl.conditioning.samplers.sweep import Offer, RowState
from acss_ppl.engine.tape import Tape
from acss_ppl.engine.tape.builder import Builder
from acss_ppl.model.likelihood.rows import row_scores

Propose = Callable[[Array, np.random.Generator], Offer]


class RowDensity:
    """The likelihood and the gradient factor, row by row."""

    def __init__(self, density: FittedDensity) -> None:
        self.density, self._builder = density, Builder()
        fit, probes = density.fit, density.reference[:8]
        scores = row_scores(density.likelihood, fit.theta, fit.whitener, probes, self._builder)
        self.features_alone, self.loadings = scores.features, np.array(scores.loadings, order="C")
        layout = density.layout
        self._row_of_entry = layout.row_of_entry if layout.n_rows < layout.size else slice(None)

    @cached_property
    def features_and_terms(self) -> Tape:
        theta = self.density.factors.generating_theta
        terms = self.density.likelihood.rows.bind(self._builder, theta=theta)
        return Tape(self.features_alone.outputs + terms.outputs)

    def evaluate(self, x: Array, with_terms: bool = True) -> tuple[Array, Array | None]:
        """A row that is held fixed, or is outside the estimator's bounds, has no density."""
        if not with_terms:
            return np.stack(self.features_alone.batched(x.shape[:1], x=x), dtype=float), None
        *features, terms = self.features_and_terms.batched(x.shape[:1], x=x)
        is_free = self.density.factors.kept
        if self.density.is_restricted:
            is_free = is_free & self.density.admissible_rows(x)
        return np.stack(features, dtype=float), np.where(is_free, terms, -np.inf)

    def state(self, x: Array, with_terms: bool) -> RowState:
        evaluate = partial(self.evaluate, with_terms=with_terms)
        counts = np.full(len(x), self.density.layout.n_rows)
        features, terms = evaluate(x)
        residual = self.density.residual(x)
        return RowState(
            x, features, terms, evaluate, self.loadings, residual, counts, self._row_of_entry
        )


@dataclass(frozen=True, eq=False)
class RowMetropolis:
    """A kernel that makes one sweep for each of its proposals."""

    rows: RowDensity
    proposals: Sequence[Propose]
    with_terms: bool = True
    """Redraws of rows that are all free need no row's log density."""
    at_each_end: Callable[[RowState, np.random.Generator], None] | None = None

    def __post_init__(self) -> None:
        require_own_reversal(self.proposals)

    def __call__(self, x: Array, rng: np.random.Generator) -> tuple[Array, Stats]:
        x, rates = np.array(x), np.zeros(len(x))
        # Spokes share their hub.
        hub = self.rows.state(x[:1].copy(), self.with_terms) if (x == x[0]).all() else None
        for part in batches(len(x), x.shape[1]):
            stop_if_cancelled()
            state = hub.repeated(x[part]) if hub else self.rows.state(x[part], self.with_terms)
            if self.at_each_end is not None:
                self.at_each_end(state, rng)
            for propose in self.proposals:
                changed = state.sweep(propose(state.values, rng), rng)
                rates[part] += np.count_nonzero(changed, axis=1) / len(self.proposals)
            if self.at_each_end is not None:
                self.at_each_end(state, rng)
        return x, {"acceptance_rate": rates / x.shape[1]}
