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
from acss_ppl.model.guards.derived import is_line_in
from acss_ppl.model.guards.guards import are_whole
from acss_ppl.model.guards.refusal import Refusal
from acss_ppl.model.likelihood.likelihood import Likelihood
from acss_ppl.model.reading.censoring import follows_the_data
from acss_ppl.model.reading.declaration import CENSORING_FORM
from acss_ppl.model.reading.support import Support
from acss_ppl.model.structure.covariates import constant_columns

_LONGEST_LAG = 12
_FEWEST_TO_MATCH = 6
"""Values apart from the commonest one. Fewer could equal a predictor's by chance."""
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
    """A fixed bound that was made from the least or the largest value.

    A bound that another model's data sets, the `others`, often pass needs less to be suspected.
    """
    if likelihood.irregularity is not None and likelihood.irregularity.kind == "support":
        return []
    found: list[str] = []
    for block in likelihood.layout.blocks:
        for sign, bounds, side in ((1, support.lower, "least"), (-1, support.upper, "largest")):
            values, bound = sign * x[block.span], np.max(sign * bounds[block.span])
            if not np.isfinite(bound) or abs(bound) in (0, 1) or np.ptp(bounds[block.span]):
                continue
            edge = values.min()
            is_made = edge == bound and not _is_round(bound) and np.sum(values == edge) == 1
            if (
                others is not None
                and np.mean((sign * others[:, block.span]).min(axis=1) < bound) > 0.1
            ):
                is_made |= edge == bound or not _is_round(bound)
            if is_made and not support.is_atom(x)[block.span].any():
                found.append(
                    NoVerdict(
                        f"A bound of {block.name!r}, {sign * bound:.4g}, seems to be made from its {side} "
                        "value. It would stay fixed while the copies change, so a p-value would be wrong. "
                        "Make the bound a parameter, or give one that was known beforehand."
                    )
                )
    return found


def _is_round(number: float) -> bool:
    """Whether it has at most three digits, as one that was typed has."""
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
    """As it is, or logged, shifted and scaled."""
    if x.size - np.unique(x, return_counts=True)[1].max() < _FEWEST_TO_MATCH:
        return False
    forms = [x, np.log(x)] if x.min() > 0 else [x]
    forms = [(form - form.mean()) / np.linalg.norm(form - form.mean()) for form in forms]
    for variable in read_by(graphs):
        values = array_of(variable)
        if (
            values is None
            or x.size not in (*values.shape[:1], values.size)
            or values.size >= x.size**2
        ):
            continue
        with np.errstate(all="ignore"):
            columns = values.reshape(x.size, -1).astype(float)
            columns = columns - columns.mean(axis=0)
            if np.any(np.abs(forms @ columns) > (1 - 1e-12) * np.linalg.norm(columns, axis=0)):
                return True
    return False


def predicts_itself(covariates: Array, x: Array) -> bool:
    """Tell whether a column is a lag of x, perhaps logged, shifted and scaled, or within groups."""
    if len(covariates) != x.size or covariates.size == 0:
        return False
    forms = [x]
    if x.min() >= 0:
        forms += [np.log1p(x), np.log(x)] if x.min() > 0 else [np.log1p(x)]
    for lag in range(1, min(_LONGEST_LAG, x.size - 20) + 1):
        if np.sum(x[:-lag] != np.median(x[:-lag])) < 10:
            continue
        for column in covariates.T:
            # A column that is a line in the same row's value is a trend, which the response follows.
            if any(
                is_line_in(column[lag:], form[:-lag]) and not is_line_in(column, form)
                for form in forms
            ):
                return True
    # In a panel, each unit's first row has its lag from elsewhere.
    is_repeated = covariates[1:] == x[:-1, None]
    is_current = covariates[1:] == x[1:, None]
    is_lag = (is_repeated.mean(axis=0) >= 0.5) & (is_current.mean(axis=0) < 0.25)
    return any(np.unique(x[:-1][rows]).size >= _FEWEST_IN_A_PANEL for rows in is_repeated.T[is_lag])


def are_counts(x: Array) -> bool:
    return not np.any(x % 1) and np.unique(x).size < 0.9 * x.size
