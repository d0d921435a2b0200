"""A safer test for a wide z with many weak confounders, and the rule for when it is needed.

Effects that are each too weak to select act together as a random effect, whose covariance is the
kernel K = ZZᵀ, scaled to a mean eigenvalue of one. If x and y share them, their covariance is
larger along eigenvectors of K with larger eigenvalues k. A direct effect of x on y is the same
along all of them. The safer test allows a covariance that grows with k, and tests what is left.

In `Covariates`, `unit` is Z with standardised columns, and `basis` is orthonormal and spans it with the
intercept. `residual_after(basis, unit, v)` is v less its projection on `basis`, and less a ridge fit.
"""

from __future__ import annotations

import numpy as np
from scipy import stats

from acss_ppl.base.arrays import Array
from acss_ppl.independence.fixed import Fixed
from acss_ppl.independence.model_for_x import ModelForX, stand_ins
from acss_ppl.independence.regression.covariates import Covariates
from acss_ppl.independence.regression.selection import drawn_for, residual_after

_SUSPECT_RISE = 0.5
"""In standard errors. It is low since the safer test costs only power, and the rise is hard to see:
at 1, the level with 200 equal confounders is 0.15 and not 0.10."""


def safer_pvalue(
    model: ModelForX, fixed: Fixed, alternative: str, rng: np.random.Generator
) -> float | None:
    """Return the safer test's p-value, or None if nothing suggests shared weak effects.

    `model` must have drawn its columns. Counts and categories enter by their linear stand-ins. With
    unordered categories, the smallest p-value over the pairs of indicators is adjusted by Bonferroni.
    """
    assert model.active is not None and model.columns is not None
    n_rows = fixed.n_labelled
    covariates = fixed.labelled
    xs = np.column_stack(stand_ins(model.conditioned.observed, model.family))[:n_rows]
    ys = fixed.standardised
    # `model.active` is one posterior draw of the columns that x depends on. These are the same for y.
    drawn = [drawn_for(y, covariates, rng) for y in ys.T]
    required = np.flatnonzero(covariates.is_required)
    selected = covariates.only(np.unique(np.concatenate([model.active, required, *drawn])))

    basis = model.columns.head(n_rows).basis
    covariances = xs.T @ fixed.residuals(model.columns) / xs.std(axis=0).clip(1e-300)[:, None]
    of_x, of_y = np.unravel_index(np.abs(covariances).argmax(), covariances.shape)
    sign = {"greater": 1, "less": -1}.get(alternative, np.sign(covariances[of_x, of_y]))
    if _rise(xs[:, of_x], sign * ys[:, of_y], selected.basis, covariates.unit) <= _SUSPECT_RISE:
        return None
    one_sided = _pvalue_beyond_the_kernel(xs[:, of_x], sign * ys[:, of_y], basis, covariates)
    n_sides = 2 if alternative == "two-sided" else 1
    return min(1.0, n_sides * covariances.size * one_sided)


def _rise(x: Array, y: Array, basis: Array, unit: Array) -> float:
    """Return the z-score for the square of x + y rising with k, beyond the columns of `basis`.

    With u the sum of the two standardised residuals, in the f eigenvectors of the kernel that is left,
    it is Σ (kᵢ − 1)(uᵢ² / mean u² − 1) / √(2 Σ (kᵢ − 1)²). Traces give it without the eigenvectors.
    """
    residual_degrees = len(basis) - basis.shape[1]
    columns = unit - basis @ (basis.T @ unit)
    pair = np.column_stack([x, y])
    pair = pair - basis @ (basis.T @ pair)
    total = np.sum(pair / np.maximum(np.linalg.norm(pair, axis=0), 1e-300), axis=1)
    trace = np.sum(columns**2)
    if trace < 1e-12 or not total.any():
        return 0.0
    columns *= np.sqrt(residual_degrees / trace)
    gram = columns @ columns.T if len(columns) <= columns.shape[1] else columns.T @ columns
    score = residual_degrees * np.sum((total @ columns) ** 2) / (total @ total) - residual_degrees
    return float(score / np.sqrt(2 * max(np.sum(gram**2) - residual_degrees, 1e-12)))


def _pvalue_beyond_the_kernel(x: Array, y: Array, basis: Array, covariates: Covariates) -> float:
    """Return the upper tail of y's t statistic in a generalised least-squares regression of x.

    The regressors are y, y's ridge fit on all the columns, and `basis`. x's covariance is I + K.
    """
    intercept = covariates.only(np.zeros(0, int)).basis
    ridge_fit = y - residual_after(intercept, covariates.unit, y)
    variables = np.column_stack([x - covariates.intercept * x.mean(), y, ridge_fit])
    # At a strength of 1 the ridge's residual is (I + K)⁻¹v, so these are the GLS cross-products.
    products = variables.T @ residual_after(basis, covariates.unit, variables, strength=1.0)
    partial = products[:2, :2] - np.outer(products[2, :2], products[2, :2]) / max(
        products[2, 2], 1e-300
    )
    residual_degrees = len(basis) - basis.shape[1] - 2
    unexplained = partial[0, 0] * partial[1, 1] - partial[0, 1] ** 2
    if residual_degrees < 1 or partial[1, 1] <= 1e-12 * (y @ y):
        return 1.0
    t_statistic = partial[0, 1] * np.sqrt(residual_degrees / max(unexplained, 1e-300))
    return float(stats.t.sf(t_statistic, residual_degrees))
