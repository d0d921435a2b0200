"""A latent variable as a response of the battery. Nothing here depends on its mean or spread."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import cast

import numpy as np

from acss_ppl.base.arrays import Array
from acss_ppl.checks.context import Context
from acss_ppl.checks.given import GivenVariables
from acss_ppl.checks.residuals import ResponseResiduals
from acss_ppl.checks.response import CheckedResponse, LatentUse, standardise
from acss_ppl.model.design.candidates import group_mean_terms
from acss_ppl.model.design.design import Design, ModelTerm
from acss_ppl.model.design.terms import Component, Term
from acss_ppl.model.design.variables import Covariate, Grouping, Time, are_one_grouping
from acss_ppl.model.residuals.arrays import ResidualArrays
from acss_ppl.model.structure.kinds import Family
from acss_ppl.model.structure.latent_variables import LatentVariable

_FEWEST_ENTRIES = 4
"""With fewer, all standardised values have much the same shape."""


def tested_latent_variables(
    context: Context, arrays: ResidualArrays
) -> dict[str, ResponseResiduals]:
    """Return the residuals of each latent variable by its name: the data's, and then each copy's."""
    return {
        latent.name: _latent_residuals(latent, arrays, context)
        for latent in context.latent_variables
        if latent.name in arrays.latent_residuals and len(latent.labels) >= _FEWEST_ENTRIES
    }


def _latent_residuals(
    latent: LatentVariable, arrays: ResidualArrays, context: Context
) -> ResponseResiduals:
    """Present a latent variable to the battery as a response with mean 0 and scale 1.

    Its residuals are standardised in each data set. If the data sets were refitted and the prior has no
    covariance, each entry is also divided by its spread over the data sets.
    """
    size = len(latent.labels)
    response = CheckedResponse(
        name=latent.name,
        family=Family("latent", covariance=latent.covariance),
        span=slice(None),
        fitted=np.zeros(size),
        scale=np.ones(size),
        fit_varies=False,
        design=latent_design(
            latent, context.whole.design, context.columns, context.latent_variables
        ),
        label_of=latent.labels.__getitem__,
        unit="",
        has_fitted_effects=True,
        use=_use_of(latent, context),
    )
    z = standardise(np.asarray(arrays.latent_residuals[latent.name], float))
    if arrays.summary is not None and latent.covariance is None:
        z = standardise(z / _spreads(z))
    return ResponseResiduals(response, ResidualArrays(z, z, summary=arrays.summary))


def _spreads(values: Array) -> Array:
    """Return each entry's spread, since a refit shrinks small groups more. The data count as a copy does."""
    spread = np.abs(values - np.median(values, axis=0)).mean(axis=0) * np.sqrt(np.pi / 2)
    # Each entry's own spread is noisy, so it counts only as far as the spreads differ beyond that noise.
    # This is the sampling variance of that estimate, for normal values.
    noise = (np.pi / 2 - 1) / len(values) * np.mean(spread**2)
    trust = max(0.0, 1 - noise / max(spread.var(), 1e-300))
    return np.maximum(trust * spread + (1 - trust) * spread.mean(), 1e-300)


def latent_design(
    latent: LatentVariable,
    of_the_data: Design,
    given: GivenVariables,
    latent_variables: Sequence[LatentVariable],
) -> Design:
    """Return the design of a latent variable's entries, from the variables that describe its groups."""
    size = len(latent.labels)
    covariates: dict[str, Covariate] = {}
    for covariate in (c for c in of_the_data.covariates if not c.is_attribute):
        if (values := _of_each_group(latent, covariate.values)) is not None:
            covariates[covariate.name] = replace(covariate, values=values, in_missing_rows=None)
    for name, values in (latent.covariates | given.of_latents.get(latent.name, {})).items():
        is_known = any(np.array_equal(values, c.values) for c in covariates.values())
        if not is_known:
            covariates[name] = Covariate(name, np.asarray(values, float))
    in_the_mean = (_of_each_group(latent, column) for column in of_the_data.matrix.T)
    # The indicator of a single entry is no covariate, only that entry again.
    fitted = [
        column
        for column in (*latent.covariates.values(), *in_the_mean)
        if column is not None and np.count_nonzero(column) > 1
    ]
    # One nameless term holds all the columns that are fitted already, since only their span is read.
    return Design(
        size,
        covariates=tuple(
            c for c in covariates.values() if not (c.is_factor and c.n_distinct == size)
        ),
        terms=(ModelTerm(Term(), np.column_stack([np.zeros((size, 0)), *fitted])),),
        groupings=_coarser(latent, given.design.groupings, latent_variables),
        time=Time("time", np.arange(size, dtype=float)) if latent.is_series else None,
        group_means=_group_means(latent, of_the_data),
    )


def _of_each_group(latent: LatentVariable, column: Array) -> Array | None:
    """Return one value a group if the column is constant within each, and else None.

    A group with no rows gets the column's median.
    """
    if latent.group_of_entry is None or latent.group_of_entry.max() < 0:
        return None
    is_used = latent.group_of_entry >= 0
    codes = latent.group_of_entry[is_used]
    values = np.full(len(latent.labels), np.median(column[is_used]), column.dtype)
    values[codes] = column[is_used]
    return values if np.allclose(values[codes], column[is_used], rtol=1e-12, atol=0) else None


def _group_means(latent: LatentVariable, of_the_data: Design) -> tuple[Covariate, ...]:
    """Return each group's mean of the covariates that differ both within and between groups."""
    if latent.group_of_entry is None or latent.is_series or latent.slope_of:
        return ()
    grouping = Grouping(latent.group_name, latent.group_of_entry, latent.labels)
    names = [term.variables[0] for term in group_mean_terms(of_the_data, grouping)]
    return tuple(Covariate(name, grouping.means_of(of_the_data.values[name])) for name in names)


def _coarser(
    latent: LatentVariable, given: Sequence[Grouping], latent_variables: Sequence[LatentVariable]
) -> tuple[Grouping, ...]:
    """Return the user's groupings that hold whole groups of this variable, as districts hold schools."""
    coarser = []
    for grouping in given:
        codes = _of_each_group(latent, grouping.codes)
        is_modelled = any(
            are_one_grouping(grouping.codes, v.group_of_entry) for v in latent_variables
        )
        if codes is not None and not is_modelled and 1 < np.unique(codes).size < codes.size:
            is_used = np.isin(np.arange(codes.size), cast(Array, latent.group_of_entry))
            coarser.append(replace(grouping, codes=np.where(is_used, codes, -1)))
    return tuple(coarser)


def _use_of(latent: LatentVariable, context: Context) -> LatentUse | None:
    """Return the one response that a latent variable's groups or times belong to, if there is one."""
    uses = []
    for name, response in context.responses.items():
        time = response.design.time
        if latent.is_series:
            # A walk has one step fewer than it has values.
            is_aligned = time is not None and time.ranks.max() + 1 - len(latent.labels) in (0, 1)
            uses += [LatentUse(name, time=time)] if is_aligned else []
        elif latent.group_of_entry is not None:
            codes = latent.group_of_entry[response.span]
            slope_of = (Component(latent.slope_of),) if latent.slope_of else ()
            groupings = [g for g in response.groupings if are_one_grouping(g.codes, codes)]
            uses += [LatentUse(name, grouping.name, slope_of) for grouping in groupings[:1]]
    return uses[0] if len(uses) == 1 else None
