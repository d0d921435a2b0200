"""The battery on a latent level. No statistic here depends on the residuals' mean or spread."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy import special

from acss_ppl.arrays import Array
from acss_ppl.likelihood.layout import Block, Layout
from acss_ppl.likelihood.marginals import gaussian_marginals
from acss_ppl.statistics.battery import BUILT_IN, BuiltIn
from acss_ppl.statistics.context import Context, Evidence
from acss_ppl.statistics.levels import Level

_FEWEST_ENTRIES = 4
"""With fewer, all standardised values have much the same shape."""


def shapiro_wilk_weights(n: int) -> Array:
    """Royston's (1992) approximation: normal quantiles, with the outer two pairs corrected."""
    quantiles = special.ndtri((np.arange(1, n + 1) - 0.375) / (n + 0.25))
    weights = quantiles / np.linalg.norm(quantiles)
    corrections = [
        [-2.706056, 4.434685, -2.071190, -0.147981, 0.221157, 0],
        [-3.582633, 5.682633, -1.752461, -0.293762, 0.042981, 0],
    ][: 1 + (n > 5)]
    for k, polynomial in enumerate(corrections):
        weights[-1 - k] += np.polyval(polynomial, n**-0.5)
        weights[k] = -weights[-1 - k]
    inner = slice(len(corrections), -len(corrections))
    left = 1 - 2 * np.sum(weights[: len(corrections)] ** 2)
    weights[inner] *= np.sqrt(left / np.sum(weights[inner] ** 2))
    return weights


def _shapiro_wilk(evidence: Evidence) -> Array:
    z = np.sort(evidence.standardised, axis=1)
    return 1 - (z @ shapiro_wilk_weights(z.shape[1])) ** 2 / z.shape[1]


def level_statistics(level: Level, context: Context) -> dict[str, tuple[BuiltIn, Array]]:
    """By label: the statistic, and its values on the data and the copies."""
    if level.residuals is None or len(level.labels) < _FEWEST_ENTRIES:
        return {}
    size = len(level.labels)
    own = np.array(list(level.covariates.values()), float).reshape(-1, size).T
    fitted = np.hstack([own, _within_groups(level, context.model_covariates)])
    given = context.model_covariates[:, :0] if context.covariates is None else context.covariates
    columns = np.hstack([fitted, _within_groups(level, given)])
    setting = Context(
        Layout((Block(level.name, (size,)),)),
        gaussian_marginals(np.zeros(size), np.ones(size)),
        fitted,
        columns,
    )
    evidence = Evidence(setting, Evidence(setting, level.residuals).standardised)
    names = ["tails", "skew", "outliers"]
    names += ["trend", "unequal_variance"] * bool(columns.size)
    names += ["autocorrelation"] * level.is_series
    chosen = {name: BUILT_IN[name] for name in names}
    chosen["distribution"] = replace(BUILT_IN["distribution"], compute=_shapiro_wilk)
    return {
        f"{level.name}: {name}": (entry, entry.compute(evidence)) for name, entry in chosen.items()
    }


def _within_groups(level: Level, columns: Array) -> Array:
    """Those columns that are constant within each group, one row a group."""
    out = np.zeros((len(level.labels), columns.shape[1]))
    if level.group_of_entry is None:
        return out[:, :0]
    used = level.group_of_entry >= 0
    out[:] = columns[used].mean(axis=0)
    out[level.group_of_entry[used]] = columns[used]
    return out[:, (out[level.group_of_entry[used]] == columns[used]).all(axis=0)]
