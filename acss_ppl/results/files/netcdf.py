"""The NetCDF container: a format version, a JSON header, groups of arrays, and a checksum of them."""

from __future__ import annotations

import hashlib
import io
import os
from pathlib import Path
from typing import IO, Any, NamedTuple

import numpy as np
import xarray as xr

from acss_ppl.results.files.atomic import replace_atomically

FORMAT_VERSION = 5

Groups = dict[str, xr.Dataset]

_TIME_UNITS = {
    "days": "D", "hours": "h", "minutes": "m", "seconds": "s",
    "milliseconds": "ms", "microseconds": "us", "nanoseconds": "ns",
}  # fmt: skip


class Contents(NamedTuple):
    """What a file holds."""

    version: int
    header: str
    groups: Groups


def write_file(path: str | os.PathLike[str], header: str, groups: Groups) -> None:
    """Write a file of the present format. An existing file is replaced whole or not at all."""
    coords = {name: labels for group in groups.values() for name, labels in group.coords.items()}
    for name, labels in coords.items():
        if labels.dtype.kind not in "iuf":
            _require_saveable(str(name), labels.values)
    attrs = {
        "inference_library": "acss_ppl",
        "acss_format_version": FORMAT_VERSION,
        "acss_header": header,
        "acss_checksum": _checksum(header, groups),
    }
    tree = xr.DataTree.from_dict({"/": xr.Dataset(attrs=attrs), **groups})
    replace_atomically(path, lambda temporary: tree.to_netcdf(temporary, engine="h5netcdf"))


def read_file(path: str | os.PathLike[str]) -> Contents:
    """Read a file of any format up to the present one. Refuse a damaged, foreign or newer file."""
    name = repr(os.fspath(path))
    with Path(path).expanduser().open("rb") as file:
        try:
            attrs, groups = _read_groups(file)
        except Exception as error:  # HDF5 reports damage in many ways.
            raise ValueError(f"{name} is damaged, or is not a NetCDF file: {error}") from error
    if "acss_format_version" not in attrs:
        raise ValueError(f"{name} was not written by Copies.save or a report's save.")
    version = int(attrs["acss_format_version"])
    require_known_version(name, version)
    header = attrs.get("acss_header", "")
    if attrs.get("acss_checksum") != _checksum(header, groups):
        raise ValueError(f"{name} is damaged: its contents do not match their checksum.")
    return Contents(version, header, groups)


def require_known_version(name: str, version: int) -> None:
    """Refuse what a later release wrote. `name` is the subject of the error's sentence."""
    if version > FORMAT_VERSION:
        raise ValueError(
            f"{name} has format version {version}, which is newer than this release reads "
            f"({FORMAT_VERSION}). Upgrade acss_ppl."
        )


def _checksum(header: str, groups: Groups) -> str:
    digest = hashlib.sha256(header.encode())
    for _, group in sorted(groups.items()):
        for name in sorted(map(str, group.data_vars)):
            digest.update(np.ascontiguousarray(group[name].values, dtype="<f8").data)
    return digest.hexdigest()


def _read_groups(file: IO[bytes]) -> tuple[dict[str, Any], Groups]:
    # xarray would decode times to nanoseconds, which reach only from 1678 to 2262.
    with xr.open_datatree(file, engine="h5netcdf", decode_times=False) as tree:
        groups = {name: child.to_dataset().load() for name, child in tree.children.items()}
        attrs = {str(name): value for name, value in tree.attrs.items()}
    return attrs, {name: _with_decoded_times(group) for name, group in groups.items()}


def _with_decoded_times(group: xr.Dataset) -> xr.Dataset:
    """Turn coordinates with units such as "days since 2020-01-01" or "hours" into times."""
    for name, labels in group.coords.items():
        unit, _, origin = labels.attrs.get("units", "").partition(" since ")
        if unit in _TIME_UNITS:
            durations = labels.values.astype(f"m8[{_TIME_UNITS[unit]}]")
            times = np.datetime64(origin) + durations if origin else durations
            group = group.assign_coords({name: times})
    return group


def _require_saveable(name: str, labels: Any) -> None:
    """Try the labels in memory first, since HDF5's and xarray's own errors name no coordinate."""
    try:
        xr.Dataset(coords={"labels": labels}).to_netcdf(io.BytesIO(), engine="h5netcdf")
    except Exception as error:
        raise ValueError(
            f"The labels of {name!r} cannot be saved, so nothing was written. A file holds no text "
            "with a NUL or invalid Unicode, and no year beyond 9999. Give the model other coords."
        ) from error
