"""Copies as ArviZ's groups, under names that xarray and NetCDF accept."""

from __future__ import annotations

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from acss_ppl.base.arrays import Array
from acss_ppl.model.reading.layout import Layout
from acss_ppl.results.sample import CopySample

_SAMPLE_DIMS = ["chain", "draw"]


@dataclass(frozen=True)
class DatasetNames:
    """By the user's name for a variable: what it and each of its axes are called in a dataset."""

    variables: dict[str, str]
    dims: dict[str, list[str]]


def escaped_for_xarray(name: str) -> str:
    """Percent-encode the slash, which xarray reads as the start of a group."""
    return name.replace("/", "%2F")


def escaped_for_netcdf(name: str) -> str:
    """Percent-encode the characters that NetCDF forbids, and the prefixes that it keeps for itself."""
    pattern = r"[/%\x00-\x1f\x7f]|^[ .]| $|^_(?=nc4|NC)"
    return re.sub(pattern, lambda match: f"%{ord(match[0]):02X}", name)


def dataset_names(layout: Layout, escape: Callable[[str], str]) -> DatasetNames:
    """Give each variable and axis a name of its own, which is the user's wherever that is free.

    A name that ArviZ or an earlier variable has taken gains underscores. Axes share a name if they have
    the same dim and length, unless they belong to one variable.
    """
    dims_of_user = [dim for block in layout.blocks for dim in block.dims if dim]
    names_of_user = {escape(name) for name in [*layout.names, *dims_of_user]}
    taken = {*_SAMPLE_DIMS, ""}

    def unique(name: str, is_from_user: bool = True) -> str:
        name = escape(name)
        # A name that we make up must leave room for any of the user's that is still to come.
        while name in taken or (not is_from_user and name in names_of_user):
            name += "_"
            is_from_user = False
        taken.add(name)
        return name

    variables = {name: unique(name) for name in layout.names}
    shared_names: dict[tuple[str, int], str] = {}
    dims: dict[str, list[str]] = {}
    for block in layout.blocks:
        axes: list[str] = []
        for axis, length in enumerate(block.shape):
            dim = block.dims[axis] if axis < len(block.dims) else None
            if not dim:
                axes.append(unique(f"{block.name}_dim_{axis}", is_from_user=False))
                continue
            if (dim, length) not in shared_names:
                shared_names[dim, length] = unique(dim)
            shared = shared_names[dim, length]
            axes.append(unique(dim) if shared in axes else shared)
        dims[block.name] = axes
    return DatasetNames(variables, dims)


def arviz_groups(sample: CopySample, names: DatasetNames) -> dict[str, xr.Dataset]:
    """Return the data, the copies, their sampler statistics and the diagnostic chains, by ArviZ's names."""
    layout = sample.layout.as_passed
    coords = {
        name: _coordinate(layout.coords[dim])
        for block in layout.blocks
        for dim, name, length in zip(block.dims, names.dims[block.name], block.shape, strict=False)
        if dim and len(layout.coords.get(dim, ())) == length
    }

    def by_variable(x: Array, leading_dims: list[str]) -> xr.Dataset:
        variables = {
            names.variables[name]: (leading_dims + names.dims[name], values, {"long_name": name})
            for name, values in sample.layout.shown(x).items()
        }
        return _with_positions(xr.Dataset(variables, coords))

    def by_draw(arrays: dict[str, Array]) -> xr.Dataset:
        variables = {name: (_SAMPLE_DIMS, np.atleast_2d(values)) for name, values in arrays.items()}
        return _with_positions(xr.Dataset(variables))

    sample_stats = dict(sample.stats)
    if "divergences" in sample_stats:
        sample_stats["diverging"] = sample_stats["divergences"] > 0
    groups = {
        "posterior": by_draw(sample.chains()),
        "posterior_predictive": by_variable(sample.values[None], _SAMPLE_DIMS),
        "sample_stats": by_draw(sample_stats),
        "observed_data": by_variable(sample.observed, []),
    }
    return {name: group for name, group in groups.items() if group.data_vars}


def flattened(group: xr.Dataset, names: Sequence[str]) -> Array:
    """Return the named variables side by side, with shape (draws, entries). Observed data are one draw."""
    n_draws = group.sizes.get("draw", 1)
    return np.hstack([group[name].values.reshape(n_draws, -1) for name in names], dtype=float)


def _coordinate(labels: Sequence[Any]) -> Array:
    """Return the labels as numbers, as dates or else as text, which is all that NetCDF holds."""
    are_scalars = all(np.ndim(label) == 0 for label in labels)
    array = np.asarray(labels) if are_scalars else np.empty(0, object)
    if array.dtype.kind != "O":
        return array
    if array.size and all(hasattr(label, "to_datetime64") for label in labels):
        return np.array([label.to_datetime64() for label in labels])
    return np.array([str(label) for label in labels])


def _with_positions(dataset: xr.Dataset) -> xr.Dataset:
    """Number each dim that has no labels, as ArviZ does."""
    return dataset.assign_coords(
        {dim: np.arange(size) for dim, size in dataset.sizes.items() if dim not in dataset.coords}
    )
