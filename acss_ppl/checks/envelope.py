"""A band that holds whole curves: the global rank envelope of Myllymäki and others (2017)."""

from __future__ import annotations

import numpy as np
from scipy import stats

from acss_ppl.base.arrays import Array
from acss_ppl.checks.ranks import pvalues_of_all

BAND_LEVEL = 0.05


def global_envelope(curves: Array, weights: Array) -> tuple[Array, Array]:
    """Return the lower and upper edge of the hull of all curves but the most extreme 5%.

    `curves` has shape (data sets, points), and `weights` one for each data set.

    The data's curve is ranked with the copies'. It can leave the hull only by being among the
    most extreme, which for exchangeable curves has a chance of at most 5%.
    """
    from_below = stats.rankdata(curves, method="max", axis=0)
    from_above = stats.rankdata(-curves, method="max", axis=0)
    depths = np.sort(np.minimum(from_below, from_above), axis=1)
    # With few copies many curves are outermost somewhere. Those that stick out most come first,
    # and extreme rank length orders the rest.
    ordered = np.sort(curves, axis=0)
    beyond = np.maximum(np.maximum(curves - ordered[-2], ordered[1] - curves), 0)
    area = np.sum((beyond / np.maximum(ordered[-1] - ordered[0], 1e-300)) ** 2, axis=1)
    order = np.unique(np.column_stack([-area, depths]), axis=0, return_inverse=True)[1].ravel()
    inside = curves[pvalues_of_all(order.astype(float), weights, "less") > BAND_LEVEL]
    return inside.min(axis=0), inside.max(axis=0)
