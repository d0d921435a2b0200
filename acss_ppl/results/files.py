"""Copies as NetCDF files. The formats are described in docs/files.md."""

from __future__ import annotations

import hashlib
import json
import os
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from acss_ppl.arrays import Array
from acss_ppl.reading.layout import Block, Layout
from acss_ppl.residuals.marginals import Marginals
from acss_ppl.residuals.scores import Scorer, scores_among
from acss_ppl.results.atomic import replace_atomically
from acss_ppl.results.datasets import Names, arviz_groups, in_a_file, names_of
from acss_ppl.results.record import Record
from acss_ppl.statistics.context import Context
from acss_ppl.statistics.levels import Level
from acss_ppl.structure.kinds import Family

FORMAT_VERSION = 2


def _checksum(header: str, groups: dict[str, xr.Dataset]) -> str:
    digest = hashlib.sha256(header.encode())
    for _, group in sorted(groups.items()):
        for name in sorted(map(str, group.data_vars)):
            digest.update(np.ascontiguousarray(group[name].values, dtype="<f8").data)
    return digest.hexdigest()


def _fit_group(record: Record, context: Context) -> xr.Dataset:
    marginals, size = context.marginals, record.layout.size
    named = np.array(list(context.model_columns.values())).reshape(-1, size)
    variables = {
        "mean": ("entry", marginals.mean),
        "mean_error": ("entry", np.broadcast_to(marginals.mean_error, size)),
        "scale": ("entry", marginals.scale),
        "covariates": (["entry", "covariate"], context.model_covariates),
        "named": (["name", "entry"], named),
        "reference": (["simulation", "entry"], record.reference),
        "reference_scores": (["simulation", "entry"], marginals.normal_scores(record.reference)),
        "normal_scores": (
            ["data_set", "entry"],
            marginals.normal_scores(np.vstack([record.observed, record.values])),
        ),
    }
    for k, family in enumerate(marginals.families()):
        if family.probabilities is not None:
            variables[f"probabilities_{k}"] = ([f"row_{k}", f"category_{k}"], family.probabilities)
    return xr.Dataset(variables)


def _level_group(level: Level) -> xr.Dataset:
    covariates = np.array(list(level.covariates.values()), float).reshape(-1, len(level.labels))
    variables = {"covariates": (["covariate", "member"], covariates)}
    if level.residuals is not None:
        variables["residuals"] = (["data_set", "member"], level.residuals)
    if level.group_of_entry is not None:
        variables["group_of_entry"] = (["entry"], level.group_of_entry)
    return xr.Dataset(variables)


def write(record: Record, path: str | os.PathLike[str]) -> None:
    context, levels = record.context(), record.levels()
    names = names_of(record.layout, in_a_file)
    groups = arviz_groups(record, names)
    groups["fit"] = _fit_group(record, context)
    groups |= {f"level_{k}": _level_group(level) for k, level in enumerate(levels)}
    described = {
        name: getattr(record, name)
        for name in ("sampler", "freedom", "n_moving", "settings", "details", "warnings")
    }
    described |= {
        "variables": [asdict(block) for block in record.layout.blocks],
        "names": asdict(names),
        "families": [vars(f) | {"probabilities": None} for f in context.marginals.families()],
        "covariates": list(context.model_columns),
        "levels": [
            {
                "name": level.name,
                "labels": list(map(str, level.labels)),
                "covariates": list(level.covariates),
                "is_series": bool(level.is_series),
            }
            for level in levels
        ],
    }
    header = json.dumps(described, default=lambda number: number.tolist())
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


def _names_of_format_1(blocks: tuple[Block, ...]) -> Names:
    return Names(
        {block.name: in_a_file(block.name) for block in blocks},
        {block.name: [in_a_file(dim or "") for dim in block.dims] for block in blocks},
    )


def _record(header: dict[str, Any], groups: dict[str, xr.Dataset]) -> Record:
    blocks = tuple(
        Block(**block | {key: tuple(block[key]) for key in ("shape", "dims", "missing")})
        for block in header["variables"]
    )
    names = Names(**header["names"]) if "names" in header else _names_of_format_1(blocks)
    data = groups["observed_data"]
    coords = {
        dim: list(data[name].values)
        for block in blocks
        for dim, name in zip(block.dims, names.dims[block.name], strict=False)
        if dim and name in data.coords
    }

    def flat(group: xr.Dataset) -> Array:
        parts = [group[names.variables[b.name]].values.reshape(-1, b.size) for b in blocks]
        return np.hstack(parts).astype(float)

    def arrays(name: str) -> dict[str, Array]:
        return {
            str(key): variable.values
            for key, variable in groups.get(name, {}).items()
            if key != "diverging"
        }

    layout, fit = Layout(blocks, coords), arrays("fit")
    observed, values = flat(data), flat(groups["posterior_predictive"])
    levels = tuple(
        _level(described, arrays(f"level_{k}"))
        for k, described in enumerate(header.get("levels", ()))
    )
    context = Context(
        layout,
        _marginals(header, fit, np.vstack([observed, values])),
        fit["covariates"],
        dict(zip(header["covariates"], fit["named"], strict=True)) if "named" in fit else None,
        level_sizes=tuple(len(level.labels) for level in levels),
        observed=observed[0],
    )
    return Record(
        layout,
        observed[0],
        values,
        header["sampler"],
        {name: draws[0] for name, draws in arrays("sample_stats").items()},
        fit["reference"],
        header["freedom"],
        header["n_moving"],
        header["settings"],
        header["details"],
        tuple(header["warnings"]),
        lambda: context,
        lambda: arrays("posterior"),
        levels=lambda: levels,
    )


def _level(described: dict[str, Any], arrays: dict[str, Array]) -> Level:
    return Level(
        described["name"],
        tuple(described["labels"]),
        arrays.get("residuals"),
        dict(zip(described["covariates"], arrays["covariates"], strict=True)),
        arrays.get("group_of_entry"),
        described["is_series"],
    )


def _marginals(header: dict[str, Any], fit: dict[str, Array], data_sets: Array) -> Marginals:
    families = tuple(
        Family(**f | {"traits": tuple(f["traits"]), "probabilities": fit.get(f"probabilities_{k}")})
        for k, f in enumerate(header.get("families", ()))
    )
    scores = fit["normal_scores"]
    if "reference_scores" in fit:
        data_sets = np.vstack([fit["reference"], data_sets])
        scores = np.vstack([fit["reference_scores"], scores])
    return Marginals(
        fit["mean"],
        fit["scale"],
        _stored_scores(data_sets, scores, fit["reference"]),
        lambda: families,
        fit.get("mean_error", 0.0),
    )


def _stored_scores(data_sets: Array, scores: Array, reference: Array) -> Scorer:
    """A file holds no model, so the residuals of the data and the copies are looked up."""
    place = {hashlib.sha1(row.data).digest(): k for k, row in enumerate(data_sets + 0.0)}

    def normal_scores(x: Array) -> Array:
        found = [place.get(hashlib.sha1(row.tobytes()).digest()) for row in x + 0.0]
        if None in found:
            return scores_among(reference, np.full(x.shape[1], 0.5))(x)
        return scores[np.array(found)]

    return normal_scores
