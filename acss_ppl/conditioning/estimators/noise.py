"""The noise b ~ N(0, Σ) that perturbs the fit, and its default size.

The paper takes Σ = σ²I/d, which depends on the parameters' units. The default is Σ = τ²H, with H the
Hessian of shape (d, d) at the unperturbed fit. The fit then moves by about τ standard errors in every
direction. Less noise tightens the level (the paper's Theorem 3.1), and more lets the copies move.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
from scipy import linalg

from acss_ppl.base.arrays import Array
from acss_ppl.base.errors import require_positive
from acss_ppl.base.matrices import unit_diagonal

BASE_NOISE = 0.25
"""The default τ for up to four parameters. The study `noise` measures a level of 0.06 at 0.05."""
LARGE_NOISE = 0.5
"""A larger τ gets a warning: that study measures up to 0.09 here, and 0.14 at τ = 1."""
MAX_NOISE = 1.5
"""A larger τ gets no verdict. About θ̂, a normal sample's mean has 1 + τ² times the variance of its
copies' means, so here a test of that mean at 0.05 rejects a right model 28% of the time."""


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
    """Return the default τ of a smooth fit.

    The bound on the excess level grows like τ√d, so τ shrinks like 1/√d beyond four parameters.
    """
    return BASE_NOISE * min(1.0, math.sqrt(4 / n_parameters))


def sparse_default(n_parameters: int, n_data: int) -> float:
    """Return the default τ of a sparse fit, which grows like √(d/n) up to one.

    All d entries of the score are held near ĝ, so a small noise would pin the data.
    """
    return min(1.0, max(smooth_default(n_parameters), 0.6 * math.sqrt(n_parameters / n_data)))


def in_standard_errors(noise_root: Array, hessian_root: Array) -> float:
    """Return √(tr(H⁻¹Σ) / d), the τ of a noise as large on average, from lower roots of Σ and H."""
    moves = linalg.solve_triangular(hessian_root, noise_root, lower=True)
    return float(np.linalg.norm(moves) / math.sqrt(len(noise_root)))


def covariance_root(hessian: Array) -> Array:
    """Return a lower triangular root of H, or of its diagonal where H is singular."""
    scaled, scales = unit_diagonal(hessian)
    if np.linalg.eigvalsh(scaled)[0] < 1e-13 * len(scaled):
        return np.diag(scales)
    return scales[:, None] * np.linalg.cholesky(scaled)


def whitener_of(root: Array) -> Array:
    """Return W with WᵀW = Σ⁻¹, given a lower triangular root of Σ."""
    return linalg.solve_triangular(root, np.eye(len(root)), lower=True)
