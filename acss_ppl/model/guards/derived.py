"""Columns that were made from the response. Held fixed, they make a right model look wrong."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pymc as pm
from pytensor.graph.traversal import ancestors
from scipy import special

from acss_ppl.base.arrays import Array
from acss_ppl.base.errors import ModelError
from acss_ppl.engine.graphs.graphs import array_of, read_by
from acss_ppl.model.reading.declaration import observed_values

_BY_CHANCE = 1e-4
"""An unrelated column may follow the response this often, and no more."""
_FEWEST_FOR_A_LINE = 8
_MOST_KNOWN = 20
_QUICK_LOOK = 64


def is_monotone_in(column: Array, response: Array, n_labels: int = 2) -> bool:
    """Whether the column never falls as the response rises, or never rises, and not by chance.

    That holds for logs, ranks, bins and thresholds, however they treat ties. `n_labels` is the
    number of categories that were put in this order to suit.
    """
    for rows in (slice(_QUICK_LOOK), slice(None)):
        own, other = column[rows].astype(float), response[rows]
        ordered = (sign * own[np.lexsort((sign * own, other))] for sign in (1, -1))
        if not any(np.all(values[1:] >= values[:-1]) for values in ordered):
            return False

    def log_orders(*parts: Array) -> float:
        counts = np.unique(np.column_stack(parts), axis=0, return_counts=True)[1]
        return float(special.gammaln(counts + 1).sum())

    # Fisher's probability of this table of counts, among those with its margins.
    margins = log_orders(column) + log_orders(response)
    log_chance = margins - log_orders(column, response) - special.gammaln(column.size + 1)
    return bool(log_chance + special.gammaln(n_labels + 1) < np.log(_BY_CHANCE))


def is_line_in(column: Array, other: Array) -> bool:
    for rows in (slice(_QUICK_LOOK), slice(None)):
        a, b = column[rows] - column[rows].mean(), other[rows] - other[rows].mean()
        size = np.linalg.norm(a) * np.linalg.norm(b)
        if not abs(a @ b) >= (1 - 1e-12) * size:
            return False
    return bool(column.size >= _FEWEST_FOR_A_LINE and size > 0)


def is_made_from(values: Array, response: Array, known: Sequence[Array], are_codes: bool) -> bool:
    """With `are_codes` the values stand for labels.

    The model's own `known` columns may follow the response too, as time does a growth curve.
    """
    if are_codes:  # Ranges of the response, as `pd.cut(y).astype(str)` makes.
        counts = np.maximum(np.bincount(values), 1)

        def by_label(column: Array) -> Array:
            return (np.bincount(values, column) / counts)[values]

        return is_monotone_in(by_label(response), response, counts.size) and not any(
            is_line_in(by_label(own), own) for own in known
        )
    with np.errstate(all="ignore"):  # Also a rate, or a change from a baseline.
        forms = (form for own in known[:_MOST_KNOWN] for form in (response / own, response - own))
        follows = is_monotone_in(values, response) or any(is_line_in(values, f) for f in forms)
    return follows and not any(is_line_in(values, own) for own in known)


def refuse_reading_the_data(model: pm.Model, name: str) -> None:
    """Of a Deterministic that is to be tested: its copies draw new latent values, and no new data."""
    read = read_by([model[name]], model.basic_RVs)
    of_the_model = set(ancestors(model.observed_RVs))
    arrays = [a for v in read if v not in of_the_model and (a := array_of(v)) is not None]
    for rv in model.observed_RVs:
        holders = (v for v in ancestors([model.rvs_to_values[rv]]) if array_of(v) is not None)
        data = observed_values(model, rv).ravel()
        if (
            rv in read
            or any(holder in read and holder.ndim for holder in holders)
            or any(a.size == data.size and is_monotone_in(a.ravel(), data) for a in arrays)
        ):
            raise ModelError(
                f"var_names names {name!r}, which reads the data of {rv.name!r}. Its copies would "
                "have new latent values but the same data, so a right model would be rejected. "
                f"Test {rv.name!r} with a statistic that takes `fitted`, or the latent variable itself."
            )
