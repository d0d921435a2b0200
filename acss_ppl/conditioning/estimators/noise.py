"""The noise b ~ N(0, Σ) that perturbs the fit, and its default size."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
from scipy import linalg

from acss_ppl.base.arrays import Array
from acss_ppl.base.errors import require_positive
from acss_ppl.base.matrices import unit_diagonal

BASE_NOISE = 0.25
LARGE_NOISE = 0.5
"""Beyond this τ the measured level of a smooth fit is far above the nominal one."""


@dataclass(frozen=True)
class NoiseSetting:
    """Either τ, for Σ = τ²H, or the paper's σ, for Σ = σ²I/d; neither means the default τ."""

    noise: float | None = None
    sigma: float | None = None

    def __post_init__(self) -> None:
        if self.noise is not None and self.sigma is not None:
            raise ValueError(
                "Give noise (in standard errors) or sigma (in the data's units), not both."
            )
        for name, value in (("noise", self.noise), ("sigma", self.sigma)):
            if value is not None:
                require_positive(name, value)


def smooth_default(n_parameters: int) -> float:
    """The bound on the excess level grows like τ√d, so τ shrinks like 1/√d beyond four parameters."""
    return BASE_NOISE * min(1.0, math.sqrt(4 / n_parameters))


def sparse_default(n_parameters: int, n_data: int) -> float:
    """All d entries of the score are held near ĝ, so small noise would pin the data."""
    return min(1.0, max(smooth_default(n_parameters), 0.6 * math.sqrt(n_parameters / n_data)))


def in_standard_errors(root: Array, hessian_root: Array) -> float:
    """The τ whose noise is on average as large as that of Σ = root rootᵀ."""
    moves = linalg.solve_triangular(hessian_root, root, lower=True)
    return float(np.linalg.norm(moves) / math.sqrt(len(root)))


def covariance_root(hessian: Array) -> Array:
    """A lower triangular root of H, or of its diagonal where H is singular."""
    scaled, scales = unit_diagonal(hessian)
    if np.linalg.eigvalsh(scaled)[0] < 1e-13 * len(scaled):
        return np.diag(scales)
    return scales[:, None] * np.linalg.cholesky(scaled)


def whitener_of(root: Array) -> Array:
    return linalg.solve_triangular(root, np.eye(len(root)), lower=True)
