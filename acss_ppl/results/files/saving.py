"""Writes copies, a report or a mend to a NetCDF file."""

from __future__ import annotations

import os
from dataclasses import replace
from functools import singledispatch

import xarray as xr

from acss_ppl.results.datasets import arviz_groups, dataset_names, escaped_for_netcdf
from acss_ppl.results.files import schema
from acss_ppl.results.files.netcdf import Groups, write_file
from acss_ppl.results.files.values import Document, encode


@singledispatch
def document_of(saved: object) -> Document:
    """Describe an object by a document.

    `documents.py` registers the function for each class. The classes import this module for their `save`,
    so this module cannot import them.
    """
    raise TypeError(f"A {type(saved).__name__} cannot be saved.")


def save(saved: object, path: str | os.PathLike[str]) -> None:
    """Write the object's document, and its copies as ArviZ's groups."""
    document = document_of(saved)
    groups = {} if document["copies"] is None else _move_copies_to_arviz(document["copies"])
    header, buffers = encode(document)
    groups["arrays"] = xr.Dataset(
        {dtype: (f"{dtype}_position", buffer) for dtype, buffer in buffers.items()}
    )
    write_file(path, header, groups)


def _move_copies_to_arviz(section: Document) -> Groups:
    """Return ArviZ's groups. In place, the section's `values` become the names of their variables."""
    sample = schema.read_copies(section)
    # Turning the model's variables back into the data as passed may round, so the former are stored.
    layout = replace(sample.layout, view=None)
    names = dataset_names(layout, escaped_for_netcdf)
    section["values"] = list(names.variables.values())
    return arviz_groups(replace(sample, layout=layout), names)
