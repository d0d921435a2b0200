"""The Metropolis accept loop. It knows no model, so Numba compiles it once and caches it."""

from __future__ import annotations

import numba
import numpy as np

from acss_ppl.arrays import Array


@numba.njit(cache=True, nogil=True, fastmath={"reassoc", "contract"})
def scan_rows(
    log_ratio: Array,
    change: Array,
    loadings: Array,
    partners: Array,
    matching: Array,
    residual: Array,
    rng: np.random.Generator,
) -> Array:
    """Decide every row's proposal in turn, updating each chain's whitened `residual` in O(d).

    A row and its partner, `partners[matching[chain], row]`, are decided together. A fair coin
    sets the direction of the scan, which makes the whole sweep reversible.
    """
    n_features, n_chains, n_rows = change.shape
    d = residual.shape[1]
    accepted = np.zeros((n_chains, n_rows), np.bool_)
    moved = np.empty(d)
    for chain in range(n_chains):
        backwards = rng.random() < 0.5
        current, partner = residual[chain], partners[matching[chain]]
        for turn in range(n_rows):
            row = n_rows - 1 - turn if backwards else turn
            other = partner[row]
            if other < row:
                continue
            gain = log_ratio[chain, row] + (log_ratio[chain, other] if other != row else 0.0)
            if not gain > -np.inf:
                continue
            for j in range(d):
                moved[j] = current[j]
            for k in range(n_features):
                step = change[k, chain, row]
                for j in range(d):
                    moved[j] += step * loadings[row, k, j]
                if other != row:
                    step = change[k, chain, other]
                    for j in range(d):
                        moved[j] += step * loadings[other, k, j]
            for j in range(d):
                gain += 0.5 * (current[j] - moved[j]) * (current[j] + moved[j])
            if gain >= 0 or rng.standard_exponential() > -gain:
                for j in range(d):
                    current[j] = moved[j]
                accepted[chain, row] = accepted[chain, other] = True
    return accepted
