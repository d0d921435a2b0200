"""Signs in the data that a model is not the likelihood that it appears to be. Each would bias a p-value."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from pymc.distributions.censored import CensoredRV
from pymc.distributions.custom import CustomDistRV, CustomSymbolicDistRV

from acss_ppl.base.arrays import Array
from acss_ppl.base.errors import NoVerdict, listed
from acss_ppl.engine.graphs.derivatives import Graph
from acss_ppl.engine.graphs.graphs import array_of, read_by
from acss_ppl.model.guards.constant_columns import constant_columns
from acss_ppl.model.guards.derived import is_line_in
from acss_ppl.model.guards.guards import are_whole
from acss_ppl.model.guards.refusal import Refusal
from acss_ppl.model.likelihood.likelihood import Likelihood
from acss_ppl.model.reading.censoring import follows_the_data
from acss_ppl.model.reading.declaration import CENSORING_FORM
from acss_ppl.model.reading.support import Support

_LONGEST_LAG = 12
"""A year of monthly data."""
_MIN_OVERLAP = 20
"""A lag is tried only if it leaves this many rows to compare."""
_MIN_UNUSUAL_VALUES = 10
"""So many of those rows must differ from their median. A nearly constant series matches too easily."""
_MIN_SHARE_LAGGED = 0.5
"""In a panel with two or more rows for each unit, at least this share repeat the row before."""
_MAX_SHARE_CURRENT = 0.25
"""A column that equals the same row's response more often may match the lag only because both persist."""
_FEWEST_TO_MATCH = 6
"""The values needed apart from the commonest one. Fewer could equal a predictor's by chance."""
_PERFECT_CORRELATION = 1 - 1e-12
"""A shifted and scaled copy of the data has a correlation of one with them, but for round-off."""
_OFTEN_PASSED = 0.1
"""A bound is binding if more than this share of another model's data sets pass it."""
_MAX_SHARE_DISTINCT = 0.9
"""Whole numbers with fewer distinct values than this share have ties, as counts do."""
_FEWEST_IN_A_PANEL = 20
"""So many distinct values that a covariate repeats one row later are no coincidence."""
_DIGITS_OF_A_MEASUREMENT = 7
"""Two data sets may share values with fewer digits, because both were rounded."""


def made_from_the_response(likelihood: Likelihood, x: Array) -> list[str]:
    """Return a reason for each constant of the model that holds the tested data. It needs no fit."""
    reasons = lag_as_covariate(constant_columns(likelihood), x, likelihood.layout.names)
    graphs = likelihood.graphs
    for block, rv in zip(likelihood.layout.blocks, graphs.random, strict=True):
        values = x[block.span]
        # Counts may equal their trials, and times their limits, by chance.
        is_certain = not (block.is_discrete or isinstance(rv.owner.op, CensoredRV))
        # Both withhold the verdict. A `Refusal` is also raised, if the data are the user's own.
        reason = Refusal if is_certain else NoVerdict
        if _is_among_the_constants([graphs.rows, graphs.held], values):
            reasons.append(
                reason(
                    f"A predictor holds the data of {block.name!r}. It would stay fixed while the copies "
                    "change, so a p-value would be wrong. Use the observed variable itself, or its "
                    f"pm.Data, as the predictor; or leave {block.name!r} out of var_names."
                )
            )
        for name, potential in graphs.each_potential.items():
            if _is_among_the_constants([potential], values) or _holds_rows_of(potential, values):
                reasons.append(
                    reason(
                        f"The Potential {name!r} holds data of {block.name!r}, so it is part of their "
                        "likelihood. It would stay fixed while the copies change, so a p-value would be "
                        "wrong. Declare the whole density with pm.CustomDist(logp=..., observed=...), "
                        f"or censored rows as {CENSORING_FORM}."
                    )
                )
    return reasons


def lag_as_covariate(covariates: Array, x: Array, names: Sequence[str]) -> list[str]:
    """Return a refusal if one of the columns repeats earlier values of the response."""
    if not predicts_itself(covariates, x):
        return []
    return [
        Refusal(
            f"A covariate repeats earlier values of {listed(names)}. It would stay fixed while the "
            "copies change, so a p-value would be wrong. Write the dependence with pm.AR or a "
            "pm.CustomDist; in Stan, index the response itself, as in y[n - 1]."
        )
    ]


def suspicions(likelihood: Likelihood, x: Array, support: Support, draws: Array) -> list[str]:
    """Return the reasons for no verdict that the support and the draws at the fit give."""
    reasons: list[str] = []
    # With `stand_ins` the limits were drawn anew. A row of `atoms` has a point mass for each entry.
    if not likelihood.stand_ins and any(follows_the_data(limits, x) for limits in support.atoms):
        reasons.append(
            NoVerdict(
                f"The censoring limits of {listed(likelihood.layout.names)} seem to be made from the "
                "data: only the censored rows have limits of their own. They would stay fixed while the "
                "copies change, so a p-value would be wrong. Give every row the limit that it was "
                "under, or declare the censoring: with pm.Censored, or in Stan with _lccdf."
            )
        )
    reasons += bounds_from_the_data(likelihood, support, x)
    for block, rv in zip(likelihood.layout.blocks, likelihood.graphs.random, strict=True):
        is_users_own = isinstance(rv.owner.op, CustomDistRV | CustomSymbolicDistRV)
        is_continuous = not (block.is_discrete or are_whole(draws[:4, block.span]))
        # A simulator of fractions shows that the type is meant.
        is_in_doubt = is_users_own and is_continuous and not likelihood.simulator.exists
        if is_in_doubt and are_counts(x[block.span]):
            reasons.append(
                NoVerdict(
                    f"{block.name!r} is declared as continuous, but holds whole numbers with ties. If "
                    'they are counts, give pm.CustomDist dtype="int64". If they were rounded, give it '
                    "a random= or a dist= function."
                )
            )
    return reasons


def bounds_from_the_data(
    likelihood: Likelihood, support: Support, x: Array, others: Array | None = None
) -> list[str]:
    """Return a reason for each fixed bound that seems to be made from the least or the largest value.

    `others` are another model's data sets. A bound that they often pass needs less to be suspected.
    """
    if likelihood.irregularity is not None and likelihood.irregularity.kind == "support":
        return []
    reasons: list[str] = []
    for block in likelihood.layout.blocks:
        span = block.span
        # The sign turns an upper bound into a lower one.
        for sign, bounds, side in ((1, support.lower, "least"), (-1, support.upper, "largest")):
            bound = np.max(sign * bounds[span])
            # Bounds at 0 and ±1 are natural ones, and one that differs by row is no extreme of the
            # data.
            if not np.isfinite(bound) or abs(bound) in (0, 1) or np.ptp(bounds[span]):
                continue
            signed_others = None if others is None else sign * others[:, span]
            is_suspect = _is_made_from_the_least(bound, sign * x[span], signed_others)
            if is_suspect and not support.is_atom(x)[span].any():
                reasons.append(
                    NoVerdict(
                        f"A bound of {block.name!r}, {sign * bound:.4g}, seems to be made from its {side} "
                        "value. It would stay fixed while the copies change, so a p-value would be wrong. "
                        "Make the bound a parameter, or give one that was known beforehand."
                    )
                )
    return reasons


def _is_made_from_the_least(bound: float, values: Array, others: Array | None) -> bool:
    """Return whether a lower bound is no round number, and just one value lies on it.

    If the `others` often pass the bound, it is enough that it is not round, or that any value lies on it.
    """
    least = values.min()
    if others is not None and np.mean(others.min(axis=1) < bound) > _OFTEN_PASSED:
        return bool(least == bound or not _is_round(bound))
    return bool(least == bound and not _is_round(bound) and np.sum(values == least) == 1)


def _is_round(number: float) -> bool:
    """Return whether a number has at most three significant digits, as one that was typed has."""
    return bool(np.isclose(number, float(f"{number:.3g}"), rtol=1e-9, atol=0))


def _holds_rows_of(graph: Graph, x: Array) -> bool:
    """Tell whether a constant of the graph holds several of the data's values, to many digits."""
    arrays = [values for v in read_by([graph]) if (values := array_of(v)) is not None]
    for values in (values for values in arrays if values.size >= _FEWEST_TO_MATCH):
        shared = np.intersect1d(values, x)[:100]
        is_long = [float(f"{value:.{_DIGITS_OF_A_MEASUREMENT}g}") != value for value in shared]
        # Rounded values that were logged or scaled have many digits, but they also have ties.
        if sum(is_long) >= _FEWEST_TO_MATCH and np.unique(x).size == x.size:
            return True
    return False


def _is_among_the_constants(graphs: Sequence[Graph], x: Array) -> bool:
    """Return whether a constant of the graphs has x as a column, perhaps logged, shifted and scaled."""
    _, counts = np.unique(x, return_counts=True)
    if x.size - counts.max() < _FEWEST_TO_MATCH:
        return False
    forms = [x, np.log(x)] if x.min() > 0 else [x]
    unit_forms = [(form - form.mean()) / np.linalg.norm(form - form.mean()) for form in forms]
    for variable in read_by(graphs):
        values = array_of(variable)
        if values is None or x.size not in (*values.shape[:1], values.size):
            continue
        if values.size >= x.size**2:  # A covariance or a kernel is no table of predictors.
            continue
        with np.errstate(all="ignore"):
            columns = values.reshape(x.size, -1).astype(float)
            columns = columns - columns.mean(axis=0)
            norms = np.linalg.norm(columns, axis=0)
            if np.any(np.abs(unit_forms @ columns) > _PERFECT_CORRELATION * norms):
                return True
    return False


def predicts_itself(covariates: Array, x: Array) -> bool:
    """Tell whether a column is a lag of x, perhaps logged, shifted and scaled, or within groups."""
    if len(covariates) != x.size or covariates.size == 0:
        return False
    return _has_a_lag_of_the_series(covariates, x) or _has_a_lag_within_units(covariates, x)


def _has_a_lag_of_the_series(covariates: Array, x: Array) -> bool:
    """Tell whether a column of `covariates` is a line in earlier values of x, or of its log.

    log(1 + x) counts too. A lag is skipped if nearly all of the earlier values are the same.
    """
    forms = [x]
    if x.min() >= 0:
        forms.append(np.log1p(x))
    if x.min() > 0:
        forms.append(np.log(x))
    for lag in range(1, min(_LONGEST_LAG, x.size - _MIN_OVERLAP) + 1):
        if np.sum(x[:-lag] != np.median(x[:-lag])) < _MIN_UNUSUAL_VALUES:
            continue
        for column in covariates.T:
            for form in forms:
                # A column that is also a line in the same row's value is a trend, which x follows.
                if is_line_in(column[lag:], form[:-lag]) and not is_line_in(column, form):
                    return True
    return False


def _has_a_lag_within_units(covariates: Array, x: Array) -> bool:
    """Look for the lag of a panel, in which each unit's first row has its value from elsewhere."""
    is_previous = covariates[1:] == x[:-1, None]
    is_current = covariates[1:] == x[1:, None]
    is_lag = is_previous.mean(axis=0) >= _MIN_SHARE_LAGGED
    is_lag &= is_current.mean(axis=0) < _MAX_SHARE_CURRENT
    return any(np.unique(x[:-1][rows]).size >= _FEWEST_IN_A_PANEL for rows in is_previous.T[is_lag])


def are_counts(x: Array) -> bool:
    """Return whether the values are whole numbers with many ties."""
    return not np.any(x % 1) and np.unique(x).size < _MAX_SHARE_DISTINCT * x.size
