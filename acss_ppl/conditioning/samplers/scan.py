"""The Metropolis accept loop. It knows no model, so Numba compiles it once and caches it."""

from __future__ import annotations

import numpy as np

from acss_ppl.base.arrays import Array
from acss_ppl.base.compat import jit

_LANES = 32
"""Rows take turns from so many stretches. In sorted data neighbours all push the score one way, so
in plain order most of them would be refused."""
_ROWS_FOR_RUNS, _RUN_BITS = 8192, 3
"""Among so many rows a turn is eight of them, which share a line of the cache."""


@jit(nogil=True, error_model="numpy", fastmath={"reassoc", "contract"})
def scan(
    log_ratio: Array,
    allowance: Array,
    change: Array,
    loadings: Array,
    counts: Array,
    partner: Array,
    is_backwards: Array,
    residual: Array,
    shift: Array,
    accepted: Array,
) -> None:
    """Decide every row's proposal in turn, updating each chain's whitened `residual` in O(d).

    The rows lie flat, chain after chain. The chains may share one set of `loadings`, whose axes
    are (row, feature, d), and one of partners.
    """
    first = 0
    for chain in range(counts.size):
        count, pairing = counts[chain], chain % partner.shape[0]
        shared = first if loadings.shape[0] < log_ratio.size else 0
        bits = _RUN_BITS if count >= _ROWS_FOR_RUNS else 0
        length = ((count - 1) >> bits) // _LANES + 1 | 1
        n_steps = length * _LANES << bits
        for step in range(n_steps):
            position = n_steps - 1 - step if is_backwards[chain] else step
            turn = position >> bits
            place = (turn % _LANES * length + turn // _LANES << bits) + position - (turn << bits)
            if place >= count:
                continue
            row, other = first + place, first + partner[pairing, place]
            gain = log_ratio[row] + (log_ratio[other] if other != row else 0.0)
            if other < row or not gain > -np.inf:
                continue
            for j in range(shift.size):
                shift[j] = 0.0
            for k in range(change.shape[0]):
                moved = change[k, row]
                for j in range(shift.size):
                    shift[j] += moved * loadings[row - shared, k, j]
                if other != row:
                    moved = change[k, other]
                    for j in range(shift.size):
                        shift[j] += moved * loadings[other - shared, k, j]
            for j in range(shift.size):
                gain -= shift[j] * (residual[chain, j] + 0.5 * shift[j])
            if gain + allowance[row] > 0:
                for j in range(shift.size):
                    residual[chain, j] += shift[j]
                accepted[row] = accepted[other] = True
        first += count
