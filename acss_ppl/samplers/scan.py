"""The Metropolis accept loop. It knows no model, so Numba compiles it once and caches it."""

from __future__ import annotations

import numba
import numpy as np

from acss_ppl.arrays import Array


def scan_rows(
    log_ratio: Array,
    change: Array,
    loadings: Array,
    residual: Array,
    rng: np.random.Generator,
    partner: Array | None = None,
) -> Array:
    """Decide every row's proposal in turn, updating each chain's whitened `residual` in O(d).

    A row and its partner, `partner[chain, row]`, are decided together. A fair coin
    sets the direction of the scan, which makes the whole sweep reversible. `loadings` has the
    axes (chain, row, feature, d), and the chains may share one.
    """
    n_chains, n_rows = log_ratio.shape
    accepted = np.zeros(log_ratio.shape, bool)
    # Drawing and allocating in the loop would treble the time that it takes to compile.
    _scan(
        log_ratio,
        rng.standard_exponential(log_ratio.shape),
        np.ascontiguousarray(change),
        loadings,
        np.arange(n_rows)[None] if partner is None else partner,
        rng.random(n_chains) < 0.5,
        residual,
        np.empty(residual.shape[1]),
        accepted,
    )
    return accepted


@numba.njit(cache=True, nogil=True, error_model="numpy", fastmath={"reassoc", "contract"})
def _scan(
    log_ratio: Array,
    allowance: Array,
    change: Array,
    loadings: Array,
    partner: Array,
    is_backwards: Array,
    residual: Array,
    shift: Array,
    accepted: Array,
) -> None:
    n_features, n_chains, n_rows = change.shape
    for chain in range(n_chains):
        own, pairing = chain % loadings.shape[0], chain % partner.shape[0]
        for turn in range(n_rows):
            row = n_rows - 1 - turn if is_backwards[chain] else turn
            other = partner[pairing, row]
            gain = log_ratio[chain, row] + (log_ratio[chain, other] if other != row else 0.0)
            if other < row or not gain > -np.inf:
                continue
            for j in range(shift.size):
                shift[j] = 0.0
            for k in range(n_features):
                step = change[k, chain, row]
                for j in range(shift.size):
                    shift[j] += step * loadings[own, row, k, j]
                if other != row:
                    step = change[k, chain, other]
                    for j in range(shift.size):
                        shift[j] += step * loadings[own, other, k, j]
            for j in range(shift.size):
                gain -= shift[j] * (residual[chain, j] + 0.5 * shift[j])
            if gain + allowance[chain, row] > 0:
                for j in range(shift.size):
                    residual[chain, j] += shift[j]
                accepted[chain, row] = accepted[chain, other] = True
