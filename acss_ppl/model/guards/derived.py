"""Columns that were made from the response. Held fixed, they make a right model look wrong."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pandas as pd
import pymc as pm
from pytensor.graph.traversal import ancestors
from scipy import special

from acss_ppl.base.arrays import Array
from acss_ppl.base.errors import ModelError
from acss_ppl.engine.graphs.graphs import array_of, read_by
from acss_ppl.model.reading.declaration import observed_values

_BY_CHANCE = 1e-4
"""An unrelated column may follow the response this often, and no more."""
_MIN_ROWS_FOR_A_LINE = 8
"""Fewer rows of rounded values could lie on a line by chance."""
_PERFECT_CORRELATION = 1 - 1e-12
"""An exact line has a correlation of one, but for round-off."""
_MAX_KNOWN_COLUMNS = 20
"""Only so many of the model's columns are tried as denominators and as baselines."""
_QUICK_LOOK = 64
"""So many rows are examined first, which clears nearly every column cheaply."""


def is_monotone_in(column: Array, response: Array, n_labels: int = 2) -> bool:
    """Return whether the column never falls as the response rises, or never rises, and not by chance.

    That holds for logs, ranks, bins and thresholds, however they treat ties. `n_labels` is the number
    of categories that were put in this order to suit; the chance is multiplied by their n_labels! orders.
    """
    for rows in (slice(_QUICK_LOOK), slice(None)):
        values = column[rows].astype(float)
        if not (_never_falls(values, response[rows]) or _never_falls(-values, response[rows])):
            return False

    # Fisher's probability of this table of counts nᵢⱼ, given its margins: Π nᵢ! Π nⱼ! / (n! Π nᵢⱼ!).
    margins = _log_factorials_of_counts(column) + _log_factorials_of_counts(response)
    joint = _log_factorials_of_counts(column, response)
    log_chance = margins - joint - special.gammaln(column.size + 1)
    return bool(log_chance + special.gammaln(n_labels + 1) < np.log(_BY_CHANCE))


def _never_falls(values: Array, response: Array) -> bool:
    """Return whether `values` can be in rising order when the rows are sorted by the response."""
    ordered = values[np.lexsort((values, response))]
    return bool(np.all(ordered[1:] >= ordered[:-1]))


def _log_factorials_of_counts(*columns: Array) -> float:
    """Return Σ log nₖ!, where nₖ counts the k-th distinct row of these columns."""
    _, counts = np.unique(np.column_stack(columns), axis=0, return_counts=True)
    return float(special.gammaln(counts + 1).sum())


def is_line_in(column: Array, other: Array, least: float = _PERFECT_CORRELATION) -> bool:
    """Return whether one column is exactly a + b × the other, and neither is constant."""
    for rows in (slice(_QUICK_LOOK), slice(None)):
        centred = column[rows] - column[rows].mean()
        other_centred = other[rows] - other[rows].mean()
        norms = np.linalg.norm(centred) * np.linalg.norm(other_centred)
        if not abs(centred @ other_centred) >= least * norms:
            return False
    return bool(column.size >= _MIN_ROWS_FOR_A_LINE and norms > 0)


def is_made_from(values: Array, response: Array, known: Sequence[Array], are_codes: bool) -> bool:
    """Return whether a column was computed from the response. With `are_codes` it holds labels' codes.

    That is so if it is monotone in the response, or is its ratio to, or its difference from, one of the
    model's `known` columns. A column that one of those explains is innocent: they may follow the response
    too, as time does a growth curve.
    """
    if are_codes:
        return _are_ranges_of(values, response, known)
    with np.errstate(all="ignore"):
        rates_and_changes = (
            form
            for column in known[:_MAX_KNOWN_COLUMNS]
            for form in (response / column, response - column)
        )
        follows = is_monotone_in(values, response) or any(
            is_line_in(values, form) for form in rates_and_changes
        )
    return follows and not any(is_line_in(values, column) for column in known)


def _are_ranges_of(codes: Array, response: Array, known: Sequence[Array]) -> bool:
    """Return whether labels stand for ranges of the response, as those of `pd.cut(y).astype(str)` do."""
    counts = np.maximum(np.bincount(codes), 1)

    def mean_by_label(column: Array) -> Array:
        return (np.bincount(codes, column) / counts)[codes]

    if not is_monotone_in(mean_by_label(response), response, counts.size):
        return False
    return not any(is_line_in(mean_by_label(column), column) for column in known)


def is_a_group_summary(values: Array, response: Array, known: Sequence[Array]) -> bool:
    """Tell whether a column holds the response's mean, median, sum or spread in groups of rows.

    The groups are the rows that share a value of the column, so they need not be known.
    """
    distinct, codes = np.unique(values, return_inverse=True)
    if not 1 < distinct.size < values.size or any(
        is_line_in(values, known_column) for known_column in known
    ):
        return False
    by_group = pd.Series(response).groupby(codes)
    for summary in (by_group.mean, by_group.median, by_group.sum, by_group.std):
        of_groups = summary().fillna(0).to_numpy()
        # Any two points lie on a line, and three may by chance where all are whole numbers.
        if distinct.size > 3 and is_line_in(of_groups[codes], values):
            return True
        if np.allclose(of_groups, distinct, rtol=1e-9, atol=0) and np.any(distinct % 1):
            return True
    return False


def refuse_reading_the_data(model: pm.Model, name: str) -> None:
    """Raise if the Deterministic `name`, which is to be tested, reads the observed data.

    Its copies draw new latent values, but no new data.
    """
    read = read_by([model[name]], model.basic_RVs)
    of_the_model = set(ancestors(model.observed_RVs))
    arrays = [a for v in read if v not in of_the_model and (a := array_of(v)) is not None]
    for rv in model.observed_RVs:
        holders = (v for v in ancestors([model.rvs_to_values[rv]]) if array_of(v) is not None)
        data = observed_values(model, rv).ravel()
        reads_directly = rv in read or any(holder in read and holder.ndim for holder in holders)
        same_size = (array.ravel() for array in arrays if array.size == data.size)
        if reads_directly or any(is_monotone_in(array, data) for array in same_size):
            raise ModelError(
                f"var_names names {name!r}, which reads the data of {rv.name!r}. Its copies would "
                "have new latent values but the same data, so a right model would be rejected. "
                f"Test {rv.name!r} with a statistic that takes `fitted`, or the latent variable itself."
            )
