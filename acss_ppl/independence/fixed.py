"""y and z, which the test holds fixed. Anything computed from them alone may shape it."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import special, stats

from acss_ppl.base.arrays import Array, batches
from acss_ppl.independence.regression.covariates import Covariates
from acss_ppl.independence.regression.selection import count_for_y, order_of_entry, residual_after

_SPARE_COLUMNS = 3
"""y chooses slightly more from a table that lacks a column; these let it reuse the same order."""
_CLEAR_CURVE = 0.02
"""The chance that any column is taken for curved where y is straight in all."""


@dataclass(frozen=True, eq=False)
class Fixed:
    responses: Array
    """y as columns of numbers: one, an indicator for each category but the first, or none."""
    covariates: Covariates
    """On y's rows, and then on any unlabelled ones."""
    whole: tuple[Fixed, int] | None = None
    """The same with one more column in z, and that column's position."""

    def without(self, position: int) -> Fixed:
        return replace(self, covariates=self.covariates.without(position), whole=(self, position))

    @property
    def n_labelled(self) -> int:
        return len(self.responses)

    @cached_property
    def labelled(self) -> Covariates:
        return self.covariates.head(self.n_labelled)

    @cached_property
    def standardised(self) -> Array:
        centred = self.responses - self.covariates.intercept * self.responses.mean(axis=0)
        return centred / np.sqrt(np.mean(centred**2, axis=0))

    @property
    def _count_for_each(self) -> int:
        count = count_for_y(self.labelled.freedom, len(self.labelled.sources))
        return count // max(self.responses.shape[1], 1)

    @cached_property
    def orders(self) -> list[Array]:
        """For each response, the columns that predict it best, the best first."""
        count = self._count_for_each
        if self.whole is not None:
            # A column that never entered the path had no effect on it.
            whole, position = self.whole
            is_kept = whole.covariates.sources != position
            if all(len(order) >= count and is_kept[order[:count]].all() for order in whole.orders):
                return [np.cumsum(is_kept)[order[:count]] - 1 for order in whole.orders]
        unit = self.labelled.unit
        return [order_of_entry(unit, y, count + _SPARE_COLUMNS) for y in self.standardised.T]

    @property
    def chosen(self) -> Array:
        """The columns of the matrix that y chooses."""
        parts = [order[: self._count_for_each] for order in self.orders]
        return np.concatenate([np.zeros(0, int), *parts])

    def residuals(self, conditioned_on: Covariates) -> Array:
        """What is left of each response beyond those columns, and beyond a ridge fit on the rest."""
        basis = conditioned_on.head(self.n_labelled).basis
        left = residual_after(basis, self.labelled.unit, self.standardised)
        return left * (np.mean(left**2, axis=0) > 1e-20)  # Rounding is no residual.

    @cached_property
    def curves(self) -> dict[int, Array]:
        """For each column of the table in which y is clearly not straight, the bend that y shows."""
        if self.whole is not None:
            whole, position = self.whole
            return {k - (k > position): bend for k, bend in whole.curves.items() if k != position}
        if not self.responses.size or not self.labelled.sources.size:
            return {}
        covariates = self.labelled
        has_room = len(covariates.sources) < covariates.freedom / 2
        # Most of y's columns only fit its noise, and would absorb its curves with it.
        straight = covariates if has_room else covariates.only(self.chosen[: self.chosen.size // 4])
        left = residual_after(straight.basis, covariates.unit, self.standardised[:, 0], strength=0)
        candidates = np.flatnonzero(~covariates.is_bend)
        found = {}
        for part in batches(candidates.size, self.n_labelled):
            bends, pvalues = _bends_of(left, covariates.unit[:, candidates[part]].T)
            for k in np.flatnonzero(pvalues < _CLEAR_CURVE / candidates.size):
                found[int(covariates.sources[candidates[part][k]])] = bends[k]
        return found


def _bends_of(residual: Array, columns: Array) -> tuple[Array, Array]:
    """For each of `columns`, one a row: the residual's fit on curves in it, and its F test."""
    n = residual.size
    line = columns * np.sqrt(n)
    ranks = 2 * stats.rankdata(columns, axis=1) / (n + 1) - 1
    basis: list[Array] = []
    # Powers follow the far ends of a column, and powers of its ranks follow the bulk.
    for shape in (np.ones(line.shape), line, line**2, line**3, *(ranks**k for k in (2, 3, 4))):
        size = np.linalg.norm(shape, axis=1, keepdims=True)
        for earlier in basis:
            shape = shape - earlier * np.sum(shape * earlier, axis=1, keepdims=True)
        norm = np.linalg.norm(shape, axis=1, keepdims=True)
        basis.append(shape / np.where(norm > 1e-6 * size, norm, np.inf))
    curved = np.array(basis[2:])
    bends = np.einsum("kd,kdn->dn", curved @ residual, curved)
    count = np.maximum(curved.any(axis=2).sum(axis=0), 1)
    share = np.minimum(np.sum(bends**2, axis=1) / max(residual @ residual, 1e-12), 1)
    return bends, special.betaincc(count / 2, np.maximum(n - 2 - count, 1) / 2, share)
