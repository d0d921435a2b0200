"""Steps for the few values that lie far out. No redraw can replace a gross outlier: the score would jump.

A value stays in its tail, so the steps choose the same entries forwards and backwards.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from acss_ppl.base.arrays import Array, batches
from acss_ppl.conditioning.density.fitted import FittedDensity
from acss_ppl.conditioning.samplers.metropolis import RowDensity
from acss_ppl.conditioning.samplers.sweep import Offer, RowState
from acss_ppl.engine.tape.entrywise import entrywise
from acss_ppl.model.residuals.marginals import spread

TAIL = 3.0
"""In standard deviations. Nearer in, redraws are mostly accepted."""
GROSS = 8.0
"""A row whose log density is this much, plus log n, below its usual one hardly ever occurs by chance."""
_SHORTEST = 0.03
"""Of the log distance into the tail. The noise can absorb such a step even of the largest outlier."""
_INWARDS = 0.8


@dataclass(frozen=True)
class _Stage:
    n_sweeps: int
    longest: float
    is_for_gross_rows: bool


_STAGES = (_Stage(10, 15.0, True), _Stage(3, 3.0, False), _Stage(10, 15.0, True))
"""They read the same backwards. Mostly no row is gross, and then only the middle one costs anything."""


@dataclass(frozen=True)
class _Far:
    """Entries in a tail, at most one of each row, chain after chain."""

    chain: Array
    entry: Array
    row: Array

    def __getitem__(self, picked: Array) -> _Far:
        return _Far(self.chain[picked], self.entry[picked], self.row[picked])


class TailSteps:
    def __init__(self, rows: RowDensity) -> None:
        self._rows, self._density = rows, rows.density
        self._layout = layout = rows.density.layout
        self._entrywise = entrywise(rows.features_and_terms, layout.size)
        self._low, self._high = _edges(rows.density)
        self._first_entries = np.unique(layout.row_of_entry, return_index=True)[1]
        draws = rows.density.reference[:3]
        usual = np.median(rows.features_and_terms.batched(draws.shape[:1], x=draws)[-1], axis=0)
        self._gross_below = usual - np.log(layout.n_rows) - GROSS

    def __call__(self, state: RowState, rng: np.random.Generator) -> None:
        far = self._far_out(state.values, rng)
        if far.entry.size == 0:
            return
        terms = self._evaluate(state.values, far, state.values[far.chain, far.entry])[-1]
        for stage in _STAGES:
            ceiling = np.where(stage.is_for_gross_rows, self._gross_below[far.row], np.inf)
            if (moving := terms < ceiling).any():
                terms[moving] = self._move(
                    state, far[moving], terms[moving], ceiling[moving], stage, rng
                )

    def _move(
        self,
        state: RowState,
        far: _Far,
        terms: Array,
        ceiling: Array,
        stage: _Stage,
        rng: np.random.Generator,
    ) -> Array:
        """Sweep these rows alone, keeping their `terms` under the `ceiling`; return the new ones."""

        def evaluate(values: Array) -> tuple[Array, Array]:
            found = self._evaluate(state.values, far, values)
            return found[:-1], np.where(found[-1] < ceiling, found[-1], -np.inf)

        few = RowState(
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
                few.sweep(self._propose(few.values, far.entry, stage.longest, rng), rng)
        state.values[far.chain, far.entry] = few.values
        state.features[:, far.chain, far.row] = few.features
        if state.terms is not None:
            state.terms[far.chain, far.row] = terms
        return terms

    def _far_out(self, x: Array, rng: np.random.Generator) -> _Far:
        is_far, support = (x < self._low) | (x > self._high), self._density.support
        if support.atoms.size:  # A density cannot be compared with a point mass.
            is_far &= ~support.is_atom(x)
        if self._layout.n_rows < self._layout.size:  # One entry of each row, at random.
            lots = rng.random(x.shape) * is_far
            best = np.maximum.reduceat(lots, self._first_entries, axis=1)
            is_far &= lots == best[:, self._layout.row_of_entry]
        chain, entry = np.divmod(np.flatnonzero(is_far), x.shape[1])
        return _Far(chain, entry, self._layout.row_of_entry[entry])

    def _evaluate(self, x: Array, far: _Far, values: Array) -> Array:
        """The features and then the log density of the rows, were they to hold these values."""
        if self._entrywise is not None:
            return np.stack(self._entrywise(values, far.entry), dtype=float)
        x = x.copy()
        x[far.chain, far.entry] = values
        outputs = self._rows.features_and_terms.batched(x.shape[:1], x=x)
        return np.stack([output[far.chain, far.row] for output in outputs], dtype=float)

    def _propose(
        self, values: Array, entry: Array, longest: float, rng: np.random.Generator
    ) -> Offer:
        """Scale each value's distance into its tail, or towards a bound its odds."""
        density, is_high = self._density, values > self._high[entry]
        sign, is_discrete = np.where(is_high, 1.0, -1.0), self._layout.is_discrete[entry]
        edge = np.where(is_high, self._high[entry], self._low[entry])
        bound = np.where(is_high, density.upper[entry], density.lower[entry])
        is_inwards, size, jitter = rng.random((3, values.size))
        is_inwards = np.where(is_inwards < _INWARDS, 1.0, -1.0)
        log_factor = -is_inwards * _SHORTEST * (longest / _SHORTEST) ** size
        factor = np.exp(log_factor)
        # A count stands for a point spread evenly over its unit cell.
        distance = sign * (values - edge) + is_discrete * (jitter - 0.5)
        share = distance / np.abs(bound - edge)
        stretch = factor / (1 + share * (factor - 1))
        proposal = edge + sign * distance * stretch
        # Measured from a near bound, a value keeps its digits.
        proposal = np.where(share > 0.5, bound + (values - bound) * stretch / factor, proposal)
        proposal = np.where(is_discrete, np.rint(proposal), proposal)
        bias = 2 * np.log(stretch) - log_factor - is_inwards * np.log(_INWARDS / (1 - _INWARDS))
        is_inside = (sign * (proposal - edge) > 0) & (sign * (bound - proposal) > 0)
        return Offer(proposal, np.where(is_inside & (values != bound), bias, -np.inf))


def _edges(density: FittedDensity) -> tuple[Array, Array]:
    """Where each entry's tails begin. Towards a bound that is judged on the log scale too."""
    draws, is_discrete = density.reference, density.layout.is_discrete
    low, high = np.empty((2, draws.shape[1]))
    for part in batches(draws.shape[1], len(draws)):
        some, lower, upper = draws[:, part], density.lower[part], density.upper[part]
        centre, reach = some.mean(axis=0), TAIL * spread(some)
        low[part] = np.fmax(centre - reach, lower + _least_gap(some - lower))
        high[part] = np.fmin(centre + reach, upper - _least_gap(upper - some))
    return (
        np.where(is_discrete, np.floor(low) + 0.5, low),
        np.where(is_discrete, np.ceil(high) - 0.5, high),
    )


def _least_gap(gaps: Array) -> Array | float:
    """NaN where there is no bound."""
    if not np.isfinite(gaps[0]).any():
        return np.nan
    with np.errstate(invalid="ignore"):
        logs = np.log(np.maximum(gaps, 1e-300))
        return np.exp(logs.mean(axis=0) - TAIL * logs.std(axis=0))
