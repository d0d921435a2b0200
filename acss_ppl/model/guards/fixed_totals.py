"""A conditional logit or a multinomial in Poisson form.

Poisson counts, given their total in a stratum, are multinomial, so both models have one likelihood.
But the design fixed those totals, and Poisson copies would not keep them.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
from scipy import stats

from acss_ppl.base.arrays import Array
from acss_ppl.engine.graphs.derivatives import Graph
from acss_ppl.model.families import family_of
from acss_ppl.model.guards.constant_columns import constant_columns
from acss_ppl.model.guards.exposure import rate_and_exposures
from acss_ppl.model.guards.refusal import Refusal
from acss_ppl.model.likelihood.likelihood import Likelihood
from acss_ppl.model.reading.layout import Block
from acss_ppl.model.structure.latents import grouping_of

_FALSE_ALARM_RATE = 1e-4
"""True Poisson counts have such totals less often than this, whatever their means are."""
_FEWEST_STRATA = 10
"""Fewer are a margin of a contingency table, on whose fitted effects the test conditions."""
_LEAST_SHARE_IN_STRATA = 0.9
"""Of the rows, where indicator columns name the strata: one stratum may be the reference."""


def multinomial_in_poisson_form(likelihood: Likelihood, x: Array) -> list[str]:
    """Return a reason for each Poisson variable whose totals in strata cannot be random."""
    reasons: list[str] = []
    for block, rv in zip(likelihood.layout.blocks, likelihood.graphs.random, strict=True):
        counts = x[block.span]
        if family_of(rv.owner.op).name != "Poisson" or np.ptp(counts) == 0:
            continue
        if sign := _equal_totals(likelihood, block, counts) or _totals_as_exposure(
            likelihood, block, rv, counts
        ):
            reasons.append(
                Refusal(
                    f"{block.name!r} looks like a conditional logit or a multinomial in Poisson form: "
                    f"{sign}. Poisson copies would not keep those totals, and a right model would be "
                    "rejected. Declare one row for each stratum, which needs no effects for the strata: "
                    'pm.Multinomial("y", n=totals, p=pm.math.softmax(eta, axis=-1), observed=counts), '
                    "or pm.Categorical for the one that was chosen."
                )
            )
    return reasons


def _equal_totals(likelihood: Likelihood, block: Block, counts: Array) -> str:
    """Describe strata that all have one total, or return "" if there are none."""
    for strata in _possible_strata(likelihood, block, counts):
        totals = np.bincount(strata, counts)
        if _FEWEST_STRATA <= totals.size < counts.size and np.ptp(totals) == 0:
            # A Poisson count equals t most often when its mean is t.
            chance = stats.poisson.pmf(totals[0], totals[0]) ** totals.size
            if chance < _FALSE_ALARM_RATE:
                return f"it adds up to {totals[0]:g} in each of {totals.size} strata"
    return ""


def _possible_strata(likelihood: Likelihood, block: Block, counts: Array) -> Iterator[Array]:
    """Yield the groupings of the entries that the model knows of, as codes from zero."""
    layout = likelihood.layout
    if len(block.shape) > 1:
        entries = np.arange(block.size).reshape(block.shape)
        for axis in range(len(block.shape)):  # The categories may lie along any axis.
            firsts = np.broadcast_to(entries.take([0], axis), block.shape)
            yield np.unique(firsts.ravel(), return_inverse=True)[1]
    rows = layout.row_span(block)
    for parameter in likelihood.parameters:
        # With treatment coding, the rows that use no entry are a stratum too.
        if max(parameter.shape, default=0) + 1 >= _FEWEST_STRATA:
            grouping = grouping_of(likelihood.rows, likelihood.start.size, parameter)
            if grouping is not None:
                yield np.unique(grouping.group_of_row[rows], return_inverse=True)[1]
    columns = constant_columns(likelihood)[rows]
    is_highest = columns == columns.max(axis=0)  # Bambi centres its indicators.
    has_two_values = np.all(is_highest | (columns == columns.min(axis=0)), axis=0)
    indicators = 1.0 * is_highest[:, has_two_values]
    if indicators.shape[1] + 1 >= _FEWEST_STRATA:
        totals = counts @ indicators
        indicators = indicators[:, totals == np.median(totals)]
        n_memberships = indicators.sum(axis=1)
        if n_memberships.max() == 1 and n_memberships.mean() >= _LEAST_SHARE_IN_STRATA:
            codes = indicators @ np.arange(1, indicators.shape[1] + 1)
            yield np.unique(codes, return_inverse=True)[1]


def _totals_as_exposure(likelihood: Likelihood, block: Block, rv: Graph, counts: Array) -> str:
    """Describe an exposure that is each stratum's own total, or return "" if there is none.

    The counts of all rows with the exposure t then add up to a multiple of t. Poisson counts with
    the sum s do so with a chance of about 1 / t, or 1 / √(2πs) if that is larger.
    """
    _, exposures = rate_and_exposures(likelihood, rv, block.shape, likelihood.start)
    with np.errstate(over="ignore"):
        candidates = [form.ravel() for values in exposures for form in (values, np.exp(values))]
    for exposure in candidates:
        if not np.all(exposure <= counts.sum()) or not np.allclose(exposure, np.rint(exposure)):
            continue
        levels, codes, sizes = np.unique(np.rint(exposure), return_inverse=True, return_counts=True)
        sums = np.bincount(codes, counts)[levels > 0]
        totals = levels[levels > 0]
        if sizes.min() > 1 and np.all(sums > 0) and not np.any(sums % totals):
            chances = np.minimum(1 / totals + 1 / np.sqrt(2 * np.pi * sums), 1)
            if chances.prod() * len(candidates) < _FALSE_ALARM_RATE:
                return "its exposure is its own total in each stratum"
    return ""
