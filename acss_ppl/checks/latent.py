"""A latent level as a subject of the battery. Nothing here depends on its mean or spread."""

from __future__ import annotations

from dataclasses import replace
from typing import cast

import numpy as np

from acss_ppl.base.arrays import Array
from acss_ppl.checks.context import Context
from acss_ppl.checks.given import Grouping, are_one_grouping
from acss_ppl.checks.residuals import ResponseResiduals
from acss_ppl.checks.response import CheckedResponse, standardise
from acss_ppl.model.residuals.arrays import ResidualArrays
from acss_ppl.model.structure.kinds import Family
from acss_ppl.model.structure.levels import LatentVariable

_FEWEST_ENTRIES = 4
"""With fewer, all standardised values have much the same shape."""


def tested_levels(context: Context, stack: ResidualArrays) -> dict[str, ResponseResiduals]:
    """By name: the data's residuals, then each copy's."""
    return {
        level.name: _evidence(level, stack, context)
        for level in context.levels
        if level.name in stack.levels and len(level.labels) >= _FEWEST_ENTRIES
    }


def _evidence(level: LatentVariable, stack: ResidualArrays, context: Context) -> ResponseResiduals:
    size = len(level.labels)
    own = {name: np.asarray(values, float) for name, values in level.covariates.items()}
    in_the_mean = _within_groups(level, dict(enumerate(context.model_covariates.T)))
    covariates = own | _within_groups(level, context.model_columns)
    covariates |= _within_groups(level, context.columns.covariates or {})
    covariates |= context.columns.of_levels.get(level.name, {})
    # The indicator of a single entry is no covariate, only that entry again.
    fitted = [v for v in (*own.values(), *in_the_mean.values()) if np.count_nonzero(v) > 1]
    subject = CheckedResponse(
        name=level.name,
        family=Family("latent", covariance=level.covariance),
        span=slice(None),
        fitted=np.zeros(size),
        scale=np.ones(size),
        fit_varies=False,
        known=np.column_stack([np.zeros((size, 0)), *fitted]),
        covariates=covariates,
        label_of=level.labels.__getitem__,
        unit="",
        groupings=_coarser(level, context),
        times=np.arange(size) if level.is_series else None,
        has_fitted_effects=True,
    )
    z = standardise(np.asarray(stack.levels[level.name], float))
    if stack.summary is not None and level.covariance is None:
        z = standardise(z / _spreads(z))
    return ResponseResiduals(subject, ResidualArrays(z, z, summary=stack.summary))


def _spreads(residuals: Array) -> Array:
    """Of each entry, since a refit shrinks small groups more. The data count as any copy does."""
    spread = np.abs(residuals - np.median(residuals, axis=0)).mean(axis=0) * np.sqrt(np.pi / 2)
    # Each entry's own spread is noisy, so it counts only as far as the spreads differ beyond that noise.
    noise = (np.pi / 2 - 1) / len(residuals) * np.mean(spread**2)
    trust = max(0.0, 1 - noise / max(spread.var(), 1e-300))
    return np.maximum(trust * spread + (1 - trust) * spread.mean(), 1e-300)


def _within_groups(level: LatentVariable, columns: dict) -> dict:
    """Those columns that are constant within each group, with one value a group."""
    if level.group_of_entry is None:
        return {}
    used = level.group_of_entry >= 0
    codes = level.group_of_entry[used]
    found = {}
    for name, column in columns.items() if codes.size else ():
        values = np.full(len(level.labels), column[used].mean())
        values[codes] = column[used]
        if np.allclose(values[codes], column[used], rtol=1e-12, atol=0):
            found[name] = values
    return found


def _coarser(level: LatentVariable, context: Context) -> tuple[Grouping, ...]:
    """The user's groupings that hold whole groups of this level, as districts hold schools."""
    given = {k: each.codes for k, each in enumerate(context.columns.groupings)}
    found = []
    for k, values in _within_groups(level, given).items():
        grouping, codes = context.columns.groupings[k], values.astype(int)
        is_modelled = any(
            are_one_grouping(grouping.codes, v.group_of_entry) for v in context.levels
        )
        if not is_modelled and 1 < np.unique(codes).size < codes.size:
            is_used = np.isin(np.arange(codes.size), cast(Array, level.group_of_entry))
            found.append(replace(grouping, codes=np.where(is_used, codes, -1)))
    return tuple(found)
