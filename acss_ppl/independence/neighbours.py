"""Looks for dependence between neighbouring rows, which `crt` takes for dependence of x and y.

The covariance of two residuals varies more than the test allows where both hold more than their
share of the same waves along the rows. Series, trends and rows sorted by site all favour slow waves.
"""

from __future__ import annotations

import numpy as np
from scipy import fft, ndimage, special

from acss_ppl.base.arrays import Array

_CLEAR_IN_X = 0.01
"""How often dependence is found where x's rows are independent, whatever y's are."""
_SEEN_IN_Y = 0.05
_PEAK_IN_Y = 0.005
"""How often independent rows have a wave that stands out."""
_LEAST_INFLATION = 0.1
"""Of the covariance's variance. It takes a level of 0.05 to 0.06."""
_FEWEST_WAVES = 2
_MOST_REVERSALS = 0.03
"""The share of a sorted column's steps that may go the other way. A noisy trend has far more."""


def is_sorted(columns: Array) -> bool:
    """Whether the rows are sorted by one numeric column, or each category's rows are together.

    Rows that are sorted within each of a few groups count too.
    """
    steps = np.diff(columns, axis=0)
    n_changes = np.count_nonzero(steps.any(axis=1))
    # k indicators stand for k + 1 categories, which change k times if each one's rows are together.
    if columns.shape[1] > 1:
        return bool(n_changes <= columns.shape[1])
    n_reversals = min(np.sum(steps > 0), np.sum(steps < 0))
    return bool(n_reversals <= _MOST_REVERSALS * n_changes)


def dependent_rows(of_x: Array, of_y: Array, basis: Array) -> bool:
    """Return whether x's and y's residuals share enough of one band of waves to mislead the test.

    Each has a row for each row of the data. `basis` is orthonormal, and spans what z explains.
    """
    # For each wave, the share of it that z explains. The rest is its degrees of freedom in a residual.
    explained = _energy(basis).sum(axis=1)
    n = len(basis)
    residual_degrees = n - basis.shape[1]
    counts = n // 2 ** np.arange(1, np.log2(max(n / _FEWEST_WAVES, 1)), dtype=int)
    # The slowest half, quarter and so on; and the fastest half, which differenced series favour.
    waves = np.arange(n)
    bands = [*(waves <= count for count in counts), waves >= n // 2, _peaks(of_y, basis)]
    bands = [band for band in bands if 1 < np.sum(1 - explained[band]) < residual_degrees - 1]
    if not bands:
        return False
    expected_shares = np.array([[np.sum(1 - explained[band])] for band in bands]) / residual_degrees

    def excess(columns: Array) -> tuple[Array, Array]:
        """Return, by band and column, the share beyond the expected one, and its p-value for normal rows."""
        energy = _energy(columns - basis @ (basis.T @ columns))
        shares = np.array([energy[band].sum(axis=0) for band in bands]) / (
            energy.sum(axis=0) + 1e-300
        )
        # A share of a sum of squared normals has a beta distribution.
        shapes = (
            residual_degrees * expected_shares / 2,
            residual_degrees * (1 - expected_shares) / 2,
        )
        return shares - expected_shares, special.betaincc(*shapes, np.minimum(shares, 1))

    in_x, x_chances = excess(of_x)
    in_y, y_chances = excess(of_y)
    band = y_chances.min(axis=1).argmin()  # y is held fixed, so choosing by it costs nothing.
    inflation = (
        in_x[band].max() * in_y[band].max() / (expected_shares * (1 - expected_shares))[band, 0]
    )
    # Bonferroni's correction, over the columns of x.
    is_clear = x_chances[band].min() * of_x.shape[1] <= _CLEAR_IN_X
    return bool(is_clear and y_chances.min() <= _SEEN_IN_Y and inflation >= _LEAST_INFLATION)


def _peaks(of_y: Array, basis: Array) -> Array:
    """Mark the waves that stand out in y, as a season's do, and their neighbours."""
    energy = _energy(of_y - basis @ (basis.T @ of_y))
    threshold = special.chdtri(1, _PEAK_IN_Y / energy.size)
    return ndimage.binary_dilation(np.any(energy > threshold * energy.mean(axis=0), axis=1))


def _energy(columns: Array) -> Array:
    """Return each column's squared cosine coefficients, from the slowest wave to the fastest."""
    return fft.dct(columns, axis=0, norm="ortho") ** 2
