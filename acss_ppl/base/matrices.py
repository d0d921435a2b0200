"""Symmetric matrices of shape (..., d, d), treated alike whatever the units of the d parameters.

A matrix H is first scaled to C = S⁻¹HS⁻¹, with S = diag(√|Hᵢᵢ|). A change of units leaves C as it is, so
one threshold on its eigenvalues serves every model.
"""

from __future__ import annotations

import numpy as np

from acss_ppl.base.arrays import Array

_SMALLEST_SCALE = 1e-150
"""The product of two smaller scales could underflow. Such a row and column are left unscaled."""
_SMALLEST_PIVOT = 1e-6
"""Of C's Cholesky factor. A smaller one means an eigenvalue below 1e-12, where round-off takes over."""
_SMALLEST_EIGENVALUE = 1e-14
_LARGEST_ENTRY = 1e100
"""Of C. It keeps the eigenvalue routine from overflowing."""


def unit_diagonal(matrices: Array) -> tuple[Array, Array]:
    """Return C for each matrix, and the diagonal of S, of shape (..., d)."""
    scales = np.sqrt(np.abs(np.diagonal(matrices, axis1=-2, axis2=-1)))
    scales = np.where(scales > _SMALLEST_SCALE, scales, 1.0)
    return matrices / scales[..., :, None] / scales[..., None, :], scales


def positive_inverse(hessians: Array) -> Array:
    """Invert Hessians of shape (batch, d, d), with every eigenvalue made positive.

    With C = VΛVᵀ this is S⁻¹V|Λ|⁻¹VᵀS⁻¹. It is H⁻¹ where H is positive definite, and elsewhere it still
    turns the negative gradient into a direction of descent (Nocedal and Wright, *Numerical Optimization*,
    2nd edition, section 3.4). Entries that are not finite count as zero.
    """
    scaled, scales = unit_diagonal(np.where(np.isfinite(hessians), hessians, 0.0))
    try:
        inverse = _inverse_if_positive_definite(scaled)
    except np.linalg.LinAlgError:
        eigenvalues, eigenvectors = np.linalg.eigh(np.clip(scaled, -_LARGEST_ENTRY, _LARGEST_ENTRY))
        magnitudes = np.maximum(np.abs(eigenvalues), _SMALLEST_EIGENVALUE)
        inverse = eigenvectors / magnitudes[:, None, :] @ eigenvectors.swapaxes(1, 2)
    return inverse / scales[:, :, None] / scales[:, None, :]


def _inverse_if_positive_definite(scaled: Array) -> Array:
    """Invert a batch of matrices, or raise `LinAlgError` if a Cholesky pivot is too small.

    This is several times faster than the eigenvalues, and gives the same.
    """
    pivots = np.diagonal(np.linalg.cholesky(scaled), axis1=1, axis2=2)
    if pivots.min() < _SMALLEST_PIVOT:
        raise np.linalg.LinAlgError
    return np.linalg.inv(scaled)
