"""Which of many columns to condition on: those drawn for x, and those that predict y.

`unit` is z's design matrix, of shape (n, d), with columns of unit norm that are centred if there is an
intercept. A `basis` has orthonormal columns. Sets of columns are positions in `unit`.
"""

from __future__ import annotations

import numpy as np
from scipy import linalg, special

from acss_ppl.base.arrays import Array
from acss_ppl.base.errors import quietly
from acss_ppl.independence.regression.covariates import Covariates
from acss_ppl.independence.regression.spike_slab import draw_active_set

CHANCE_SHARE = 0.85
RIDGE_STRENGTH = 3.0
"""The defaults of `count_for_y` and `residual_after`.
Both trade level for power. validation/independence_rule.py shows the designs that set them."""
_MOST_ACTIVE = 200
"""The chain's cost grows with the square of the set's size."""


def largest_active_set(degrees_of_freedom: int) -> int:
    """Return the most columns that x may draw: a third of the degrees of freedom.

    y chooses at most half of them, so a sixth is always left to test on.
    """
    return min(degrees_of_freedom // 3, _MOST_ACTIVE)


def drawn_for(
    x: Array, covariates: Covariates, rng: np.random.Generator, x_scale: float | None = None
) -> Array:
    """Return one posterior draw of the columns on which x's mean depends."""
    centred = x - covariates.intercept * x.mean()
    largest = largest_active_set(covariates.degrees_of_freedom)
    # The chain drops needless columns at once, but is slow to find several that only help together.
    start = order_of_entry(covariates.unit, centred, largest)
    return draw_active_set(
        columns=covariates.unit,
        gram=covariates.gram,
        x=centred,
        degrees_of_freedom=covariates.degrees_of_freedom,
        largest=largest,
        start=start,
        rng=rng,
        x_scale=x_scale,
    )


def count_for_y(degrees_of_freedom: int, n_columns: int, share: float = CHANCE_SHARE) -> int:
    """Return how many columns y chooses: as many as chance alone would let explain `share` of it.

    The price of a column is the part of y, and so of x's effect on y, that it absorbs by chance.
    The best of d useless columns absorb about the largest of d χ² values, out of `degrees_of_freedom` in all.
    """
    by_chance = special.ndtri((np.arange(n_columns) + 0.5) / (2 * max(n_columns, 1))) ** 2
    return min(
        int(np.sum(np.cumsum(by_chance) <= share * degrees_of_freedom)), degrees_of_freedom // 2
    )


def order_of_entry(unit: Array, values: Array, count: int) -> Array:
    """Return the first `count` columns of `unit` that least angle regression takes in, in that order."""
    from sklearn.exceptions import ConvergenceWarning
    from sklearn.linear_model import lars_path

    if not count or not unit.size or not values.any():
        return np.zeros(0, int)
    with quietly(ConvergenceWarning):
        # It passes over a column that those before it span, and says so.
        scaled = values * len(values) / np.linalg.norm(values)  # Its tolerances are absolute.
        return np.array(lars_path(unit, scaled, max_iter=count, return_path=False)[1], dtype=int)


def best_start_of(order: Array, unit: Array, values: Array) -> Array:
    """Return the first k columns of `order`, for the k that minimises n log RSS + 2k log d.

    That is Foster and George's (1994) risk inflation criterion, which admits a useless column among d
    seldom. The columns of `unit` and `values` are centred if there is an intercept.
    """
    if not order.size:
        return order
    n_rows, n_columns = unit.shape
    gains = (values @ np.linalg.qr(unit[:, order])[0]) ** 2
    shares_left = 1 - np.append(0, np.cumsum(gains)) / (values @ values)
    price = 2 * np.log(max(n_columns, 2)) * np.arange(shares_left.size)
    return order[: np.argmin(n_rows * np.log(np.maximum(shares_left, 1e-12)) + price)]


def residual_after(
    basis: Array, unit: Array, values: Array, strength: float = RIDGE_STRENGTH
) -> Array:
    """Return `values` less their projection on `basis`, and then less a ridge fit on all the columns.

    The ridge takes out part of whatever many small effects add up to. Its penalty is that of a
    signal with `strength` times the variance of the noise, spread evenly over the columns.
    """
    values = values - basis @ (basis.T @ values)
    remainders = unit - basis @ (basis.T @ unit)
    total = np.sum(remainders**2)
    if total < 1e-12 or not strength:  # The basis spans every column.
        return values
    remainders *= np.sqrt(strength * (len(basis) - basis.shape[1]) / total)
    n, d = remainders.shape
    if n <= d:
        return linalg.solve(np.eye(n) + remainders @ remainders.T, values, assume_a="pos")
    return values - remainders @ linalg.solve(
        np.eye(d) + remainders.T @ remainders, remainders.T @ values, assume_a="pos"
    )
