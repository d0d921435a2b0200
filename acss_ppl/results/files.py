"""Copies and reports as NetCDF files. The formats are described in docs/technical/files.md."""

from __future__ import annotations

import hashlib
import json
import os
from dataclasses import asdict, replace
from functools import cache
from pathlib import Path

import numpy as np
import xarray as xr

from acss_ppl.base.arrays import Array
from acss_ppl.base.parallel import single_threaded_blas
from acss_ppl.checks.ensemble import Ensemble, cut, pieces_in
from acss_ppl.checks.given import Columns
from acss_ppl.conditioning.density.simulated import SIMULATED
from acss_ppl.model.reading.layout import Block, Layout
from acss_ppl.model.residuals.scores import scores_among
from acss_ppl.model.residuals.stack import Stack, joined
from acss_ppl.results.datasets import Names, arviz_groups, in_a_file, names_of
from acss_ppl.results.netcdf import read_groups, write_groups
from acss_ppl.results.record import Record
from acss_ppl.results.stored import (
    Groups,
    Header,
    arrays_in,
    get_context,
    get_stack,
    put_context,
    put_stack,
)
from acss_ppl.results.stored_values import get_values, put_values

FORMAT_VERSION = 4
_CHAIN = "chain_"
"""Before the names of the groups that hold the copies for a user's functions."""


def _checksum(header: str, groups: dict[str, xr.Dataset]) -> str:
    digest = hashlib.sha256(header.encode())
    for _, group in sorted(groups.items()):
        for name in sorted(map(str, group.data_vars)):
            digest.update(np.ascontiguousarray(group[name].values, dtype="<f8").data)
    return digest.hexdigest()


def _put_ensemble(
    groups: Groups, prefix: str, ensemble: Ensemble, copies: Array | None = None
) -> Header:
    """The record's own `copies` are stored once, as ArviZ's group."""
    described = put_context(groups, prefix, ensemble.context())
    described |= {"has_data": ensemble.has_data, "is_plain": ensemble.is_plain}
    if not ensemble.pieces:
        return described
    with single_threaded_blas():
        stack = joined([piece() for piece in ensemble.pieces])
        with_x = copies is None or not np.array_equal(stack.x[1:], copies)
        described["residuals"] = put_stack(groups, f"{prefix}residuals", stack, with_x)
        if ensemble.plain is not None:
            described["plain"] = put_stack(
                groups, f"{prefix}plain", joined([piece() for piece in ensemble.plain()])
            )
    return described


def _get_ensemble(
    groups: Groups, prefix: str, header: Header, layout: Layout, data_sets: Array
) -> Ensemble:
    context = get_context(groups, prefix, header, layout, data_sets[0])
    if "residuals" not in header:
        return Ensemble(lambda: context, [])
    stack, plain = get_stack(groups, f"{prefix}residuals", header["residuals"], data_sets), None
    if "plain" in header:
        plain = cache(lambda: cut(get_stack(groups, f"{prefix}plain", header["plain"])))
    is_plain = header.get("is_plain", header.get("sampler", SIMULATED) == SIMULATED)
    return Ensemble(lambda: context, pieces_in(stack), plain, header["has_data"], is_plain)


def _ensembles_of_earlier_formats(
    groups: Groups, header: Header, layout: Layout, data_sets: Array
) -> tuple[Ensemble, Ensemble | None]:
    """They hold randomised residuals at the fit, and each level's beside them."""
    context, fit = get_context(groups, "", header, layout, data_sets[0]), arrays_in(groups, "fit")
    draws = fit["reference"]
    scores = (
        fit["reference_scores"]
        if "reference_scores" in fit
        else scores_among(draws)(draws).mean(axis=0)
    )
    pieces = pieces_in(Stack(data_sets, fit["normal_scores"]))
    of_data = Ensemble(lambda: context, pieces, lambda: cut(Stack(draws, scores)))
    levels = {
        level.name: residuals
        for k, level in enumerate(context.levels)
        if (residuals := arrays_in(groups, f"level_{k}").get("residuals")) is not None
    }
    stack = Stack(data_sets[:, :0], data_sets[:, :0], levels=levels)
    return of_data, Ensemble(lambda: context, pieces_in(stack), has_data=False) if levels else None


def put_record(record: Record) -> tuple[Header, Groups]:
    names = names_of(record.layout, in_a_file)
    # The inverse of a view may round, so the model's own variables are stored.
    groups = arviz_groups(replace(record, layout=replace(record.layout, view=None)), names)
    described = {
        name: getattr(record, name)
        for name in (
            "sampler", "freedom", "n_moving", "settings", "details", "warnings",
        )
    }  # fmt: skip
    described |= {
        "variables": [asdict(block) for block in record.layout.blocks],
        "names": asdict(names),
    }
    ensemble = replace(record.ensemble, pieces=[]) if record.sampler == "none" else record.ensemble
    described |= _put_ensemble(groups, "", ensemble, record.values)
    described["columns"] = put_values(groups, "columns", record.columns)
    if record.layout.view is not None:
        described["view"] = put_values(groups, "view", record.layout.view)
    groups["fit"]["reference"] = (["simulation", "entry"], record.reference)
    if (levels := record.level_copies()) is not None:
        described["simulated"] = _put_ensemble(groups, "simulated_", levels)
    if (chain := record.for_functions()) is not None:
        # No built-in statistic reads these, so they need no residuals.
        bare = replace(
            chain, ensemble=replace(chain.ensemble, pieces=[]), level_copies=lambda: None
        )
        described["for_functions"], more = put_record(bare)
        groups |= {_CHAIN + name: group for name, group in more.items()}
    return json.loads(_as_json(described)), groups


def _as_json(header: Header) -> str:
    return json.dumps(header, default=lambda number: number.tolist())


def write(described: Header, groups: Groups, path: str | os.PathLike[str]) -> None:
    header = _as_json(described)
    attrs = {
        "inference_library": "acss_ppl",
        "acss_format_version": FORMAT_VERSION,
        "acss_header": header,
        "acss_checksum": _checksum(header, groups),
    }
    write_groups(path, attrs, groups)


def read(path: str | os.PathLike[str]) -> tuple[Header, Groups]:
    name = repr(os.fspath(path))
    with Path(path).expanduser().open("rb") as file:
        try:
            attrs, groups = read_groups(file)
        except Exception as error:  # HDF5 reports damage in many ways.
            raise ValueError(f"{name} is damaged, or is not a NetCDF file: {error}") from error
    if "acss_format_version" not in attrs:
        raise ValueError(f"{name} was not written by Copies.save or a report's save.")
    if attrs["acss_format_version"] > FORMAT_VERSION:
        raise ValueError(
            f"{name} has format version {attrs['acss_format_version']}, which is newer than this "
            f"release reads ({FORMAT_VERSION}). Upgrade acss_ppl."
        )
    if attrs.get("acss_checksum") != _checksum(attrs.get("acss_header", ""), groups):
        raise ValueError(f"{name} is damaged: its contents do not match their checksum.")
    return json.loads(attrs["acss_header"]), groups


def _names_of_format_1(blocks: tuple[Block, ...]) -> Names:
    return Names(
        {block.name: in_a_file(block.name) for block in blocks},
        {block.name: [in_a_file(dim or "") for dim in block.dims] for block in blocks},
    )


def get_record(header: Header, groups: Groups) -> Record:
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

    view = get_values(groups, "view", header["view"]) if "view" in header else None
    layout, fit = Layout(blocks, coords, view), arrays("fit")
    observed, values = flat(data), flat(groups["posterior_predictive"])
    data_sets = np.vstack([observed, values])
    if "normal_scores" in fit:
        ensemble, simulated = _ensembles_of_earlier_formats(groups, header, layout, data_sets)
    else:
        ensemble = _get_ensemble(groups, "", header, layout, data_sets)
        simulated = header.get("simulated") and _get_ensemble(
            groups, "simulated_", header["simulated"], layout, data_sets
        )
    chain = None
    if "for_functions" in header:
        own = {k.removeprefix(_CHAIN): v for k, v in groups.items() if k.startswith(_CHAIN)}
        chain = get_record(header["for_functions"], own)
    record = Record(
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
        ensemble,
        lambda: arrays("posterior"),
        columns=get_values(groups, "columns", header["columns"])
        if "columns" in header
        else Columns(),
        level_copies=lambda: simulated,
        for_functions=lambda: chain,
    )
    # In format 3, a report with latent levels held a chain's copies and was ranked among others.
    return record.beside(simulated) if simulated and header.get("prefers_simulated") else record
