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
from acss_ppl.results.record import Record

_SAMPLE_DIMS = ["chain", "draw"]


@dataclass(frozen=True)
class Names:
    """What each variable and its axes are called in a dataset."""

    variables: dict[str, str]
    dims: dict[str, list[str]]


def in_a_tree(name: str) -> str:
    """xarray reads a slash as a group."""
    return name.replace("/", "%2F")


def in_a_file(name: str) -> str:
    """NetCDF refuses some more characters, and keeps names with a leading underscore to itself."""
    pattern = r"[/%\x00-\x1f\x7f]|^[ .]| $|^_(?=nc4|NC)"
    return re.sub(pattern, lambda match: f"%{ord(match[0]):02X}", name)


def names_of(layout: Layout, encode: Callable[[str], str]) -> Names:
    """A name that ArviZ or an earlier one has taken gains underscores."""
    own = {*layout.names, *(dim for block in layout.blocks for dim in block.dims if dim)}
    wanted = set(map(encode, own))
    taken = {*_SAMPLE_DIMS, ""}

    def claim(name: str, is_own: bool = True) -> str:
        name = encode(name)
        while name in taken or (not is_own and name in wanted):
            name += "_"
            is_own = False
        taken.add(name)
        return name

    variables = {name: claim(name) for name in layout.names}
    shared: dict[tuple[str, int], str] = {}
    dims: dict[str, list[str]] = {}
    for block in layout.blocks:
        dims[block.name] = axes = []
        for axis, length in enumerate(block.shape):
            dim = block.dims[axis] if axis < len(block.dims) else None
            if dim and (dim, length) not in shared:
                shared[dim, length] = claim(dim)
            if not dim:
                axes.append(claim(f"{block.name}_dim_{axis}", is_own=False))
            else:
                axes.append(claim(dim) if shared[dim, length] in axes else shared[dim, length])
    return Names(variables, dims)


def _labels(labels: Sequence[Any]) -> Array:
    are_scalars = all(np.ndim(label) == 0 for label in labels)
    array = np.asarray(labels) if are_scalars else np.empty(0, object)
    if array.dtype.kind != "O":
        return array
    if array.size and all(hasattr(label, "to_datetime64") for label in labels):
        return np.array([label.to_datetime64() for label in labels])
    return np.array([str(label) for label in labels])


def arviz_groups(record: Record, names: Names) -> dict[str, xr.Dataset]:
    layout = record.layout.as_passed
    coords = {
        name: _labels(layout.coords[dim])
        for block in layout.blocks
        for dim, name, length in zip(block.dims, names.dims[block.name], block.shape, strict=False)
        if dim and len(layout.coords.get(dim, ())) == length
    }

    def dataset(x: Array, lead: list[str]) -> xr.Dataset:
        variables = {
            names.variables[name]: (lead + names.dims[name], values, {"long_name": name})
            for name, values in record.layout.shown(x).items()
        }
        return _with_indices(xr.Dataset(variables, coords))

    def by_draw(arrays: dict[str, Array]) -> xr.Dataset:
        variables = {name: (_SAMPLE_DIMS, np.atleast_2d(values)) for name, values in arrays.items()}
        return _with_indices(xr.Dataset(variables))

    stats = dict(record.stats)
    if "divergences" in stats:
        stats["diverging"] = stats["divergences"] > 0
    groups = {
        "posterior": by_draw(record.chains()),
        "posterior_predictive": dataset(record.values[None], _SAMPLE_DIMS),
        "sample_stats": by_draw(stats),
        "observed_data": dataset(record.observed, []),
    }
    return {name: group for name, group in groups.items() if group.data_vars}


def _with_indices(dataset: xr.Dataset) -> xr.Dataset:
    return dataset.assign_coords(
        {dim: np.arange(size) for dim, size in dataset.sizes.items() if dim not in dataset.coords}
    )
