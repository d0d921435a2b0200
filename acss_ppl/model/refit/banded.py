"""The latent values' Hessians for many data sets, as one banded matrix.

Group effects, nested effects and the steps of a series each meet only a few others. So a few
Hessian-vector products give a whole Hessian, and its Cholesky factor costs little.
"""

from __future__ import annotations

import numpy as np
from scipy import sparse
from scipy.linalg import lapack
from scipy.sparse.csgraph import reverse_cuthill_mckee

from acss_ppl.base.arrays import Array
from acss_ppl.model.likelihood.loss import Loss

_FIRST_BOOST = 0.05
"""The share by which the diagonal of a Hessian that is not positive definite is first raised."""


class Band:
    """Factors have the shape (data sets, latent values, bandwidth + 1), in the order of `places`."""

    def __init__(self, loss: Loss, places: Array, pattern: Array) -> None:
        """`pattern` marks the entries of the Hessian among `places` that are not always zero."""
        pattern = pattern | pattern.T | np.eye(places.size, dtype=bool)
        order = reverse_cuthill_mckee(sparse.csr_array(pattern), symmetric_mode=True)
        self._loss, self.places, pattern = loss, places[order], pattern[np.ix_(order, order)]
        rows, columns = np.nonzero(pattern)
        self.width = int((rows - columns).max()) + 1
        own = np.arange(places.size)[:, None]
        below = np.minimum(own + np.arange(self.width), places.size - 1)
        self._is_entry = pattern[below, own] & (own + np.arange(self.width) < places.size)
        colours = _colours(pattern)
        self._picks = (slice(None), colours[:, None], self.places[below])
        self.directions = np.zeros((colours.max() + 1, loss.start.size))
        self.directions[colours, self.places] = 1

    def factors(self, theta: Array, x: Array) -> Array:
        products = self._loss.hessian_times(self.directions, theta, x)
        bands = np.nan_to_num(products[self._picks] * self._is_entry, posinf=0, neginf=0)
        factors, first = bands.copy(), 0
        while (failed := _factor_in_place(factors[first:])) is not None:
            first += failed
            factors[first] = _boosted_factor(bands[first])
            if (first := first + 1) == len(factors):
                break
        return factors


def _colours(pattern: Array) -> Array:
    """Columns of one colour have no row in common, so that one product serves them all."""
    meets = pattern.astype(np.float32) @ pattern.astype(np.float32) > 0
    colours = np.full(len(pattern), -1)
    for column, others in enumerate(meets):
        colours[column] = np.bincount(colours[others] + 1, minlength=len(pattern) + 1)[1:].argmin()
    return colours


def _factor_in_place(bands: Array) -> int | None:
    """The first data set whose matrix has no factor, if any. Later ones are left as they were."""
    flat = bands.reshape(-1, bands.shape[-1]).T
    info = lapack.dpbtrf(flat, lower=1, overwrite_ab=1)[1]
    return (info - 1) // bands.shape[1] if info else None


def _boosted_factor(band: Array) -> Array:
    size = np.maximum(np.abs(band[:, 0]), 1e-12 * np.abs(band).max() + 1e-300)
    for boost in _FIRST_BOOST * 4.0 ** np.arange(12):
        trial = band[None].copy()
        trial[0, :, 0] = (1 + boost) * size
        if _factor_in_place(trial) is None:
            return trial[0]
    return np.sqrt(size)[:, None] * (np.arange(band.shape[1]) == 0)


def solve(factors: Array, vectors: Array) -> Array:
    """`vectors` has the shape (any number, data sets, latent values)."""
    flat = np.nan_to_num(vectors, posinf=0, neginf=0).reshape(len(vectors), -1)
    # All data sets share one call, so one's overflow would spread to the rest.
    flat = np.clip(flat, -1e100, 1e100)
    found = lapack.dpbtrs(factors.reshape(-1, factors.shape[-1]).T, flat.T, lower=1)[0]
    return found.T.reshape(vectors.shape)


def half_log_det(factors: Array) -> Array:
    return np.log(factors[:, :, 0]).sum(axis=1)
