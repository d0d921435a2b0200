"""Hessians from few Hessian-vector products, where most entries are zero.

Group effects do not meet one another in a hierarchical model's Hessian, so one product serves
them all (Curtis, Powell and Reid's column grouping, with dense columns taken singly).
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from acss_ppl.base.arrays import Array, generic_direction

_SMALLEST_WORTH_GROUPING = 16


class HessianPlan:
    def __init__(self, size: int, probe: Callable[[], Array]) -> None:
        """`probe` returns whole Hessians at a few points, to show which entries are zero."""
        self.size = self.n_products = size
        if size < _SMALLEST_WORTH_GROUPING:
            return
        self._pattern = (probe() != 0).any(axis=0) | np.eye(size, dtype=bool)
        self._is_dense = self._pattern.sum(axis=0) > size // 3
        self._group = np.empty(size, int)
        touched: list[Array] = []
        for column in np.flatnonzero(~self._is_dense):
            rows = self._pattern[column] & ~self._is_dense
            group = next(
                (k for k, seen in enumerate(touched) if not (seen & rows).any()), len(touched)
            )
            touched[group : group + 1] = [rows | touched[group] if group < len(touched) else rows]
            self._group[column] = group
        self._group[self._is_dense] = len(touched) + np.arange(self._is_dense.sum())
        self.n_products = min(size, int(self._group.max()) + 2)

    def hessians(self, times: Callable[[Array], Array]) -> Array:
        """`times(directions)` returns products of shape (items, directions, size)."""
        if self.n_products < self.size:
            witness = generic_direction(self.size)
            grouped = times(np.vstack([np.eye(self.n_products - 1)[self._group].T, witness]))
            hessians = np.where(self._pattern, grouped[:, self._group], 0.0)
            hessians[:, :, self._is_dense] = hessians[:, self._is_dense].swapaxes(1, 2)
            # An entry that was zero only by chance at the probes shows in one further product.
            error = np.abs(hessians @ witness - grouped[:, -1])
            if not np.any(error > 1e-8 * np.abs(hessians).sum(axis=2) + 1e-12):
                return hessians
        hessians = times(np.eye(self.size))
        return (hessians + hessians.swapaxes(1, 2)) / 2
