"""Batches of symmetric matrices, whatever their units."""

from __future__ import annotations

import numpy as np

from acss_ppl.base.arrays import Array


def unit_diagonal(matrices: Array) -> tuple[Array, Array]:
    """The matrices rescaled to a unit diagonal, which removes the parameters' units, and the scales."""
    scales = np.sqrt(np.abs(np.diagonal(matrices, axis1=-2, axis2=-1)))
    scales = np.where(scales > 1e-150, scales, 1.0)
    return matrices / scales[..., :, None] / scales[..., None, :], scales


def positive_inverse(hessians: Array) -> Array:
    """Inverses with every eigenvalue made positive, so that Newton's step always descends."""
    scaled, scales = unit_diagonal(np.where(np.isfinite(hessians), hessians, 0.0))
    try:
        if np.diagonal(np.linalg.cholesky(scaled), axis1=1, axis2=2).min() < 1e-6:
            raise np.linalg.LinAlgError
        inverse = np.linalg.inv(scaled)
    except np.linalg.LinAlgError:
        values, vectors = np.linalg.eigh(np.clip(scaled, -1e100, 1e100))
        inverse = vectors / np.maximum(np.abs(values), 1e-14)[:, None, :] @ vectors.swapaxes(1, 2)
    return inverse / scales[:, :, None] / scales[:, None, :]
