"""Takes from a statistic what a data set's own estimates predict of it, as conditioning on them would.

The data and every copy are treated alike, so ranks stay exact. Each estimated term is shrunk towards
nothing, since its error would be noise that differs from seed to seed.
"""

from __future__ import annotations

import numpy as np

from acss_ppl.base.arrays import Array

_DOUBT = 4.0
"""A term is dropped if its square is under so many times its variance, and shrunk if it is just above."""
_SETS_A_SLOPE = 4
"""The data sets that are needed for each linear regressor."""
_SETS_A_PRODUCT = 10
"""The same for every regressor, if products of the summaries are to be among them."""
_FIXED_BELOW = 1e-3
"""A statistic is fixed by the summaries if they leave less than this share of its variance."""
_MOST_RESCALING = 2.0
"""More would blow up what the fit nearly absorbs."""


def residualized(values: Array, summary: Array | None, rescales: bool) -> Array:
    """Return each column of `values` less its regression on `summary`, which leaves its mean as it is.

    If it `rescales`, a like regression of the size divides what is left. Copies that are conditioned on
    the fit have no need of that. Both arrays have a row for each data set. Where there is nothing to
    regress on, `values` itself is returned, and not a copy.
    """
    if summary is None or values.size == 0:
        return values
    terms, n_slopes = _terms(summary)
    if n_slopes == 0:
        return values
    centre = _winsorized(values).mean(axis=0)
    left = values - centre - _prediction(terms, _winsorized(values) - centre)
    is_fixed = _winsorized(left).var(axis=0) < _FIXED_BELOW * _winsorized(values).var(axis=0)
    if is_fixed.any():
        left[:, is_fixed] -= _beyond_the_clipping(values[:, is_fixed], summary)
    if not rescales:
        return centre + left
    sizes = np.abs(_winsorized(left))
    relative = sizes / np.maximum(sizes.mean(axis=0), 1e-300) - 1
    scale = 1 + _prediction(terms[:, :n_slopes], relative)
    return centre + left / scale.clip(1 / _MOST_RESCALING, _MOST_RESCALING)


def _beyond_the_clipping(values: Array, summary: Array) -> Array:
    """Return what the summaries' extremes, which were clipped, predict of values that the summaries fix.

    Left in, that part would make the two most extreme data sets seem to lie far from all the rest.
    """
    clipped = _winsorized(summary)
    is_used = _is_a_regressor(clipped)
    centred = (clipped - clipped.mean(axis=0))[:, is_used]
    scales = centred.std(axis=0)
    slopes = np.linalg.lstsq(centred / scales, _winsorized(values))[0]
    return (summary - clipped)[:, is_used] / scales @ slopes


def _is_a_regressor(summary: Array) -> Array:
    """Mark the summaries that vary, as many as can be fitted. The first are the most telling."""
    varies = summary.std(axis=0) > 1e-9 * np.abs(summary).max(axis=0, initial=0)
    return varies & (varies.cumsum() < len(summary) // _SETS_A_SLOPE)


def standardized(parts: Array, is_signed: Array | bool) -> Array:
    """Give the columns like centres and spreads, so that the largest part is also the most surprising.

    Fitted effects shrink the residuals, and bias some parts much more than others. Signed parts are
    centred at zero, and the rest at their common mean.
    """
    count = len(parts)
    varies = np.ptp(parts, axis=0) > 0
    if count < 2 * _SETS_A_SLOPE or not varies.any():
        return parts
    winsorized = _winsorized(parts)
    centre = winsorized.mean(axis=0)
    spread = winsorized.std(axis=0)
    is_unsigned = varies & ~np.broadcast_to(is_signed, varies.shape)
    wanted = is_unsigned * (centre[is_unsigned].mean() if is_unsigned.any() else 0.0)
    bias = _shrunk(centre - wanted, spread**2 / count) * varies
    typical = np.median(spread[varies])
    excess = _shrunk(np.log(np.maximum(spread / max(typical, 1e-300), 1e-300)), 1 / (2 * count))
    factor = np.exp((excess[varies].max() - excess).clip(max=np.log(_MOST_RESCALING)))
    return wanted + (parts - bias - wanted) * np.where(varies, factor, 1.0)


def as_observed(values: Array, observed: Array | float) -> Array:
    """Shift the values so that the data, in the first row, show their own value. No rank changes."""
    return values - values[0] + observed


def _winsorized(values: Array) -> Array:
    """Draw each column's extremes in to the next values, so that gross misfit bends no fit."""
    if len(values) < 2 * _SETS_A_SLOPE:
        return values
    ordered = np.partition(values, [1, -2], axis=0)
    return values.clip(ordered[1], ordered[-2])


def _shrunk(terms: Array, variance: Array | float) -> Array:
    """Shrink estimates t of known `variance` v towards zero: t · max(0, 1 − (c v / max(t², v))²).

    Here c is `_DOUBT`. Clear estimates are nearly unchanged, and those within their noise vanish.
    """
    return terms * np.maximum(
        0, 1 - (_DOUBT * variance / np.maximum(terms**2, variance + 1e-300)) ** 2
    )


def _prediction(terms: Array, centred: Array) -> Array:
    """Regress each column of `centred` on the orthonormal `terms`; return the fit, coefficients shrunk."""
    coefficients = terms.T @ centred
    left = np.sum((centred - terms @ coefficients) ** 2, axis=0)
    return terms @ _shrunk(coefficients, left / (len(terms) - terms.shape[1] - 1))


def _terms(summary: Array) -> tuple[Array, int]:
    """Return orthonormal regressors, and how many of them are linear.

    There is one for each summary, and then one for as many of their products as can be fitted.
    """
    count = len(summary)
    winsorized = _winsorized(summary)
    varies = _is_a_regressor(winsorized)
    if (size := int(varies.sum())) == 0:
        return summary[:, :0], 0
    winsorized = winsorized[:, varies] - winsorized[:, varies].mean(axis=0)
    slopes = _orthonormal(winsorized)
    # All the products if there are enough data sets, or else only the squares.
    for first, second in (np.triu_indices(size), np.diag_indices(size)):
        if _SETS_A_PRODUCT * (size + first.size) <= count:
            products = winsorized[:, first] * winsorized[:, second]
            products = products - products.mean(axis=0) - slopes @ (slopes.T @ products)
            return np.hstack([slopes, _orthonormal(products)]), size
    return slopes, size


def _orthonormal(columns: Array) -> Array:
    """Return the nearest orthonormal columns (Löwdin), so that what follows one has one large term."""
    columns = columns / np.maximum(np.linalg.norm(columns, axis=0), 1e-300)
    left, sizes, right = np.linalg.svd(columns, full_matrices=False)
    return left[:, sizes > 1e-6] @ right[sizes > 1e-6]
