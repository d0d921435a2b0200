"""The package's one spline basis: cubic B-splines with knots at a variable's quantiles.

With k distinct knots, the two ends included, there are k + 2 basis functions. They are positive,
sum to one, and span the piecewise cubics with two continuous derivatives (de Boor, A Practical
Guide to Splines).
"""

from __future__ import annotations

import numpy as np
from scipy.interpolate import BSpline

from acss_ppl.base.arrays import Array

DEGREE = 3


def quantile_knots(values: Array, n_knots: int) -> Array:
    """Return `n_knots` evenly spaced quantiles, from the minimum to the maximum.

    Quantiles that coincide count once, so tied values can give fewer knots.
    """
    return np.unique(np.quantile(values, np.linspace(0, 1, n_knots)))


def cubic_basis(values: Array, knots: Array) -> Array:
    """Evaluate the B-splines at `values`, of shape (n,), and return shape (n, len(knots) + 2).

    `knots` must increase strictly. Beyond the two ends each spline keeps its value at the end.
    """
    clamped_knots = np.pad(knots, DEGREE, mode="edge")
    inside = np.clip(values, knots[0], knots[-1])
    return BSpline.design_matrix(inside, clamped_knots, DEGREE).toarray()


def cubic_derivative(values: Array, knots: Array, coefficients: Array) -> Array:
    """Return the derivative of `cubic_basis(values, knots) @ coefficients`, for values between the ends."""
    return BSpline(np.pad(knots, DEGREE, mode="edge"), coefficients, DEGREE)(values, nu=1)
