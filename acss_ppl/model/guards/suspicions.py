"""Signs in the data that a model is not the likelihood that it appears to be. Each would bias a p-value."""

from __future__ import annotations

import numpy as np
from pymc.distributions.custom import CustomDistRV, CustomSymbolicDistRV

from acss_ppl.base.arrays import Array
from acss_ppl.base.errors import listed
from acss_ppl.engine.graphs.derivatives import gradient
from acss_ppl.engine.graphs.graphs import array_of, read_by
from acss_ppl.model.guards.guards import are_whole
from acss_ppl.model.likelihood.likelihood import Likelihood
from acss_ppl.model.reading.censoring import follows_the_data
from acss_ppl.model.reading.declaration import CENSORING_FORM
from acss_ppl.model.reading.support import Support
from acss_ppl.model.structure.covariates import constant_columns

_LONGEST_LAG = 12
_FALSE_ALARM_RATE = 1e-4
_FEWEST_TO_MATCH = 6
"""Values apart from the commonest one. Fewer could equal a predictor's by chance."""
_WEIGHTY_POTENTIAL = 0.3
"""In standard errors. A reference prior pulls less, and a few censored rows already pull more."""


def suspicions(likelihood: Likelihood, x: Array, support: Support, draws: Array) -> list[str]:
    found, names = [], listed(likelihood.layout.names)
    if predicts_itself(constant_columns(likelihood), x):
        found.append(
            f"A covariate repeats earlier values of {names}. It stays fixed while the copies "
            "change, so the p-value is not valid. Write the dependence with pm.AR or a pm.CustomDist; "
            "in Stan, index the response itself, as in y[n - 1]."
        )
    if not likelihood.stand_ins and any(follows_the_data(limits, x) for limits in support.atoms):
        found.append(
            f"The censoring limits of {names} seem to be made from the data: only the censored "
            "rows have limits of their own. They stay fixed while the copies change, so the p-value "
            "is not valid. Give every row the limit that it was under, or declare the censoring: "
            "with pm.Censored, or in Stan with _lccdf."
        )
    found += bounds_from_the_data(likelihood, support, x)
    for block, rv in zip(likelihood.layout.blocks, likelihood.graphs.random, strict=True):
        is_users_own = isinstance(rv.owner.op, CustomDistRV | CustomSymbolicDistRV)
        is_continuous = not (block.is_discrete or are_whole(draws[:4, block.span]))
        # A simulator of fractions shows that the type is meant.
        is_in_doubt = is_users_own and is_continuous and not likelihood.simulator.exists
        if is_in_doubt and are_counts(x[block.span]):
            found.append(
                f"{block.name!r} is declared as continuous, but holds whole numbers with ties. "
                'If they are counts the p-value is not valid: give pm.CustomDist dtype="int64".'
            )
        if _is_among_the_constants(likelihood, x[block.span]):
            found.append(
                f"A predictor holds the data of {block.name!r}. It stays fixed while the copies change, "
                "so the p-value is not valid. Use the observed variable itself, or its pm.Data, as the "
                f"predictor; or leave {block.name!r} out of var_names."
            )
    return found


def bounds_from_the_data(
    likelihood: Likelihood, support: Support, x: Array, others: Array | None = None
) -> list[str]:
    """A fixed bound that was made from the least or the largest value.

    A bound that another model's data sets, the `others`, often pass needs less to be suspected.
    """
    if likelihood.irregularity is not None and likelihood.irregularity.kind == "support":
        return []
    found = []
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
                    f"A bound of {block.name!r}, {sign * bound:.4g}, seems to be made from its {side} value. "
                    "It stays fixed while the copies change, so the p-value is not valid. Make the "
                    "bound a parameter, or give one that was known beforehand."
                )
    return found


def _is_round(number: float) -> bool:
    """Whether it has at most three digits, as one that was typed has."""
    return bool(np.isclose(number, float(f"{number:.3g}"), rtol=1e-9, atol=0))


def potentials_like_data(likelihood: Likelihood, theta: Array, spread: Array) -> list[str]:
    """A Potential on all the parameters of an observed variable may hold more of that variable's rows."""
    model, graphs = likelihood.source.model, likelihood.graphs
    free = set(graphs.sources.values())
    found = []
    for potential in model.potentials:
        used = free.intersection(read_by([potential], model.basic_RVs))
        families = (
            free.intersection(read_by(rv.owner.inputs, model.basic_RVs))
            for rv in model.observed_RVs
        )
        if not any(family and family <= used for family in families):
            continue
        slope = gradient(
            graphs.each_potential[potential.name].sum().astype("float64"), graphs.theta
        )
        (pull,) = likelihood.inputs.lower([slope])(theta=theta)
        if np.any((np.abs(pull) > _WEIGHTY_POTENTIAL * spread) & (spread > 0)):
            found.append(
                f"The Potential {potential.name!r} acts like further data, such as censored rows. The "
                "copies leave those out, so the p-value is not valid unless it is only a prior. Declare "
                f"all rows in one variable: {CENSORING_FORM}."
            )
    return found


def _is_among_the_constants(likelihood: Likelihood, x: Array) -> bool:
    """As it is, or logged, shifted and scaled."""
    if x.size - np.unique(x, return_counts=True)[1].max() < _FEWEST_TO_MATCH:
        return False
    forms = [x, np.log(x)] if x.min() > 0 else [x]
    forms = [(form - form.mean()) / np.linalg.norm(form - form.mean()) for form in forms]
    for variable in read_by([likelihood.graphs.rows, likelihood.graphs.held]):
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
    if len(covariates) != x.size:
        return False
    for lag in range(1, min(_LONGEST_LAG, x.size - 20) + 1):
        earlier = x[:-lag]
        if np.sum(earlier != np.median(earlier)) >= 10 and np.any(
            np.all(covariates[lag:] == earlier[:, None], axis=0)
        ):
            return True
    return False


def are_counts(x: Array) -> bool:
    return not np.any(x % 1) and np.unique(x).size < 0.9 * x.size
