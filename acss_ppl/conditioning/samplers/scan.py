"""The Metropolis accept loop of a sweep. It knows no model, so Numba compiles it once and caches it.

The gradient factor is exp(−½‖r‖²), where r is the whitened residual of the score. A row's move adds a
shift s to r, so it is accepted with probability min(1, exp(log_ratio − sᵀr − ½‖s‖²)).
"""

from __future__ import annotations

import numpy as np

from acss_ppl.base.arrays import Array
from acss_ppl.base.compat import jit

_LANES = 32
"""Rows take turns from so many stretches. In sorted data neighbours all push the score one way, so
in plain order most of them would be refused."""
_ROWS_FOR_RUNS = 8192
_RUN_BITS = 3
"""Among so many rows a turn is 2³ neighbours, which share a line of the cache."""


@jit(nogil=True, error_model="numpy", fastmath={"reassoc", "contract"})
def scan(
    log_ratio: Array,
    minus_log_uniform: Array,
    change: Array,
    loadings: Array,
    counts: Array,
    partner: Array,
    is_backwards: Array,
    residual: Array,
    shift: Array,
    accepted: Array,
) -> None:
    """Decide every row's proposal in turn, in O(d) each. The m rows lie flat, chain after chain.

    Parameters
    ----------
    log_ratio
        Each row's log acceptance ratio without the gradient factor, of shape (m,).
    minus_log_uniform
        One standard exponential for each row.
    change
        The change in each of a row's k features, of shape (k, m).
    loadings
        The shift in r for a unit of each feature, of shape (m, k, d); or (rows, k, d) for all chains.
    counts
        The number of rows in each chain.
    partner
        The row that is decided together with each, of shape (chains, rows); or (1, rows) for all.
    is_backwards
        Which chains take their rows in the reverse order.
    residual
        Each chain's r, of shape (chains, d). It is updated in place.
    shift
        Room for s, of shape (d,).
    accepted
        All False, of shape (m,). The decisions are written here.
    """
    first = 0
    for chain in range(counts.size):
        count = counts[chain]
        pairing = chain % partner.shape[0]
        # Loadings that all chains share are indexed within the chain, and others by the flat row.
        loadings_offset = first if loadings.shape[0] < log_ratio.size else 0
        bits = _RUN_BITS if count >= _ROWS_FOR_RUNS else 0
        # The rows form runs of 2^bits, laid out in `_LANES` stretches of this odd length. The steps take
        # one run from each stretch in turn, and skip the padding beyond `count`.
        lane_length = ((count - 1) >> bits) // _LANES + 1 | 1
        n_steps = lane_length * _LANES << bits
        for step in range(n_steps):
            position = n_steps - 1 - step if is_backwards[chain] else step
            block = position >> bits
            run = block % _LANES * lane_length + block // _LANES
            index = (run << bits) + position - (block << bits)
            if index >= count:
                continue
            row = first + index
            other = first + partner[pairing, index]
            gain = log_ratio[row] + (log_ratio[other] if other != row else 0.0)
            if other < row or not gain > -np.inf:  # A pair is decided at its first row.
                continue
            for j in range(shift.size):
                shift[j] = 0.0
            for k in range(change.shape[0]):
                moved = change[k, row]
                for j in range(shift.size):
                    shift[j] += moved * loadings[row - loadings_offset, k, j]
                if other != row:
                    moved = change[k, other]
                    for j in range(shift.size):
                        shift[j] += moved * loadings[other - loadings_offset, k, j]
            for j in range(shift.size):
                gain -= shift[j] * (residual[chain, j] + 0.5 * shift[j])
            if gain + minus_log_uniform[row] > 0:
                for j in range(shift.size):
                    residual[chain, j] += shift[j]
                accepted[row] = True
                accepted[other] = True
        first += count
