"""Ranks of a statistic among the copies."""

from __future__ import annotations

import numpy as np

from acss_ppl.arrays import Array

ALTERNATIVES = ("two-sided", "greater", "less")


def weights_of(log_weights: Array) -> Array:
    """Normalised weights of the data, which come first with log weight zero, and of the copies."""
    everything = np.concatenate([[0.0], log_weights])
    weights = np.exp(everything - everything.max())
    return weights / weights.sum()


def effective_size(weights: Array) -> float:
    return float(1 / np.sum(weights**2))


def pvalues_of_all(values: Array, weights: Array, alternative: str) -> Array:
    """For each data set, the weight of those at least as extreme, itself included."""
    if alternative == "two-sided":
        sides = (pvalues_of_all(values, weights, side) for side in ("greater", "less"))
        return np.minimum(2 * np.minimum(*sides), 1.0)
    signed = -values if alternative == "greater" else values
    order = np.argsort(signed)
    # Values that differ only by rounding are ties, and a tie counts as extreme.
    tolerance = 1e-12 * np.maximum(np.abs(values), np.median(np.abs(values)))
    reach = np.searchsorted(signed[order], signed + tolerance, side="right")
    # Counting in units of the largest weight keeps equal weights exact, so that 25 / 500 is 0.05.
    totals = np.cumsum(weights[order] / weights.max())
    return totals[reach - 1] / totals[-1]


def pvalue(values: Array, weights: Array, alternative: str) -> float:
    """The p-value of `values[0]`."""
    return float(pvalues_of_all(values, weights, alternative)[0])


def monte_carlo_error(p: float, weights: Array, alternative: str) -> float:
    sides = 2 if alternative == "two-sided" else 1
    return float(sides * np.sqrt(p / sides * (1 - p / sides) / effective_size(weights)))


def is_constant(values: Array) -> bool:
    """Up to rounding."""
    return bool(np.ptp(values) <= 1e-12 * np.abs(values).max())


def distances(values: Array, alternative: str) -> Array:
    """How far each value lies towards the alternative, in robust standard deviations."""
    low, centre, high = np.quantile(values, [0.05, 0.5, 0.95])
    if is_constant(values):
        return np.zeros(values.size)
    scale = values.std() if is_constant(np.array([low, high])) else (high - low) / 3.29
    signed = (values - centre) / scale
    return {"greater": signed, "less": -signed, "two-sided": np.abs(signed)}[alternative]


def joint_pvalue(columns: list[Array], weights: Array, alternatives: list[str]) -> float:
    """Rank the data's smallest p-value among the copies'. Every row is treated alike, so this is exact.

    Several rows reach the smallest possible p-value; the distance of the statistic breaks such ties.
    """
    pairs = list(zip(columns, alternatives, strict=True))
    smallest = np.min([pvalues_of_all(values, weights, side) for values, side in pairs], axis=0)
    farthest = np.max([distances(values, side) for values, side in pairs], axis=0)
    is_tied = np.isclose(smallest, smallest[0], rtol=1e-9, atol=0)
    as_extreme = np.where(is_tied, farthest >= farthest[0] - 1e-9, smallest < smallest[0])
    return pvalue(as_extreme.astype(float), weights, "greater")
