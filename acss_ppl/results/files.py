"""Copies as ArviZ groups and as NetCDF files. The format is described in docs/files.md."""

from __future__ import annotations

import hashlib
import json
import os
import re
from collections.abc import Callable, Iterable
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from acss_ppl.arrays import Array
from acss_ppl.likelihood.layout import Block, Layout
from acss_ppl.likelihood.marginals import Marginals, simulated_marginals
from acss_ppl.results.atomic import replace_atomically
from acss_ppl.results.record import Record
from acss_ppl.statistics.context import Context

FORMAT_VERSION = 1


def _dims(block: Block, taken: Iterable[str]) -> list[str]:
    given = block.dims + (None,) * (len(block.shape) - len(block.dims))
    reserved = {"chain", "draw", *taken}
    return [
        dim if dim and dim not in reserved else f"{block.name}_dim_{axis}"
        for axis, dim in enumerate(given)
    ]


def _labels(labels: Any) -> Array:
    array = (
        np.asarray(labels) if all(np.ndim(label) == 0 for label in labels) else np.empty(0, object)
    )
    if array.dtype.kind != "O":
        return array
    if array.size and all(hasattr(label, "to_datetime64") for label in labels):
        return np.array([label.to_datetime64() for label in labels])
    return np.array([str(label) for label in labels])


def arviz_groups(record: Record, rename: Callable[[str], str] = str) -> dict[str, xr.Dataset]:
    layout = record.layout

    def dataset(x: Array, lead: list[str]) -> xr.Dataset:
        parts, variables, coords = layout.split(x), {}, dict[str, Array]()
        for block in layout.blocks:
            dims = _dims(block, layout.names)
            variables[rename(block.name)] = (
                lead + [rename(dim) for dim in dims],
                parts[block.name],
            )
            coords |= {
                rename(dim): _labels(layout.coords[dim]) for dim in dims if dim in layout.coords
            }
        return _with_indices(xr.Dataset(variables, coords))

    def by_draw(arrays: dict[str, Array]) -> xr.Dataset:
        return _with_indices(
            xr.Dataset(
                {
                    name: (["chain", "draw"], np.atleast_2d(values))
                    for name, values in arrays.items()
                }
            )
        )

    diverging = (
        {"diverging": record.stats["divergences"] > 0} if "divergences" in record.stats else {}
    )
    groups = {
        "posterior": by_draw(record.chains()),
        "posterior_predictive": dataset(record.values[None], ["chain", "draw"]),
        "sample_stats": by_draw(record.stats | diverging),
        "observed_data": dataset(record.observed, []),
    }
    return {name: group for name, group in groups.items() if group.data_vars}


def _with_indices(dataset: xr.Dataset) -> xr.Dataset:
    return dataset.assign_coords(
        {dim: np.arange(size) for dim, size in dataset.sizes.items() if dim not in dataset.coords}
    )


def _file_name(name: str) -> str:
    """NetCDF reads a slash as a group, and refuses some other characters."""
    return re.sub(r"[/%\x00-\x1f\x7f]|^[ .]| $", lambda match: f"%{ord(match[0]):02X}", name)


def _checksum(header: str, groups: dict[str, xr.Dataset]) -> str:
    digest = hashlib.sha256(header.encode())
    for _, group in sorted(groups.items()):
        for name in sorted(map(str, group.data_vars)):
            digest.update(np.ascontiguousarray(group[name].values, dtype="<f8").data)
    return digest.hexdigest()


def write(record: Record, path: str | os.PathLike[str]) -> None:
    context = record.context()
    every = np.vstack([record.observed, record.values])
    groups = arviz_groups(record, _file_name)
    groups["fit"] = xr.Dataset(
        {
            "mean": ("entry", context.marginals.mean),
            "scale": ("entry", context.marginals.scale),
            "covariates": (["entry", "covariate"], context.model_covariates),
            "reference": (["simulation", "entry"], record.reference),
            "normal_scores": (["data_set", "entry"], context.marginals.normal_scores(every)),
        }
    )
    described = {
        name: getattr(record, name)
        for name in ("sampler", "freedom", "n_moving", "settings", "details", "warnings")
    }
    header = json.dumps(
        described | {"variables": [asdict(block) for block in record.layout.blocks]},
        default=lambda number: number.item(),
    )
    attrs = {
        "inference_library": "acss_ppl",
        "acss_format_version": FORMAT_VERSION,
        "acss_header": header,
        "acss_checksum": _checksum(header, groups),
    }
    tree = xr.DataTree.from_dict({"/": xr.Dataset(attrs=attrs), **groups})
    replace_atomically(path, lambda temporary: tree.to_netcdf(temporary, engine="h5netcdf"))


def read(path: str | os.PathLike[str]) -> Record:
    name = repr(os.fspath(path))
    with Path(path).expanduser().open("rb") as file:
        try:
            with xr.open_datatree(file, engine="h5netcdf") as tree:
                attrs, groups = (
                    dict(tree.attrs),
                    {key: child.to_dataset().load() for key, child in tree.children.items()},
                )
        except Exception as error:  # HDF5 reports damage in many ways.
            raise ValueError(f"{name} is damaged, or is not a NetCDF file: {error}") from error
    if "acss_format_version" not in attrs:
        raise ValueError(f"{name} was not written by Copies.save.")
    if attrs["acss_format_version"] > FORMAT_VERSION:
        raise ValueError(
            f"{name} has format version {attrs['acss_format_version']}, which is newer than this "
            f"release reads ({FORMAT_VERSION}). Upgrade acss_ppl."
        )
    if attrs.get("acss_checksum") != _checksum(attrs.get("acss_header", ""), groups):
        raise ValueError(f"{name} is damaged: its contents do not match their checksum.")
    return _record(json.loads(attrs["acss_header"]), groups)


def _record(header: dict[str, Any], groups: dict[str, xr.Dataset]) -> Record:
    blocks = tuple(
        Block(**block | {key: tuple(block[key]) for key in ("shape", "dims", "missing")})
        for block in header["variables"]
    )
    data, fit = groups["observed_data"], groups["fit"]
    dims = {dim for block in blocks for dim in block.dims if dim and _file_name(dim) in data.coords}
    layout = Layout(blocks, {dim: list(data[_file_name(dim)].values) for dim in dims})

    def flat(group: xr.Dataset) -> Array:
        return np.hstack(
            [group[_file_name(block.name)].values.reshape(-1, block.size) for block in blocks]
        ).astype(float)

    def arrays(name: str) -> dict[str, Array]:
        return {
            str(key): variable.values
            for key, variable in groups.get(name, {}).items()
            if key != "diverging"
        }

    observed, values, reference = (
        flat(data),
        flat(groups["posterior_predictive"]),
        fit["reference"].values,
    )
    marginals = Marginals(
        fit["mean"].values,
        fit["scale"].values,
        _stored_scores(np.vstack([observed, values]), fit["normal_scores"].values, reference),
    )
    context = Context(layout, marginals, fit["covariates"].values)
    return Record(
        layout,
        observed[0],
        values,
        header["sampler"],
        {name: draws[0] for name, draws in arrays("sample_stats").items()},
        reference,
        header["freedom"],
        header["n_moving"],
        header["settings"],
        header["details"],
        tuple(header["warnings"]),
        lambda: context,
        lambda: arrays("posterior"),
    )


def _stored_scores(data_sets: Array, scores: Array, reference: Array) -> Callable[[Array], Array]:
    """A file holds no model, so the residuals of the data and the copies are looked up."""
    place = {hashlib.sha1(row.data).digest(): k for k, row in enumerate(data_sets + 0.0)}

    def normal_scores(x: Array) -> Array:
        found = [place.get(hashlib.sha1(row.tobytes()).digest()) for row in x + 0.0]
        if None in found:
            return simulated_marginals(reference, np.full(x.shape[1], 0.5)).normal_scores(x)
        return scores[np.array(found)]

    return normal_scores
