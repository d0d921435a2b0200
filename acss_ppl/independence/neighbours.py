"""Looks for dependence between neighbouring rows, which `crt` takes for dependence of x and y.

The covariance of two residuals varies more than the test allows where both hold more than their
share of the same waves along the rows. Series, trends and rows sorted by site all favour slow waves.
"""

from __future__ import annotations

import numpy as np
from scipy import fft, special

from acss_ppl.base.arrays import Array

_CLEAR_IN_X = 0.01
"""How often the warning appears where x's rows are independent, whatever y's are."""
_SEEN_IN_Y = 0.05
_LEAST_INFLATION = 0.1
"""Of the covariance's variance. It takes a level of 0.05 to 0.06."""
_FEWEST_WAVES = 2


def dependent_rows(of_x: Array, of_y: Array, basis: Array) -> tuple[str, ...]:
    """Each has a row for each row of the data. `basis` is orthonormal, and spans what z explains."""
    taken = _energy(basis).sum(axis=1)
    n, freedom = len(basis), len(basis) - basis.shape[1]
    counts = n // 2 ** np.arange(1, np.log2(max(n / _FEWEST_WAVES, 1)), dtype=int)
    # The slowest half, quarter and so on; and the fastest half, which differenced series favour.
    bands = [*(slice(count + 1) for count in counts), slice(n // 2, n)]
    bands = [band for band in bands if 1 < np.sum(1 - taken[band]) < freedom - 1]
    if not bands:
        return ()
    due = np.array([[np.sum(1 - taken[band])] for band in bands]) / freedom

    def excess(columns: Array) -> tuple[Array, Array]:
        """By band and column: the share beyond its due, and its chance among independent normal rows."""
        energy = _energy(columns - basis @ (basis.T @ columns))
        shares = np.array([energy[band].sum(axis=0) for band in bands]) / (
            energy.sum(axis=0) + 1e-300
        )
        halves = freedom * due / 2, freedom * (1 - due) / 2
        return shares - due, special.betaincc(*halves, np.minimum(shares, 1))

    (in_x, x_chances), (in_y, y_chances) = excess(of_x), excess(of_y)
    band = y_chances.min(axis=1).argmin()  # y is held fixed, so choosing by it costs nothing.
    inflation = in_x[band].max() * in_y[band].max() / (due * (1 - due))[band, 0]
    is_clear = x_chances[band].min() * of_x.shape[1] <= _CLEAR_IN_X
    if not (is_clear and y_chances.min() <= _SEEN_IN_Y and inflation >= _LEAST_INFLATION):
        return ()
    return (
        "Neighbouring rows are dependent in what z leaves of both x and y, as in a time series with "
        "serial correlation, a trend, or rows sorted by site. The test needs independent rows, and "
        "can otherwise reject although x and y are unrelated. Add to z the earlier values of x and "
        "y, the time (with smooth=) or the site; or give a PyMC model for x with that dependence.",
    )


def _energy(columns: Array) -> Array:
    """Of each cosine wave, from the slowest, in each column."""
    return fft.dct(columns, axis=0, norm="ortho") ** 2
