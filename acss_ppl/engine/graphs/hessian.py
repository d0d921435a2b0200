"""Whole Hessians from few Hessian-vector products, where most entries are zero.

If the columns in a set S have no row in common, the one product H · Σ_{j∈S} eⱼ holds them all (Curtis,
Powell and Reid, 1974). Group effects do not meet one another in a hierarchical model's Hessian, so one
product serves them all. A dense column, such as a scale's, gets a product of its own, and by symmetry
gives its row too. Hessians have shape (m, d, d) for m data sets.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from acss_ppl.base.arrays import Array, generic_direction

_SMALLEST_WORTH_GROUPING = 16


class HessianPlan:
    """Which columns of a (size, size) Hessian share a product.

    `probe` returns whole Hessians at a few points, to show which entries are zero.

    Attributes
    ----------
    n_products
        The number of products in one Hessian.
    """

    def __init__(self, size: int, probe: Callable[[], Array]) -> None:
        self.size = size
        self.n_products = size
        if size < _SMALLEST_WORTH_GROUPING:
            return
        self._pattern = (probe() != 0).any(axis=0) | np.eye(size, dtype=bool)
        self._is_dense = self._pattern.sum(axis=0) > size // 3
        self._group = _group_columns(self._pattern, self._is_dense)
        n_groups = int(self._group.max()) + 1
        self.n_products = min(size, n_groups + 1)  # One more checks the result.

    def hessians(self, times: Callable[[Array], Array]) -> Array:
        """Return the Hessians, given `times`, which maps k directions to products of shape (m, k, d)."""
        if self.n_products < self.size:
            test_vector = generic_direction(self.size)
            indicators = np.eye(self.n_products - 1)[self._group].T
            products = times(np.vstack([indicators, test_vector]))
            hessians = np.where(self._pattern, products[:, self._group], 0.0)
            hessians[:, :, self._is_dense] = hessians[:, self._is_dense].swapaxes(1, 2)
            # An entry that was zero only by chance at the probes shows in the last product.
            error = np.abs(hessians @ test_vector - products[:, -1])
            if not np.any(error > 1e-8 * np.abs(hessians).sum(axis=2) + 1e-12):
                return hessians
        hessians = times(np.eye(self.size))
        return (hessians + hessians.swapaxes(1, 2)) / 2


def _group_columns(pattern: Array, is_dense: Array) -> Array:
    """Number the groups. A sparse column joins the first with which it shares no sparse row."""
    groups = np.empty(len(pattern), int)
    rows_of_groups: list[Array] = []
    for column in np.flatnonzero(~is_dense):
        rows = pattern[column] & ~is_dense
        disjoint = (k for k, used in enumerate(rows_of_groups) if not (used & rows).any())
        group = next(disjoint, len(rows_of_groups))
        if group == len(rows_of_groups):
            rows_of_groups.append(np.zeros_like(rows))
        rows_of_groups[group] |= rows
        groups[column] = group
    groups[is_dense] = len(rows_of_groups) + np.arange(is_dense.sum())
    return groups
