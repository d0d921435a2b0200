"""What one more term would do to a fit, by one Newton step and no refit.

Let the term's coefficients b have the score s and the efficient information I, which is their information
less what the fitted parameters ψ explain of it. With a normal prior of standard deviation σ,

    b̂ = (I + σ⁻²)⁻¹ s,        gain in log evidence = ½ sᵀb̂ − ½ log det(1 + σ²I),

which is Rao's score test with an Occam factor. For group effects, σ is the best of a grid.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from acss_ppl.base.arrays import Array
from acss_ppl.expansion.coefficients import Coefficients
from acss_ppl.mending.approximation import ApproximateFit
from acss_ppl.mending.fitting import OCCAM_FACTOR_OF_A_SPREAD
from acss_ppl.mending.predictors import Block, size_of, slices_of

_SPREADS = np.geomspace(0.02, 3, 16)
"""The standard deviations that are tried for group effects, as multiples of their prior's width."""
_SPANNED = 1e-8
"""A term with a smaller share of its variance outside the model's columns is in the model already."""


@dataclass(frozen=True, eq=False)
class Score:
    """One Newton step towards a model with further coefficients."""

    coefficients: Sequence[Coefficients]
    blocks: list[Block]
    """The further coefficients' columns, indexed from 0."""
    gain: float
    """The predicted gain in log evidence."""
    estimate: Array
    """Their estimate b̂."""
    covariance: Array
    """Their posterior covariance, (I + σ⁻²)⁻¹."""
    regression: Array
    """How far ψ moves back for each unit of them, of shape (size of ψ, their number)."""
    slices: dict[str, slice]
    """By the name of each new parameter, its slice of b̂."""

    @property
    def starts(self) -> dict[str, Array]:
        """Its estimates by name, from which a refit can start."""
        return {name: self.estimate[span] for name, span in self.slices.items()}


def score_of(fitted: ApproximateFit, coefficients: Sequence[Coefficients]) -> Score | None:
    """Return the score of further coefficients; None if the model has their columns, or it is not finite.

    Group effects get the best of a few spreads, and pay for that spread's prior as a parameter would.
    """
    numeric = fitted.numeric
    response = numeric.user_predictors.response
    sizes = [size_of(parameter, response) for parameter in coefficients]
    size = sum(sizes)
    slices = slices_of(coefficients, response)
    new_blocks: list[Block] = []
    start = 0
    for parameter, n_values in zip(coefficients, sizes, strict=True):
        new_blocks += numeric.blocks_for(parameter, start)
        start += n_values
    rows, fitted_blocks = fitted.at_the_mode
    if all(_is_spanned(block, fitted) for block in new_blocks):
        return None
    blocks = fitted.with_autoregression(new_blocks)
    score = rows.score(blocks, size)
    cross = rows.information(fitted_blocks, blocks, (fitted.psi.size, size))
    regression = fitted.covariance @ cross
    information = rows.information(blocks, blocks, (size, size)) - cross.T @ regression
    if not (np.isfinite(information).all() and np.isfinite(score).all()):
        return None
    widths = np.repeat([parameter.prior_sd for parameter in coefficients], sizes)
    is_pooled = np.repeat([bool(parameter.group) for parameter in coefficients], sizes)
    eigenvalues, rotation = np.linalg.eigh(information * np.outer(widths, widths))
    # Away from a mode the observed information can be negative.
    eigenvalues = np.abs(eigenvalues)
    rotated = rotation.T @ (widths * score)
    # A row for each prior variance that is tried, in units of the priors' own.
    variances = (_SPREADS**2 if is_pooled.any() else np.ones(1))[:, None]
    improvements = rotated**2 / (eigenvalues + 1 / variances)
    occam_factors = np.log1p(eigenvalues * variances)
    gains = np.sum(improvements - occam_factors, axis=1) / 2
    best = int(gains.argmax())
    root = widths[:, None] * rotation
    covariance = root / (eigenvalues + 1 / variances[best]) @ root.T
    gain = gains[best] + OCCAM_FACTOR_OF_A_SPREAD * sum(
        bool(parameter.group) for parameter in coefficients
    )
    return Score(
        coefficients=coefficients,
        blocks=new_blocks,
        gain=float(gain),
        estimate=covariance @ score,
        covariance=covariance,
        regression=regression,
        slices=slices,
    )


def _is_spanned(block: Block, fitted: ApproximateFit) -> bool:
    """Tell whether a block's columns are combinations of those that its coordinate has coefficients for."""
    if sparse.issparse(block.matrix):
        return False
    basis = fitted.basis_of(block.coordinate)
    left = block.matrix - basis @ (basis.T @ block.matrix)
    return bool(np.sum(left**2) < _SPANNED * np.sum(block.matrix**2))
