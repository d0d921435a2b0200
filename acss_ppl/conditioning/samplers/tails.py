"""Steps for the few values that lie far out. No redraw can replace a gross outlier: the score would jump.

A step multiplies a value's distance into its tail by a random factor, mostly below one. The value
stays in that tail, so the steps choose the same entries forwards and backwards, and are reversible.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from acss_ppl.base.arrays import Array, batches
from acss_ppl.conditioning.density.fitted import FittedDensity
from acss_ppl.conditioning.samplers.metropolis import RowDensity
from acss_ppl.conditioning.samplers.sweep import RowProposal, RowState
from acss_ppl.engine.tape.entrywise import entrywise
from acss_ppl.model.residuals.marginals import spread

TAIL = 3.0
"""In standard deviations. Nearer in, redraws are mostly accepted."""
GROSS = 8.0
"""A row whose log density is this much, plus log n, below its usual one hardly ever occurs by chance."""
_SHORTEST_STEP = 0.03
"""Of the log distance into the tail. The noise can absorb such a step even of the largest outlier."""
_INWARD_SHARE = 0.8
"""The share of the steps that are proposed towards the centre."""


@dataclass(frozen=True)
class _Stage:
    """Some sweeps over the values in the tails."""

    n_sweeps: int
    longest_step: float
    """In the log distance into the tail."""
    is_for_gross_rows: bool


_STAGES = (_Stage(10, 15.0, True), _Stage(3, 3.0, False), _Stage(10, 15.0, True))
"""They read the same backwards. Mostly no row is gross, and then only the middle one costs anything."""


@dataclass(frozen=True)
class _TailEntries:
    """Entries in a tail, at most one of each row, chain after chain."""

    chain: Array
    entry: Array
    row: Array

    def __getitem__(self, picked: Array) -> _TailEntries:
        return _TailEntries(self.chain[picked], self.entry[picked], self.row[picked])


class TailSteps:
    """A reversible move of the values in the tails, for `RowMetropolis.at_each_end`."""

    def __init__(self, rows: RowDensity) -> None:
        layout = rows.density.layout
        self._rows = rows
        self._density = rows.density
        self._layout = layout
        self._entrywise = entrywise(rows.features_and_terms, layout.size)
        self._low, self._high = _edges(rows.density)
        _, self._first_entries = np.unique(layout.row_of_entry, return_index=True)
        draws = rows.density.reference[:3]
        *_, terms = rows.features_and_terms.batched(draws.shape[:1], x=draws)
        self._gross_below = np.median(terms, axis=0) - np.log(layout.n_rows) - GROSS

    def __call__(self, state: RowState, rng: np.random.Generator) -> None:
        """Update `state` in place."""
        far = self._far_out(state.values, rng)
        if far.entry.size == 0:
            return
        terms = self._evaluate(state.values, far, state.values[far.chain, far.entry])[-1]
        for stage in _STAGES:
            ceiling = np.where(stage.is_for_gross_rows, self._gross_below[far.row], np.inf)
            moving = terms < ceiling
            if moving.any():
                terms[moving] = self._move(
                    state,
                    far[moving],
                    terms=terms[moving],
                    ceiling=ceiling[moving],
                    stage=stage,
                    rng=rng,
                )

    def _move(
        self,
        state: RowState,
        far: _TailEntries,
        terms: Array,
        ceiling: Array,
        stage: _Stage,
        rng: np.random.Generator,
    ) -> Array:
        """Sweep these rows alone, keeping their `terms` under the `ceiling`; return the new ones."""

        def evaluate(values: Array) -> tuple[Array, Array]:
            outputs = self._evaluate(state.values, far, values)
            new_terms = outputs[-1]
            return outputs[:-1], np.where(new_terms < ceiling, new_terms, -np.inf)

        substate = RowState(
            values=state.values[far.chain, far.entry],
            features=state.features[:, far.chain, far.row],
            terms=terms,
            evaluate=evaluate,
            loadings=state.loadings[far.row],
            residual=state.residual,
            counts=np.bincount(far.chain, minlength=len(state.values)),
            row_of_entry=slice(None),
        )
        with np.errstate(all="ignore"):
            for _ in range(stage.n_sweeps):
                substate.sweep(
                    self._propose(substate.values, far.entry, stage.longest_step, rng), rng
                )
        state.values[far.chain, far.entry] = substate.values
        state.features[:, far.chain, far.row] = substate.features
        # The substate's sweeps have updated `terms` and `state.residual` in place.
        if state.terms is not None:
            state.terms[far.chain, far.row] = terms
        return terms

    def _far_out(self, x: Array, rng: np.random.Generator) -> _TailEntries:
        """Return the entries that lie in a tail."""
        support = self._density.support
        is_far = (x < self._low) | (x > self._high)
        if support.atoms.size:  # A density cannot be compared with a point mass.
            is_far &= ~support.is_atom(x)
        if self._layout.n_rows < self._layout.size:  # One entry of each row, at random.
            lots = rng.random(x.shape) * is_far
            best = np.maximum.reduceat(lots, self._first_entries, axis=1)
            is_far &= lots == best[:, self._layout.row_of_entry]
        chain, entry = np.divmod(np.flatnonzero(is_far), x.shape[1])
        return _TailEntries(chain, entry, self._layout.row_of_entry[entry])

    def _evaluate(self, x: Array, far: _TailEntries, values: Array) -> Array:
        """Return the features and then the log density of the rows, were they to hold these values."""
        if self._entrywise is not None:
            return np.stack(self._entrywise(values, far.entry), dtype=float)
        x = x.copy()
        x[far.chain, far.entry] = values
        outputs = self._rows.features_and_terms.batched(x.shape[:1], x=x)
        return np.stack([output[far.chain, far.row] for output in outputs], dtype=float)

    def _propose(
        self, values: Array, entry: Array, longest_step: float, rng: np.random.Generator
    ) -> RowProposal:
        """Multiply each value's distance into its tail by a factor f.

        Towards a bound, f multiplies the odds of the share s of the way there. The distance then
        grows by the ratio f / (1 + s (f − 1)), and the map's slope is that ratio squared over f.
        """
        is_high = values > self._high[entry]
        is_discrete = self._layout.is_discrete[entry]
        sign = np.where(is_high, 1.0, -1.0)
        edge = np.where(is_high, self._high[entry], self._low[entry])
        bound = np.where(is_high, self._density.upper[entry], self._density.lower[entry])

        coin, size, jitter = rng.random((3, values.size))
        direction = np.where(coin < _INWARD_SHARE, -1.0, 1.0)
        log_factor = direction * _SHORTEST_STEP * (longest_step / _SHORTEST_STEP) ** size
        factor = np.exp(log_factor)

        # A count stands for a point spread evenly over its unit interval.
        distance = sign * (values - edge) + is_discrete * (jitter - 0.5)
        share = distance / np.abs(bound - edge)
        ratio = factor / (1 + share * (factor - 1))
        proposal = edge + sign * distance * ratio
        # Measured from a near bound, a value keeps its digits.
        proposal = np.where(share > 0.5, bound + (values - bound) * ratio / factor, proposal)
        proposal = np.where(is_discrete, np.rint(proposal), proposal)

        log_slope = 2 * np.log(ratio) - log_factor
        log_hastings = log_slope + direction * np.log(_INWARD_SHARE / (1 - _INWARD_SHARE))
        stays_in_tail = (sign * (proposal - edge) > 0) & (sign * (bound - proposal) > 0)
        return RowProposal(
            proposal, np.where(stays_in_tail & (values != bound), log_hastings, -np.inf)
        )


def _edges(density: FittedDensity) -> tuple[Array, Array]:
    """Return where each entry's two tails begin. Towards a bound that is judged on the log scale too."""
    n_draws, size = density.reference.shape
    low = np.empty(size)
    high = np.empty(size)
    for part in batches(size, n_draws):
        draws = density.reference[:, part]
        lower = density.lower[part]
        upper = density.upper[part]
        centre = draws.mean(axis=0)
        reach = TAIL * spread(draws)
        low[part] = np.fmax(centre - reach, lower + _least_usual_gap(draws - lower))
        high[part] = np.fmin(centre + reach, upper - _least_usual_gap(upper - draws))
    # A count's tail begins halfway between two whole numbers.
    is_discrete = density.layout.is_discrete
    return (
        np.where(is_discrete, np.floor(low) + 0.5, low),
        np.where(is_discrete, np.ceil(high) - 0.5, high),
    )


def _least_usual_gap(gaps: Array) -> Array | float:
    """Return the distance from a bound within which a value is in the tail; NaN where there is no bound."""
    if not np.isfinite(gaps[0]).any():
        return np.nan
    with np.errstate(invalid="ignore"):
        logs = np.log(np.maximum(gaps, 1e-300))
        return np.exp(logs.mean(axis=0) - TAIL * logs.std(axis=0))
