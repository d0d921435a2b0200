"""Quick regressions of x and of y on z, and score tests for adding columns to them.

They only decide which terms z needs. The test itself conditions on a fit of its own.

In `Covariates`, `unit` is z's design `matrix` with standardised columns, `basis` is orthonormal and spans
it with the intercept, and `sources` has an entry for each column.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import linalg

from acss_ppl.base.arrays import Array
from acss_ppl.base.errors import NoStableFit
from acss_ppl.independence.fixed import Fixed
from acss_ppl.independence.inputs import ROWS_A_COLUMN
from acss_ppl.independence.model_for_x import (
    MAX_COEFFICIENTS,
    has_rows_for_exact,
    regression_for,
    stand_ins,
)
from acss_ppl.independence.regression.covariates import Covariates
from acss_ppl.independence.regression.glm import Logit, NegativeBinomial, posterior_mode
from acss_ppl.independence.regression.selection import best_start_of, order_of_entry

_RIDGE = 1e-11
"""Added to a Gram matrix of unit diagonal, so that it has a Cholesky factor at any rank."""
_SPANNED_BELOW = 1e-7
"""A shape with less than this share of its square outside those before it adds no degree of freedom."""
_EXACT_FIT_BELOW = 1e-16
"""A residual with less than this share of the variance is rounding error."""
_SMALLEST_VARIANCE = 1e-4
"""Of a category's indicator. Below it one surprising row would decide every score test."""


@dataclass(frozen=True, eq=False)
class Residuals:
    """Pearson residuals r of one fit. The score for a new column t is (s ∘ t)ᵀr, with s the `scale`."""

    values: Array
    """Shape (n, k): a column for each response. They are orthogonal to `basis`."""
    scale: Array
    """The root of each row's working weight, shape (n,); ones in a linear model."""
    basis: Array
    """Orthonormal columns that span the design, with each row multiplied by its scale."""
    columns: Array
    """The columns of the covariates' matrix that are in the design."""

    def nested_z_scores(self, shapes: Array, n_given: int = 0) -> Array:
        """Test adding the first 1, 2, ... shapes of each of m sets, beyond its first `n_given`.

        `shapes` has shape (m, K, n), or further rows that are ignored. If j shapes explain a share R²
        of the residual, then −(f − j/2) log(1 − R²) is near χ²ⱼ, where f is the residual's degrees
        of freedom. The result is that as a z-score, the largest over the responses; it has shape
        (m, K − n_given), and is −∞ where the shapes add nothing, or leave too few degrees of freedom.
        """
        weighted = shapes[..., : self.scale.size] * self.scale
        norms = np.sqrt(np.einsum("mkn,mkn->mk", weighted, weighted))
        weighted /= np.where(norms > 0, norms, 1)[..., None]
        on_basis = weighted @ self.basis
        gram = weighted @ weighted.swapaxes(1, 2) - on_basis @ on_basis.swapaxes(1, 2)
        factor = np.linalg.cholesky(gram + _RIDGE * np.eye(shapes.shape[1]))
        is_new = np.diagonal(factor, axis1=1, axis2=2) ** 2 > _SPANNED_BELOW
        unit_residuals = self.values / np.linalg.norm(self.values, axis=0)
        scores = np.linalg.solve(factor, weighted @ unit_residuals) * is_new[..., None]
        shares = np.cumsum(scores[:, n_given:] ** 2, axis=1).max(axis=2)
        sizes = np.cumsum(is_new[:, n_given:], axis=1)
        degrees = len(self.basis) - self.basis.shape[1] - n_given
        is_testable = (sizes > 0) & (sizes < degrees - 1)
        sizes = np.maximum(sizes, 1)
        chi_square = -(degrees - sizes / 2) * np.log(np.maximum(1 - shares, _EXACT_FIT_BELOW))
        return np.where(is_testable, _z_score(chi_square, sizes), -np.inf)

    def product_scores(self, columns: Array) -> Array:
        """Return a rough absolute z-score for the product of each pair of `columns`, shape (d, d)."""
        columns = columns[: self.scale.size]
        squares = columns**2
        errors = np.sqrt(np.maximum(squares.T * self.scale**2 @ squares, 1e-300))
        scores = [np.abs(columns.T * (self.scale * r / r.std()) @ columns) for r in self.values.T]
        return np.max(scores, axis=0) / errors

    def basis_beyond_the_fit(self, shapes: Array) -> Array:
        """Return orthonormal columns for what the rows of `shapes` add to the design."""
        columns = shapes[:, : self.scale.size].T * self.scale[:, None]
        columns = columns / np.maximum(np.linalg.norm(columns, axis=0), 1e-300)
        remainder = columns - self.basis @ (self.basis.T @ columns)
        vectors, singular_values, _ = np.linalg.svd(remainder, full_matrices=False)
        return vectors[:, singular_values**2 > _SPANNED_BELOW]


def _z_score(chi_square: Array, degrees: Array) -> Array:
    """Return the normal deviate with the same upper tail, by Barndorff-Nielsen's r* = r + log(u/r)/r.

    It stays accurate where the tail itself underflows. A value below its mean counts as the mean.
    """
    ratio = np.maximum(chi_square / degrees, 1.001)
    signed_root = np.sqrt(degrees * (ratio - 1 - np.log(ratio)))
    wald = (ratio - 1) * np.sqrt(degrees / 2)
    return signed_root + np.log(wald / signed_root) / signed_root


def residuals_of_y(fixed: Fixed) -> list[Residuals]:
    """Return y's least-squares residuals; an empty list if z determines y, or y has no numbers."""
    if not fixed.responses.size:
        return []
    covariates = fixed.labelled
    columns = np.arange(len(covariates.sources))
    if not has_rows_for_exact(covariates):
        columns = fixed.predictive
    return least_squares_residuals(fixed.standardised, covariates, columns)


def residuals_of_x(x: Array, family: str, covariates: Covariates) -> list[Residuals]:
    """Return x's residuals at the mode of its own regression: one set, or one for each category.

    The list is empty if z determines x, or if the regression cannot be fitted.
    """
    n_rows, n_columns = covariates.matrix.shape
    has_enough_rows = n_columns <= n_rows / ROWS_A_COLUMN
    if family == "continuous":
        has_enough_rows = has_rows_for_exact(covariates)
    columns = np.arange(n_columns) if has_enough_rows else predictive_for_x(x, family, covariates)
    if family == "continuous":
        return least_squares_residuals(x[:, None], covariates, columns)
    chosen = covariates.only(columns)
    regression = regression_for(x, family, chosen)
    if regression.column_of.size > MAX_COEFFICIENTS:
        return []  # The test's own fit reports this, and also a mode that cannot be found.
    try:
        mode = posterior_mode(regression, x, is_doubtful=np.zeros(columns.size, bool))
    except NoStableFit:
        return []
    if isinstance(mode.regression, NegativeBinomial):
        mean = mode.regression.mean(mode.theta)
        variance = mean * (1 + mode.regression.dispersion * mean)
        return [
            _weighted((x - mean) / np.sqrt(variance), mean / np.sqrt(variance), chosen, columns)
        ]
    assert isinstance(mode.regression, Logit)
    probabilities = mode.regression.probabilities(mode.theta)
    n_categories = probabilities.shape[1]
    # Each row of `scorings` gives a number to each category.
    scorings = np.eye(n_categories) if family == "categorical" else np.arange(n_categories)[None]
    all_residuals = []
    for scoring in scorings:
        mean = probabilities @ scoring
        scale = np.sqrt(np.maximum(probabilities @ scoring**2 - mean**2, _SMALLEST_VARIANCE))
        pearson = (scoring[x.astype(int)] - mean) / scale
        all_residuals.append(_weighted(pearson, scale, chosen, columns))
    return all_residuals


def predictive_for_x(x: Array, family: str, covariates: Covariates) -> Array:
    """Return the few columns that clearly predict x, and those that a remedy added."""
    parts = [np.flatnonzero(covariates.is_required)]
    for values in stand_ins(x, family):
        centred = values - covariates.intercept * values.mean()
        order = order_of_entry(covariates.unit, centred, min(x.size // ROWS_A_COLUMN, 50))
        parts.append(best_start_of(order, covariates.unit, centred))
    return np.unique(np.concatenate(parts))


def least_squares_residuals(
    responses: Array, covariates: Covariates, columns: Array
) -> list[Residuals]:
    """Regress `responses`, of shape (n, k), on those `columns`. Any that they determine is left out.

    The list has one entry, or none if they determine all.
    """
    is_all = columns.size == len(covariates.sources)
    basis = (covariates if is_all else covariates.only(columns)).basis
    centred = responses - covariates.intercept * responses.mean(axis=0)
    values = centred - basis @ (basis.T @ centred)
    varies = np.sum(values**2, axis=0) > _EXACT_FIT_BELOW * np.sum(centred**2, axis=0)
    if not varies.any():
        return []
    return [Residuals(values[:, varies], np.ones(len(basis)), basis, columns)]


def _weighted(pearson: Array, scale: Array, chosen: Covariates, columns: Array) -> Residuals:
    """Return Pearson residuals less their projection on the `chosen` columns, weighted by `scale`."""
    basis = chosen.basis * scale[:, None]
    if basis.size:
        basis = linalg.orth(basis)
    # The prior leaves a little of the residual along the design.
    values = pearson - basis @ (pearson @ basis)
    return Residuals(values[:, None], scale, basis, columns)
