"""Metropolis for independent rows of any kind: counts, categories, censored or continuous values."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from acss_ppl.base.arrays import Array, batches
from acss_ppl.base.parallel import stop_if_cancelled
from acss_ppl.conditioning.density.fitted import FittedDensity
from acss_ppl.conditioning.samplers.chain import Stats, require_palindrome
from acss_ppl.conditioning.samplers.sweep import RowProposal, RowState
from acss_ppl.engine.tape import Tape
from acss_ppl.engine.tape.builder import Builder
from acss_ppl.model.likelihood.rows import row_scores

Propose = Callable[[Array, np.random.Generator], RowProposal]
"""Proposes new values for every row of data sets of shape (chains, n)."""


class RowDensity:
    """The likelihood and the gradient factor, row by row, in the terms that `sweep.py` describes."""

    def __init__(self, density: FittedDensity) -> None:
        self.density = density
        self._builder = Builder()
        fit = density.fit
        probes = density.reference[:8]
        scores = row_scores(density.likelihood, fit.theta, fit.whitener, probes, self._builder)
        self.features_alone = scores.features
        self.loadings = np.array(scores.loadings, order="C")
        layout = density.layout
        self._row_of_entry = layout.row_of_entry if layout.n_rows < layout.size else slice(None)

    @cached_property
    def features_and_terms(self) -> Tape:
        """Each row's features and then its log density, as functions of the data."""
        theta = self.density.factors.generating_theta
        terms = self.density.likelihood.rows.bind(self._builder, theta=theta)
        return Tape(self.features_alone.outputs + terms.outputs)

    def evaluate(self, x: Array, with_terms: bool = True) -> tuple[Array, Array | None]:
        """Return the features, of shape (k, chains, rows), and if asked each row's log density.

        That is minus infinity for a row that is held fixed, or lies outside the estimator's bounds.
        """
        if not with_terms:
            return np.stack(self.features_alone.batched(x.shape[:1], x=x), dtype=float), None
        *features, terms = self.features_and_terms.batched(x.shape[:1], x=x)
        is_free = self.density.factors.kept
        if self.density.is_restricted:
            is_free = is_free & self.density.admissible_rows(x)
        return np.stack(features, dtype=float), np.where(is_free, terms, -np.inf)

    def state(self, x: Array, with_terms: bool) -> RowState:
        """Return the state of chains at `x`. Its sweeps change `x` in place."""
        evaluate = partial(self.evaluate, with_terms=with_terms)
        features, terms = evaluate(x)
        return RowState(
            values=x,
            features=features,
            terms=terms,
            evaluate=evaluate,
            loadings=self.loadings,
            residual=self.density.residual(x),
            counts=np.full(len(x), self.density.layout.n_rows),
            row_of_entry=self._row_of_entry,
        )


@dataclass(frozen=True, eq=False)
class RowMetropolis:
    """A kernel that makes one sweep for each of its proposals."""

    rows: RowDensity
    proposals: Sequence[Propose]
    with_terms: bool = True
    """Redraws of rows that are all free need no row's log density."""
    at_each_end: Callable[[RowState, np.random.Generator], None] | None = None
    """A reversible move that is made before the sweeps, and again after them."""

    def __post_init__(self) -> None:
        require_palindrome(self.proposals)

    def __call__(self, x: Array, rng: np.random.Generator) -> tuple[Array, Stats]:
        """Sweep each data set in `x`. The acceptance rate is the mean share of entries that changed."""
        x = np.array(x)
        n_changed = np.zeros(len(x))
        # Spokes share their hub.
        hub = self.rows.state(x[:1].copy(), self.with_terms) if (x == x[0]).all() else None
        for part in batches(len(x), x.shape[1]):
            stop_if_cancelled()
            # `x[part]` is a view, so the sweeps below update `x` itself.
            state = hub.repeated(x[part]) if hub else self.rows.state(x[part], self.with_terms)
            if self.at_each_end is not None:
                self.at_each_end(state, rng)
            for propose in self.proposals:
                changed = state.sweep(propose(state.values, rng), rng)
                n_changed[part] += np.count_nonzero(changed, axis=1) / len(self.proposals)
            if self.at_each_end is not None:
                self.at_each_end(state, rng)
        return x, {"acceptance_rate": n_changed / x.shape[1]}
