"""A latent variable as the battery sees it."""

from __future__ import annotations

import math
from dataclasses import dataclass
from itertools import product

import numpy as np
import pymc as pm

from acss_ppl.base.arrays import Array
from acss_ppl.engine.graphs.graphs import array_of, read_by
from acss_ppl.model.structure.hierarchy import Hierarchy
from acss_ppl.model.structure.kinds import covariance_of, one_covariance


@dataclass(frozen=True, eq=False)
class LatentVariable:
    """One vector of latent values, such as a model's group effects or the steps of its walk."""

    name: str
    labels: tuple[str, ...]
    """Of each entry: its coordinate label, or its position."""
    covariates: dict[str, Array]
    """The model's columns with one value for each entry. The checks count them as fitted in its mean."""
    group_of_entry: Array | None
    """For each entry of the data, the entry of this variable that it uses, or -1; None if not grouped."""
    is_series: bool = False
    """Whether neighbouring entries are neighbours in time."""
    group_name: str = ""
    """What its entries are, such as "county"."""
    covariance: Array | None = None
    """That of its prior at the model's start, if it is a multivariate normal."""
    slope_of: str = ""
    """The covariate that its entries multiply, if they are group slopes."""


def latent_variables_of(hierarchy: Hierarchy) -> tuple[LatentVariable, ...]:
    """Describe the model's latent variables: those that are tested, and those that only name groups."""
    return tuple(
        latent for name in hierarchy.latents if (latent := _latent_variable(hierarchy, name))
    )


def latent_name(hierarchy: Hierarchy, name: str) -> str:
    """Return the name that users know a latent variable by: Bambi's `1|g` for its `1|g_offset`."""
    source = hierarchy.likelihood.source
    stem = name.removesuffix("_offset")
    return stem if source.frame is not None and stem in source.model.named_vars else name


def _latent_variable(hierarchy: Hierarchy, name: str) -> LatentVariable | None:
    """Describe the latent variable `name` for the battery; None if it has neither residuals nor groups.

    Each entry's group comes from which part of θ its row reads, or failing that from an index in the
    design.
    """
    likelihood = hierarchy.likelihood
    latent = hierarchy.latents[name]
    grouping = hierarchy.groupings.get(name)
    # A tape, or None if the variable is not tested. For a series it gives steps, one fewer than values.
    residuals = hierarchy.residuals.get(name)
    shape = latent.parameter.shape if residuals is None else residuals.outputs[0].shape
    groups = None
    # A walk's steps, unlike its values, belong to no one row.
    names_groups = not (latent.parameter.is_discrete or latent.is_imputed)
    if grouping is not None and shape == latent.parameter.shape and names_groups:
        # Rows with no group have -1. `places` has each group's positions in θ, and the first, less the
        # variable's start, is a position within the variable.
        rows = grouping.group_of_row
        groups = np.where(rows >= 0, grouping.places[rows, 0] - latent.parameter.start, -1)
        groups = groups[likelihood.layout.row_of_entry]
    membership = hierarchy.membership(name) if names_groups and not latent.is_series else None
    if groups is None and membership is not None:
        groups = membership.codes
        shape = likelihood.natural(likelihood.start)[name].shape
    if residuals is None and groups is None:
        return None
    n_groups = math.prod(shape) if grouping is None else len(grouping.places)
    group_name = likelihood.source.group_name(name, 0 if groups is None else n_groups)
    return LatentVariable(
        name=latent_name(hierarchy, name),
        labels=_labels(likelihood.source.model, name, shape),
        covariates={} if latent.is_series else _covariates(likelihood.source.model, name, shape),
        group_of_entry=groups,
        is_series=latent.is_series,
        group_name=group_name or (membership.index_name if membership else ""),
        covariance=_covariance(hierarchy, name)
        if residuals is not None and len(shape) == 1
        else None,
        slope_of=membership.slope_of if membership else "",
    )


def _covariance(hierarchy: Hierarchy, name: str) -> Array | None:
    """Return a latent variable's prior covariance at the model's start, or None if it has no one matrix."""
    likelihood = hierarchy.likelihood
    try:
        tape = hierarchy.of_theta(covariance_of(likelihood.graphs.sources[name]))
    except NotImplementedError:
        return None
    return one_covariance(tape(theta=likelihood.start))


def _labels(model: pm.Model, name: str, shape: tuple[int, ...]) -> tuple[str, ...]:
    """Label each entry of a variable of `shape` by its coordinates or positions, such as "north, 2"."""
    dims = model.named_vars_to_dims.get(name, ())
    axes = []
    for axis, length in enumerate(shape):
        coords = model.coords.get(dims[axis]) if axis < len(dims) else None
        # A walk has one step fewer than values, and each is named for where it ends.
        labels = range(length) if coords is None or len(coords) < length else coords[-length:]
        if length > 1:
            axes.append(list(map(str, labels)))
    return tuple(map(", ".join, product(*axes)))


def _covariates(model: pm.Model, name: str, shape: tuple[int, ...]) -> dict[str, Array]:
    """Return by name the model's varying columns of floats with one value for each entry of `name`.

    They are matched by length alone, among all the arrays that the observed variables depend on, priors
    included. So the prior mean of `name` need not read them.
    """
    covariates: dict[str, Array] = {}
    for variable in read_by(model.observed_RVs) if len(shape) == 1 else ():
        values = array_of(variable)
        if (
            values is None
            or values.shape[:1] != shape
            or values.dtype.kind != "f"
            # A square or wider matrix, such as a covariance, is no table of predictors.
            or values.size >= shape[0] ** 2
        ):
            continue
        columns = values.reshape(shape[0], -1).T
        for k, column in enumerate(columns):
            if np.isfinite(column).all() and np.ptp(column) > 0:
                label = variable.name or f"covariate {len(covariates) + 1} of {name}"
                covariates[f"{label}[{k}]" if variable.name and len(columns) > 1 else label] = (
                    column
                )
    return covariates
