"""Groups of data sets in a NetCDF file, with dates of any age."""

from __future__ import annotations

import io
import os
from typing import IO, Any

import numpy as np
import xarray as xr

from acss_ppl.results.atomic import replace_atomically

_TIME_UNITS = {
    "days": "D", "hours": "h", "minutes": "m", "seconds": "s",
    "milliseconds": "ms", "microseconds": "us", "nanoseconds": "ns",
}  # fmt: skip


def write_groups(
    path: str | os.PathLike[str], attrs: dict[str, Any], groups: dict[str, xr.Dataset]
) -> None:
    for name, labels in {
        n: c for group in groups.values() for n, c in group.coords.items()
    }.items():
        if labels.dtype.kind not in "iuf":
            _require_saveable(str(name), labels.values)
    tree = xr.DataTree.from_dict({"/": xr.Dataset(attrs=attrs), **groups})
    replace_atomically(path, lambda temporary: tree.to_netcdf(temporary, engine="h5netcdf"))


def read_groups(file: IO[bytes]) -> tuple[dict[str, Any], dict[str, xr.Dataset]]:
    """The attributes, and the groups by name."""
    # xarray would decode times to nanoseconds, which reach only from 1678 to 2262.
    with xr.open_datatree(file, engine="h5netcdf", decode_times=False) as tree:
        groups = {name: child.to_dataset().load() for name, child in tree.children.items()}
        attrs = {str(name): value for name, value in tree.attrs.items()}
    return attrs, {name: _with_times(group) for name, group in groups.items()}


def _with_times(group: xr.Dataset) -> xr.Dataset:
    for name, labels in group.coords.items():
        unit, _, origin = labels.attrs.get("units", "").partition(" since ")
        if unit in _TIME_UNITS:
            times = labels.values.astype(f"m8[{_TIME_UNITS[unit]}]")
            group = group.assign_coords({name: np.datetime64(origin) + times if origin else times})
    return group


def _require_saveable(name: str, labels: Any) -> None:
    """By a trial in memory, since HDF5's and xarray's own errors name no label."""
    try:
        xr.Dataset(coords={"labels": labels}).to_netcdf(io.BytesIO(), engine="h5netcdf")
    except Exception as error:
        raise ValueError(
            f"The labels of {name!r} cannot be saved, so nothing was written. A file holds no text "
            "with a NUL or invalid Unicode, and no year beyond 9999. Give the model other coords."
        ) from error
